//! Runs a plan.

use http::HeaderName;
use zeroize::Zeroizing;

use super::challenge::Watching;
use super::compiled::Plan;
use super::cost::case_reads_body;
use super::place::Place;
use super::source::Source;
use super::writer::Writer;
use crate::crypto::Hash;
use crate::request::{DraftRequest, RequestView, json, limits};
use crate::scheme::engine::KeyUrl;
use crate::scheme::{
    Components, Credentials, Engine, MessageInput, Presence, SigningContext, Sink,
};
use crate::{Reason, Refusal};

impl Engine for Plan {
    fn presence(&self, view: &RequestView<'_>) -> Presence {
        // A body whose items cannot be read counts as signed, so that its refusal names that cause.
        let Ok((first, _)) = self.split_body(view) else { return Presence::Signed };
        let view = &view.with_body(first);
        // A digest, or a field of the payload, may be there in a request that was never signed.
        let shows_signing = |(part, source): &(Components, &Source)| {
            *part != Components::DIGEST && (self.signature_is_in_body() || !source.is_in_body())
        };
        if self.fields.signature.is_present(view) {
            Presence::Signed
        } else if self
            .fields
            .credentials()
            .filter(shows_signing)
            .any(|(_, source)| source.is_present(view))
        {
            Presence::Partial
        } else {
            Presence::Absent
        }
    }

    fn signature_is_in_body(&self) -> bool {
        self.fields.signature.is_in_body()
    }

