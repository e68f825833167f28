//! Refuses settings that could never work, when the layer is built.

use std::time::Duration;

use super::accepted::LeaseLengths;
use super::settings::Settings;
use super::tiers::Tiers;
use crate::keys::PreparedSecret;
use crate::scheme::{Components, Definition, Sender};
use crate::{Allow, ConfigError, Key, Keys};

pub(crate) const ONE_KEY_ONLY: &str = "the scheme's requests name no key, so there can be one only: give it several secrets with `add_secret`";

/// Checks everything but the rates and the keys.
pub(super) fn check_settings(settings: &Settings) -> Result<(), ConfigError> {
    check_durations(settings)?;
    for (index, scheme) in settings.schemes.iter().enumerate() {
        check_scheme(&scheme.0, settings)?;
        let mut earlier = settings.schemes[..index].iter();
        earlier.try_for_each(|earlier| check_pair(&earlier.0, &scheme.0))?;
    }
    if settings.unsigned_total.is_some() && settings.unsigned_rate.is_none() {
        let message = "a cap on all unsigned traffic needs `allow_unsigned`";
        return Err(ConfigError::conflict("unsigned_total", message));
    }
    Ok(())
}

fn check_durations(settings: &Settings) -> Result<(), ConfigError> {
    let options = &settings.options;
    let durations = [
        ("window", settings.window),
        ("retention", options.retention),
        ("lookup_timeout", Some(options.lookup_timeout)),
        ("store_timeout", Some(options.store_timeout)),
        ("lease", options.lease_term),
        ("longest_lease", options.longest_lease),
    ];
    let valid = Duration::from_millis(1)..=Duration::from_secs(366 * 86_400);
    for (setting, duration) in durations {
        if duration.is_some_and(|duration| !valid.contains(&duration)) {
            let name = setting.replace('_', " ");
            let message = format!("the {name} must be above zero and at most a year");
            return Err(ConfigError::invalid(setting, message));
        }
    }
    let lease = LeaseLengths::new(options, &Sender::default());
    if lease.term > lease.time_limit {
        let message = "the longest lease is shorter than one term of it";
        return Err(ConfigError::conflict("lease", message));
    }
    Ok(())
}

fn check_scheme(scheme: &Definition, settings: &Settings) -> Result<(), ConfigError> {
    let name = &scheme.name;
    scheme.check_complete()?;
    if !settings.options.allowed.contains(&Allow::AnyReceiver) {
        scheme.check_receiver()?;
    }
    if scheme.sometimes_signed.has(Components::PROTOCOL) && settings.public_url.is_none() {
        let message = format!("the scheme {name} signs the full URL, so it needs the public URL");
        return Err(ConfigError::missing("public_url", message));
    }
    if scheme.is_webhook && settings.store.is_some() && settings.options.endpoint.is_empty() {
        let message = "a webhook on a store that others may share needs a name for its records: call `endpoint`";
        return Err(ConfigError::missing("endpoint", message));
    }
    let sends_time = scheme.carried.has(Components::TIMESTAMP) && !scheme.window.is_deadline;
    if settings.restart_fence.is_some() && !sends_time && !scheme.sends_secret() {
        let message =
            format!("the restart fence needs the time of signing, which {name} does not send");
        return Err(ConfigError::conflict("restart_fence", message));
    }
    Ok(())
}

fn check_pair(first: &Definition, second: &Definition) -> Result<(), ConfigError> {
    let place = first.engine.signature_place();
    let conflict = if first.is_webhook != second.is_webhook {
        "are an API and a webhook: give each a layer of its own".to_owned()
    } else if place == second.engine.signature_place() {
        format!("both use {place}, so a request cannot choose between them")
    } else {
        return Ok(());
    };
    let message = format!("the schemes {} and {} {conflict}", first.name, second.name);
    Err(ConfigError::conflict("scheme", message))
}

/// Checks the keys that are known now. A lookup's keys are checked when a request needs them.
pub(super) fn check_keys(
    keys: &Keys,
    tiers: &Tiers,
    settings: &Settings,
) -> Result<(), ConfigError> {
    let requests_name_keys =
        settings.schemes.iter().all(|scheme| scheme.0.carried.has(Components::KEY_ID));
    keys.lookup().map_or(Ok(()), |lookup| lookup.check(requests_name_keys))?;
    let mut schemes = settings.schemes.iter();
    keys.published().map_or(Ok(()), |source| schemes.try_for_each(|it| source.check(&it.0)))?;
    let known = keys.known();
    if !requests_name_keys && known.len() > 1 {
        return Err(ConfigError::conflict("keys", ONE_KEY_ONLY));
    }
    let check = |key| check_key(key, tiers, settings).map_err(|error| error.in_key(key.id()));
    known.iter().try_for_each(check)
}

/// A key must suit at least one of the schemes. If it suits none, the first one's error is given.
fn check_key(key: &Key, tiers: &Tiers, settings: &Settings) -> Result<(), ConfigError> {
    tiers.of(key)?;
    let suits = |scheme: &Definition| {
        let needs_token = settings.options.answers_handshakes
            && scheme.handshakes.iter().any(|handshake| handshake.token.is_some());
        if needs_token && key.passphrase().is_empty() {
            let name = &scheme.name;
            let message =
                format!("the handshake of {name} needs its verify token as the key's passphrase");
            return Err(ConfigError::missing("passphrase", message));
        }
        let secrets = key.prepared(scheme)?;
        let is_bare =
            |it: &PreparedSecret| it.material.facts.as_ref().is_none_or(|it| it.chain.is_empty());
        match scheme.needs_certificate() && secrets.iter().any(is_bare) {
            true => Err(ConfigError::invalid(
                "secret",
                format!("{} needs a certificate, and not a bare key", scheme.name),
            )),
            false => Ok(()),
        }
    };
    let results = settings.schemes.iter().map(|scheme| suits(&scheme.0));
    results.reduce(|first, next| first.or_else(|error| next.map_err(|_| error))).unwrap_or(Ok(()))
}
