//! The token that allows a request on the admin address to change something.

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::failure::Failure;

const MIN_LENGTH: usize = 16;

pub struct AdminToken(Zeroizing<String>);

impl AdminToken {
    pub fn new(token: &str) -> Result<Self, Failure> {
        match token.len() >= MIN_LENGTH && token.bytes().all(|byte| byte.is_ascii_graphic()) {
            true => Ok(Self(Zeroizing::new(["Bearer ", token].concat()))),
            false => Err(format!(
                "the admin token must have at least {MIN_LENGTH} ASCII characters, and no spaces"
            )
            .into()),
        }
    }

    pub fn to_header(&self) -> Result<HeaderValue, Failure> {
        let mut value = HeaderValue::from_str(&self.0)?;
        value.set_sensitive(true);
        Ok(value)
    }

    /// Both sides are hashed first, so that the time taken does not reveal the token's length.
    pub fn is_in(&self, headers: &HeaderMap) -> bool {
        let sent = headers.get(AUTHORIZATION).map_or(&[][..], HeaderValue::as_bytes);
        Sha256::digest(sent)[..].ct_eq(&Sha256::digest(self.0.as_bytes())).into()
    }
}
