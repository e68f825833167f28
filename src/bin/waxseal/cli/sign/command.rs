//! Runs `waxseal sign`, and prints the signed request in the form that was asked for.

use std::io::{self, IsTerminal};

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::Request;
use serde_json::json;
use zeroize::Zeroizing;

use super::exposure::Exposure;
use super::signer::sign;
use super::{curl, unsigned};
use crate::cli::args::SignArgs;
use crate::cli::credentials::Credentials;
use crate::cli::raw_output;
use crate::failure::Failure;
use crate::load::DEFAULT_KEY_ID;
use crate::terminal;

pub fn run(args: &SignArgs) -> Result<(), Failure> {
    let options = &args.options;
    let credentials = Credentials::load(options)?;
    let request = unsigned::request(args)?;
    let signed = sign(options, &credentials, request.clone())?;
    if options.key_id.is_none() && waxseal::internal::has_key_id(&credentials.scheme) {
        terminal::warn(&format!("no --key-id was given, so the key is named `{DEFAULT_KEY_ID}`"));
    }
    let exposure = Exposure::detect(options, &credentials, &request);
    let is_hidden = args.curl && exposure.is_all_in_headers;
    if exposure.is_exposed() && !is_hidden && !args.show_secrets {
        const SENT: &str = "this scheme sends the secret or passphrase itself";
        if io::stdout().is_terminal() {
            return Err(format!("{SENT}: redirect the output, or add --show-secrets").into());
        }
        terminal::warn(&format!("{SENT}, so the output holds it"));
    }
    if args.curl {
        terminal::print(Zeroizing::new(curl::command(&signed, &exposure.headers)).as_bytes())
    } else if options.json {
        terminal::print_json(&as_json(&signed))
    } else {
        // If the request cannot be signed from its path alone, the scheme signs the full URL. The
        // output then has an absolute target, since nothing else shows whether it is http or https.
        let mut path_only = request;
        *path_only.uri_mut() = target(&path_only).parse()?;
        let is_absolute = sign(options, &credentials, path_only).is_err();
        let target = if is_absolute { signed.uri().to_string() } else { target(&signed) };
        raw_output::print(&raw_output::raw(&signed, &target))
    }
}

fn target(request: &Request<Bytes>) -> String {
    let uri = request.uri();
    uri.query().map_or_else(|| uri.path().to_owned(), |query| format!("{}?{query}", uri.path()))
}

fn as_json(request: &Request<Bytes>) -> serde_json::Value {
    let headers = request.headers().iter();
    let headers: Vec<_> = headers
        .map(|(name, value)| (name.as_str(), String::from_utf8_lossy(value.as_bytes())))
        .collect();
    json!({
        "method": request.method().as_str(),
        "url": request.uri().to_string(),
        "target": target(request),
        "headers": headers,
        "body_b64": BASE64_STANDARD.encode(request.body()),
    })
}
