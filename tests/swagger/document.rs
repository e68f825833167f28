//! What `add_security` puts into a document.

use http::Method;
use serde_json::{Value, json};
use waxseal::{Rate, Scheme, schemes, swagger};

use crate::support::{Rig, request, send};

fn secured(scheme: &Scheme, security: Value) -> Value {
    let responses = json!({ "400": { "description": "Mine." } });
    let document = json!({
        "openapi": "3.1.0",
        "info": { "title": "Notes", "version": "1" },
        "security": security,
        "paths": { "/notes": {
            "get": { "responses": responses, "security": [] },
            "post": { "responses": responses },
        } },
    });
    let mut document = serde_json::from_value(document).unwrap();
    swagger::add_security(&mut document, scheme);
    serde_json::to_value(document).unwrap()
}

#[test]
fn the_definition_says_where_the_signature_goes() {
    for (scheme, place, name) in [
        (schemes::stasis(), "header", "x-api-sig"),
        (schemes::okx(), "header", "ok-access-sign"),
        (schemes::binance(), "query", "signature"),
        (schemes::rfc9421(), "header", "signature"),
        (schemes::cavage(), "header", "authorization"),
    ] {
        let document = secured(&scheme, Value::Null);
        let definition = &document["components"]["securitySchemes"][scheme.name()];
        assert_eq!([&definition["in"], &definition["name"]], [place, name]);
        assert_eq!(document["security"][0][scheme.name()], json!([]));
    }
}

#[test]
fn every_header_that_a_signer_adds_is_required() {
    for sample in crate::support::sample::all() {
        let document = secured(&sample.rig.scheme, Value::Null);
        let definitions = &document["components"]["securitySchemes"];
        let required = document["security"][0].as_object().unwrap().keys();
        let named: Vec<_> =
            required.map(|name| definitions[name]["name"].as_str().unwrap()).collect();
        for header in sample.request.headers().keys().map(|name| name.as_str()) {
            let is_known = named.contains(&header) || ["host", "content-type"].contains(&header);
            assert!(is_known, "{:?}: {header} is not in {named:?}", sample.rig.scheme);
        }
    }
}

#[test]
fn a_route_is_described_by_its_layer() {
    let scheme = schemes::github();
    let open = Rig::new(schemes::stasis()).builder().allow_unsigned(Rate::per_minute(1));
    let open = open.build().unwrap();
    let strict = open.with_scopes(["notes:write"]).with_cost(5).unwrap();
    let mut document = serde_json::from_value(secured(&scheme, Value::Null)).unwrap();
    swagger::describe_route(&mut document, Method::GET, "/notes", &open).unwrap();
    swagger::describe_route(&mut document, Method::POST, "/notes", &strict).unwrap();
    let error = swagger::describe_route(&mut document, Method::PUT, "/notes", &open).unwrap_err();
    assert!(error.to_string().contains("no operation PUT"), "{error}");

    let notes = &serde_json::to_value(document).unwrap()["paths"]["/notes"];
    let (get, post) = (&notes["get"], &notes["post"]);
    assert_eq!((&get["security"][0]["stasis"], &get["security"][1]), (&json!([]), &json!({})));
    assert_eq!(post["security"].as_array().unwrap().len(), 1);
    assert_eq!(post["security"][0]["stasis"], json!(["notes:write"]));
    assert_eq!(post["security"][0]["github"], json!([]));
    assert!(post["description"].as_str().unwrap().contains("counts as 5"));
    assert!(post["responses"]["403"]["description"].as_str().unwrap().contains("`missing-scope`"));
}

#[test]
fn what_the_document_already_says_is_kept() {
    let document = secured(&schemes::stasis(), json!([{ "bearer": [] }]));
    let all = json!({ "bearer": [], "stasis": [], "stasis.x-api-key": [], "stasis.x-api-ts": [] });
    assert_eq!(document["security"], json!([all]));
    let notes = &document["paths"]["/notes"];
    assert_eq!(notes["get"]["responses"], json!({ "400": { "description": "Mine." } }));
    assert_eq!(notes["post"]["responses"]["400"], notes["get"]["responses"]["400"]);
}

#[tokio::test]
async fn a_real_refusal_is_as_the_document_describes_it() {
    let document = secured(&schemes::stasis(), Value::Null);
    let reply = send(&Rig::new(schemes::stasis()).app(), &request("POST", "/notes", "")).await;
    let described = &document["paths"]["/notes"]["post"]["responses"][reply.status.to_string()];
    let link = described["content"][reply.header("content-type")]["schema"]["$ref"].as_str();
    let schema = document.pointer(&link.unwrap()[1..]).unwrap();
    let names = |object: &Value| object.as_object().unwrap().keys().cloned().collect::<Vec<_>>();
    assert_eq!(names(&schema["properties"]), names(&reply.json()));
}
