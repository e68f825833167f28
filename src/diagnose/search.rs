//! Tries the candidate mistakes, alone and in pairs, until a limit on the work is reached.

use std::cell::Cell;
use std::collections::HashSet;

use zeroize::Zeroizing;

use super::attempt::{Attempt, Candidate, Candidates, Edit, KeyUse, Pieces};
use super::{Mistake, body, message, reserialise, secret, url};
use crate::crypto::{Encoding, Hash, KeyRole, KeySpec, Method, SecretEncoding, Signature};
use crate::request::limits::SIGNATURE_BYTES;
use crate::request::{DraftRequest, RequestView, json};
use crate::scheme::{Credentials, Definition, MessageInput};
use crate::{Key, Secret, text};

/// Work is counted in bytes hashed or copied, plus a fixed amount for each attempt.
const MAX_WORK: usize = 192 << 20;
const PER_ATTEMPT: usize = 8 << 10;
const PER_PARSED_BYTE: usize = 24;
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
    /// The attempts that make no mistake, one for each of the key's secrets.
    baselines: Vec<Attempt>,
    /// The signatures that were sent, decoded with every encoding that fits them.
    sent_signatures: Vec<(Encoding, Signature)>,
    /// The work of writing the body again in another style.
    reserialising: usize,
    work_left: Cell<usize>,
}

/// The key and the message that an attempt gives, ready to be hashed.
struct HashInput {
    method: Method,
    key_use: KeyUse,
    key: Zeroizing<Vec<u8>>,
    message: Zeroizing<Vec<u8>>,
    matches_digests: bool,
}

/// Each secret that could have signed, with how it becomes a key. A JWKS or a certificate gives
/// its bare keys. There are none to try where the key comes with the request, or a user's code reads it.
fn secrets(
    scheme: &Definition,
    key: &Key,
    credentials: &Credentials<'_>,
) -> Option<Vec<(Zeroizing<Vec<u8>>, KeySpec)>> {
    let key_spec = key.spec_in(scheme).ok().filter(|spec| spec.role == KeyRole::Signs)?;
    let prepared = key.prepared(scheme).ok().filter(|_| key_spec.method.is_asymmetric());
    let Some(prepared) = prepared else {
        let as_given = |secret: &Secret| (secret.bytes().to_vec().into(), key_spec.clone());
        return Some(key.secrets().iter().map(as_given).collect());
    };
    let named = prepared.iter().map(|secret| &secret.material).filter(|key| {
        key.answers_to(credentials.key_id.as_deref())
            && credentials.extras().method.is_none_or(|named| named == key.method)
    });
    let in_hex = |method| KeySpec { encoding: Some(SecretEncoding::Hex), ..KeySpec::new(method) };
    let bare =
        named.map(|key| (const_hex::encode(&key.secret).into_bytes().into(), in_hex(key.method)));
    Some(bare.collect::<Vec<_>>()).filter(|all| !all.is_empty())
}

impl<'a> Search<'a> {
    /// Returns `None` if the request has no readable signature.
    pub(super) fn new(scheme: &'a Definition, key: &'a Key, draft: &DraftRequest) -> Option<Self> {
        let mut draft = draft.clone();
        if let Some(items) = scheme.engine.items(&draft.body, Default::default()).ok()? {
            draft.body = draft.body.slice_ref(items.first()?);
        }
        let (mut sent_signatures, view) = (Vec::new(), draft.view());
        let credentials = scheme.engine.read(&view).ok()?;
        for sent in credentials.signatures.iter().filter(|sent| sent.len() <= SIGNATURE_BYTES) {
            let others =
                [Encoding::Hex, Encoding::Base64, Encoding::Base64Url, Encoding::Base64OfHex];
            let others = others.into_iter().filter(|_| scheme.key_spec.method != Method::Token);
            for encoding in [scheme.encoding].into_iter().chain(others) {
                let bytes = encoding
                    .decode(sent.as_bytes())
                    .filter(|bytes| sent_signatures.iter().all(|(_, known)| known != bytes));
                sent_signatures.extend(bytes.map(|bytes| (encoding, bytes)));
            }
        }
        let secrets = secrets(scheme, key, &credentials)?;
        let baselines = secrets.into_iter().map(|(secret, key_spec)| Attempt {
            draft: draft.clone(),
            secret,
            key_spec,
            key_use: KeyUse::AsDefined,
            timestamp: None,
            sorts: true,
        });
        (!sent_signatures.is_empty()).then(|| Self {
            scheme,
            key,
            baselines: baselines.collect(),
            sent_signatures,
            reserialising: reserialise::work(&draft.body),
            work_left: MAX_WORK.into(),
        })
    }