    fn challenge(&self) -> &'static str {
        let prefix = self.fields.signature.prefix.trim();
        ["Basic", "Bearer"]
            .into_iter()
            .find(|it| it.eq_ignore_ascii_case(prefix))
            .unwrap_or("Signature")
    }

    fn reads_body(&self) -> bool {
        self.reads_body
    }

    fn parses_body(&self) -> bool {
        self.parses_body
    }

    fn message_reads_body(&self, credentials: &Credentials<'_>) -> bool {
        let mut passphrase = self.fields.passphrase.iter().flat_map(|(_, cases)| cases);
        self.reads_body
            || case_reads_body(&self.message[credentials.case])
            || self.other_message.as_ref().is_some_and(case_reads_body)
            || passphrase.any(|case| !case.when.is_empty() || case_reads_body(case))
    }

    fn items<'a>(
        &self,
        body: &'a [u8],
        json: json::Reader<'_>,
    ) -> Result<Option<Vec<&'a [u8]>>, Refusal> {
        let Some(path) = &self.each else { return Ok(None) };
        let Some(array) = json.get(body, path)? else { return Ok(None) };
        match json.elements(array, limits::SIGNATURES + 1)? {
            Some(items) if (1..=limits::SIGNATURES).contains(&items.len()) => Ok(Some(items)),
            _ => Err(Reason::MalformedRequest.because(format!(
                "The JSON member {path} must be an array of 1 to {} signed items.",
                limits::SIGNATURES
            ))),
        }
    }

    fn read<'a>(&self, view: &RequestView<'a>) -> Result<Credentials<'a>, Refusal> {
        let mut read = Credentials::default();
        self.read_credentials(view, &mut read).map(|()| read)
    }

    fn write(&self, input: &MessageInput<'_>, sink: &mut dyn Sink) -> Result<(), Refusal> {
        let case = self.message.get(input.credentials.case).or(self.other_message.as_ref());
        let nodes = case.map_or(&[][..], |case| &case.nodes);
        let writer = Writer::new(input, Some(&self.fields.signature));
        if self.challenges.is_empty() || !input.guarded {
            return writer.write(nodes, sink);
        }
        let mut sink = Watching::new(&self.challenges, sink);
        writer.write(nodes, &mut sink).and_then(|()| sink.finish())
    }

    fn key_url(&self, input: &MessageInput<'_>) -> Result<Option<KeyUrl>, Refusal> {
        let url = self.fields.key_url.as_ref().map(|field| field.read(input)).transpose()?;
        Ok(url.map(|url| KeyUrl { url, holder: None }))
    }

    fn templated_key(
        &self,
        hash: Hash,
        input: &MessageInput<'_>,
    ) -> Result<Zeroizing<Vec<u8>>, Refusal> {
        self.key
            .as_ref()
            .map_or_else(|| Ok(input.secret.to_vec().into()), |key| key.derive(hash, input))
    }

    fn passphrase(&self, input: &MessageInput<'_>) -> Result<Option<Zeroizing<Vec<u8>>>, Refusal> {
        let Some((_, form)) = &self.fields.passphrase else { return Ok(None) };
        Writer::new(input, None).render(form).map(|bytes| Some(bytes.into()))
    }

    fn add_credentials(
        &self,
        draft: &mut DraftRequest,
        signer: &SigningContext<'_>,
    ) -> Result<(), Refusal> {
        self.put_credentials(draft, signer)
    }

    fn attach(&self, draft: &mut DraftRequest, signature: &str) -> Result<(), Refusal> {
        self.fields.signature.put(draft, signature, false)
    }

    fn attach_passphrase(&self, draft: &mut DraftRequest, text: &str) -> Result<(), Refusal> {
        self.fields.passphrase.iter().try_for_each(|(source, _)| source.put(draft, text, false))
    }

    fn attach_another(
        &self,
        draft: &mut DraftRequest,
        index: usize,
        signature: &str,
    ) -> Result<(), Refusal> {
        // An API's list of named fields has one of each name, though the verifier here takes more.
        if self.is_webhook {
            self.fields.signature.put_another(draft, index, signature)
        } else {
            Ok(())
        }
    }

    fn signature_place(&self) -> String {
        self.fields.token.as_ref().map_or(&self.fields.signature, |it| &it.source).to_string()
    }

    fn sensitive_headers(&self) -> Vec<HeaderName> {
        let passphrase = self.fields.passphrase.iter().flat_map(|(source, _)| source.headers());
        self.fields.signature.headers().chain(passphrase).cloned().collect()
    }

    fn credential_places(&self) -> Vec<(Place, &'static str)> {
        let fields = &self.fields;
        let credentials = fields.credentials().map(|(part, source)| {
            let what = match part {
                Components::KEY_ID => "the key's id",
                Components::TIMESTAMP => "the timestamp",
                Components::NONCE => "the nonce",
                Components::WINDOW => "the window that the caller asks for",
                Components::PASSPHRASE => "the passphrase",
                _ => "the body's digest",
            };
            (source, what)
        });
        let constants = fields.constants.iter().map(|it| (&it.source, "a fixed value"));
        let algorithm = fields.algorithm.iter().map(|it| (&it.source, "the algorithm's name"));
        let key_url = fields.key_url.iter().map(|it| (&it.source, "the key's URL"));
        let required = self.rules.iter().filter(|rule| !rule.is_optional);
        let required = required.map(|rule| (&rule.source, "a value that the receiver checks"));
        let all = [(&fields.signature, "the signature")].into_iter().chain(credentials);
        let places =
            all.chain(constants).chain(algorithm).chain(key_url).flat_map(|(source, what)| {
                source.places.iter().map(move |place| (place.clone(), what))
            });
        let list = self
            .header_list
            .iter()
            .map(|name| (Place::Header(name.clone()), "the signed headers' names"));
        let required = required.flat_map(|(source, what)| {
            let headers = source.places.iter().filter(|place| matches!(place, Place::Header(_)));
            headers.map(move |place| (place.clone(), what))
        });
        places.chain(list).chain(required).collect()
    }

    fn secret_places(&self, sends_secret: bool) -> Vec<&Place> {
        let passphrase = self.fields.passphrase.iter().map(|(source, _)| source);
        let secret = sends_secret.then_some(&self.fields.signature);
        passphrase.chain(secret).flat_map(|source| &source.places).collect()
    }

    fn relies_on(&self, name: &HeaderName, view: &RequestView<'_>) -> bool {
        let lists = |list| view.header_lists(list, name);
        self.signed_headers.contains(name)
            || self.fields.sources().flat_map(Source::headers).any(|own| own == name)
            || self.header_starts.iter().any(|start| name.as_str().starts_with(start))
            || self.header_list.iter().any(|list| list == name || lists(list))
            || self
                .lists
                .iter()
                .flat_map(|(list, _)| list.headers())
                .any(|it| it == name || lists(it))
    }
}
