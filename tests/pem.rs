//! Keys in PEM load however they were saved, and loading one leaves no copy of it in memory.
#![cfg(feature = "public-key")]

use base64::prelude::{BASE64_STANDARD as BASE64, Engine};
use ring::signature::{Ed25519KeyPair, KeyPair};
use waxseal::{Key, Secret, Signer, VerifyLayer, schemes};

/// The DER that comes before the 32 bytes of an Ed25519 key, in PKCS#8 and in a public key.
const PRIVATE_START: &[u8; 16] =
    b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
const PUBLIC_START: &[u8; 12] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";

fn key(pem: &str) -> Key {
    Key::new("app-1", Secret::new(pem).unwrap()).with_algorithm("ed25519".parse().unwrap())
}

fn pem(label: &str, der: &[u8], width: usize) -> String {
    let body = BASE64.encode(der);
    let lines: Vec<_> = body.as_bytes().chunks(width).map(String::from_utf8_lossy).collect();
    format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", lines.join("\n"))
}

#[tokio::test]
async fn a_key_loads_however_it_was_saved() {
    use tower::ServiceExt;

    type Change = fn(String) -> String;
    let layouts: [(&str, Change); 14] = [
        ("unchanged", |pem| pem),
        ("CRLF", |pem| pem.replace('\n', "\r\n")),
        ("indented by spaces", |pem| format!("  {}", pem.replace('\n', "\n  "))),
        ("indented by tabs", |pem| pem.replace('\n', "\n\t")),
        ("trailing spaces", |pem| pem.replace('\n', " \n")),
        ("blank lines", |pem| format!("\n{}", pem.replace('\n', "\n\n"))),
        ("no final newline", |pem| pem.trim_end().into()),
        ("byte-order mark", |pem| format!("\u{feff}{pem}")),
        ("one line with escapes", |pem| pem.replace('\n', r"\n")),
        ("one line with CRLF escaped twice", |pem| pem.replace('\n', r"\\r\\n")),
        ("one line with spaces", |pem| pem.replace('\n', " ")),
        ("one line with nothing between", |pem| pem.replace('\n', "")),
        ("in quotes", |pem| format!("\"{pem}\"")),
        ("no padding", |pem| pem.replace('=', "")),
    ];
    let seed = [7; 32];
    let pair = Ed25519KeyPair::from_seed_unchecked(&seed).unwrap();
    let private = [&PRIVATE_START[..], &seed].concat();
    let public = [&PUBLIC_START[..], pair.public_key().as_ref()].concat();
    for (layout, change) in layouts {
        for width in [1, 7, 40, 64, usize::MAX] {
            let private = key(&change(pem("PRIVATE KEY", &private, width)));
            let public = key(&change(pem("PUBLIC KEY", &public, width)));
            let signer = Signer::new(schemes::rfc9421(), private).expect(layout);
            let layer = VerifyLayer::builder(schemes::rfc9421()).keys(public).build();
            let app = axum::Router::new().fallback(async || ()).layer(layer.expect(layout));
            let request = http::Request::get("https://a.example/").body("").unwrap();
            let request = signer.sign(request).unwrap().map(axum::body::Body::from);
            let status = app.oneshot(request).await.unwrap().status();
            assert_eq!(status, 200, "{layout}, {width} characters a line");
        }
    }
}

#[cfg(target_os = "linux")]
mod wiping {
    use std::fs::File;
    use std::io::Read;
    use std::os::unix::fs::FileExt;

    use zeroize::Zeroizing;

    use super::*;

    /// Whether this process's writable memory, freed or not, holds one of the needles. The calling
    /// thread's stack is skipped, and the needles must be on it.
    ///
    /// It allocates nothing, because an allocation could overwrite a freed copy.
    fn heap_contains(needles: &[&[u8]]) -> bool {
        const CHUNK: usize = 1 << 16;
        let (mut maps, mut chunk) = ([0; CHUNK], [0; CHUNK + 64]);
        let (mut file, mut len) = (File::open("/proc/self/maps").unwrap(), 0);
        while let read @ 1.. = file.read(&mut maps[len..]).unwrap() {
            len += read;
        }
        let (memory, stack) = (File::open("/proc/self/mem").unwrap(), maps.as_ptr().addr() as u64);
        let writable = str::from_utf8(&maps[..len]).unwrap().lines().filter_map(|line| {
            let (start, end) = line.split_once(" rw")?.0.split_once('-')?;
            Some(u64::from_str_radix(start, 16).ok()?..u64::from_str_radix(end, 16).ok()?)
        });
        writable.filter(|range| !range.contains(&stack)).any(|range| {
            range.clone().step_by(CHUNK).any(|at| {
                let wanted = chunk.len().min((range.end - at) as usize);
                // Another thread may have unmapped the range.
                let len = memory.read_at(&mut chunk[..wanted], at).unwrap_or(0);
                needles.iter().any(|needle| memchr::memmem::find(&chunk[..len], needle).is_some())
            })
        })
    }

    #[test]
    fn a_private_key_is_wiped_whether_or_not_it_loads() {
        let (mut der, mut text) = ([0; 48], [0; 64]);
        der[..16].copy_from_slice(PRIVATE_START);
        getrandom::fill(&mut der[16..]).unwrap();
        BASE64.encode_slice(der, &mut text).unwrap();
        // An allocator overwrites the start of a freed block, so only the ends are searched for.
        let needles = [&der[32..], &text[40..]];
        let scheme = schemes::rfc9421();

        // The long endings give the buffers a size that the error message does not reuse.
        let (bad_der, bad_base64) = ("A".repeat(600), "A".repeat(599) + "!");
        for (ending, loads) in [("", true), (&*bad_der, false), (&*bad_base64, false)] {
            let body = str::from_utf8(&text).unwrap();
            let pem =
                ["-----BEGIN PRIVATE KEY-----\n", body, ending, "\n-----END PRIVATE KEY-----"];
            let pem = Zeroizing::new(pem.concat());
            assert_eq!(Signer::new(scheme.clone(), key(&pem)).is_ok(), loads);
            drop(pem);
            assert!(!heap_contains(&needles), "with an ending of {:?}", ending.chars().last());
        }

        drop(std::hint::black_box(der.to_vec()));
        assert!(heap_contains(&needles), "the search must find a copy that was not wiped");
    }
}
