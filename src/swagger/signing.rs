//! The two steps of signing that need no secret: `prepare` before the HMAC, and `attach` after it.

use std::time::SystemTime;

use base64::Engine;
use base64::prelude::BASE64_STANDARD as BASE64;
use http::HeaderName;
use http::header::{AUTHORIZATION, DATE};
use serde::{Deserialize, Serialize};

use super::call::Call;
use super::message::{self, Message};
use crate::crypto::{self, Encoding};
use crate::request::DraftRequest;
use crate::scheme::{Definition, SigningContext};
use crate::sign::for_each_item;
use crate::{SignError, clock};

pub(super) const X_DATE: HeaderName = HeaderName::from_static("x-date");

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Unsigned {
    key_id: String,
    call: Call,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Prepared {
    call: Call,
    /// There is one message, or one for each item if the body's items are signed separately.
    messages: Vec<Message>,
    signs_passphrase: bool,
}

#[derive(Deserialize)]
pub(super) struct Signed {
    call: Call,
    /// The HMAC of each message, in base64.
    macs: Vec<String>,
    /// The passphrase, or its HMAC in base64 if the scheme sends that.
    passphrase: Option<String>,
}

pub(super) fn prepare(scheme: &Definition, unsigned: Unsigned) -> Result<Prepared, SignError> {
    let mut draft = unsigned.call.draft(scheme)?;
    let (signing_context, mut messages) = (signing_context(scheme, &unsigned.key_id)?, Vec::new());
    for_each_item(scheme, &mut draft, |draft| {
        add_credentials(scheme, draft, &signing_context)?;
        messages.push(Message::of(scheme, &draft.view())?.ok_or_else(|| {
            SignError(format!("A browser cannot sign this call: {}.", message::NEEDS_SECRET))
        })?);
        Ok(())
    })?;
    let signs_passphrase = message::passphrase_encoding(scheme, &draft.view())?.is_some();
    Ok(Prepared { messages, signs_passphrase, call: unsigned.call.updated(&draft)? })
}

pub(super) fn attach(scheme: &Definition, signed: Signed) -> Result<Call, SignError> {
    let encode = |encoding: Encoding, mac: &str| match BASE64.decode(mac) {
        Ok(mac) if Some(mac.len()) == scheme.key_spec.method.signature_len() => {
            Ok(encoding.encode(&mac))
        }
        _ => Err(SignError("An HMAC is missing, is not base64, or has the wrong length.".into())),
    };
    let mut draft = signed.call.draft(scheme)?;
    let passphrase = match (message::passphrase_encoding(scheme, &draft.view())?, signed.passphrase)
    {
        (Some(encoding), Some(mac)) => Some(encode(encoding, &mac)?),
        (_, as_sent) => as_sent,
    };
    let mut macs = signed.macs.into_iter();
    for_each_item(scheme, &mut draft, |draft| {
        let signature = encode(scheme.encoding, &macs.next().unwrap_or_default())?;
        passphrase.iter().try_for_each(|it| scheme.engine.attach_passphrase(draft, it))?;
        Ok(scheme.engine.attach(draft, &signature)?)
    })?;
    signed.call.updated(&draft)
}

pub(super) fn signing_context<'a>(
    scheme: &Definition,
    key_id: &'a str,
) -> Result<SigningContext<'a>, SignError> {
    let now = clock::unix_millis(SystemTime::now());
    Ok(SigningContext {
        key_id,
        method: scheme.key_spec.method,
        now,
        // The clock serves as the counter. Strangers could advance a shared counter, and so push a
        // visitor's increasing nonces far ahead.
        counter: now.unsigned_abs(),
        random: crypto::random().map_err(|error| SignError(error.to_string()))?,
    })
}

pub(super) fn add_credentials(
    scheme: &Definition,
    draft: &mut DraftRequest,
    signing_context: &SigningContext<'_>,
) -> Result<(), SignError> {
    scheme.engine.add_credentials(draft, signing_context)?;
    if scheme.is_standard { use_x_date(draft) } else { Ok(()) }
}

/// Moves the date to `X-Date`, which Cavage's verifier also accepts. A page may not set `Date`.
fn use_x_date(draft: &mut DraftRequest) -> Result<(), SignError> {
    let Some(date) = draft.headers.remove(DATE) else { return Ok(()) };
    draft.set_header(&X_DATE, date.to_str().unwrap_or_default())?;
    let params = draft.view().header(&AUTHORIZATION)?.unwrap_or_default();
    // The list of signed headers comes last.
    let Some((start, end)) = params.rsplit_once(" date") else { return Ok(()) };
    let params = format!("{start} x-date{end}");
    Ok(draft.set_header(&AUTHORIZATION, &params)?)
}
