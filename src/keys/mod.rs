//! Who holds which secrets, in which tier, until when.

mod cache;
mod key;
mod lookup;
mod map;
#[cfg(feature = "axum")]
mod path_param;
mod prepared;
mod source;
mod unknown_limit;

use std::sync::{Arc, OnceLock};

pub use key::Key;
pub(crate) use lookup::ChosenKey;
#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub(crate) use lookup::IssuedSecrets;
pub use lookup::KeyLookup;
pub(crate) use lookup::LookupContext;
pub use map::KeyMap;
#[cfg(all(feature = "axum", any(feature = "postgres", feature = "sqlite")))]
pub(crate) use path_param::value_of as path_param;
pub(crate) use prepared::PreparedSecret;
pub(crate) use source::KeySource;
#[cfg(any(feature = "console", feature = "published-keys"))]
pub(crate) use unknown_limit::UnknownLimit;

use crate::{Refusal, Secret};

/// Where a layer finds its keys: made from a [`Secret`], a [`Key`], a [`KeyMap`] or a [`KeyLookup`].
/// With a database, `issued::IssuedKeys` makes one too, and so does `PublishedKeys`.
///
/// A bare secret answers to any key id, and goes by the id `default`.
#[derive(Clone)]
pub struct Keys {
    source: Source,
    /// The keys that have taken the place of these, as after a reload.
    successor: Arc<OnceLock<Keys>>,
    /// Those that a lookup finds, if it was made from a fixed set.
    #[cfg(feature = "console")]
    found_among: Option<KeyMap>,
}

#[derive(Clone)]
enum Source {
    Any(Key),
    One(Key),
    Map(KeyMap),
    Lookup(KeyLookup),
    #[cfg_attr(not(feature = "published-keys"), allow(dead_code))]
    Published(Arc<dyn KeySource>),
}

impl Keys {
    /// One key that answers to any id, as a bare secret does.
    pub fn for_any_id(key: Key) -> Self {
        Self::of(Source::Any(key))
    }

    fn of(source: Source) -> Self {
        Self {
            source,
            successor: Arc::default(),
            #[cfg(feature = "console")]
            found_among: None,
        }
    }

    fn latest(&self) -> &Self {
        let mut keys = self;
        while let Some(successor) = keys.successor.get() {
            keys = successor;
        }
        keys
    }

    /// From now on, finds keys among `successor`. Published keys are not the operator's to revoke,
    /// and stay.
    pub(crate) fn replace_by(&self, successor: &Self) {
        let (own, successor) = (self.latest(), successor.latest());
        if own.published().is_none() && !Arc::ptr_eq(&own.successor, &successor.successor) {
            let _ = own.successor.set(successor.clone());
        }
    }

    /// Whether a key that was found may since have been revoked or changed.
    pub(crate) fn may_change(&self) -> bool {
        self.successor.get().is_some() || matches!(self.source, Source::Map(_) | Source::Lookup(_))
    }

    /// Whether requests may come under several keys of ours, as those of tenants do.
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub(crate) fn may_be_many(&self) -> bool {
        matches!(self.source, Source::Map(_) | Source::Lookup(_))
    }

    /// A number that is another once a secret may have changed. Where nothing tells of that, it is
    /// another each minute.
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub(crate) async fn version(&self, elapsed: std::time::Duration) -> u64 {
        match &self.latest().source {
            Source::Any(_) | Source::One(_) => 0,
            Source::Map(map) => map.version(),
            Source::Lookup(KeyLookup { issued: Some(issued), .. }) => issued.version().await,
            Source::Lookup(_) | Source::Published(_) => elapsed.as_secs() / 60,
        }
    }

    /// The id that a lookup takes from the request's path, if it takes one.
    pub(crate) fn chosen_id(&self, head: &http::request::Parts) -> Option<String> {
        self.lookup()?.chosen_id(head)?.ok()?
    }

