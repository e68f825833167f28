//! Finds settings that are valid, but that would turn honest requests away or have no effect.

use std::time::Duration;

use super::Policy;
use super::accepted::AcceptedScheme;
use crate::scheme::Components;
use crate::text::{Seconds, quoted};
use crate::{ConfigError, clock};

/// `max_body` is the layer's limit on one body.
pub(crate) fn warnings(policy: &Policy, max_body: usize) -> Vec<ConfigError> {
    let mut found = Vec::new();
    for scheme in &policy.schemes {
        found.extend(about_coverage(scheme));
        found.extend(about_sender(policy, scheme, max_body));
        found.extend(policy.intake.iter().flat_map(|_| about_inbox(policy, scheme)));
    }
    found.extend(about_keys(policy));
    let options = &policy.options;
    let timeouts =
        [("store_timeout", options.store_timeout), ("lookup_timeout", options.lookup_timeout)];
    for (setting, timeout) in timeouts.into_iter().filter(|(_, it)| *it < Duration::from_millis(10))
    {
        let message = format!(
            "the {} of {timeout:?} is too short for a call over a network",
            setting.replace('_', " ")
        );
        found.push(ConfigError::invalid(setting, message));
    }
    let rates: Vec<&str> = policy.tiers.rates.iter().map(|it| &*it.name).collect();
    let quotas = policy.tiers.quotas.iter().map(|it| &*it.name).collect();
    for (setting, kind, mut names) in [("tier", "rate", rates), ("tier_quota", "quota", quotas)] {
        names.sort_unstable();
        for same in names.chunk_by(|a, b| a == b).filter(|same| same.len() > 1) {
            let name = quoted(same[0]);
            let message = format!("the tier {name} is set twice, and only its last {kind} counts");
            found.push(ConfigError::conflict(setting, message));
        }
    }
    found
}

fn about_coverage(scheme: &AcceptedScheme) -> Option<ConfigError> {
    let definition = scheme.definition();
    let accepted = definition.sometimes_signed | scheme.may_be_unsigned;
    let (part, opt_in) = if !accepted.has(Components::METHOD | Components::PATH) {
        ("method and path", "unsigned-target")
    } else if definition.is_webhook && !accepted.has(Components::BODY) {
        ("body", "unsigned-body")
    } else {
        return None;
    };
    let message = format!(
        "{} does not sign the {part}, so its requests are all refused unless you allow `{opt_in}`",
        definition.name
    );
    Some(ConfigError::missing("allow", message))
}

/// Settings that are too tight for what the sender is known to do.
fn about_sender(policy: &Policy, scheme: &AcceptedScheme, max_body: usize) -> Vec<ConfigError> {
    let (definition, options) = (scheme.definition(), &policy.options);
    let (name, sender) = (&definition.name, &definition.sender);
    let mut found = Vec::new();
    let mut warn = |setting, message| found.push(ConfigError::conflict(setting, message));
    if let Some(largest) = sender.max_body.filter(|largest| *largest > max_body) {
        warn(
            "max_body",
            format!("{name} sends up to {largest} bytes, and a body over {max_body} is refused"),
        );
    } else if max_body == 0 && definition.is_webhook {
        warn("max_body", "the limit on a body is zero, so every delivery is refused".into());
    }
    if definition.carried.has(Components::TIMESTAMP)
        && scheme.window.longest.max(scheme.window.future) < 1000
    {
        warn(
            "window",
            "the window is under a second, which the network or a clock can use up".into(),
        );
    }
    if sender.never_retries() {
        let limits = [
            policy.tiers.first_setting(),
            policy
                .keys
                .some_known(1000)
                .iter()
                .any(|key| policy.tiers.of(key).is_ok_and(|it| !it.are_none()))
                .then_some("keys")
                .filter(|_| policy.tiers.first_setting().is_none()),
            policy.failures.as_ref().map(|_| "failure_budget"),
            policy.keys.lookup().filter(|it| it.has_own_limit).map(|_| "limit_unknown"),
        ];
        for setting in limits.into_iter().flatten() {
            warn(
                setting,
                format!(
                    "{name} never retries, so each delivery that the limit of `{setting}` turns away is lost: take them \
                 all, and let an inbox's `rate` set the pace"
                ),
            );
        }
    }
    let Some(period) = sender.retry_period() else { return found };
    let retries = format!("{name} retries for {}", Seconds(clock::millis(period)));
    let is_shorter = |length: Duration| length < period;
    if sender.keeps_timestamp() && is_shorter(clock::duration(scheme.window.past)) {
        warn(
            "window",
            format!("{retries} with its first timestamp, so later retries are refused as stale"),
        );
    }
    if sender.keeps_timestamp() && policy.restart_fence.is_some() {
        let message =
            format!("{retries} with its first timestamp, so what fails during a restart is lost");
        warn("restart_fence", message);
    }
    let lease = options.longest_lease.or(options.lease_term);
    if lease
        .zip(sender.earliest_last_retry())
        .is_some_and(|(lease, last_retry)| lease >= last_retry)
    {
        let setting = if options.longest_lease.is_some() { "longest_lease" } else { "lease" };
        warn(
            setting,
            format!("{retries}, so one stuck attempt can hold the lease against every retry"),
        );
    }
    if options.retention.is_some_and(is_shorter) {
        warn(
            "retention",
            format!("{retries}, so a delivery can be forgotten and then handled twice"),
        );
    }
    found
}

