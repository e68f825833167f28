//! An HMAC key that is made afresh for each request.

use zeroize::Zeroizing;

use super::template::Case;
use super::writer::Writer;
use crate::Refusal;
use crate::crypto::{Encoding, Hash};
use crate::scheme::MessageInput;

pub(crate) struct DerivedKey {
    pub(crate) start: Vec<Case>,
    pub(crate) steps: Vec<Step>,
}

/// The next key is the HMAC of `text` under the one before.
pub(crate) struct Step {
    pub(crate) text: Vec<Case>,
    /// The next key is that HMAC's text in this encoding, and not its bytes.
    pub(crate) encoding: Option<Encoding>,
}

impl DerivedKey {
    pub(crate) fn templates(&self) -> impl Iterator<Item = &Vec<Case>> {
        [&self.start].into_iter().chain(self.steps.iter().map(|step| &step.text))
    }

    pub(crate) fn cases(&self) -> impl Iterator<Item = &Case> {
        self.templates().flatten()
    }

    pub(crate) fn derive(
        &self,
        hash: Hash,
        input: &MessageInput<'_>,
    ) -> Result<Zeroizing<Vec<u8>>, Refusal> {
        let render = |cases| Writer::new(input, None).render(cases).map(Zeroizing::new);
        self.steps.iter().try_fold(render(&self.start)?, |key, Step { text, encoding }| {
            let mac = hash.keyed(&key).over(&render(text)?);
            let encoded = encoding.map(|encoding| encoding.encode(mac.bytes()).into_bytes());
            Ok(encoded.unwrap_or_else(|| mac.bytes().to_vec()).into())
        })
    }
}
