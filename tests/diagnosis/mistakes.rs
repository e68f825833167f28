//! Each usual mistake is diagnosed, and no cause is reported for any other failure.

use std::collections::BTreeSet;

use base64::prelude::{BASE64_STANDARD as BASE64, Engine};
use hmac::Hmac;

use crate::sender::*;
use crate::support::*;

/// A scheme, the codes that are expected in alphabetical order, and the sender's mistake.
type Case = (&'static str, &'static str, fn(&mut Sender));

const SPACED: &str = r#"{"to": "Zoë", "url": "a/b", "amount": 10}"#;

#[rustfmt::skip]
const CASES: &[Case] = &[
    ("stripe", "body-reserialised", |s| s.body = SPACED.into()),
    ("github", "body-reserialised", |s| s.sent_body = SPACED.into()),
    ("slack", "body-reserialised", |s| s.body = r#"{"amount":10,"to":"Zoë","url":"a/b"}"#.into()),
    ("shopify", "body-reserialised", |s| s.body = r#"{"url":"a/b","amount":10,"to":"Zoë"}"#.into()),
    ("stasis", "body-reserialised", |s| s.body = r#"{"to": "Zo\u00eb", "url": "a/b", "amount": 10}"#.into()),
    ("0xpay", "body-reserialised", |s| s.body = r#"{"to":"Zo\u00eb","url":"a\/b","amount":10}"#.into()),
    ("own", "body-reserialised", |s| s.body = "{\n  \"to\": \"Zoë\",\n  \"url\": \"a/b\",\n  \"amount\": 10\n}".into()),
    ("github", "body-newline", |s| s.body.push(b'\n')),
    ("0xpay-webhook", "body-newline", |s| s.sent_body.push(b'\n')),
    ("svix", "body-crlf", |s| (s.body, s.sent_body) = ("a\nb\nc".into(), "a\r\nb\r\nc".into())),
    ("stripe", "body-crlf", |s| (s.body, s.sent_body) = ("a\r\nb".into(), "a\nb".into())),
    ("hashdit", "body-left-out", |s| s.body.clear()),
    ("aevo", "body-invented", |s| (s.body, s.sent_body) = ("{}".into(), Vec::new())),
    ("shopify", "body-compressed", |s| s.sent_body = gzip(&s.body)),
    ("slack", "body-charset", |s| (s.body, s.sent_body) = (b"Zo\xeb".into(), "Zoë".into())),
    ("github", "secret-whitespace", |s| s.key.push(b'\n')),
    ("stasis", "secret-whitespace", |s| s.key.insert(0, b' ')),
    ("slack", "secret-quotes", |s| s.key = format!("\"{SECRET}\"").into()),
    ("0xpay", "secret-decoded", |s| s.key = const_hex::decode(SECRET).unwrap()),
    ("shopify", "secret-decoded", |s| s.key = BASE64.decode(SECRET).unwrap()),
    ("stripe", "secret-decoded", |s| s.key = BASE64.decode(SECRET).unwrap()),
    ("svix", "secret-not-decoded", |s| s.key = s.verifier_secret[6..].into()),
    ("svix", "secret-not-decoded", |s| s.key = s.verifier_secret.into()),
    ("stripe", "secret-prefix", |s| s.key = SECRET.into()),
    ("aevo", "key-and-message-swapped", |s| s.mac = |key, message| hmac::<Hmac<sha2::Sha256>>(message, key)),
    ("square", "url-protocol", |s| s.origin = "http://shop.example"),
    ("square", "url-port", |s| s.origin = "https://shop.example:443"),
    ("0xpay-webhook", "url-port", |s| s.origin = "https://shop.example:8443"),
    ("0xpay-webhook", "url-host", |s| s.origin = "https://api.example.com"),
    ("stasis", "url-prefix", |s| s.path = "/pay"),
    ("aevo", "url-prefix", |s| s.path = "/api/v1/pay"),
    ("github", "body-newline", |s| (s.body, s.sent_body) = (vec![b'a'; 2_000_000], [&[b'a'; 2_000_000][..], b"\n"].concat())),
    ("0xpay", "url-trailing-slash", |s| s.path = "/v1/pay/"),
    ("stasis", "url-full", |s| s.template = "TMOP?QB"),
    ("0xpay", "query-left-out", |s| s.template = "MPBT"),
    ("hashdit", "query-left-out", |s| s.template = "k;T;n;M;P;B"),
    ("hashdit", "query-unsorted", |s| s.query = "b=2,a=x y"),
    ("hashdit", "query-encoded", |s| s.query = "a=x%20y,b=2"),
    ("stasis", "query-sorted", |s| s.query = "a=x%20y&b=2"),
    ("own", "query-decoded", |s| s.query = "b=2&a=x y"),
    ("0xpay", "query-encoded", |s| s.query = "b=2&a=x+y"),
    ("aevo", "query-included", |s| s.path = "/v1/pay?b=2&a=x%20y"),
    ("hashdit", "method-case", |s| s.method = "post"),
    ("stripe", "timestamp-unit", |s| s.time = "1700000000000"),
    ("slack", "timestamp-unit", |s| s.time = "1700000000417"),
    ("own", "timestamp-unit", |s| s.time = "1700000000"),
    ("stripe", "separator", |s| s.template = "TB"),
    ("stripe", "separator", |s| s.template = "T:B"),
    ("0xpay", "separator", |s| s.template = "M\nP?Q\nB\nT"),
    ("own", "separator", |s| s.template = "M|P?Q|T|B|"),
    ("svix", "part-left-out", |s| s.template = "T.B"),
    ("0xpay", "part-order", |s| s.template = "MP?QTB"),
    ("stasis", "hash", |s| s.mac = hmac::<Hmac<sha2::Sha256>>),
    ("github", "hash", |s| s.mac = hmac::<Hmac<sha1::Sha1>>),
    ("slack", "plain-hash", |s| s.mac = sha256),
    ("shopify", "plain-hash", |s| s.mac = |_, message| sha256(message, b"")),
    ("github", "encoding", |s| s.encode = base64),
    ("shopify", "encoding", |s| s.encode = hex),
    ("github", "other-scheme", |s| s.verified_as = "stripe"),
    ("0xpay", "other-scheme", |s| s.verified_as = "hashdit"),
    ("github", "body-newline secret-whitespace", |s| { s.key.push(b'\n'); s.body.push(b'\n') }),
    ("stripe", "body-newline body-reserialised", |s| s.body = format!("{SPACED}\n").into()),
    ("stasis", "method-case url-trailing-slash", |s| (s.method, s.path) = ("post", "/v1/pay/")),
    ("square", "body-reserialised encoding url-protocol", |s| (s.body, s.origin, s.encode) = (SPACED.into(), "http://shop.example", hex)),
];

fn senders() -> impl Iterator<Item = (Sender, &'static str)> {
    CASES.iter().map(|(scheme, codes, mistake)| {
        let mut sender = Sender::honest(scheme);
        mistake(&mut sender);
        (sender, *codes)
    })
}

fn schemes() -> BTreeSet<&'static str> {
    CASES.iter().map(|case| case.0).collect()
}

#[tokio::test]
async fn the_honest_senders_are_accepted_and_get_no_diagnosis() {
    for sender in schemes().into_iter().map(Sender::honest) {
        assert_eq!(
            code(&echo(sender.verifier()), &sender.request()).await,
            "ok",
            "{}",
            sender.scheme
        );
        assert!(sender.diagnosis().await.is_none());
    }
}

#[tokio::test]
async fn each_mistake_gets_its_cause_and_reveals_no_secret_or_valid_signature() {
    let mut wrong = Vec::new();
    for (sender, expected) in senders() {
        assert_ne!(code(&echo(sender.verifier()), &sender.request()).await, "ok");
        let diagnosis = sender.diagnosis().await.unwrap();
        let mut found: Vec<&str> =
            diagnosis.mistakes().iter().map(|mistake| mistake.code()).collect();
        found.sort_unstable();
        if found.join(" ") != expected {
            wrong.push(format!("{} {expected}: {diagnosis}", sender.scheme));
        }
        let (shown, valid) =
            (format!("{diagnosis} {diagnosis:?}"), Sender::honest(sender.scheme).signature());
        assert!(!shown.contains(sender.verifier_secret) && !shown.contains(&valid), "{shown}");
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[tokio::test]
async fn a_wrong_secret_never_gets_an_invented_cause() {
    for mut sender in schemes().into_iter().map(Sender::honest) {
        sender.key[9] ^= 1;
        let diagnosis = sender.diagnosis().await.unwrap();
        assert!(
            diagnosis.mistakes().is_empty()
                && diagnosis.to_string().contains("secret is probably wrong"),
            "{diagnosis}"
        );
    }
}

#[tokio::test]
async fn what_was_signed_is_shown_by_parts_with_invisible_bytes_made_visible() {
    let mut sender = Sender::honest("stripe");
    sender.sent_body =
        [format!("a\t\u{a0}\x1b{}\r\n", sender.verifier_secret).as_bytes(), b"\xff"].concat();
    let diagnosis = sender.diagnosis().await.unwrap();
    let body = r"a\t\u{a0}\u{1b}<secret>\r\n\xff";
    assert_eq!(
        diagnosis.signed_parts().collect::<Vec<_>>(),
        [("timestamp", "1700000000"), ("", "."), ("body", body)]
    );
}

/// These requests are signed by hand over the text that each sender got wrong.
#[tokio::test]
async fn mistakes_in_schemes_of_other_shapes() {
    use waxseal::schemes;
    let mac = |key: &[u8], text: &str| hmac::<Hmac<sha2::Sha256>>(key, text.as_bytes());
    let sign = |text: &str| mac(SECRET.as_bytes(), text);
    let with = |request, headers: &[(&'static str, &str)]| {
        headers.iter().fold(request, |it, (name, value)| with_header(it, name, value))
    };

    let scope = "20231114/r/s/aws4_request";
    let canonical = format!("GET\n/\nb=2&a=1\nhost:{HOST}\n\nhost\n{}", hex(&sha256(b"", b"")));
    let key =
        scope.split('/').fold(format!("AWS4{SECRET}").into_bytes(), |key, step| mac(&key, step));
    let aws = mac(
        &key,
        &format!(
            "AWS4-HMAC-SHA256\n20231114T221320Z\n{scope}\n{}",
            hex(&sha256(canonical.as_bytes(), b""))
        ),
    );
    let aws = format!(
        "AWS4-HMAC-SHA256 Credential=app-1/{scope}, SignedHeaders=host, Signature={}",
        hex(&aws)
    );
    let twilio = base64(&hmac::<Hmac<sha1::Sha1>>(
        SECRET.as_bytes(),
        format!("https://{HOST}/b2a1").as_bytes(),
    ));
    let input = r#"("@authority");created=1700000000;keyid="app-1""#;
    let rfc = base64(&sign(&format!("\"@authority\": {HOST}:443\n\"@signature-params\": {input}")));
    let cases = [
        (
            schemes::aws_sigv4("r", "s").unwrap(),
            with(
                request("GET", "/?b=2&a=1", ""),
                &[("authorization", &aws), ("x-amz-date", "20231114T221320Z")],
            ),
            "query-unsorted",
        ),
        (
            schemes::twilio(),
            with(
                request("POST", "/", "b=2&a=1"),
                &[
                    ("x-twilio-signature", &twilio),
                    ("content-type", "application/x-www-form-urlencoded"),
                ],
            ),
            "query-unsorted",
        ),
        (
            schemes::rfc9421(),
            with(
                request("GET", "/", ""),
                &[("signature-input", &format!("s={input}")), ("signature", &format!("s=:{rfc}:"))],
            ),
            "url-port",
        ),
        (
            schemes::stripe(),
            with(
                request("POST", "/", ""),
                &[("stripe-signature", &format!("t={NOW_MS},v1={}", hex(&sign("1700000000."))))],
            ),
            "timestamp-unit",
        ),
        (
            schemes::zeroxpay(),
            with_target(by_hand::zeroxpay("GET", "/a%3Ab", "1700000000", ""), "/a:b"),
            "url-encoded",
        ),
    ];
    for (scheme, request, expected) in cases {
        let layer =
            Rig::new(scheme).builder().public_url(format!("https://{HOST}")).build().unwrap();
        let diagnosis = layer.diagnose(&request).await.unwrap();
        assert_eq!(
            diagnosis.mistakes().iter().map(|it| it.code()).collect::<Vec<_>>(),
            [expected],
            "{diagnosis}"
        );
    }
}

#[tokio::test]
async fn a_secret_in_the_request_is_hidden_in_its_usual_spellings() {
    let mut sender = Sender::honest("github");
    sender.verifier_secret = "whsec_p@ss/0123456789abcdef";
    sender.sent_body =
        r"whsec_p%40ss%2F0123456789abcdef p@ss/0123456789abcdef whsec_p@ss\/0123456789abcdef"
            .into();
    assert!(
        sender.diagnosis().await.unwrap().to_string().ends_with(r#""<secret> <secret> <secret>""#)
    );
}
