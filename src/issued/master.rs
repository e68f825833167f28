//! Encrypts issued secrets under a master key, with XChaCha20-Poly1305.

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use bytes::Bytes;
use chacha20poly1305::aead::{Aead, Payload};
use chacha20poly1305::{KeyInit, XChaCha20Poly1305};
use zeroize::Zeroizing;

use super::error::{KeyError, KeyErrorKind};
use crate::Secret;
use crate::crypto::{self, Id};
use crate::store::sql::{self, Statement, Transaction};

const NONCE_BYTES: usize = 24;

/// The first encrypts, and any of them decrypts.
pub(super) struct MasterKeys(Vec<(Id, XChaCha20Poly1305)>);

fn error(message: impl ToString) -> KeyError {
    KeyError::new(KeyErrorKind::MasterKey, message)
}

fn decode(secret: &Secret) -> Result<(Id, XChaCha20Poly1305), KeyError> {
    let text = secret.bytes().iter().filter(|byte| !b"\"'=".contains(byte));
    let text = text.map(|byte| match byte {
        b'-' => b'+',
        b'_' => b'/',
        other => *other,
    });
    let mut standard = Zeroizing::new(Vec::with_capacity(secret.bytes().len()));
    standard.extend(text);
    let bytes = Zeroizing::new(BASE64_STANDARD_NO_PAD.decode(&*standard).unwrap_or_default());
    let cipher = XChaCha20Poly1305::new_from_slice(&bytes).map_err(|_| {
        error("a master key must be 32 bytes in base64, as `openssl rand -base64 32` prints")
    })?;
    Ok((Id::of(&[b"master key", &bytes]), cipher))
}

/// A secret is bound to its key and its number, so that it cannot be moved to another row.
fn context(key_id: &str, number: i64) -> String {
    format!("{number} {key_id}")
}

impl MasterKeys {
    pub(super) fn new(secrets: impl Iterator<Item = Secret>) -> Result<Self, KeyError> {
        let keys: Vec<_> = secrets.map(|secret| decode(&secret)).collect::<Result<_, _>>()?;
        if keys.is_empty() { Err(error("a master key is needed")) } else { Ok(Self(keys)) }
    }

    /// The fingerprint of the one that encrypts.
    pub(super) fn current(&self) -> Id {
        self.0[0].0
    }

    /// A random nonce, followed by the ciphertext.
    pub(super) fn seal(&self, key_id: &str, number: i64, secret: &[u8]) -> sql::Result<Bytes> {
        let (nonce, context) = (crypto::random::<NONCE_BYTES>()?, context(key_id, number));
        let payload = Payload { msg: secret, aad: context.as_bytes() };
        let sealed = self.0[0].1.encrypt(&nonce.into(), payload).map_err(|it| it.to_string())?;
        Ok([&nonce, &*sealed].concat().into())
    }

    pub(super) fn open(
        &self,
        (key_id, number): (&str, i64),
        master_key: Option<Id>,
        sealed: Option<&Bytes>,
    ) -> Result<Zeroizing<Vec<u8>>, KeyError> {
        let (_, cipher) =
            self.0.iter().find(|(id, _)| Some(*id) == master_key).ok_or_else(wrong)?;
        let context = context(key_id, number);
        let decrypt = |(nonce, msg): (&[u8; NONCE_BYTES], _)| {
            cipher.decrypt(&(*nonce).into(), Payload { msg, aad: context.as_bytes() }).ok()
        };
        let secret = sealed.and_then(|sealed| sealed.split_first_chunk()).and_then(decrypt);
        let damaged =
            || KeyError::new(KeyErrorKind::Database, format!("a secret of {key_id:?} is damaged"));
        secret.map(Zeroizing::new).ok_or_else(damaged)
    }

    /// Fails unless every master key that the database uses is among these. It lists the current
    /// one there if `will_encrypt` is set, or if the database has none yet.
    pub(super) async fn check(
        &self,
        tx: &mut Transaction<'_>,
        will_encrypt: bool,
    ) -> sql::Result<()> {
        sql::row! { struct InUse { fingerprint: Id } }
        let select = Statement::new("SELECT fingerprint FROM {p}master_keys");
        let in_use: Vec<_> =
            tx.fetch::<InUse>(select).await?.iter().map(|it| it.fingerprint).collect();
        if !in_use.iter().all(|used| self.0.iter().any(|(id, _)| id == used)) {
            return Err(wrong().into());
        }
        if in_use.is_empty() || will_encrypt && !in_use.contains(&self.current()) {
            tx.run(Statement::insert("master_keys", &["fingerprint"], [[self.current().into()]]))
                .await?;
        }
        Ok(())
    }
}

sql::row! {
    /// A secret as it is stored. A revoked key's have been erased.
    pub(super) struct StoredSecret {
        pub(super) key_id: String,
        pub(super) number: i64,
        master_key: Option<Id>,
        sealed: Option<Bytes>,
    }
}

impl StoredSecret {
    pub(super) fn open(&self, masters: &MasterKeys) -> Result<Zeroizing<Vec<u8>>, KeyError> {
        masters.open((&self.key_id, self.number), self.master_key, self.sealed.as_ref())
    }
}

fn wrong() -> KeyError {
    error("wrong master key: the database's secrets are encrypted under one that was not given")
}
