//! The manual, with one chapter for each page of the repository's `docs/` folder.
//!
//! Start with [the layer](crate::manual::layer) and [its keys](crate::manual::keys), and go on to
//! [receiving webhooks](crate::manual::webhooks) or [rates and quotas](crate::manual::tiers). The crate's
//! front page lists [the chapters by topic](crate#manual). The modules here hold no code.

// A page's links must work both in rustdoc and in the repository. They are therefore written in
// reference style, `[text][label]`. The page defines each label as a relative path, and `links.md`
// defines it as a Rust path. In rustdoc `links.md` comes first, and the first definition wins.
// Rustdoc copies no images, so `links.md` replaces each by an empty one.
// `.ci/check_links.py` checks both forms.
//
// A chapter exists with any features, so that links to it resolve. `needs` names the features
// without which its samples are not run as doctests.
macro_rules! chapters {
    ($($module:ident $file:literal $(needs $($feature:literal)+)?,)*) => {
        $(
            $(#[cfg(any(not(doctest), all($(feature = $feature),+)))])?
            #[doc = concat!(include_str!("links.md"), "\n", include_str!(concat!("../../docs/", $file)))]
            pub mod $module {}
        )*
    };
}

chapters! {
    benchmarks "benchmarks.md",
    cli "cli.md",
    console "console.md" needs "cli",
    development "development.md",
    diagnosis "diagnosis.md",
    gateway "gateway.md",
    inbox "inbox.md" needs "postgres",
    keys "keys.md" needs "postgres",
    layer "layer.md" needs "axum",
    operations "operations.md",
    own_scheme "own-scheme.md",
    partners "partners.md",
    published_keys "published-keys.md" needs "published-keys",
    recovery "recovery.md" needs "postgres",
    refusals "refusals.md",
    replicas "replicas.md" needs "redis",
    scheme_format "scheme-format.md",
    schemes "schemes.md",
    signing "signing.md" needs "reqwest",
    sql "sql.md" needs "postgres",
    swagger "swagger.md" needs "swagger-ui",
    testing "testing.md" needs "testing" "sqlite",
    threat_model "threat-model.md",
    tiers "tiers.md" needs "axum",
    verifier "verifier.md",
    webhooks "webhooks.md",
    websocket "websocket.md" needs "aevo-ws",
    zeroxpay_events "0xpay-events.md",
    zklink "zklink.md" needs "zklink",
}