fn about_inbox(policy: &Policy, scheme: &AcceptedScheme) -> Vec<ConfigError> {
    let (definition, options) = (scheme.definition(), &policy.options);
    let (name, mut found) = (&definition.name, Vec::new());
    if let Some(kinds) = &definition.sender.needs_answer {
        let message = format!(
            "{name} uses the handler's own answer for {kinds}, and an inbox answers before the \
             handler runs: give those an endpoint with no inbox"
        );
        found.push(ConfigError::conflict("inbox", message));
    }
    if !options.answers_handshakes && definition.handshakes.iter().any(|it| !it.is_test) {
        let message = format!(
            "no handler behind an inbox can answer the handshake of {name}: set \
             `answer_handshakes`, with the verify token as the key's passphrase"
        );
        found.push(ConfigError::missing("answer_handshakes", message));
    }
    let leases = [("lease", options.lease_term), ("longest_lease", options.longest_lease)];
    if let Some((setting, _)) = leases.into_iter().find(|(_, length)| length.is_some()) {
        found.push(ConfigError::conflict(
            setting,
            format!("`{setting}` has no effect with an inbox"),
        ));
    }
    found
}

fn about_keys(policy: &Policy) -> Vec<ConfigError> {
    let (keys, now, mut found) = (policy.keys.known(), policy.clock.now(), Vec::new());
    if !keys.is_empty() && keys.iter().all(|key| key.end().is_some_and(|expiry| expiry <= now)) {
        let message = "every key has expired, so every signed request is refused";
        found.push(ConfigError::invalid("keys", message));
    }
    for key in &keys {
        let mistakes = key.secrets().iter().filter_map(|secret| pasting_mistake(secret.bytes()));
        let warning = |mistake| ConfigError::invalid("secret", format!("the secret {mistake}"));
        found.extend(mistakes.map(|mistake| warning(mistake).in_key(key.id())));
    }
    found
}

/// Any of these could be a real secret, so they are used as they are.
fn pasting_mistake(secret: &[u8]) -> Option<&'static str> {
    let is_name = |text: &[u8]| {
        text.len() > 3
            && text.iter().all(|it| it.is_ascii_uppercase() || b"_0123456789".contains(it))
    };
    let quotes = |quote| secret.iter().filter(|byte| *byte == quote).count();
    let assignment = secret.iter().position(|byte| *byte == b'=').map(|at| secret.split_at(at));
    Some(match secret {
        [b'$', b'{', name @ .., b'}'] | [b'$', name @ ..] | [b'%', name @ .., b'%']
            if is_name(name) =>
        {
            "looks like the name of a variable that was not expanded"
        }
        [quote @ (b'"' | b'\''), ..] | [.., quote @ (b'"' | b'\'')] if quotes(quote) == 1 => {
            "has a quote at one end only"
        }
        _ if assignment.is_some_and(|(name, rest)| is_name(name) && rest.len() > 8) => {
            "looks like a whole line of the form NAME=value"
        }
        _ => return None,
    })
}
