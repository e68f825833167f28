//! A signed API with a Swagger UI whose "Try it out" works.
//!
//! ```sh
//! API_SECRET=00112233445566778899aabbccddeeff cargo run --example swagger --features swagger-ui -- hashdit
//! ```
//!
//! The arguments are a built-in scheme's name or a `.toml` file, then the address to listen on.
//! That secret is valid as text, hex and base64, so it suits every scheme.

use std::error::Error;
use std::process::ExitCode;

use axum::extract::Query;
use axum::routing::get;
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::{IntoParams, OpenApi, ToSchema};
use waxseal::{Allow, ConfigError, Key, Scheme, Secret, Verified, VerifyLayer, schemes, swagger};

const PASSPHRASE: &str = "open-sesame";

#[tokio::main]
async fn main() -> ExitCode {
    let Err(error) = run().await else { return ExitCode::SUCCESS };
    eprintln!("error: {error}");
    ExitCode::FAILURE
}

async fn run() -> Result<(), Box<dyn Error>> {
    let mut arguments = std::env::args().skip(1);
    let scheme = scheme(arguments.next().as_deref().unwrap_or("stasis"))?;
    let address = arguments.next().unwrap_or("127.0.0.1:3000".into());
    let listener = tokio::net::TcpListener::bind(address).await?;
    let origin = format!("http://{}", listener.local_addr()?);
    let app = app(scheme, Secret::from_env("API_SECRET")?, &origin)?;
    println!("Open {origin}/docs/ and authorize with the key id app-1");
    println!("If it asks for a passphrase, that is {PASSPHRASE}");
    Ok(axum::serve(listener, app).await?)
}

pub(crate) fn scheme(name: &str) -> Result<Scheme, ConfigError> {
    if name.ends_with(".toml") {
        return Scheme::from_file(name);
    }
    match schemes::by_name(name)? {
        scheme if scheme.name() == "aws-sigv4" => schemes::aws_sigv4("us-east-1", "execute-api"),
        scheme if scheme.name() == "tiktok-shop" => scheme.with_param("app_key", "app-1"),
        scheme => Ok(scheme),
    }
}

pub(crate) fn app(scheme: Scheme, secret: Secret, origin: &str) -> Result<Router, ConfigError> {
    let mut document = ApiDoc::openapi();
    swagger::add_security(&mut document, &scheme);
    let docs = swagger::router("/docs", &scheme, &document)?;

    let key = Key::new("app-1", secret).with_passphrase(Secret::new(PASSPHRASE)?);
    let unsigned = scheme.coverage().unsigned();
    let mut builder = VerifyLayer::builder(scheme).keys(key);
    // These notes are worth nothing, so the parts that a scheme cannot sign are let through.
    for (part, opt_in) in [("query", Allow::UnsignedQuery), ("body", Allow::UnsignedBody)] {
        if unsigned.contains(&part) {
            builder = builder.allow(opt_in);
        }
    }
    let layer = match builder.clone().build() {
        Err(error) if error.setting() == Some("public_url") => builder.public_url(origin).build(),
        built => built,
    };
    // The page is merged after the layer, since a visitor loads it unsigned.
    Ok(Router::new().route("/notes", get(search).post(create)).route_layer(layer?).merge(docs))
}

#[derive(OpenApi)]
#[openapi(info(title = "Notes", description = "Every call is signed."), paths(search, create))]
struct ApiDoc;

#[derive(Deserialize, Serialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Search {
    text: Option<String>,
    author: Option<String>,
}

#[derive(Deserialize, Serialize, ToSchema)]
struct Note {
    text: String,
}

/// Search notes
#[utoipa::path(get, path = "/notes", params(Search), responses((status = 200, description = "The search")))]
async fn search(who: Verified, Query(search): Query<Search>) -> Json<Value> {
    Json(json!({ "caller": who.key_id(), "search": search }))
}

/// Create a note
#[utoipa::path(post, path = "/notes", request_body = Note, responses((status = 200, description = "The note")))]
async fn create(who: Verified, Json(note): Json<Note>) -> Json<Value> {
    Json(json!({ "caller": who.key_id(), "note": note }))
}
