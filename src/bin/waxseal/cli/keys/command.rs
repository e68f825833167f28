//! Runs one `keys` command.

use serde_json::json;
use waxseal::issued::{Grant, KeyError, KeyErrorKind, NewSecret};
use zeroize::Zeroizing;

use super::args::{Action, GrantArgs, KeysArgs};
use super::list::list;
use crate::cli::database::DatabaseArgs;
use crate::cli::table;
use crate::failure::Failure;
use crate::gateway::{self, KeyAccess};
use crate::{load, terminal};

/// Returns whether the key that was named is there.
pub fn run(args: &KeysArgs) -> Result<bool, Failure> {
    let access = match &args.database {
        DatabaseArgs { config: Some(file), database: None, prefix: None } => KeyAccess::load(file)?,
        other => KeyAccess::of_application(other.open()?, &args.master_key_env)?,
    };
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
            return print_secret(id, &keys.create(id, &new_grant(grant, access)?).await?, as_json);
        }
        Action::Import { id, secret_env, secret_file, overlap, grant } => {
            let secret = match secret_file {
                Some(path) => load::secret_from_file(path)?,
                None => load::secret_from_env(secret_env.as_deref().unwrap_or_default())?,
            };
            let secret_id = match overlap {
                Some(overlap) => keys.rotate_to(id, &secret, *overlap).await?,
                None => match keys.import(id, &secret, &new_grant(grant, access)?).await {
                    Err(error) if error.kind() == KeyErrorKind::Exists => {
                        return Err(format!(
                            "{error}: to give that key this secret, add `--overlap 24h`"
                        )
                        .into());
                    }
                    outcome => outcome.map(|()| "1".to_owned())?,
                },
            };
            (
                json!({ "id": id, "secret_id": secret_id }),
                format!("The secret of {id} is imported."),
            )
        }
        Action::Rotate { id, overlap } => {
            return print_secret(id, &keys.rotate(id, *overlap).await?, as_json);
        }
        Action::List => return list(access, as_json).await,
        Action::Update {
            grant: GrantArgs { tier: None, scopes: None, allow_from: None, expires: None },
            ..
        } => {
            return Err("give --tier, --scope, --allow-from or --expires".into());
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
    table::print_outcome(&sentence, report, as_json)
}

fn new_grant(args: &GrantArgs, access: &KeyAccess) -> Result<Grant, Failure> {
    let grant = changed(Grant::default(), args, access)?;
    // An unset shell variable must not give a key that works from anywhere.
    if args.allow_from.is_some() && grant.allow_from.is_empty() {
        return Err("--allow-from is empty: leave it out to allow every address".into());
    }
    Ok(grant)
}

fn changed(mut grant: Grant, args: &GrantArgs, access: &KeyAccess) -> Result<Grant, Failure> {
    let items = |list: &Vec<String>| {
        list.iter().map(|item| item.trim().to_owned()).filter(|item| !item.is_empty()).collect()
    };
    grant.scopes = args.scopes.as_ref().map_or(grant.scopes, items);
    grant.allow_from = args.allow_from.as_ref().map_or(grant.allow_from, items);
    grant.expires_at = args.expires.map_or(grant.expires_at, |end| end.0);
    let known: Vec<_> = access.tiers.iter().map(|(name, _)| name.as_str()).collect();
    match args.tier.as_deref() {
        None => {}
        Some("") => grant.tier = None,
        // The gateway would answer such a key's requests with 500.
        Some(tier) if access.store.is_some() && !known.contains(&tier) => {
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
