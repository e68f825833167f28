//! One caller's secrets, and what the application knows about that caller.

use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use http::Extensions;
use http::request::Parts;
use ipnet::IpNet;

use super::prepared::{PreparedSecret, PreparedSecrets};
use crate::crypto::{Id, KeySpec, Method};
use crate::rate::{NO_TIER, NamedQuota, NamedRate};
use crate::request::parse_range;
use crate::scheme::{Definition, check_method};
use crate::{Algorithm, ConfigError, Quota, Rate, Secret};

/// One caller: an id, one or more secrets, and optionally a tier, an expiry and your own data.
///
/// Clones are cheap, and share the work of preparing the secrets.
///
/// ```
/// use waxseal::{Key, Secret};
///
/// // During a rotation, requests may be signed with either secret.
/// let key = Key::new("app-1", Secret::new("the-new-secret")?)
///     .add_secret(Secret::new("the-old-secret")?)
///     .with_tier("partner");
/// # Ok::<(), waxseal::ConfigError>(())
/// ```
#[derive(Clone)]
pub struct Key(Arc<Inner>, Option<Arc<FoundBy>>);

/// What a lookup needs to find a key again, where the key's own id would not do.
pub(super) struct FoundBy {
    pub(super) id: Option<String>,
    pub(super) head: Option<Parts>,
}

#[derive(Clone)]
struct Inner {
    id: String,
    name: Id,
    secrets: Vec<Secret>,
    passphrase: Option<Secret>,
    tier: Option<String>,
    expiry: Option<SystemTime>,
    method: Option<Method>,
    data: Extensions,
    scopes: Vec<String>,
    /// If there are none, any address may use the key.
    allowed_addresses: Vec<IpNet>,
    rate: Option<Rate>,
    quota: Option<Quota>,
    on_use: Option<Arc<OnUse>>,
    /// These three are worked out from the rest when they are first needed.
    named_limits: OnceLock<Box<Result<NamedLimits, ConfigError>>>,
    prepared: PreparedSecrets,
    /// The name of its first budget, after the two names that it is made of.
    budget: OnceLock<Box<([Id; 2], Id)>>,
}

type NamedLimits = (Option<NamedRate>, Option<NamedQuota>);
/// It is given the place of the secret that signed a request.
type OnUse = dyn Fn(usize) + Send + Sync;

impl Key {
    /// A key with one secret. For a public-key scheme the "secret" is the public key.
    pub fn new(id: impl Into<String>, secret: Secret) -> Self {
        Self::with_secrets(id.into(), vec![secret])
    }

    /// With no secrets, it verifies nothing and only says who a caller was.
    pub(crate) fn with_secrets(id: String, secrets: Vec<Secret>) -> Self {
        let inner = Inner {
            name: Id::of(&[b"k", id.as_bytes()]),
            id,
            secrets,
            passphrase: None,
            tier: None,
            expiry: None,
            method: None,
            data: Extensions::new(),
            scopes: Vec::new(),
            allowed_addresses: Vec::new(),
            rate: None,
            quota: None,
            on_use: None,
            named_limits: OnceLock::new(),
            prepared: PreparedSecrets::default(),
            budget: OnceLock::new(),
        };
        Self(Arc::new(inner), None)
    }

    pub(super) fn with_found_by(self, found_by: FoundBy) -> Self {
        Self(self.0, Some(Arc::new(found_by)))
    }

    pub(super) fn found_by(&self) -> Option<&FoundBy> {
        self.1.as_deref()
    }

    /// The id that a lookup was asked for when it gave this key.
    pub(crate) fn lookup_id(&self) -> Option<&str> {
        self.found_by().map_or(Some(self.id()), |it| it.id.as_deref())
    }

    /// Says which id a lookup must be asked for to give this key again.
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub(crate) fn with_lookup_id(self, id: Option<String>) -> Self {
        self.with_found_by(FoundBy { id, head: None })
    }

    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub(crate) fn with_data_of(self, other: &Self) -> Self {
        self.change(|key| key.data = other.data().clone())
    }

