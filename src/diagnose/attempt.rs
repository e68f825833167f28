//! One guess at how the sender made its signature.

use zeroize::Zeroizing;

use super::Mistake;
use crate::crypto::KeySpec;
use crate::request::DraftRequest;
use crate::scheme::Sink;

/// The labelled pieces of a message. Fixed text has an empty label.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Pieces {
    pub(super) signed: Vec<(String, Vec<u8>)>,
    pub(super) notes: Vec<(String, Vec<u8>)>,
}

impl Sink for Pieces {
    fn put(&mut self, label: &str, bytes: &[u8]) {
        self.signed.push((label.to_owned(), bytes.to_vec()));
    }

    fn note(&mut self, label: &str, bytes: &[u8]) {
        self.notes.push((label.to_owned(), bytes.to_vec()));
    }
}

/// How the key and the message go into the hash.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum KeyUse {
    AsDefined,
    Swapped,
    NoSecret,
    SecretFirst,
    SecretLast,
    /// An HMAC, where the scheme has a plain hash.
    Hmac,
}

/// Everything that a signature is computed from. A candidate edits it to imitate a mistake.
#[derive(Clone)]
pub(super) struct Attempt {
    pub(super) draft: DraftRequest,
    pub(super) secret: Zeroizing<Vec<u8>>,
    pub(super) key_spec: KeySpec,
    pub(super) key_use: KeyUse,
    pub(super) timestamp: Option<String>,
    pub(super) sorts: bool,
}

type EditRequest = dyn Fn(&mut Attempt) -> Option<()>;
type EditMessage = dyn Fn(&mut Vec<(String, Vec<u8>)>) -> Option<()>;

/// A change to the request before the message is built, or to the message afterwards. It returns
/// `None` if it does not apply.
pub(super) enum Edit {
    Request(Box<EditRequest>),
    Message(Box<EditMessage>),
}

/// A mistake that a sender may have made, and the edit that imitates it.
pub(super) struct Candidate {
    pub(super) mistake: Mistake,
    pub(super) edit: Edit,
    /// An unlikely candidate is one of many similar ones. It is tried last, and never in a pair.
    pub(super) is_unlikely: bool,
}

#[derive(Default)]
pub(super) struct Candidates(pub(super) Vec<Candidate>);

impl Candidates {
    /// Adds a mistake in the request, the secret or another input of the message.
    pub(super) fn edit_request(
        &mut self,
        code: &'static str,
        sentence: impl Into<String>,
        edit: impl Fn(&mut Attempt) -> Option<()> + 'static,
    ) {
        self.add(Mistake::new(code, sentence), Edit::Request(Box::new(edit)));
    }

    /// Adds a mistake in how the pieces of the message are put together.
    pub(super) fn edit_message(
        &mut self,
        code: &'static str,
        sentence: impl Into<String>,
        edit: impl Fn(&mut Vec<(String, Vec<u8>)>) -> Option<()> + 'static,
    ) {
        self.add(Mistake::new(code, sentence), Edit::Message(Box::new(edit)));
    }

    fn add(&mut self, mistake: Mistake, edit: Edit) {
        self.0.push(Candidate { mistake, edit, is_unlikely: false });
    }

    /// Marks every candidate that `add` adds as unlikely.
    pub(super) fn add_unlikely(&mut self, add: impl FnOnce(&mut Self)) {
        let from = self.0.len();
        add(self);
        self.0[from..].iter_mut().for_each(|candidate| candidate.is_unlikely = true);
    }
}

/// Assigns the value and returns `Some`, for an edit that always applies.
pub(super) fn set<T>(place: &mut T, value: impl Into<T>) -> Option<()> {
    *place = value.into();
    Some(())
}
