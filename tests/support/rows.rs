//! Test vectors: requests that other people's code signed, stored as one JSON object a line.

use std::path::Path;

use axum::body::Bytes;
use base64::Engine;
use http::Request;
use serde_json::Value;
use waxseal::{Allow, Key, ManualClock, Scheme, Secret, VerifyLayer, VerifyLayerBuilder, schemes};

pub struct Row(pub Value);

/// Reads the rows of a file, whose path is relative to the top of the repository.
pub fn read(path: &str) -> Vec<Row> {
    let text = std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path));
    let text = text.unwrap_or_else(|error| panic!("{path}: {error}"));
    text.lines().map(|line| Row(serde_json::from_str(line).unwrap())).collect()
}

impl Row {
    pub fn text(&self, field: &str) -> &str {
        self.0[field].as_str().unwrap_or_default()
    }

    /// Checks this row against a scheme file, in place of the built-in scheme of its name.
    pub fn with_definition(mut self, toml: &str) -> Self {
        self.0["definition"] = toml.into();
        self
    }

    pub fn scheme(&self) -> Scheme {
        let scheme = match self.0["definition"].as_str() {
            Some(toml) => Scheme::from_toml(toml),
            None => schemes::by_name(self.text("scheme")),
        };
        let params = ["alg", "secret_encoding", "dialect", "region", "service", "normalize_path"];
        let given = params.into_iter().filter(|name| !self.0[name].is_null());
        let own = self.0["params"].as_object().into_iter().flatten();
        let all =
            given.map(|name| (name, &self.0[name])).chain(own.map(|(name, it)| (&**name, it)));
        all.fold(scheme.unwrap(), |scheme, (name, value)| {
            scheme.with_param(name, value.as_str().unwrap_or(&value.to_string())).unwrap()
        })
    }

    pub fn key(&self) -> Key {
        let key = Key::new(
            self.0["key_id"].as_str().unwrap_or("default"),
            Secret::new(self.text("secret")).unwrap(),
        );
        Secret::new(self.text("passphrase")).into_iter().fold(key, Key::with_passphrase)
    }

    pub fn clock(&self) -> ManualClock {
        ManualClock::from_unix_millis(self.0["now_ms"].as_u64().unwrap())
    }

    pub fn builder(&self) -> VerifyLayerBuilder {
        let builder = VerifyLayer::builder(self.scheme()).keys(self.key()).clock(self.clock());
        // Vendors' examples are addressed to nobody in particular.
        let builder = builder.allow(Allow::AnyReceiver);
        let builder =
            self.0["public_url"].as_str().into_iter().fold(builder, VerifyLayerBuilder::public_url);
        let needs = self.0["needs"].as_array().into_iter().flatten();
        needs.fold(builder, |builder, name| builder.allow(name.as_str().unwrap().parse().unwrap()))
    }

    pub fn request(&self) -> Request<Bytes> {
        let request = Request::builder().method(self.text("method")).uri(self.text("target"));
        let headers = self.0["headers"].as_array().unwrap().iter();
        let request = headers.fold(request, |request, pair| {
            request.header(pair[0].as_str().unwrap(), pair[1].as_str().unwrap())
        });
        request
            .body(base64::prelude::BASE64_STANDARD.decode(self.text("body_b64")).unwrap().into())
            .unwrap()
    }

    /// Sends the request, and describes the layer's verdict if that is not the expected one.
    pub async fn fault(&self) -> Option<String> {
        let request = self.request();
        let reply = super::send(&super::echo(self.builder()), &request).await;
        if let Some(expected) = self.0["event_type"].as_str() {
            assert_eq!(
                self.scheme().event_type(&request).as_deref(),
                Some(expected),
                "{}",
                self.0["id"]
            );
        }
        let is_right = match self.text("expect") {
            "accept" => reply.code() == "ok" && reply.body == request.body(),
            // These must be stopped by a guard, since their signatures are right.
            _ if self.text("note").starts_with("the MAC still matches") => reply.status == 400,
            _ => matches!(reply.status, 400 | 401),
        };
        (!is_right).then(|| {
            format!("{}: {} {} {}", self.text("id"), reply.status, reply.code(), reply.detail())
        })
    }
}

/// Checks every row, and returns the number of rows.
pub async fn check(rows: impl IntoIterator<Item = Row>) -> usize {
    let (mut faults, mut count) = (Vec::new(), 0);
    for row in rows {
        faults.extend(row.fault().await);
        count += 1;
    }
    assert!(
        faults.is_empty(),
        "{} of {count} rows are wrong:\n{}",
        faults.len(),
        faults.join("\n")
    );
    count
}
