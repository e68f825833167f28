//! Two requests that pass under one signature agree in all that the scheme claims to sign,
//! and the second is known as a copy.
#![no_main]

use bytes::Bytes;
use http::Request;
use waxseal_fuzz::{Call, Edit, edited, layer, scheme, verdict};

/// The parameters as an application reads them.
fn parameters(text: &[u8]) -> Vec<(String, String)> {
    let mut pairs: Vec<_> = form_urlencoded::parse(text).into_owned().collect();
    pairs.sort();
    pairs
}

fn meaning(request: &Request<Bytes>, part: &str) -> String {
    let (uri, body) = (request.uri(), request.body());
    match part {
        "method" => request.method().to_string(),
        "path" => percent_encoding::percent_decode_str(uri.path()).decode_utf8_lossy().into(),
        "query" => format!("{:?}", parameters(uri.query().unwrap_or_default().as_bytes())),
        "body" => serde_json::from_slice::<serde_json::Value>(body)
            .map_or_else(|_| format!("{body:?}"), |json| json.to_string()),
        _ => String::new(),
    }
}

/// Whether a note speaks of this part, by any of its labels.
fn names(note: &str, part: &str) -> bool {
    let labels: &[&str] = if part == "body" {
        &["body", "form", "payload", "fields"]
    } else {
        &[part, "target", "url"]
    };
    labels.iter().any(|label| note.contains(label))
}

libfuzzer_sys::fuzz_target!(|input: (u8, Vec<Edit<'_>>, Call<'_>)| {
    let scheme = scheme(input.0);
    let Some(first) = input.2.signed(scheme) else { return };
    let Some(second) = edited(&first, &input.1) else { return };
    let shared = layer(scheme).unwrap();
    let is_handled = |layer: &_, request: &_| verdict(layer, request).is_ok_and(|is_new| is_new);
    if !is_handled(&shared, &first) || !is_handled(&layer(scheme).unwrap(), &second) {
        return;
    }
    // Whoever has seen a request that sends the secret itself can make any other.
    let keeps_records = !scheme.toml().unwrap().contains("algorithm = \"token\"");
    assert!(
        !(keeps_records && is_handled(&shared, &second)),
        "{scheme:?} passed twice\n{first:?}\n{second:?}"
    );
    let (coverage, is_standard) =
        (scheme.coverage(), scheme.toml().unwrap().contains("\nstandard ="));
    let claimed =
        if is_standard { vec!["method", "path", "query", "body"] } else { coverage.signed() };
    // A gap that the scheme owns up to is no finding.
    let report = coverage.to_string();
    let admits = |part: &str| match part {
        "method" => false,
        // With no body there is no digest, and this layer allows an unsigned one.
        "body" if is_standard => first.body().is_empty(),
        // A further field makes such a body an unsigned one.
        "body" if scheme.toml().unwrap().contains("\nclosed_body") => true,
        _ if report.lines().any(|note| note.contains("can move") && names(note, part)) => true,
        "path" => report.contains("Where the path is normalised"),
        "query" => report.contains("sign alike"),
        _ => false,
    };
    for part in claimed.into_iter().filter(|part| !admits(part)) {
        assert!(
            meaning(&first, part) == meaning(&second, part),
            "{scheme:?} {part}\n{first:?}\n{second:?}"
        );
    }
});
