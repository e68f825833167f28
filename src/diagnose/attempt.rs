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
pub(super) enum Keying {
    AsDefined,
    Swapped,
    NoSecret,
    SecretFirst,
    SecretLast,
    /// An HMAC, where the scheme has a plain hash.
    Hmac,
}

#[derive(Clone)]
pub(super) struct Attempt {
    pub(super) draft: DraftRequest,
    pub(super) secret: Zeroizing<Vec<u8>>,
    pub(super) key_spec: KeySpec,
    pub(super) keying: Keying,
    pub(super) timestamp: Option<String>,
    pub(super) sorts: bool,
}

type EditRequest = dyn Fn(&mut Attempt) -> Option<()>;
type EditMessage = dyn Fn(&mut Vec<(String, Vec<u8>)>) -> Option<()>;

/// An edit gives `None` where it does not apply.
pub(super) enum Edit {
    Before(Box<EditRequest>),
    After(Box<EditMessage>),
}

/// A mistake, and how to make it.
pub(super) struct Candidate {
    pub(super) mistake: Mistake,
    pub(super) edit: Edit,
    /// One of so many alike that it is tried last, and never in a pair.
    pub(super) is_long_shot: bool,
}

#[derive(Default)]
pub(super) struct Candidates(pub(super) Vec<Candidate>);

impl Candidates {
    /// A mistake in what the message is made from.
    pub(super) fn before(
        &mut self,
        code: &'static str,
        sentence: impl Into<String>,
        edit: impl Fn(&mut Attempt) -> Option<()> + 'static,
    ) {
        self.0.push(Candidate {
            mistake: Mistake::new(code, sentence),
            edit: Edit::Before(Box::new(edit)),
            is_long_shot: false,
        });
    }

    /// A mistake in putting the message together.
    pub(super) fn after(
        &mut self,
        code: &'static str,
        sentence: impl Into<String>,
        edit: impl Fn(&mut Vec<(String, Vec<u8>)>) -> Option<()> + 'static,
    ) {
        self.0.push(Candidate {
            mistake: Mistake::new(code, sentence),
            edit: Edit::After(Box::new(edit)),
            is_long_shot: false,
        });
    }

    pub(super) fn long_shots(&mut self, add: impl FnOnce(&mut Self)) {
        let from = self.0.len();
        add(self);
        self.0[from..].iter_mut().for_each(|candidate| candidate.is_long_shot = true);
    }
}

/// Assigns, as an edit that always applies.
pub(super) fn set<T>(place: &mut T, value: impl Into<T>) -> Option<()> {
    *place = value.into();
    Some(())
}
