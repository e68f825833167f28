//! Answering a provider's check of the endpoint.

use bytes::Bytes;
use http::request::Parts;
use http::{Response, Uri};

use super::Verifier;
use super::authentication::unusable;
use super::record::Evidence;
use crate::request::RequestView;
use crate::scheme::{Credentials, MessageInput};
use crate::{Key, Reason, Refusal};

impl Verifier {
    pub(super) async fn unsigned_handshake(
        &self,
        view: &RequestView<'_>,
        head: &Parts,
        uri: &Uri,
    ) -> Result<Option<Response<Bytes>>, Refusal> {
        for scheme in self.schemes.iter().map(super::Accepted::definition) {
            let Some(handshake) =
                scheme.handshakes.iter().find(|shake| !shake.signed && shake.matches(view))
            else {
                continue;
            };
            let credentials = Credentials::default();
            let input = MessageInput::redacted(view, &credentials);
            if !handshake.uses_key {
                return handshake.answer(&input).map(Some);
            }
            let key = self.find_key(None, head, uri).await?;
            let key =
                key.ok_or_else(|| Reason::BadPassphrase.because("No key answers this handshake."))?;
            self.check_unexpired(&key)?;
            let secret =
                &key.prepared(scheme).map_err(|fault| unusable(&key, fault))?[0].material.secret;
            return handshake
                .answer(&MessageInput { secret, passphrase: key.passphrase(), ..input })
                .map(Some);
        }
        Ok(None)
    }

    /// A handshake leaves no record: answering it twice does no harm.
    pub(super) fn signed_handshake(
        &self,
        evidence: &Evidence<'_>,
        key: &Key,
    ) -> Result<Option<Response<Bytes>>, Refusal> {
        let mut handshakes = evidence.accepted.definition().handshakes.iter();
        let Some(handshake) = handshakes.find(|shake| shake.signed && shake.matches(evidence.view))
        else {
            return Ok(None);
        };
        let input = MessageInput::redacted(evidence.view, &evidence.sent.credentials);
        handshake
            .answer(&MessageInput {
                secret: &evidence.secret.material.secret,
                passphrase: key.passphrase(),
                ..input
            })
            .map(Some)
    }
}
