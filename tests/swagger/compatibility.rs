//! Which schemes get a page.

use waxseal::schemes;

use crate::{docs, hmac_schemes, own_scheme};

#[test]
fn every_built_in_hmac_scheme_gets_a_page() {
    let refused = hmac_schemes().into_iter().filter_map(|scheme| docs("/docs", &scheme).err());
    assert_eq!(refused.map(|error| error.to_string()).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn what_a_browser_cannot_sign_is_refused_by_name() {
    let own = |algorithm, message, rest| own_scheme("mine", algorithm, message, rest);
    let header = r#"header = "X-Sig""#;
    let hashed_passphrase = r#"header = "X-Sig"
        [passphrase]
        header = "X-Pass"
        text = "{passphrase | sha256 | hex}""#;
    for (scheme, cause) in [
        (schemes::aevo_secret(), "it sends the secret itself"),
        (schemes::by_name("aws-sigv4").unwrap(), "needs the parameter `region`"),
        (schemes::rfc9421().with_param("require", "date").unwrap(), "the date header"),
        (own("hmac-md5", "", header), "WebCrypto has no hmac-md5"),
        (own("sha256", "{secret}", header), "not an HMAC"),
        (own("hmac-sha256", "{secret | sha256 | hex}", header), "computed from the secret"),
        (own("hmac-sha256", "{secret | lower}", header), "computed from the secret"),
        (own("hmac-sha256", "{header:date}", header), "the date header"),
        (own("hmac-sha256", "", r#"header = "Cookie""#), "the cookie header"),
        (own("hmac-sha256", "", r#"header = "Proxy-Authorization""#), "proxy-authorization"),
        (own("hmac-sha256", "", hashed_passphrase), "its passphrase"),
    ] {
        let error = docs("/docs", &scheme).unwrap_err().to_string();
        assert!(error.contains(cause) && error.contains(scheme.name()), "{cause}: {error}");
    }
}

#[test]
fn the_example_starts_with_every_hmac_scheme() {
    use crate::support::{SECRET, secret};

    for name in crate::hmac_schemes().iter().map(waxseal::Scheme::name) {
        let scheme = crate::example::scheme(name).unwrap();
        let app = crate::example::app(scheme, secret(SECRET), "http://127.0.0.1:3000");
        assert!(app.is_ok(), "{name}: {app:?}");
    }
}
