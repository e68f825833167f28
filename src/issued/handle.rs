//! `IssuedKeys`, with an operator's calls.

use std::sync::Arc;
use std::time::Duration;

use zeroize::Zeroizing;

use super::changes::{self, NewKey};
use super::directory::Directory;
use super::error::KeyError;
use super::grant::Grant;
use super::info::{KeyInfo, NewSecret};
use super::master::MasterKeys;
use super::reencrypt::reencrypt;
use crate::store::SqlStore;
use crate::store::sql::{self, Batcher, Transaction};
use crate::{KeyLookup, Keys, Secret};

type Result<T> = std::result::Result<T, KeyError>;

/// API keys in a database, with generated secrets that are encrypted at rest. Clones are cheap.
///
/// Pass it to a layer as its keys. A change takes effect in this process at once, and on every
/// other replica within 5 s. Each call fails with a [`KeyError`] that names the cause.
///
/// ```no_run
/// use waxseal::issued::{Grant, IssuedKeys};
/// use waxseal::{Secret, VerifyLayer, schemes};
///
/// # async fn example(store: waxseal::store::SqlStore) -> Result<(), Box<dyn std::error::Error>> {
/// let keys = IssuedKeys::open(&store, Secret::from_env("WAXSEAL_MASTER_KEY")?).await?;
/// let secret = keys.create("acme", &Grant::default().with_scopes(["orders:read"])).await?;
/// println!("Give this to Acme now: {}", secret.expose());
/// let layer = VerifyLayer::builder(schemes::recommended()).keys(keys).store(store).build()?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct IssuedKeys {
    directory: Arc<Directory>,
    new_keys: Arc<Batcher<NewKey>>,
}

impl IssuedKeys {
    /// The keys in this store's database, under a master key of 32 bytes in base64. It
    /// [connects](Self::connect).
    pub async fn open(store: &SqlStore, master_key: Secret) -> Result<Self> {
        let keys = Self::new(store, [master_key])?;
        keys.connect().await.map(|()| keys)
    }

    /// As [`open`](Self::open), without connecting. The first master key encrypts, and any decrypts.
    pub fn new(store: &SqlStore, master_keys: impl IntoIterator<Item = Secret>) -> Result<Self> {
        let (database, masters) =
            (store.database.clone(), MasterKeys::new(master_keys.into_iter())?);
        let new_keys = Batcher::new(database.clone());
        Ok(Self { directory: Arc::new(Directory::new(database, masters)), new_keys })
    }

    /// Checks the master keys against the database and reads the keys' ids, as the first request
    /// would otherwise.
    pub async fn connect(&self) -> Result<()> {
        self.directory.refresh().await.map_err(KeyError::from_database)
    }

    /// Creates a key, and gives its secret. An id is never used twice, even after a revocation.
    pub async fn create(&self, id: &str, grant: &Grant) -> Result<NewSecret> {
        let (text, secret) = new_secret()?;
        self.import(id, &secret, grant).await.map(|()| NewSecret { id: "1".into(), text })
    }

    /// Creates a key with a secret that a sender or a partner already has.
    pub async fn import(&self, id: &str, secret: &Secret, grant: &Grant) -> Result<()> {
        let key = NewKey::new(self.directory.masters.clone(), id, secret.clone(), grant)?;
        self.new_keys.submit(key).await.map_err(KeyError::from_database)??;
        self.directory.refresh_if_in_use().await;
        Ok(())
    }

    /// Gives the key a new secret. Its older ones expire after `overlap`, unless they do sooner.
    pub async fn rotate(&self, id: &str, overlap: Duration) -> Result<NewSecret> {
        let (text, secret) = new_secret()?;
        self.rotate_to(id, &secret, overlap).await.map(|id| NewSecret { id, text })
    }

    /// Rotates the key to a secret that its holder has chosen, and gives [that secret's id](NewSecret::id).
    pub async fn rotate_to(&self, id: &str, secret: &Secret, overlap: Duration) -> Result<String> {
        let mut tx = self.begin().await?;
        let number = changes::rotate(&mut tx, &self.directory.masters, id, secret, overlap).await;
        self.finish(tx, number.map(|number| number.to_string())).await
    }

    /// These keys for a sender whose requests name none. A parameter of axum's route is the key's
    /// id, such as `tenant` in `/hooks/{tenant}`.
    #[cfg(feature = "axum")]
    pub fn by_path_param(&self, name: impl Into<String>) -> Keys {
        let name = name.into();
        Keys::from(self.clone()).by(move |head| crate::keys::path_param(&name, head))
    }

    /// Replaces the key's tier, scopes, allowed addresses and end.
    pub async fn update(&self, id: &str, grant: &Grant) -> Result<()> {
        let mut tx = self.begin().await?;
        let updated = changes::update(&mut tx, id, grant).await;
        self.finish(tx, updated).await
    }

    /// Ends the key for good, and erases its secrets. Its requests then look like an unknown key's.
    pub async fn revoke(&self, id: &str) -> Result<()> {
        let mut tx = self.begin().await?;
        let revoked = changes::revoke(&mut tx, id).await;
        self.finish(tx, revoked).await
    }

    /// The key with this id, also if it was revoked.
    pub async fn get(&self, id: &str) -> Result<Option<KeyInfo>> {
        Ok(self.select("=", id, 1).await?.pop())
    }

    /// Up to `limit` keys in the order of their ids. Give the last id of a page to get the next.
    pub async fn list(&self, after: Option<&str>, limit: u32) -> Result<Vec<KeyInfo>> {
        self.select(">", after.unwrap_or_default(), limit).await
    }

    /// Encrypts every secret under the first master key, and counts those that were not. The other
    /// master keys are then no longer needed.
    pub async fn reencrypt(&self) -> Result<u64> {
        let Directory { database, masters, .. } = &*self.directory;
        reencrypt(database, masters).await.map_err(KeyError::from_database)
    }

    #[cfg(feature = "console")]
    pub(crate) fn database(&self) -> &Arc<sql::Database> {
        &self.directory.database
    }

    async fn select(&self, comparison: &str, id: &str, limit: u32) -> Result<Vec<KeyInfo>> {
        let select = async {
            let mut tx = self.directory.database.read().await?;
            let keys = KeyInfo::select(&mut tx, comparison, id, limit).await?;
            tx.commit().await.map(|()| keys)
        };
        select.await.map_err(KeyError::from_database)
    }

    async fn begin(&self) -> Result<Transaction<'_>> {
        self.directory.database.write().await.map_err(KeyError::from_database)
    }

    async fn finish<T>(&self, tx: Transaction<'_>, outcome: sql::Result<T>) -> Result<T> {
        let value = outcome.map_err(KeyError::from_database)?;
        tx.commit().await.map_err(KeyError::from_database)?;
        self.directory.refresh_if_in_use().await;
        Ok(value)
    }
}

fn new_secret() -> Result<(Zeroizing<String>, Secret)> {
    let text = changes::generate().map_err(KeyError::from_database)?;
    Secret::new(&*text).map(|secret| (text, secret)).map_err(KeyError::invalid)
}

impl From<IssuedKeys> for Keys {
    fn from(IssuedKeys { directory, .. }: IssuedKeys) -> Self {
        let issued = directory.clone();
        let find = move |id: String| {
            let directory = directory.clone();
            async move { directory.find(&id).await }
        };
        let mut lookup = KeyLookup::new(find);
        lookup.issued = Some(issued);
        lookup.into()
    }
}

crate::text::debug_only!(IssuedKeys);
