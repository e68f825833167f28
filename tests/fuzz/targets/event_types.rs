//! No delivery makes reading its event's type panic, or gives a type that is unfit for a header.
#![no_main]

use bytes::Bytes;
use waxseal::schemes;

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    let request = http::Request::new(Bytes::copy_from_slice(body));
    let all =
        [schemes::stripe(), schemes::slack(), schemes::adyen(), schemes::linear(), schemes::wix()];
    for found in all.iter().filter_map(|scheme| scheme.event_type(&request)) {
        assert!((1..=200).contains(&found.len()));
        assert!(http::HeaderValue::from_bytes(found.as_bytes()).is_ok());
    }
});
