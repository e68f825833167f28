//! `waxseal keys list`.

use std::time::SystemTime;

use futures_util::future::try_join_all;
use serde_json::{Value, json};
use waxseal::issued::{KeyInfo, SecretInfo};
use waxseal::{Key, KeyMap, Secret, Usage, VerifyLayer, schemes};

use crate::cli::table::{print_table, time};
use crate::failure::Failure;
use crate::gateway::KeyAccess;
use crate::terminal;

const PAGE: u32 = 1000;

pub async fn list(access: &KeyAccess, as_json: bool) -> Result<(), Failure> {
    let mut after = None;
    loop {
        let page = access.keys.list(after.as_deref(), PAGE).await?;
        let Some(last) = page.last() else { return Ok(()) };
        page.iter().for_each(|key| warn_of_unknown_tier(access, key));
        let usages = usages(access, &page).await.unwrap_or_else(|error| {
            terminal::warn(&format!("the use of quotas is not shown: {error}"));
            vec![None; page.len()]
        });
        let mut keys = page.iter().zip(usages);
        if as_json {
            keys.try_for_each(|(key, usage)| terminal::print_json(&as_object(key, usage)))?;
        } else {
            let names =
                ["ID", "STATE", "TIER", "QUOTA", "SCOPES", "FROM", "LAST USED", "OLD SECRETS"];
            print_table(names, after.is_none(), keys.map(|(key, usage)| as_row(key, usage)))?;
        }
        after = Some(last.id.clone());
    }
}

fn warn_of_unknown_tier(access: &KeyAccess, key: &KeyInfo) {
    let is_unknown = |tier: &&String| !access.tiers.iter().any(|(name, _)| name == *tier);
    if let Some(tier) = key
        .grant
        .tier
        .as_ref()
        .filter(is_unknown)
        .filter(|_| key.revoked_at.is_none() && access.store.is_some())
    {
        terminal::warn(&format!(
            "the key {} gets 500, since the file has no tier {tier:?}",
            key.id
        ));
    }
}

/// Asks a layer with the gateway's store, in which each key has the quota of its tier.
async fn usages(access: &KeyAccess, page: &[KeyInfo]) -> Result<Vec<Option<Usage>>, Failure> {
    let Some(store) = &access.store else { return Ok(vec![None; page.len()]) };
    let unused = Secret::new("no request is verified here")?;
    let with_quota = |key: &KeyInfo| {
        let (tier, quota) =
            access.tiers.iter().find(|(name, _)| key.grant.tier.as_ref() == Some(name))?;
        let quota = quota.filter(|_| !store.is_in_memory())?;
        Some(Key::new(&key.id, unused.clone()).with_tier(tier).with_quota(quota))
    };
    let keys: KeyMap = page.iter().filter_map(with_quota).collect();
    let layer =
        store.add_to(VerifyLayer::builder(schemes::recommended()).keys(keys), false).build()?;
    Ok(try_join_all(page.iter().map(|key| layer.usage(&key.id))).await?)
}

/// The secrets that are in their overlap.
fn old_secrets(key: &KeyInfo) -> impl Iterator<Item = &SecretInfo> {
    let now = SystemTime::now();
    key.secrets.iter().filter(move |it| key.revoked_at.is_none() && it.expires_at > Some(now))
}

fn state(key: &KeyInfo) -> &'static str {
    match (key.revoked_at, old_secrets(key).next()) {
        (Some(_), _) => "revoked",
        _ if key.grant.expires_at.is_some_and(|end| end <= SystemTime::now()) => "expired",
        (None, Some(_)) => "rotating",
        (None, None) => "active",
    }
}

fn as_object(key: &KeyInfo, usage: Option<Usage>) -> Value {
    let secrets = key.secrets.iter().map(|secret| {
        json!({
            "secret_id": secret.id,
            "created_at": time(secret.created_at),
            "expires_at": secret.expires_at.map(time),
            "last_used_at": secret.last_used_at.map(time),
        })
    });
    let quota = |it: Usage| json!({ "used": it.used(), "limit": it.limit(), "resets_at": time(it.resets_at()) });
    json!({
        "id": key.id,
        "state": state(key),
        "tier": key.grant.tier,
        "scopes": key.grant.scopes,
        "allow_from": key.grant.allow_from,
        "quota": usage.map(quota),
        "created_at": time(key.created_at),
        "expires_at": key.grant.expires_at.map(time),
    "revoked_at": key.revoked_at.map(time),
        "last_used_at": key.last_used_at().map(time),
        "secrets": secrets.collect::<Vec<_>>(),
    })
}

fn as_row(key: &KeyInfo, usage: Option<Usage>) -> [String; 8] {
    let last_use = |at: Option<SystemTime>| at.map_or("never".into(), time);
    let old = old_secrets(key).map(|SecretInfo { id, expires_at, last_used_at, .. }| {
        let end = expires_at.map(time).unwrap_or_default();
        format!("{id} ends {end}, last used {}", last_use(*last_used_at))
    });
    let cells = [
        key.id.clone(),
        key.grant
            .expires_at
            .filter(|_| state(key) == "active")
            .map_or(state(key).into(), |end| format!("active until {}", time(end))),
        key.grant.tier.clone().unwrap_or_default(),
        usage.map(|it| format!("{}/{}", it.used(), it.limit())).unwrap_or_default(),
        key.grant.scopes.join(","),
        key.grant.allow_from.join(","),
        last_use(key.last_used_at()),
        old.collect::<Vec<_>>().join("; "),
    ];
    cells.map(|cell| if cell.is_empty() { "-".into() } else { cell })
}