    /// Whether the limit on the work has been reached.
    pub(super) fn is_spent(&self) -> bool {
        self.work_left.get() == 0
    }

    fn spend(&self, work: usize) {
        self.work_left.set(self.work_left.get().saturating_sub(work));
    }

    /// Whether the signature is correct as it was sent.
    pub(super) fn is_right(&self) -> bool {
        self.baselines.iter().any(|baseline| {
            self.try_together(baseline, &[]).is_some_and(|mistakes| mistakes.is_empty())
        })
    }

    pub(super) fn run(&self) -> Verdict {
        if self.is_right() {
            return Verdict::Right;
        }
        let all: Vec<Candidates> =
            self.baselines.iter().map(|baseline| self.candidates(baseline)).collect();
        let mut useful = vec![Vec::new(); all.len()];
        // Each kind of guess is tried under every secret before the next, less likely kind, in case
        // the limit on the work is reached.
        let each = || self.baselines.iter().zip(&all).enumerate();
        let found = each()
            .find_map(|(index, (baseline, candidates))| {
                self.try_singles(baseline, candidates, &mut useful[index])
            })
            .or_else(|| {
                each().find_map(|(index, (baseline, _))| self.try_pairs(baseline, &useful[index]))
            })
            .or_else(|| {
                let unlikely = each()
                    .flat_map(|(_, (baseline, all))| all.0.iter().map(move |one| (baseline, one)));
                unlikely
                    .filter(|(_, one)| one.is_unlikely)
                    .find_map(|(baseline, one)| self.try_together(baseline, &[one]))
            });
        found.map_or(Verdict::Unexplained, Verdict::Found)
    }

    fn candidates(&self, baseline: &Attempt) -> Candidates {
        let mut candidates = Candidates::default();
        let signs = !self.scheme.sends_secret();
        // A large body leaves room for few tries, so its commonest mistakes go first.
        if signs {
            body::endings(&mut candidates);
        }
        secret::add(&mut candidates, baseline);
        if signs {
            url::add(&mut candidates, baseline);
            body::add(&mut candidates, baseline);
            message::add(&mut candidates, self.scheme, baseline, &self.redacted().signed);
        }
        candidates
    }

