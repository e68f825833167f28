//! Nothing that a client writes before its proxy's entry changes who it is taken for.
#![no_main]

use std::net::IpAddr;

use http::{HeaderMap, HeaderName, HeaderValue};

libfuzzer_sys::fuzz_target!(|written: &[u8]| {
    let [proxy, client] = [[10, 0, 0, 1], [192, 0, 2, 7]].map(IpAddr::from);
    for (name, entry) in
        [("x-forwarded-for", ", 192.0.2.7"), ("forwarded", ", for=192.0.2.7;host=\"a,b\"")]
    {
        let name = HeaderName::from_static(name);
        let Ok(line) = HeaderValue::from_bytes(&[written, entry.as_bytes()].concat()) else {
            return;
        };
        let headers = HeaderMap::from_iter([(name.clone(), line)]);
        assert_eq!(
            waxseal::forwarded_chain(proxy, &headers, &name, |hop| *hop == proxy).last(),
            Some(client)
        );
        assert!(waxseal::forwarded_chain(proxy, &headers, &name, |_| true).count() <= 65);
    }
});
