//! Trying mistakes, alone and in pairs, under a fixed budget of work.

use std::cell::Cell;
use std::collections::HashSet;

use zeroize::Zeroizing;

use super::attempt::{Attempt, Candidate, Candidates, Edit, Keying, Pieces};
use super::{Mistake, body, message, secret, url};
use crate::crypto::{Encoding, Hash, KeySpec, Method, Signature};
use crate::request::DraftRequest;
use crate::request::limits::SIGNATURE_BYTES;
use crate::scheme::{Definition, MessageInput};
use crate::{Key, text};

/// In bytes handled, with a fixed charge for each attempt.
const BUDGET: usize = 192 << 20;
const PER_ATTEMPT: usize = 8 << 10;
#[cfg(feature = "public-key")]
const PER_PUBLIC_KEY_CHECK: usize = 256 << 10;

pub(super) enum Verdict {
    Right,
    Found(Vec<Mistake>),
    Unexplained,
}

pub(super) struct Search<'a> {
    scheme: &'a Definition,
    key: &'a Key,
    /// The request as it is, under each of the key's secrets.
    plain: Vec<Attempt>,
    /// The signatures that were sent, in every encoding that they could be in.
    readings: Vec<(Encoding, Signature)>,
    left: Cell<usize>,
}

/// An attempt, carried out up to the hash.
struct Made {
    method: Method,
    keying: Keying,
    key: Zeroizing<Vec<u8>>,
    message: Zeroizing<Vec<u8>>,
    matches_digests: bool,
}

impl<'a> Search<'a> {
    /// Nothing, if the request has no signature that can be read.
    pub(super) fn new(scheme: &'a Definition, key: &'a Key, draft: &DraftRequest) -> Option<Self> {
        let mut draft = draft.clone();
        if let Some(items) = scheme.engine.items(&draft.body).ok()? {
            draft.body = draft.body.slice_ref(items.first()?.as_bytes());
        }
        let mut readings = Vec::new();
        for sent in scheme
            .engine
            .read(&draft.view())
            .ok()?
            .signatures
            .iter()
            .filter(|sent| sent.len() <= SIGNATURE_BYTES)
        {
            let others =
                [Encoding::Hex, Encoding::Base64, Encoding::Base64Url, Encoding::Base64OfHex];
            let others = others.into_iter().filter(|_| scheme.key_spec.method != Method::Token);
            for encoding in [scheme.encoding].into_iter().chain(others) {
                let bytes = encoding
                    .decode(sent.as_bytes())
                    .filter(|bytes| readings.iter().all(|(_, known)| known != bytes));
                readings.extend(bytes.map(|bytes| (encoding, bytes)));
            }
        }
        let key_spec = KeySpec { method: key.method_in(scheme).ok()?, ..scheme.key_spec.clone() };
        let plain = key.secrets().iter().map(|secret| Attempt {
            draft: draft.clone(),
            secret: secret.bytes().to_vec().into(),
            key_spec: key_spec.clone(),
            keying: Keying::AsDefined,
            timestamp: None,
            sorts: true,
        });
        (!readings.is_empty()).then(|| Self {
            scheme,
            key,
            plain: plain.collect(),
            readings,
            left: BUDGET.into(),
        })
    }

    pub(super) fn is_spent(&self) -> bool {
        self.left.get() == 0
    }

    fn spend(&self, work: usize) {
        self.left.set(self.left.get().saturating_sub(work));
    }

    pub(super) fn is_right(&self) -> bool {
        self.plain
            .iter()
            .any(|plain| self.try_all(plain, &[]).is_some_and(|mistakes| mistakes.is_empty()))
    }

    pub(super) fn run(&self) -> Verdict {
        if self.is_right() {
            return Verdict::Right;
        }
        let all: Vec<Candidates> = self.plain.iter().map(|plain| self.candidates(plain)).collect();
        let mut useful = vec![Vec::new(); all.len()];
        // The likelier kinds of guess go first under every secret, in case the budget runs out.
        let each = || self.plain.iter().zip(&all).enumerate();
        let found = each()
            .find_map(|(index, (plain, candidates))| {
                self.singles(plain, candidates, &mut useful[index])
            })
            .or_else(|| each().find_map(|(index, (plain, _))| self.pairs(plain, &useful[index])))
            .or_else(|| {
                let long_shots =
                    each().flat_map(|(_, (plain, all))| all.0.iter().map(move |one| (plain, one)));
                long_shots
                    .filter(|(_, one)| one.is_long_shot)
                    .find_map(|(plain, one)| self.try_all(plain, &[one]))
            });
        found.map_or(Verdict::Unexplained, Verdict::Found)
    }

