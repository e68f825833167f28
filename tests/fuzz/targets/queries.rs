//! Whatever query and body the signer takes, the layer accepts.
#![no_main]

use waxseal_fuzz::{Call, layer, refusal, scheme};

libfuzzer_sys::fuzz_target!(|input: (u8, Call<'_>)| {
    let scheme = scheme(input.0);
    let Some(request) = input.1.signed(scheme) else { return };
    // A signer that puts the secret into the body gives a body to any method.
    if scheme.is_webhook() && !request.body().is_empty() && request.method().is_safe() {
        return;
    }
    if let Some(refusal) = refusal(&layer(scheme).unwrap(), &request) {
        // A signer keeps a timestamp or window that is already in the body or query.
        assert!(
            refusal.code().contains("timestamp") || refusal.detail().contains("window"),
            "{scheme:?} {refusal} {request:?}"
        );
    }
});
