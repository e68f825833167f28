//! Finds settings that are valid, but that would turn honest requests away or have no effect.

use std::time::Duration;

use super::accepted::AcceptedScheme;
use super::policy::Policy;
use crate::scheme::Components;
use crate::text::{Seconds, quoted};
use crate::{ConfigError, clock};

/// `max_body` is the layer's limit on one body.
pub(crate) fn warnings(policy: &Policy, max_body: usize) -> Vec<ConfigError> {
    let mut found = Vec::new();
    for scheme in &policy.schemes {
        found.extend(about_coverage(scheme));
        found.extend(about_sender(policy, scheme, max_body));
    }
    found.extend(about_keys(policy));
    let mut names: Vec<&str> = policy.tiers.named.iter().map(|tier| tier.name()).collect();
    names.sort_unstable();
    for same in names.chunk_by(|a, b| a == b).filter(|same| same.len() > 1) {
        let message =
            format!("the tier {} is set twice, and only its last rate counts", quoted(same[0]));
        found.push(ConfigError::conflict("tier", message));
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
    let Some(period) = sender.retry_period() else { return found };
    let retries = format!("{name} retries for {}", Seconds(clock::millis(period)));
    let is_shorter = |length: Duration| length < period;
    if sender.keeps_timestamp() && is_shorter(clock::duration(scheme.window.past)) {
        warn(
            "window",
            format!("{retries} with its first timestamp, so later retries are refused as stale"),
        );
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

fn about_keys(policy: &Policy) -> Option<ConfigError> {
    let (keys, now) = (policy.keys.known(), policy.clock.now());
    let all_expired = keys.iter().all(|key| key.expiry().is_some_and(|expiry| expiry <= now));
    let message = "every key has expired, so every signed request is refused";
    (all_expired && !keys.is_empty()).then(|| ConfigError::invalid("keys", message))
}