    /// Tries each likely candidate alone. It collects in `useful` those that give an input to the
    /// hash that no earlier one gave, since only they are worth trying in pairs.
    fn try_singles<'c>(
        &self,
        baseline: &Attempt,
        candidates: &'c Candidates,
        useful: &mut Vec<&'c Candidate>,
    ) -> Option<Vec<Mistake>> {
        let mut seen = HashSet::new();
        for candidate in
            [None].into_iter().chain(candidates.0.iter().filter(|one| !one.is_unlikely).map(Some))
        {
            let Some(prepared) = self.prepare(baseline, candidate.as_slice()) else { continue };
            let state = Hash::Sha256.keyed(&prepared.key).over(&prepared.message);
            if seen.insert((
                prepared.key_use as u8,
                prepared.matches_digests,
                state.bytes().to_vec(),
            )) {
                useful.extend(candidate);
                if let Some(found) = self.check(&prepared, candidate.as_slice()) {
                    return Some(found);
                }
            }
        }
        None
    }

    fn try_pairs(&self, baseline: &Attempt, useful: &[&Candidate]) -> Option<Vec<Mistake>> {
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
            let reversed = || self.try_together(baseline, &[second, first]);
            self.try_together(baseline, &[first, second]).or_else(|| is_ordered.then(reversed)?)
        })
    }

    fn try_together(&self, baseline: &Attempt, candidates: &[&Candidate]) -> Option<Vec<Mistake>> {
        self.check(&self.prepare(baseline, candidates)?, candidates)
    }

    fn prepare(&self, baseline: &Attempt, candidates: &[&Candidate]) -> Option<HashInput> {
        if self.is_spent() {
            return None;
        }
        // Cloning shares the body, so a guess that does not apply costs little.
        let header_bytes: usize = baseline.draft.headers.values().map(http::HeaderValue::len).sum();
        self.spend(PER_ATTEMPT + header_bytes + 4 * baseline.draft.view().target().len());
        let mut attempt = baseline.clone();
        for candidate in candidates {
            if let Edit::Request(edit) = &candidate.edit {
                self.spend(match candidate.mistake.code() {
                    "body-reserialised" => self.reserialising,
                    code if code.starts_with("body-") => 4 * baseline.draft.body.len(),
                    _ => 0,
                });
                edit(&mut attempt)?;
            }
        }
        let (parsed, engine) = (json::ParsedBody::default(), &self.scheme.engine);
        parsed.bind(&attempt.draft.body);
        let view = RequestView { json: json::Reader(Some(&parsed)), ..attempt.draft.view() };
        self.spend(view.body.len() * if engine.parses_body() { PER_PARSED_BYTE } else { 3 });
        // An edit may have broken credentials that are sent in the query or the body.
        let mut credentials =
            engine.read(&view).or_else(|_| engine.read(&baseline.draft.view())).ok()?;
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
            Edit::Message(edit) => edit(&mut pieces.signed),
            Edit::Request(_) => Some(()),
        });
        let mut message = Zeroizing::new(Vec::with_capacity(
            pieces.signed.iter().map(|(_, bytes)| bytes.len()).sum(),
        ));
        pieces
            .signed
            .into_iter()
            .for_each(|(_, bytes)| message.extend_from_slice(&Zeroizing::new(bytes)));
        edited?;
        Some(HashInput {
            method: attempt.key_spec.method,
            key_use: attempt.key_use,
            matches_digests: credentials.digests_match(&view),
            key: match (engine.derive_key(&input), attempt.key_spec.method) {
                (Some(derived), _) => derived.bytes().to_vec().into(),
                (None, Method::Hmac(hash)) => engine.templated_key(hash, &input).ok()?,
                _ => key.clone(),
            },
            message,
        })
    }

    /// Returns the mistakes, if this attempt reproduces a signature that was sent. A wrong hash is
    /// recognized by the signature's length and a wrong encoding by decoding, so neither needs
    /// candidates of its own.
    fn check(&self, prepared: &HashInput, candidates: &[&Candidate]) -> Option<Vec<Mistake>> {
        let (encoding, hash) = self
            .sent_signatures
            .iter()
            .filter(|_| prepared.matches_digests)
            .find_map(|(encoding, sent)| {
                let hash =
                    Hash::NAMES.iter().map(|(_, hash)| *hash).find(|hash| hash.len() == sent.len());
                self.reproduces(prepared, hash, sent).then_some((*encoding, hash))
            })?;
        let mut mistakes: Vec<Mistake> =
            candidates.iter().map(|candidate| candidate.mistake.clone()).collect();
        if let (Method::Hmac(wanted) | Method::Hash(wanted), Some(used)) = (prepared.method, hash)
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

    fn reproduces(&self, prepared: &HashInput, hash: Option<Hash>, sent: &[u8]) -> bool {
        let (key, message) = (prepared.key.as_slice(), prepared.message.as_slice());
        let hash = match (prepared.method, hash) {
            (Method::Token, _) => {
                return Hash::Sha256.of(message).matches(Hash::Sha256.of(sent).bytes());
            }
            #[cfg(feature = "public-key")]
            (Method::Asymmetric(_), _) => {
                self.spend(PER_PUBLIC_KEY_CHECK + message.len());
                let public = crate::crypto::KeyMaterial::new(prepared.method, prepared.key.clone())
                    .ok()
                    .and_then(|ready| ready.public);
                return public.is_some_and(|public| public.verifies(message, sent));
            }
            (_, None) => return false,
            (_, Some(hash)) => hash,
        };
        self.spend(message.len());
        let hash_both = |first, second| {
            let mut hasher = hash.plain();
            hasher.update(first);
            hasher.over(second)
        };
        let tag = match (prepared.key_use, prepared.method) {
            (KeyUse::AsDefined, Method::Hash(_)) | (KeyUse::NoSecret, _) => hash.of(message),
            (KeyUse::AsDefined | KeyUse::Hmac, _) => hash.keyed(key).over(message),
            (KeyUse::Swapped, _) => hash.keyed(message).over(key),
            (KeyUse::SecretFirst, _) => hash_both(key, message),
            (KeyUse::SecretLast, _) => hash_both(message, key),
        };
        tag.matches(sent)
    }

    /// The message with placeholders in place of the secrets. It is empty for a token.
    fn redacted(&self) -> Pieces {
        let (mut pieces, view) = (Pieces::default(), self.baselines[0].draft.view());
        if let Ok(credentials) = self.scheme.engine.read(&view)
            && self.scheme.key_spec.method != Method::Token
        {
            // If writing fails, the pieces written so far are still worth showing.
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
