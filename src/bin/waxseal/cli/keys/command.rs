//! Runs one `keys` command.

use serde_json::json;
use waxseal::issued::{Grant, KeyError, KeyErrorKind, NewSecret};
use zeroize::Zeroizing;

use super::args::{Action, GrantArgs, KeysArgs};
use super::list::list;
use crate::failure::Failure;
use crate::gateway::{self, KeyAccess};
use crate::terminal;

/// Returns whether the key that was named is there.
pub fn run(args: &KeysArgs) -> Result<bool, Failure> {
    let access = KeyAccess::load(args.config.as_deref().ok_or("give --config FILE")?)?;
    access.database.create_file()?;
    match gateway::runtime()?.block_on(act(&access, &args.action, args.json)) {
        Err(error) if error.downcast_ref().map(KeyError::kind) == Some(KeyErrorKind::NotFound) => {
            terminal::error(&error.to_string());
            Ok(false)
        }
        outcome => outcome.map(|()| true),
    }
}

async fn act(access: &KeyAccess, action: &Action, as_json: bool) -> Result<(), Failure> {
    let keys = &access.keys;
    let (report, sentence) = match action {
        Action::Create { id, grant } => {
            let is_limited = grant.allow_from.is_some();
            let grant = changed(Grant::default(), grant, access)?;
            // An unset shell variable must not give a key that works from anywhere.
            if is_limited && grant.allow_from.is_empty() {
                return Err("--allow-from is empty: leave it out to allow every address".into());
            }
            return print_secret(id, &keys.create(id, &grant).await?, as_json);
        }
        Action::Rotate { id, overlap } => {
            return print_secret(id, &keys.rotate(id, *overlap).await?, as_json);
        }
        Action::List => return list(access, as_json).await,
        Action::Update {
            grant: GrantArgs { tier: None, scopes: None, allow_from: None }, ..
        } => {
            return Err("give --tier, --scope or --allow-from".into());
        }
        Action::Update { id, grant } => {
            let old = keys.get(id).await?.map(|key| key.grant).unwrap_or_default();
            keys.update(id, &changed(old, grant, access)?).await?;
            (json!({ "id": id }), format!("The key {id} is changed."))
        }
        Action::Revoke { id } => {
            keys.revoke(id).await?;
            (json!({ "id": id, "state": "revoked" }), format!("The key {id} is revoked."))
        }
        Action::Reencrypt => {
            let count = keys.reencrypt().await?;
            let sentence = format!(
                "Secrets encrypted anew: {count}. Only the first master key is needed now."
            );
            (json!({ "reencrypted": count }), sentence)
        }
    };
    if as_json {
        terminal::print_json(&report)
    } else {
        terminal::print((sentence + "\n").as_bytes())
    }
}

fn changed(mut grant: Grant, args: &GrantArgs, access: &KeyAccess) -> Result<Grant, Failure> {
    let items = |list: &Vec<String>| {
        list.iter().map(|item| item.trim().to_owned()).filter(|item| !item.is_empty()).collect()
    };
    grant.scopes = args.scopes.as_ref().map_or(grant.scopes, items);
    grant.allow_from = args.allow_from.as_ref().map_or(grant.allow_from, items);
    let known: Vec<_> = access.tiers.iter().map(|(name, _)| name.as_str()).collect();
    match args.tier.as_deref() {
        None => {}
        Some("") => grant.tier = None,
        // The gateway would answer such a key's requests with 500.
        Some(tier) if !known.contains(&tier) => {
            return Err(waxseal::internal::unknown("tier", tier, known).into());
        }
        Some(tier) => grant.tier = Some(tier.to_owned()),
    }
    Ok(grant)
}

fn print_secret(id: &str, secret: &NewSecret, as_json: bool) -> Result<(), Failure> {
    // The id has no quote or backslash, and the rest is letters and digits, so none needs escaping.
    let (secret_id, secret) = (secret.id(), secret.expose());
    let pieces = match as_json {
        true => vec![
            r#"{"id":""#,
            id,
            r#"","secret_id":""#,
            secret_id,
            r#"","secret":""#,
            secret,
            "\"}\n",
        ],
        false => vec!["id: ", id, "\nsecret: ", secret, "\n"],
    };
    terminal::print(Zeroizing::new(pieces.concat()).as_bytes())?;
    if !as_json {
        terminal::note("the secret cannot be shown again");
    }
    Ok(())
}