    /// These keys, found by the id that `choose` takes from a request in place of its credentials'.
    /// Those of a map are taken as they are now.
    #[cfg(all(feature = "axum", any(feature = "postgres", feature = "sqlite")))]
    pub(crate) fn by(
        self,
        choose: impl Fn(&http::request::Parts) -> Result<Option<String>, String> + Send + Sync + 'static,
    ) -> Self {
        let known: KeyMap = self.known().into_iter().collect();
        let lookup = self.lookup().cloned().unwrap_or_else(|| {
            let known = known.clone();
            KeyLookup::new(move |id| {
                std::future::ready(Ok::<_, std::convert::Infallible>(known.find(Some(&id))))
            })
        });
        Self {
            #[cfg(feature = "console")]
            found_among: self.lookup().is_none().then_some(known),
            ..lookup.by(choose).into()
        }
    }

    /// The keys that can be listed, also where a request's path chooses among them.
    #[cfg(feature = "console")]
    pub(crate) fn listed(&self) -> Vec<Key> {
        self.found_among.as_ref().map_or_else(|| self.known(), |map| map.some(usize::MAX))
    }

    #[cfg(feature = "console")]
    pub(crate) fn can_be_listed(&self) -> bool {
        self.found_among.is_some() || self.lookup().is_none()
    }

    pub(crate) fn may_be_unknown(&self) -> bool {
        !matches!(self.source, Source::Any(_))
    }

    /// Whether each search costs a call of the application's function.
    pub(crate) fn are_costly_to_find(&self) -> bool {
        self.latest().lookup().is_some_and(|lookup| !lookup.remembers())
    }

    /// What has become of a key that was found earlier.
    pub(crate) async fn find_again(
        &self,
        key: &Key,
        context: LookupContext<'_>,
    ) -> Result<Option<Key>, Refusal> {
        match &self.latest().source {
            Source::Lookup(lookup) => lookup.find_again(key, context).await,
            Source::Published(_) => Ok(Some(key.clone())),
            _ => self.find(Some(key.id()), context).await,
        }
    }

    /// The key with this id, or the only key if the request names none.
    pub(crate) async fn find(
        &self,
        id: Option<&str>,
        context: LookupContext<'_>,
    ) -> Result<Option<Key>, Refusal> {
        match &self.latest().source {
            Source::Any(key) => Ok(Some(key.clone())),
            Source::One(key) => Ok(id.is_none_or(|id| id == key.id()).then(|| key.clone())),
            Source::Map(map) => Ok(map.find(id)),
            // It is boxed so that requests with no lookup do not carry its state.
            Source::Lookup(lookup) => Box::pin(lookup.find(id, context)).await,
            Source::Published(_) => Ok(None),
        }
    }

    /// The keys that are known without a lookup.
    pub(crate) fn known(&self) -> Vec<Key> {
        self.some_known(usize::MAX)
    }

    pub(crate) fn some_known(&self, most: usize) -> Vec<Key> {
        match &self.source {
            Source::Any(key) | Source::One(key) => vec![key.clone()],
            Source::Map(map) => map.some(most),
            Source::Lookup(_) | Source::Published(_) => Vec::new(),
        }
    }

    #[cfg(feature = "published-keys")]
    pub(crate) fn from_source(source: impl KeySource + 'static) -> Self {
        Self::of(Source::Published(Arc::new(source)))
    }

    pub(crate) fn published(&self) -> Option<&dyn KeySource> {
        match &self.source {
            Source::Published(source) => Some(&**source),
            _ => None,
        }
    }

    /// Whether finding a key may have to wait.
    pub(crate) fn may_wait(&self) -> bool {
        matches!(self.source, Source::Lookup(_) | Source::Published(_))
    }

    pub(crate) fn lookup(&self) -> Option<&KeyLookup> {
        match &self.source {
            Source::Lookup(lookup) => Some(lookup),
            _ => None,
        }
    }
}

impl From<Secret> for Keys {
    fn from(secret: Secret) -> Self {
        Self::of(Source::Any(secret.into()))
    }
}

impl From<Key> for Keys {
    fn from(key: Key) -> Self {
        Self::of(Source::One(key))
    }
}

impl From<KeyMap> for Keys {
    fn from(map: KeyMap) -> Self {
        Self::of(Source::Map(map))
    }
}

impl From<KeyLookup> for Keys {
    fn from(lookup: KeyLookup) -> Self {
        Self::of(Source::Lookup(lookup))
    }
}

crate::text::debug_only!(Keys);
