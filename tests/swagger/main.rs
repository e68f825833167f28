//! Swagger UI that signs: its routes, its OpenAPI helper, and the page in a real browser.

mod browser;
mod compatibility;
mod document;
#[allow(dead_code, reason = "its `main` is not run")]
#[path = "../../examples/swagger.rs"]
mod example;
mod routes;
#[path = "../clients/web/run.rs"]
mod run;
#[path = "../support/mod.rs"]
mod support;

use axum::Router;
use waxseal::{ConfigError, Scheme, schemes, swagger};

fn docs(path: &str, scheme: &Scheme) -> Result<Router, ConfigError> {
    swagger::router(path, scheme, &serde_json::json!({ "openapi": "3.1.0" }))
}

/// A user's own scheme. `rest` follows the table of the signature.
fn own_scheme(name: &str, algorithm: &str, message: &str, rest: &str) -> Scheme {
    let toml = format!(
        r#"version = 1
        name = "{name}"
        kind = "api"
        algorithm = "{algorithm}"
        message = "{{timestamp}}\n{{method}}\n{{target}}\n{{body | sha256 | hex}}\n{message}"
        key_id = {{ header = "X-Key" }}
        timestamp = {{ header = "X-Time", unit = "ms" }}
        [signature]
        encoding = "base64url"
        {rest}"#
    );
    Scheme::from_toml(&toml).unwrap()
}

/// Every built-in scheme that signs with an HMAC, and the standards in their other forms.
fn hmac_schemes() -> Vec<Scheme> {
    let is_hmac = |name: &&str| {
        schemes::by_name(name).unwrap().coverage().to_string().contains("algorithm: hmac-sha")
    };
    // Braintree's key is derived from its secret, and the others need parameters.
    let is_plain = |name: &&str| !["aws-sigv4", "braintree", "tiktok-shop"].contains(name);
    let names = schemes::names().filter(is_hmac).filter(is_plain);
    let others = [
        schemes::aws_sigv4("eu-west-1", "execute-api").unwrap(),
        schemes::aws_sigv4("eu-west-1", "s3").unwrap(),
        schemes::by_name("tiktok-shop").unwrap().with_param("app_key", "app-1").unwrap(),
        schemes::cavage_kong(),
        schemes::cavage_apisix(),
        schemes::recommended(),
    ];
    names.map(|name| schemes::by_name(name).unwrap()).chain(others).collect()
}
