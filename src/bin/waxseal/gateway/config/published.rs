//! Builds a route's keys that their sender publishes. An entry gives the account with which they
//! are fetched, and what the sender may do. With an `id`, it is for that crawler alone.

use waxseal::{Key, Keys, PublishedKeys, Scheme, Secret};

use super::cache::{Fingerprint, Inputs};
use super::error::{Located, Result};
use super::globals::Globals;
use super::key_entries::{
    Entry, add_secret_files, check_tier, common_field, credential, passphrase, with_settings,
};

pub fn build(entries: &[Entry], globals: &Globals<'_>) -> Result<(Keys, Fingerprint)> {
    let (all, mut inputs): (Vec<_>, _) = (entries.iter().collect(), Inputs::default());
    for (index, entry) in entries.iter().enumerate() {
        let table = entry.get_ref();
        if !table.published {
            return Err(entry.error("give every key `published = true`, or none of them"));
        } else if table.expires.is_some() || table.secret_id.is_some() {
            return Err(entry.error("a published key has no `expires` or `secret_id`"));
        } else if entries[..index].iter().any(|earlier| crawler(earlier) == crawler(entry)) {
            return Err(entry.error("an earlier entry is for the same sender"));
        }
        table.tier.iter().try_for_each(|tier| check_tier(tier, globals))?;
        // A mistake must show now, and not when the first key has been fetched.
        with_settings(entry.locate(Secret::new("unused"))?.into(), &[entry])?;
        add_secret_files(globals.environment, table, &mut inputs);
    }
    let variable = common_field("secret_env", &all, |it| &it.secret_env)?;
    let file = common_field("secret_file", &all, |it| &it.secret_file)?;
    let secret = credential("secret", variable, file, globals.environment)?;
    let keys = secret.into_iter().fold(PublishedKeys::new(), PublishedKeys::with_secret);
    let keys = passphrase(&all, globals.environment)?
        .into_iter()
        .fold(keys, PublishedKeys::with_passphrase);
    let entries = entries.to_vec();
    let configure = move |key: Key| {
        let is_its = |entry: &&Entry| crawler(entry).is_none_or(|id| id == host_and_path(key.id()));
        let entry = entries.iter().find(is_its);
        entry.and_then(|entry| with_settings(key.clone(), &[entry]).ok()).unwrap_or(key)
    };
    Ok((keys.configure(configure).into(), inputs.fingerprint()))
}

/// The scheme with the entries' ids as the crawlers that it lists, if they have any.
pub fn with_crawlers(scheme: Scheme, entries: &[Entry]) -> Result<Scheme> {
    let ids: Vec<_> =
        entries.iter().filter_map(|entry| Some(&*entry.get_ref().id.as_ref()?.0)).collect();
    match entries.first() {
        Some(first) if !ids.is_empty() && ids.len() < entries.len() => {
            Err(first.error("give every key an `id`, or none of them"))
        }
        Some(first) if !ids.is_empty() => {
            let hint =
                |error| format!("a published key's `id` is a crawler of `web-bot-auth`: {error}");
            first.locate(scheme.with_param("signature_agent", &ids.join(",")).map_err(hint))
        }
        _ => Ok(scheme),
    }
}

fn crawler(entry: &Entry) -> Option<&str> {
    entry.get_ref().id.as_ref().map(|id| host_and_path(&id.0))
}

/// What is the same in all the ways that a crawler may be listed.
fn host_and_path(url: &str) -> &str {
    let url = url.trim_start_matches("https://").trim_end_matches('/');
    url.trim_end_matches("/.well-known/http-message-signatures-directory")
}
