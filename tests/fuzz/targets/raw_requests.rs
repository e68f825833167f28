//! No captured request causes a panic, or gives a body that contradicts its length.
#![no_main]

#[allow(dead_code)]
#[path = "../../../src/bin/waxseal/cli/raw_request.rs"]
mod raw_request;

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let Ok(raw_request::Capture { request, .. }) = raw_request::parse(file) else { return };
    let length = request
        .headers()
        .get("content-length")
        .and_then(|length| length.to_str().ok()?.parse().ok());
    assert!(length.is_none_or(|length: usize| length == request.body().len()));
});