    fn candidates(&self, plain: &Attempt) -> Candidates {
        let mut candidates = Candidates::default();
        let signs = !self.scheme.sends_secret();
        // A large body leaves room for few tries, so its commonest mistakes go first.
        if signs {
            body::endings(&mut candidates);
        }
        secret::add(&mut candidates, plain);
        if signs {
            url::add(&mut candidates, plain);
            body::add(&mut candidates, plain);
            message::add(&mut candidates, self.scheme, plain, &self.redacted().signed);
        }
        candidates
    }

    /// Also collects the candidates that change something, and each in its own way.
    fn singles<'c>(
        &self,
        plain: &Attempt,
        candidates: &'c Candidates,
        useful: &mut Vec<&'c Candidate>,
    ) -> Option<Vec<Mistake>> {
        let mut seen = HashSet::new();
        for candidate in
            [None].into_iter().chain(candidates.0.iter().filter(|one| !one.is_long_shot).map(Some))
        {
            let Some(made) = self.make(plain, candidate.as_slice()) else { continue };
            let state = Hash::Sha256.keyed(&made.key).over(&made.message);
            if seen.insert((made.keying as u8, made.matches_digests, state.bytes().to_vec())) {
                useful.extend(candidate);
                if let Some(found) = self.check(&made, candidate.as_slice()) {
                    return Some(found);
                }
            }
        }
        None
    }

    fn pairs(&self, plain: &Attempt, useful: &[&Candidate]) -> Option<Vec<Mistake>> {
        let pairs = useful
            .iter()
            .enumerate()
            .flat_map(|(index, second)| useful[..index].iter().map(move |first| [*first, *second]));
        let mut pairs =
            pairs.filter(|[first, second]| first.mistake.code() != second.mistake.code());
        pairs.find_map(|[first, second]| {
            // Two changes to the body give different bytes in each order.
            let is_ordered =
                [first, second].iter().all(|one| one.mistake.code().starts_with("body-"));
            let reversed = || self.try_all(plain, &[second, first]);
            self.try_all(plain, &[first, second]).or_else(|| is_ordered.then(reversed)?)
        })
    }

    fn try_all(&self, plain: &Attempt, candidates: &[&Candidate]) -> Option<Vec<Mistake>> {
        self.check(&self.make(plain, candidates)?, candidates)
    }

    fn make(&self, plain: &Attempt, candidates: &[&Candidate]) -> Option<Made> {
        if self.is_spent() {
            return None;
        }
        // Cloning shares the body, so a guess that does not apply costs little.
        let header_bytes: usize = plain.draft.headers.values().map(http::HeaderValue::len).sum();
        self.spend(PER_ATTEMPT + header_bytes + 4 * plain.draft.view().target().len());
        let mut attempt = plain.clone();
        for candidate in candidates {
            if let Edit::Before(edit) = &candidate.edit {
                self.spend(if candidate.mistake.code().starts_with("body-") {
                    plain.draft.body.len()
                } else {
                    0
                });
                edit(&mut attempt)?;
            }
        }
        let (view, engine) = (attempt.draft.view(), &self.scheme.engine);
        self.spend(view.body.len() * 3);
        // An edit may have broken credentials that travel in the query or the body.
        let mut credentials =
            engine.read(&view).or_else(|_| engine.read(&plain.draft.view())).ok()?;
        if let Some((timestamp, text)) =
            credentials.timestamp.as_mut().zip(attempt.timestamp.as_deref())
        {
            timestamp.text = text.into();
        }
        let key = attempt.key_spec.decode(&attempt.secret).ok()?;
        let input = MessageInput {
            secret: &key,
            passphrase: self.key.passphrase(),
            sorts: attempt.sorts,
            ..MessageInput::redacted(&view, &credentials)
        };
        let mut pieces = Pieces::default();
        engine.write(&input, &mut pieces).ok()?;
        let edited = candidates.iter().try_for_each(|candidate| match &candidate.edit {
            Edit::After(edit) => edit(&mut pieces.signed),
            Edit::Before(_) => Some(()),
        });
        let mut message = Zeroizing::new(Vec::with_capacity(
            pieces.signed.iter().map(|(_, bytes)| bytes.len()).sum(),
        ));
        pieces
            .signed
            .into_iter()
            .for_each(|(_, bytes)| message.extend_from_slice(&Zeroizing::new(bytes)));
        edited?;
        Some(Made {
            method: attempt.key_spec.method,
            keying: attempt.keying,
            matches_digests: credentials
                .extras()
                .digests
                .iter()
                .all(|(hash, digest)| hash.of(view.body).matches(digest)),
            key: engine
                .derive_key(&input)
                .map_or_else(|| key.clone(), |derived| derived.bytes().to_vec().into()),
            message,
        })
    }

    /// The length of what was sent says which hash to try, so that and the encoding cost no guesses.
    fn check(&self, made: &Made, candidates: &[&Candidate]) -> Option<Vec<Mistake>> {
        let (encoding, hash) = self.readings.iter().filter(|_| made.matches_digests).find_map(
            |(encoding, sent)| {
                let hash =
                    Hash::NAMES.iter().map(|(_, hash)| *hash).find(|hash| hash.len() == sent.len());
                self.reproduces(made, hash, sent).then_some((*encoding, hash))
            },
        )?;
        let mut mistakes: Vec<Mistake> =
            candidates.iter().map(|candidate| candidate.mistake.clone()).collect();
        if let (Method::Hmac(wanted) | Method::Hash(wanted), Some(used)) = (made.method, hash)
            && used != wanted
        {
            let [used, wanted] = [used, wanted].map(|hash| text::name_of(&hash, Hash::NAMES));
            mistakes.push(Mistake::new(
                "hash",
                format!("The signature was made with the hash {used}. Use {wanted}."),
            ));
        }
        if encoding != self.scheme.encoding {
            let [used, wanted] =
                [encoding, self.scheme.encoding].map(|name| text::name_of(&name, Encoding::NAMES));
            mistakes.push(Mistake::new(
                "encoding",
                format!("The signature is encoded in {used}. Send it in {wanted}."),
            ));
        }
        Some(mistakes)
    }

    fn reproduces(&self, made: &Made, hash: Option<Hash>, sent: &[u8]) -> bool {
        let (key, message) = (made.key.as_slice(), made.message.as_slice());
        let hash = match (made.method, hash) {
            (Method::Token, _) => {
                return Hash::Sha256.of(message).matches(Hash::Sha256.of(sent).bytes());
            }
            #[cfg(feature = "public-key")]
            (Method::Asymmetric(_), _) => {
                self.spend(PER_PUBLIC_KEY_CHECK + message.len());
                let public = crate::crypto::KeyMaterial::new(made.method, made.key.clone())
                    .ok()
                    .and_then(|ready| ready.public);
                return public.is_some_and(|public| public.verifies(message, sent));
            }
            (_, None) => return false,
            (_, Some(hash)) => hash,
        };
        self.spend(message.len());
        let plain = |first, second| {
            let mut hasher = hash.plain();
            hasher.update(first);
            hasher.over(second)
        };
        let tag = match (made.keying, made.method) {
            (Keying::AsDefined, Method::Hash(_)) | (Keying::NoSecret, _) => hash.of(message),
            (Keying::AsDefined | Keying::Hmac, _) => hash.keyed(key).over(message),
            (Keying::Swapped, _) => hash.keyed(message).over(key),
            (Keying::SecretFirst, _) => plain(key, message),
            (Keying::SecretLast, _) => plain(message, key),
        };
        tag.matches(sent)
    }

    /// The message with stand-ins for the secrets. A token has none to show.
    fn redacted(&self) -> Pieces {
        let (mut pieces, view) = (Pieces::default(), self.plain[0].draft.view());
        if let Ok(credentials) = self.scheme.engine.read(&view)
            && self.scheme.key_spec.method != Method::Token
        {
            // What was written before a fault is still worth showing.
            let _ =
                self.scheme.engine.write(&MessageInput::redacted(&view, &credentials), &mut pieces);
        }
        pieces
    }

    pub(super) fn signed_parts(&self) -> Vec<(String, Vec<u8>)> {
        let Pieces { signed, notes } = self.redacted();
        signed
            .into_iter()
            .chain(notes.into_iter().map(|(label, bytes)| (format!("({label})"), bytes)))
            .collect()
    }
}
