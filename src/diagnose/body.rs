//! Mistakes with the body.

use std::io::Read;

use flate2::read::{DeflateDecoder, GzDecoder, ZlibDecoder};
use flate2::{Compression, GzBuilder};

use super::attempt::{Attempt, Candidates};
use super::reserialise;
use crate::crypto::Encoding;
use crate::request::{json, urlencoded};
use crate::text::replace;

const MAX_INFLATED_BYTES: u64 = 8 << 20;
const FIX: &str = "Sign the exact bytes that are sent, and verify the exact bytes that arrive.";

fn inflate(reader: impl Read) -> Option<Vec<u8>> {
    let mut plain = Vec::new();
    reader.take(MAX_INFLATED_BYTES).read_to_end(&mut plain).ok().map(|_| plain)
}

fn add_one(
    candidates: &mut Candidates,
    code: &'static str,
    what: &str,
    change: impl Fn(&[u8]) -> Option<Vec<u8>> + 'static,
) {
    candidates.edit_request(code, format!("The signature is over {what}. {FIX}"), move |attempt| {
        attempt.draft.body = change(&attempt.draft.body)?.into();
        Some(())
    });
}

pub(super) fn add(candidates: &mut Candidates, baseline: &Attempt) {
    let body = &baseline.draft.body;
    if body.is_empty() {
        for filler in ["{}", "null", "undefined", "None", "\"\"", "[]"] {
            let what = format!("the body `{filler}`, though none was sent");
            add_one(candidates, "body-invented", &what, move |_| Some(filler.into()));
        }
        return;
    }
    candidates.edit_request(
        "body-left-out",
        "The body was left out of the signature. Sign it too.",
        |attempt| {
            attempt.draft.body.clear();
            Some(())
        },
    );
    if body.starts_with(&[0x1f, 0x8b])
        || baseline.draft.headers.contains_key(http::header::CONTENT_ENCODING)
    {
        let sentence = "The body is compressed, and the signature is over its uncompressed form. Sign the compressed bytes, or decompress before verifying.";
        let inflated = inflate(GzDecoder::new(&**body))
            .or_else(|| inflate(ZlibDecoder::new(&**body)))
            .or_else(|| inflate(DeflateDecoder::new(&**body)));
        let inflated = inflated.map(bytes::Bytes::from);
        candidates.edit_request("body-compressed", sentence, move |attempt| {
            attempt.draft.body = inflated.clone()?;
            Some(())
        });
    }
    let serialisations = reserialise::styles(body);
    for style in &serialisations {
        let (style, what) = (*style, format!("the JSON body re-serialised ({style})"));
        add_one(candidates, "body-reserialised", &what, move |body| style.write(body));
    }
    add_one(candidates, "body-crlf", "the body with LF line endings, where it has CRLF", |body| {
        Some(replace(body, b"\r\n", b"\n").into_owned())
    });
    add_one(candidates, "body-crlf", "the body with CRLF line endings, where it has LF", |body| {
        Some(replace(&replace(body, b"\r\n", b"\n"), b"\n", b"\r\n").into_owned())
    });
    add_one(candidates, "body-reserialised", "the form body decoded", |body| {
        Some(urlencoded::form_decode(body).into_owned())
    });
    let sentence = "The body is in base64, and the signature is over its decoded bytes. A platform such as AWS Lambda encodes it on its way: decode it before verifying.";
    candidates.edit_request("body-base64", sentence, |attempt| {
        let digits: Vec<u8> =
            attempt.draft.body.iter().copied().filter(|it| !it.is_ascii_whitespace()).collect();
        attempt.draft.body = Encoding::Base64.decode(&digits)?.into_vec().into();
        Some(())
    });
    let sentence = "The signature is over a form whose field `payload` holds this JSON. Verify the form as it arrived, and not the JSON that a dashboard or a parser shows.";
    for is_compact in [false, true] {
        candidates.edit_request("body-form-payload", sentence, move |attempt| {
            let body = attempt.draft.body.trim_ascii();
            let json = if is_compact {
                json::Reader::default().compact(body, None).ok()?
            } else {
                body.strip_prefix(b"{").map(|_| body.to_vec())?
            };
            let value = urlencoded::encode(&json, urlencoded::UNRESERVED).replace("%20", "+");
            attempt.draft.body = format!("payload={value}").into();
            Some(())
        });
    }
    add_one(candidates, "body-charset", "the body without its byte-order mark", |body| {
        Some(body.strip_prefix(b"\xef\xbb\xbf")?.into())
    });
    add_one(candidates, "body-charset", "the body in Latin-1, where it is UTF-8", |body| {
        str::from_utf8(body).ok()?.chars().map(|character| u8::try_from(character).ok()).collect()
    });
    candidates.add_unlikely(|candidates| {
        for style in serialisations.iter().flat_map(|style| style.reordered(body)) {
            add_one(
                candidates,
                "body-reserialised",
                &format!("the JSON body re-serialised ({style})"),
                move |body| style.write(body),
            );
        }
        // Compressors differ in their output, so these settings reproduce only the common ones.
        for (system, level) in
            [(3, 6), (255, 6), (3, 9), (255, 9)].into_iter().filter(|_| body.len() < 1 << 16)
        {
            add_one(
                candidates,
                "body-compressed",
                "the body compressed with gzip, and it was decompressed on its way",
                move |body| {
                    inflate(
                        GzBuilder::new()
                            .operating_system(system)
                            .read(body, Compression::new(level)),
                    )
                },
            );
        }
    });
}

pub(super) fn endings(candidates: &mut Candidates) {
    for (ending, name) in [(&b"\r\n"[..], "a trailing CRLF newline"), (b"\n", "a trailing newline")]
    {
        let what = format!("the body without {name} that was sent with it");
        add_one(candidates, "body-newline", &what, move |body| {
            Some(body.strip_suffix(ending)?.into())
        });
        let what = format!("the body with {name} that was not sent");
        add_one(candidates, "body-newline", &what, move |body| Some([body, ending].concat()));
    }
    add_one(candidates, "body-newline", "the body without the white space at its ends", |body| {
        Some(body.trim_ascii().into())
    });
}
