//! No path that goes to the gateway's open route leads to a guarded one.
#![no_main]

#[allow(dead_code, unused_imports)]
#[path = "../../../src/bin/waxseal/gateway/routing/mod.rs"]
mod routing;
#[path = "../../../src/bin/waxseal/gateway/routing/tests/variants.rs"]
mod variants;

use std::sync::LazyLock;

use routing::{Access, Patterns, Router};

static ROUTER: LazyLock<Router> = LazyLock::new(|| {
    let mut router = Router::default();
    router.add(0, Access::Open, "", &Patterns::default());
    for (route, prefix) in [(1, "/a"), (2, "/t/:id/k")] {
        router.add(route, Access::Signed, prefix, &Patterns::of(prefix));
    }
    router
});

libfuzzer_sys::fuzz_target!(|rest: &str| {
    let path = format!("/{rest}");
    // A longer path can have too many variants to list.
    if ROUTER.choose(&path) == Ok(0) && path.len() <= 40 {
        for variant in variants::variants(path.as_bytes()) {
            let variant = variant.to_ascii_lowercase();
            let segments: Vec<&[u8]> = variant.split(|byte| *byte == b'/').skip(1).collect();
            assert!(!matches!(segments[..], [b"a", ..] | [b"t", _, b"k", ..]), "{path}");
        }
    }
});
