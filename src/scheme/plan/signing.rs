//! Puts a definition's credentials into a request that is about to be signed.

use http::header::CONTENT_TYPE;

use super::pairs::header_names;
use super::{Case, Nonce, Pick, Plan, SentAlgorithm, Source};
use crate::Refusal;
use crate::request::DraftRequest;
use crate::scheme::{Components, Credentials, SigningContext, Timestamp, Unit};

/// Puts a value in, unless `keep` is set and the caller already gave one.
fn put(
    source: &Source,
    draft: &mut DraftRequest,
    value: &str,
    is_number: bool,
    keep: bool,
) -> Result<(), Refusal> {
    if keep && source.one(&draft.view())?.is_some() {
        return Ok(());
    }
    source.put(draft, value, is_number)
}

impl Nonce {
    fn fresh(&self, signer: &SigningContext<'_>) -> String {
        let hex = const_hex::encode(signer.random);
        if self.increases_to.is_some() {
            signer.counter.to_string()
        } else if self.is_uuid {
            format!(
                "{}-{}-4{}-a{}-{}",
                &hex[..8],
                &hex[8..12],
                &hex[13..16],
                &hex[17..20],
                &hex[20..]
            )
        } else {
            let len = hex.len().clamp(*self.lengths.start(), *self.lengths.end());
            hex.chars().cycle().take(len).collect()
        }
    }
}

impl Plan {
    /// Those that a rule's template may use. The draft cannot be read whole until it obeys the rules.
    fn credentials_so_far<'a>(
        &self,
        draft: &DraftRequest,
        key_id: &'a str,
    ) -> Result<Credentials<'a>, Refusal> {
        let text = |source: &Source| {
            Ok::<_, Refusal>(source.one(&draft.view())?.map(|(text, _)| text.into_owned().into()))
        };
        let mut credentials = Credentials { key_id: Some(key_id.into()), ..Credentials::default() };
        if let Some(field) = &self.fields.timestamp
            && let Some(text) = text(&field.source)?
        {
            credentials.timestamp = Some(Timestamp::read(text, &field.units, field.fraction)?);
        }
        if let Some(field) = &self.fields.nonce {
            credentials.nonce = text(&field.source)?;
        }
        Ok(credentials)
    }

    /// Whether the draft names this value's header in a list of signed ones.
    fn is_listed(&self, source: &Source, draft: &DraftRequest) -> Result<bool, Refusal> {
        let view = draft.view();
        for (list, _) in &self.lists {
            let text = list.one(&view)?.unwrap_or_default().0;
            let names = header_names(&text, list)?;
            if names.iter().any(|(_, name)| source.headers().any(|own| own == name)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub(super) fn put_credentials(
        &self,
        draft: &mut DraftRequest,
        signer: &SigningContext<'_>,
    ) -> Result<(), Refusal> {
        let fields = &self.fields;
        if let Some(SentAlgorithm { source, names }) = &fields.algorithm
            && let Some((name, _)) = names.iter().find(|(_, method)| *method == signer.method)
        {
            source.put(draft, name, false)?;
        }
        fields.token.iter().try_for_each(|token| token.put(draft, signer.now))?;
        if let Pick::Entry { name: None, assign, .. } = &fields.signature.pick {
            let whole = Source { pick: Pick::Whole, ..fields.signature.clone() };
            whole.put(draft, &format!("{}{assign}", signer.key_id), false)?;
        }
        if let Some(source) = &fields.key_id {
            source.put(draft, signer.key_id, false)?;
        }
        for constant in &fields.constants {
            constant.source.put(draft, &constant.value, false)?;
        }
        if let Some(field) = &fields.timestamp {
            let (unit, source) = (field.units[0], &field.source);
            let time = unit.format(signer.now.saturating_add(field.ahead));
            put(source, draft, &time, Unit::COUNTS.contains(&unit), source.is_in_payload())?;
        }
        if let Some(field) = &fields.nonce {
            // A webhook's retry keeps its id.
            let keep = self.is_webhook || field.source.is_in_payload();
            put(&field.source, draft, &field.fresh(signer), field.increases_to.is_some(), keep)?;
        }
        for (list, usual) in &self.lists {
            usual.iter().try_for_each(|usual| put(list, draft, usual, false, true))?;
        }
        if !self.rules.is_empty() {
            let credentials = self.credentials_so_far(draft, signer.key_id)?;
            self.rules.iter().try_for_each(|rule| rule.put(draft, &credentials))?;
        }
        fields.key_url.iter().try_for_each(|field| field.put(draft))?;
        if let Some(field) = &fields.digest
            && !(field.is_of_sorted_json && draft.body.is_empty())
        {
            let covers = self.covers[Case::choose(&self.message, &draft.view())?];
            if covers.has(Components::DIGEST)
                || self.is_listed(&field.source, draft)?
                || !(draft.body.is_empty() || covers.has(Components::BODY))
            {
                let sorted = field.is_of_sorted_json.then(|| draft.view().json.sorted(&draft.body));
                let digest = field.hash.of(sorted.transpose()?.as_deref().unwrap_or(&draft.body));
                let digest = field.encoding.encode(digest.bytes());
                field.source.put(draft, &digest, false)?;
            }
        }
        if let Some(list) =
            self.header_list.as_ref().filter(|list| !draft.headers.contains_key(*list))
        {
            let names = self
                .listed_credentials()
                .chain([&CONTENT_TYPE])
                .filter(|name| draft.headers.contains_key(*name));
            let mut names: Vec<String> = names.chain([list]).map(ToString::to_string).collect();
            names.sort();
            names.dedup();
            draft.set_header(list, &names.join(","))?;
        }
        Ok(())
    }
}
