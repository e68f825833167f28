//! Other people's clients against a real server, and their verifiers against our signer.
//!
//! `WAXSEAL_PYTHON` names an interpreter that has `tests/clients/vendors/requirements.txt`.

#[path = "../support/mod.rs"]
mod support;

use std::sync::{Arc, Mutex};

use axum::middleware::map_response;
use axum::response::Response;
use tokio::process::Command;
use waxseal::{Key, Refusal, Scheme, Signer, VerifyLayer, schemes};

use crate::support::*;

const OTHER_SECRET: &str = "ffeeddccbbaa99887766554433221100";

fn account() -> Key {
    Key::new("account-1", secret(SECRET)).with_passphrase(secret("open-sesame"))
}

fn python(script: &str, arguments: &[&str]) -> Command {
    let mut command = Command::new(std::env::var("WAXSEAL_PYTHON").unwrap_or("python3".into()));
    command.arg(format!("tests/clients/vendors/{script}")).args(arguments);
    command
}

async fn output(mut command: Command) -> String {
    let output = command.env("no_proxy", "*").output().await.unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// The client, given an origin and a secret, makes two calls. Both must pass with the right
/// secret, and neither with another.
async fn check_client(scheme: Scheme, client: impl Fn(&str, &str) -> Command) {
    let verdicts = Arc::new(Mutex::new(Vec::new()));
    let log = verdicts.clone();
    let record = move |response: Response| {
        log.lock()
            .unwrap()
            .push(response.extensions().get().map_or("ok".into(), Refusal::to_string));
        async { response }
    };
    let app =
        echo(VerifyLayer::builder(scheme.clone()).keys(account())).layer(map_response(record));
    let origin = format!("http://{}", serve(app).await);
    for (secret, expected) in [(SECRET, "ok"), (OTHER_SECRET, "bad-signature")] {
        output(client(&origin, secret)).await;
        let verdicts = std::mem::take(&mut *verdicts.lock().unwrap());
        let are_right =
            verdicts.len() == 2 && verdicts.iter().all(|verdict| verdict.starts_with(expected));
        assert!(are_right, "{scheme:?}: {verdicts:?}");
    }
}

#[tokio::test]
#[ignore = "needs ccxt"]
async fn ccxt_calls_the_built_in_exchanges() {
    for name in [
        "binance",
        "bitfinex",
        "bitget",
        "bybit",
        "coinbase-exchange",
        "gate",
        "kraken",
        "kucoin",
        "okx",
    ] {
        let exchange = name.replace('-', "");
        check_client(schemes::by_name(name).unwrap(), |origin, secret| {
            python("exchanges.py", &[origin, secret, &exchange])
        })
        .await;
    }
}

#[tokio::test]
#[ignore = "needs ccxt"]
async fn ccxt_calls_exchanges_that_are_described_in_files() {
    let files: Vec<_> = std::fs::read_dir("examples/schemes").unwrap().collect();
    assert!(files.len() >= 5);
    // These have known answers in `tests/schemes/examples.rs`.
    let others = ["backpack", "mastercard", "tencent-tc3", "truelayer", "upbit"];
    for path in files.into_iter().map(|file| file.unwrap().path()) {
        if others.iter().any(|name| path.file_stem().unwrap() == *name) {
            continue;
        }
        let scheme = Scheme::from_file(path).unwrap();
        check_client(scheme.clone(), |origin, secret| {
            python("exchanges.py", &[origin, secret, scheme.name()])
        })
        .await;
    }
}

#[tokio::test]
#[ignore = "needs botocore and http-message-signatures"]
async fn the_standards_clients_are_accepted() {
    let aws = |service| schemes::aws_sigv4("eu-west-1", service).unwrap();
    for (scheme, client) in [
        (aws("execute-api"), "botocore"),
        (aws("s3"), "botocore-s3"),
        (schemes::recommended(), "rfc9421"),
    ] {
        check_client(scheme, |origin, secret| python("standards.py", &[origin, secret, client]))
            .await;
    }
}

#[tokio::test]
#[ignore = "needs curl"]
async fn curl_signs_for_aws() {
    check_client(schemes::aws_sigv4("eu-west-1", "execute-api").unwrap(), |origin, secret| {
        let signed = [
            "-sS",
            "--aws-sigv4",
            "aws:amz:eu-west-1:execute-api",
            "--user",
            &format!("account-1:{secret}"),
        ];
        let mut curl = Command::new("curl");
        curl.args(signed).arg(format!("{origin}/items?a=1&b=2")).arg("--next");
        curl.args(signed).args(["--json", r#"{"name":"café"}"#]).arg(format!("{origin}/items"));
        curl
    })
    .await;
}

#[tokio::test]
#[ignore = "needs the vendors' Python libraries"]
async fn vendors_verifiers_accept_our_signer() {
    const URL: &str = "https://shop.example/hook?list=1";
    let webhooks = ["stripe", "standard-webhooks", "svix", "slack", "twilio"]
        .map(|name| schemes::by_name(name).unwrap());
    for scheme in webhooks.into_iter().chain([schemes::recommended()]) {
        let (kind, body) = match scheme.name() {
            "twilio" => ("application/x-www-form-urlencoded", "To=%2B1555&Body=caf%C3%A9+au+lait"),
            _ => ("application/json", r#"{"name": "café"}"#),
        };
        let request = http::Request::post(URL).header("content-type", kind).body(body).unwrap();
        let signed = Signer::new(scheme.clone(), account()).unwrap().sign(request).unwrap();
        let headers =
            signed.headers().iter().map(|(name, value)| (name.as_str(), value.to_str().unwrap()));
        let headers = headers.collect::<serde_json::Value>().to_string();
        for (body, verdict) in
            [(body.to_owned(), "True\n"), (body.replace("caf", "kaf"), "False\n")]
        {
            assert_eq!(
                output(python("verifiers.py", &[scheme.name(), SECRET, URL, &headers, &body]))
                    .await,
                verdict,
                "{scheme:?}"
            );
        }
    }
}