    /// Whether the two are clones of one key.
    pub(crate) fn is_clone_of(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    fn change(mut self, change: impl FnOnce(&mut Inner)) -> Self {
        let inner = Arc::make_mut(&mut self.0);
        (inner.prepared, inner.named_limits) = Default::default();
        change(inner);
        self
    }

    /// Accepts one more secret, as during a rotation. Each may have [an expiry](Secret::with_expiry).
    #[must_use]
    pub fn add_secret(self, secret: Secret) -> Self {
        self.change(|key| key.secrets.push(secret.at_index(key.secrets.len())))
    }

    /// Sets the second credential that some schemes check: an exchange's passphrase, or the
    /// verify token of a handshake.
    #[must_use]
    pub fn with_passphrase(self, passphrase: Secret) -> Self {
        self.change(|key| key.passphrase = Some(passphrase))
    }

    /// Puts the key in a rate tier.
    #[must_use]
    pub fn with_tier(self, tier: impl Into<String>) -> Self {
        self.change(|key| key.tier = Some(tier.into()))
    }

    /// Gives the key a rate of its own, in place of its tier's. Its tier then need not be declared.
    #[must_use]
    pub fn with_rate(self, rate: Rate) -> Self {
        self.change(|key| key.rate = Some(rate))
    }

    /// Gives the key a quota of its own, in place of its tier's. Its tier then need not be declared.
    #[must_use]
    pub fn with_quota(self, quota: Quota) -> Self {
        self.change(|key| key.quota = Some(quota))
    }

    /// Gives the key these scopes, for routes that [require them](crate::VerifyLayer::with_scopes).
    #[must_use]
    pub fn with_scopes(self, scopes: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.change(|key| key.scopes.extend(scopes.into_iter().map(Into::into)))
    }

    /// Accepts the key only from these addresses or ranges, such as `192.0.2.0/24`.
    ///
    /// # Errors
    /// If one cannot be read, or if there are none: that could mean everywhere or nowhere.
    pub fn allow_from(
        self,
        ranges: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, ConfigError> {
        let parse = |range| parse_range("allow_from", "the allowed address", AsRef::as_ref(&range));
        let ranges = ranges.into_iter().map(parse).collect::<Result<Vec<_>, _>>()?;
        if ranges.is_empty() {
            let message = "the list of allowed addresses is empty: leave it out to allow all";
            return Err(ConfigError::invalid("allow_from", message));
        }
        Ok(self.change(|key| key.allowed_addresses.extend(ranges)))
    }

    /// Has `note` called for each request that the key may make.
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub(crate) fn on_use(self, note: impl Fn(usize) + Send + Sync + 'static) -> Self {
        self.change(|key| key.on_use = Some(Arc::new(note)))
    }

    /// Refuses the key, with all its secrets, from this moment on.
    #[must_use]
    pub fn with_expiry(self, expiry: SystemTime) -> Self {
        self.change(|key| key.expiry = Some(expiry))
    }

    /// Fixes this key's algorithm, in a standard that has several (RFC 9421, Cavage).
    #[must_use]
    pub fn with_algorithm(self, algorithm: Algorithm) -> Self {
        self.change(|key| key.method = Some(algorithm.0))
    }

    /// Attaches a value for handlers, one of each type. See [`Verified::data`](crate::Verified::data).
    #[must_use]
    pub fn with_data<T: Clone + Send + Sync + 'static>(self, data: T) -> Self {
        self.change(|key| drop(key.data.insert(data)))
    }

    /// The id that the key goes by.
    pub fn id(&self) -> &str {
        &self.0.id
    }

    /// The key's name in a store.
    pub(crate) fn name(&self) -> Id {
        self.0.name
    }

    /// The name of the budget that `holder` has at this rate. Most keys only ever have one.
    pub(crate) fn budget_at(&self, rate: &NamedRate, holder: Id) -> Id {
        let (parts, name) = ([rate.id, holder], || rate.budget_of(holder));
        let (first_parts, first) = **self.0.budget.get_or_init(|| Box::new((parts, name())));
        if first_parts == parts { first } else { name() }
    }

    pub(crate) fn tier(&self) -> Option<&str> {
        self.0.tier.as_deref()
    }

    pub(crate) fn data(&self) -> &Extensions {
        &self.0.data
    }

    /// The moment from which no secret of the key is accepted.
    pub(crate) fn end(&self) -> Option<SystemTime> {
        let mut expiries = self.0.secrets.iter().map(Secret::expiry);
        let last = expiries.try_fold(SystemTime::UNIX_EPOCH, |last, it| Some(last.max(it?)));
        last.into_iter().chain(self.0.expiry).min()
    }

    pub(crate) fn scopes(&self) -> &[String] {
        &self.0.scopes
    }

    pub(crate) fn allowed_addresses(&self) -> &[IpNet] {
        &self.0.allowed_addresses
    }

    pub(crate) fn note_use(&self, secret: usize) {
        self.0.on_use.iter().for_each(|note| note(secret));
    }

    /// The limits that the key brings itself, under its tier's name.
    pub(crate) fn own_limits(
        &self,
    ) -> Result<(Option<&NamedRate>, Option<&NamedQuota>), ConfigError> {
        let Inner { rate, quota, named_limits, .. } = &*self.0;
        if rate.is_none() && quota.is_none() {
            return Ok((None, None));
        }
        let name = self.tier().unwrap_or(NO_TIER);
        let name_both = || {
            let rate = rate.map(|rate| NamedRate::new("rate", name, rate)).transpose()?;
            Ok((rate, quota.map(|quota| NamedQuota::new("quota", name, quota)).transpose()?))
        };
        let named = named_limits.get_or_init(|| Box::new(name_both())).as_ref();
        named.as_ref().map(|(rate, quota)| (rate.as_ref(), quota.as_ref())).map_err(Clone::clone)
    }

    /// A key that verifies has at least one.
    pub(crate) fn secrets(&self) -> &[Secret] {
        &self.0.secrets
    }

    /// It is empty if the key has none.
    pub(crate) fn passphrase(&self) -> &[u8] {
        self.0.passphrase.as_ref().map_or(&[], Secret::bytes)
    }

    /// The algorithm that this key names, if it does. It fails if the key cannot be used in `scheme`.
    fn method_in(&self, scheme: &Definition) -> Result<Option<Method>, ConfigError> {
        if scheme.needs_passphrase() && self.0.passphrase.is_none() {
            let message =
                format!("the scheme {} needs a passphrase, and the key has none", scheme.name);
            return Err(ConfigError::missing("passphrase", message));
        }
        let (mut methods, Some(method)) = (scheme.key_spec.methods(), self.0.method) else {
            return Ok(None);
        };
        let checked = if scheme.is_standard && scheme.key_spec.other_methods.is_empty() {
            check_method(method)
        } else if methods.any(|allowed| allowed == method) {
            Ok(())
        } else {
            let allowed: Vec<_> = scheme.key_spec.methods().map(Method::name).collect();
            Err(format!(
                "the scheme {} uses {}, not {}",
                scheme.name,
                allowed.join(" or "),
                method.name()
            ))
        };
        checked
            .map(|()| Some(method))
            .map_err(|message| ConfigError::conflict("algorithm", message))
    }

    /// How `scheme` turns this key's secrets into keys.
    pub(crate) fn spec_in(&self, scheme: &Definition) -> Result<KeySpec, ConfigError> {
        let (method, spec) = (self.method_in(scheme)?, &scheme.key_spec);
        Ok(method.map_or_else(|| spec.clone(), |method| spec.narrowed_to(method)))
    }

    /// The secrets, ready for `scheme`. The work is done once for each way of preparing them.
    pub(crate) fn prepared(&self, scheme: &Definition) -> Result<&[PreparedSecret], ConfigError> {
        self.0.prepared.get(self.secrets(), self.method_in(scheme)?, &scheme.key_spec)
    }
}

/// A key with the id `default`.
impl From<Secret> for Key {
    fn from(secret: Secret) -> Self {
        Self::new("default", secret)
    }
}

crate::text::debug_only!(Key, |it| id: it.0.id, tier: it.0.tier);
