//! The built-in schemes. Each is compiled once, on first use.
//!
//! [`Scheme::coverage`] says what a scheme signs, and [`Scheme::toml`] returns its definition. The
//! manual has [a table of them all](crate::manual::schemes).
//!
//! ```
//! use waxseal::schemes;
//!
//! assert_eq!(schemes::stripe().name(), "stripe");
//! assert!(schemes::by_name("github")?.is_webhook());
//! # Ok::<(), waxseal::ConfigError>(())
//! ```

mod aliases;

use std::sync::LazyLock;

use self::aliases::{ALIASES, same_name};
use crate::{ConfigError, Scheme, text};

const TESTED: &str = "every built-in definition is compiled by a test";

macro_rules! builtin {
    ($($(#[$cfg:meta])? $vis:vis $function:ident $name:literal,)*) => {
        $(
            #[doc = concat!("The scheme `", $name, "`.\n\n```toml\n", include_str!(concat!($name, ".toml")), "```")]
            $(#[$cfg])?
            $vis fn $function() -> Scheme {
                const TOML: &str = include_str!(concat!($name, ".toml"));
                static SCHEME: LazyLock<Scheme> = LazyLock::new(|| Scheme::from_toml(TOML).expect(TESTED));
                SCHEME.clone()
            }
        )*

        const ALL: &[(&str, fn() -> Scheme)] = &[$($(#[$cfg])? ($name, $function),)*];
        const NAMES_WITH_ALL_FEATURES: &[&str] = &[$($name,)*];
    };
}

builtin! {
    pub zeroxpay "0xpay",
    pub zeroxpay_webhook "0xpay-webhook",
    pub ex876 "876ex",
    pub adyen "adyen",
    pub adyen_header "adyen-header",
    pub aevo "aevo",
    pub aevo_secret "aevo-secret",
    pub alchemy "alchemy",
    pub(crate) aws_sigv4_unscoped "aws-sigv4",
    pub binance "binance",
    pub bitbucket "bitbucket",
    pub bitfinex "bitfinex",
    pub bitget "bitget",
    pub bitmex "bitmex",
    pub btcpay "btcpay",
    pub bybit "bybit",
    pub calendly "calendly",
    pub cavage "cavage",
    pub coinbase_commerce "coinbase-commerce",
    pub coinbase_exchange "coinbase-exchange",
    pub contentful "contentful",
    #[cfg(feature = "public-key")] pub discord "discord",
    pub docusign "docusign",
    pub dropbox "dropbox",
    pub gate "gate",
    pub gitea "gitea",
    pub github "github",
    pub gitlab "gitlab",
    pub hashdit "hashdit",
    pub hashdit_raw_query "hashdit-raw-query",
    pub hubspot "hubspot",
    pub intercom "intercom",
    pub kraken "kraken",
    pub kucoin "kucoin",
    pub lemonsqueezy "lemonsqueezy",
    pub line "line",
    pub linear "linear",
    pub mailgun "mailgun",
    pub mandrill "mandrill",
    pub meta "meta",
    pub mux "mux",
    pub nowpayments "nowpayments",
    pub okx "okx",
    pub paddle "paddle",
    pub pagerduty "pagerduty",
    pub paystack "paystack",
    pub razorpay "razorpay",
    pub rfc9421 "rfc9421",
    pub sanity "sanity",
    #[cfg(feature = "public-key")] pub sendgrid "sendgrid",
    pub sentry "sentry",
    pub shopify "shopify",
    pub slack "slack",
    pub square "square",
    pub standard_webhooks "standard-webhooks",
    #[cfg(feature = "public-key")] pub standard_webhooks_ed25519 "standard-webhooks-ed25519",
    pub stasis "stasis",
    pub stasis_webhook "stasis-webhook",
    pub stripe "stripe",
    pub svix "svix",
    pub trello "trello",
    pub twilio "twilio",
    pub twilio_shared_key "twilio-shared-key",
    pub twitch "twitch",
    pub typeform "typeform",
    pub vercel "vercel",
    pub woocommerce "woocommerce",
    pub workos "workos",
    pub xero "xero",
    pub zendesk "zendesk",
    pub zoom "zoom",
}

/// The names of the built-in schemes that this build has, in alphabetical order.
pub fn names() -> impl Iterator<Item = &'static str> {
    ALL.iter().map(|(name, _)| *name)
}

/// Finds a built-in scheme by its name, or by the name of a sender that uses it, such as `clerk`.
/// Case and the marks between words are ignored.
///
/// # Errors
/// Fails if the name is unknown, and suggests the nearest one. It also fails if the scheme needs
/// the `public-key` feature and that is off.
pub fn by_name(name: &str) -> Result<Scheme, ConfigError> {
    let own = NAMES_WITH_ALL_FEATURES.iter().map(|name| (*name, *name));
    let known = own.chain(ALIASES.iter().copied());
    let message = match known.clone().find(|(known, _)| same_name(known, name)) {
        Some((_, name)) => match ALL.iter().find(|(built, _)| *built == name) {
            Some((_, scheme)) => return Ok(scheme()),
            None => format!("the scheme {name} needs waxseal's `public-key` feature"),
        },
        None => text::unknown("scheme", name, known.map(|(known, _)| known)),
    };
    Err(ConfigError::invalid("scheme", message))
}

/// The scheme to choose for a new API: RFC 9421 over the method, host, path and query, with a
/// digest of the body, a timestamp and a nonce.
///
/// Keys are HMAC-SHA256 unless [`Key::with_algorithm`](crate::Key::with_algorithm) says otherwise.
pub fn recommended() -> Scheme {
    rfc9421().with_param("require", "@method @authority @path nonce").expect(TESTED)
}

/// The scheme of Kong's `hmac-auth` plugin: `cavage` in its dialect.
pub fn cavage_kong() -> Scheme {
    cavage().with_param("dialect", "kong").expect(TESTED)
}

/// The scheme of APISIX's `hmac-auth` plugin: `cavage` in its dialect.
pub fn cavage_apisix() -> Scheme {
    cavage().with_param("dialect", "apisix").expect(TESTED)
}

/// The scheme `aws-sigv4` for one region and service. The service `s3` has S3's rules.
///
/// # Errors
/// Fails if the region or the service is empty, or has anything but letters, digits and `-._~`.
pub fn aws_sigv4(region: &str, service: &str) -> Result<Scheme, ConfigError> {
    aws_sigv4_unscoped().with_param("region", region)?.with_param("service", service)
}
