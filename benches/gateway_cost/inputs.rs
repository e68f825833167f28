//! The worst unsigned requests that we know of, each beside an ordinary refusal of the same size.

use axum::body::Bytes;
use http::Request;
use waxseal::{Secret, Signer, schemes};

use crate::support::gateway::{route, wire};
use crate::support::*;

const ORIGIN: &str = "https://shop.example";
/// A head may have 64 KiB.
const LONGEST: usize = 60 * KIB;

pub struct Input {
    pub name: String,
    pub worst: Vec<u8>,
    pub ordinary: Vec<u8>,
}

/// The routes that the inputs go to. Each scheme is served at its own name.
pub fn routes() -> String {
    let public_url = format!("public_url = '{ORIGIN}'");
    let schemes = ["stripe", "nowpayments", "twilio", "mandrill", "hashdit"];
    let routes = schemes.map(|name| route(&format!("/{name}"), name, &public_url)).concat();
    routes + &route("/diagnosed", "stripe", "diagnose = '1000/s'")
}

pub fn get(path: &str) -> Vec<u8> {
    format!("GET {path} HTTP/1.1\r\nhost: shop.example\r\n\r\n").into_bytes()
}

/// Paths below `/stripe`. The deeper routes are `/stripe/N/:id/hook`, for numbers from 1.
pub fn paths() -> Vec<Input> {
    const MIXED: &str = r"/%2525252541;a/b%5c.%20/c//d/%252e/e%2f%3b%c0%af/f.\%u0041%09/%2525253b";
    let fill = |piece: &str, bytes: usize| piece.repeat(bytes / piece.len());
    let numbers = |count| (1..count).map(|number| format!("/{number}")).collect::<String>();
    let paths = [
        ("every kind of escape", MIXED.to_owned()),
        ("the same after `..`", format!("/a/b/..{MIXED}")),
        ("`..` and the names of 20 routes", format!("/a/..{}", numbers(20))),
        ("`..` and 500 segments", format!("/a/..{}", "/0".repeat(500))),
        ("8 KiB of nested escapes", format!("/%{}41", fill("25", 8 * KIB - 64))),
        ("8 KiB of escaped UTF-8", format!("/{}", fill("%ef%bd%81", 8 * KIB - 64))),
        ("8 KiB of dots", format!("/1/{}/a", fill(".", 8 * KIB - 64))),
        ("60 KiB of segments after an escape", format!("/%41{}", fill("/a", LONGEST))),
        (
            "60 KiB with `..`, 500 segments and 1 KiB of escapes",
            format!("/a/../%{}{}", fill("25", KIB), fill(&format!("/{:0120}", 0), LONGEST)),
        ),
        ("60 KiB of escapes", fill(MIXED, LONGEST)),
    ];
    let input = |(name, rest): (&str, String)| Input {
        name: name.to_owned(),
        ordinary: get(&format!("/stripe/{}", "a".repeat(rest.len() - 1))),
        worst: get(&format!("/stripe{rest}")),
    };
    paths.map(input).into()
}

/// Requests with well-formed credentials and a wrong signature, in groups of one scheme and size.
///
/// Long work moves to another thread, so the sizes include those just under the limits for that.
pub fn forgeries() -> Vec<Vec<Input>> {
    const FORM: &str = "application/x-www-form-urlencoded";
    const JSON: &str = "application/json";
    let mut groups = Vec::new();
    for size in [2 * MIB - KIB, 7 * KIB, 2000, 300] {
        let as_member = |(name, value)| (name, format!(r#"{{"a":{value}}}"#));
        let json: Vec<_> = worst::json_values(size).into_iter().map(as_member).collect();
        let forms = worst::parameters(size);
        for (route, scheme, kind, bodies) in [
            ("/nowpayments", "nowpayments", JSON, &json),
            ("/twilio", "twilio", FORM, &forms),
            ("/mandrill", "mandrill", FORM, &forms),
            ("/diagnosed", "stripe", JSON, &json),
        ] {
            let input = |(name, body): &(_, String)| {
                forgery(format!("`{route}`, {size} B: {name}"), scheme, route, kind, body)
            };
            groups.push(bodies.iter().map(input).collect());
        }
    }
    for size in [LONGEST, 7 * KIB, 300] {
        let input = |(name, query)| {
            let name = format!("`/hashdit`, a query of {size} B: {name}");
            forgery(name, "hashdit", &format!("/hashdit?{query}"), JSON, "")
        };
        groups.push(worst::parameters(size).into_iter().map(input).collect());
    }
    groups
}

/// The ordinary refusal is of the same query and body, with a wrong `stripe` signature.
fn forgery(name: String, scheme: &str, target: &str, kind: &str, body: &str) -> Input {
    let forged = |scheme: &str, target: &str| {
        let secret = Secret::new("not-the-routes-secret").unwrap();
        let signer = Signer::new(schemes::by_name(scheme).unwrap(), secret).unwrap();
        let small = Request::post(ORIGIN).header("content-type", kind).body("{}").unwrap();
        let mut request = signer.sign(small).unwrap().map(|_| Bytes::from(body.to_owned()));
        *request.uri_mut() = target.parse().unwrap();
        wire(&request)
    };
    let query = target.find('?').map_or("", |start| &target[start..]);
    Input {
        name,
        worst: forged(scheme, target),
        ordinary: forged("stripe", &format!("/stripe{query}")),
    }
}
