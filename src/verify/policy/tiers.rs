//! Which rate and quota each key has.

use super::settings::Settings;
use crate::rate::{NO_TIER, NamedQuota, NamedRate};
use crate::{ConfigError, Key, text};

/// The limits of one caller.
#[derive(Clone, Copy, Default)]
pub(crate) struct Limits<'a> {
    pub(crate) rate: Option<&'a NamedRate>,
    pub(crate) quota: Option<&'a NamedQuota>,
}

impl Limits<'_> {
    pub(crate) fn are_none(self) -> bool {
        self.rate.is_none() && self.quota.is_none()
    }
}

/// The limits of verified callers, as the layer declares them.
pub(crate) struct Tiers {
    pub(super) rates: Vec<NamedRate>,
    pub(super) quotas: Vec<NamedQuota>,
    /// These two are for keys that have no tier.
    default_rate: Option<NamedRate>,
    default_quota: Option<NamedQuota>,
}

impl Tiers {
    /// The name of a setting that limits verified callers, if any does.
    pub(super) fn first_setting(&self) -> Option<&'static str> {
        let settings = [
            ("signed_rate", self.default_rate.is_some()),
            ("signed_quota", self.default_quota.is_some()),
        ];
        settings.into_iter().find_map(|(name, is_set)| is_set.then_some(name))
    }

    pub(super) fn new(settings: &Settings) -> Result<Self, ConfigError> {
        let rates = settings.tiers.iter().map(|(name, it)| NamedRate::new("tier", name, *it));
        let quotas =
            settings.quotas.iter().map(|(name, it)| NamedQuota::new("tier_quota", name, *it));
        let default_rate =
            settings.signed_rate.map(|it| NamedRate::new("signed_rate", NO_TIER, it));
        let default_quota =
            settings.signed_quota.map(|it| NamedQuota::new("signed_quota", NO_TIER, it));
        Ok(Self {
            rates: rates.collect::<Result<_, _>>()?,
            quotas: quotas.collect::<Result<_, _>>()?,
            default_rate: default_rate.transpose()?,
            default_quota: default_quota.transpose()?,
        })
    }

    /// A key's own rate or quota replaces that of its tier.
    pub(crate) fn of<'a>(&'a self, key: &'a Key) -> Result<Limits<'a>, ConfigError> {
        let (rate, quota) = key.own_limits()?;
        let own = Limits { rate, quota };
        let default =
            Limits { rate: self.default_rate.as_ref(), quota: self.default_quota.as_ref() };
        let declared = key.tier().map_or(default, |name| Limits {
            rate: self.rates.iter().rfind(|it| it.name == name),
            quota: self.quotas.iter().rfind(|it| it.name == name),
        });
        let limits =
            Limits { rate: own.rate.or(declared.rate), quota: own.quota.or(declared.quota) };
        // In a layer with no limits, a tier is only a label for handlers. In any other, a misspelt
        // one must not leave its key unlimited.
        let has_limits =
            || !(self.rates.is_empty() && self.quotas.is_empty() && default.are_none());
        match key.tier().filter(|_| limits.are_none() && has_limits()) {
            None => Ok(limits),
            Some(name) => {
                let rates = self.rates.iter().map(|it| &*it.name);
                let known = rates.chain(self.quotas.iter().map(|it| &*it.name));
                let known: std::collections::BTreeSet<_> = known.collect();
                Err(ConfigError::invalid(
                    "tier",
                    text::unknown("tier", name, known.iter().copied()),
                ))
            }
        }
    }
}
