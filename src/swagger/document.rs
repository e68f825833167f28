//! Adds a scheme's security definition and refusals to a utoipa document.

use utoipa::openapi::path::Operation;
use utoipa::openapi::schema::{ObjectBuilder, Type};
use utoipa::openapi::security::{ApiKey, ApiKeyValue, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{Content, OpenApi, Ref, ResponseBuilder};

use crate::Scheme;

const PROBLEM: &str = "WaxsealRefusal";
const REFUSALS: [(&str, &str); 8] = [
    ("400", "The credentials or the request are malformed or ambiguous."),
    ("401", "The signature is missing, wrong or out of date, or the key has expired."),
    ("408", "The body did not arrive in time."),
    ("409", "The request, or its nonce, was seen before."),
    ("413", "The body is over the limit."),
    ("429", "The caller is over its rate. See `Retry-After`."),
    ("500", "The server is set up in a way that cannot verify the request."),
    ("503", "The server cannot check the request now. See `Retry-After`."),
];

/// Adds the scheme's security definition, under the scheme's name, and requires it throughout.
///
/// An operation with a `security` of its own keeps it. Each operation that requires the scheme gets
/// the layer's refusals as responses, except for statuses that it already describes.
pub fn add_security(document: &mut OpenApi, scheme: &Scheme) {
    let name = scheme.name();
    let components = document.components.get_or_insert_default();
    components.add_security_scheme(name, definition(scheme));
    components.schemas.insert(PROBLEM.into(), problem().into());

    let mut choices = document.security.take().unwrap_or_default();
    if choices.is_empty() {
        choices.push(SecurityRequirement::default());
    }
    let with_scheme = |choice: SecurityRequirement| choice.add(name, [""; 0]);
    document.security = Some(choices.into_iter().map(with_scheme).collect());

    let operations = document.paths.paths.values_mut().flat_map(|item| {
        [
            &mut item.get,
            &mut item.put,
            &mut item.post,
            &mut item.delete,
            &mut item.options,
            &mut item.head,
            &mut item.patch,
            &mut item.trace,
            &mut item.query,
        ]
        .into_iter()
        .flatten()
        .chain(item.additional_operations.values_mut())
    });
    operations.filter(|operation| requires(operation, name)).for_each(add_refusals);
}

fn definition(scheme: &Scheme) -> SecurityScheme {
    let engine = &scheme.0.engine;
    let place = engine.signature_place();
    let description = format!(
        "Each request is signed in the scheme `{}`. The signature is {place}.",
        scheme.name()
    );
    let value = |name: &str| ApiKeyValue::with_description(name, &description);
    let header = engine.sensitive_headers().into_iter().find(|name| place.contains(name.as_str()));
    let parameter =
        place.strip_prefix("the query parameter ").and_then(|rest| rest.split(' ').next());
    match (header, parameter) {
        (Some(name), _) => SecurityScheme::ApiKey(ApiKey::Header(value(name.as_str()))),
        (_, Some(name)) => SecurityScheme::ApiKey(ApiKey::Query(value(name))),
        // OpenAPI cannot express credentials in the body, so only the description is accurate.
        _ => SecurityScheme::ApiKey(ApiKey::Header(value("authorization"))),
    }
}

fn problem() -> ObjectBuilder {
    [
        ("title", Type::String, "The name of the status."),
        ("status", Type::Integer, "The HTTP status."),
        ("code", Type::String, "The cause, as a stable code such as `stale-timestamp`."),
        ("detail", Type::String, "What to change."),
    ]
    .into_iter()
    .fold(ObjectBuilder::new(), |problem, (name, kind, description)| {
        let member = ObjectBuilder::new().schema_type(kind).description(Some(description));
        problem.property(name, member).required(name)
    })
}

fn requires(operation: &Operation, name: &str) -> bool {
    // `SecurityRequirement` has no accessor for its names, so they are read from its JSON.
    let names = |choice| serde_json::to_value(choice).is_ok_and(|names| names.get(name).is_some());
    operation.security.as_ref().is_none_or(|choices| choices.iter().any(names))
}

fn add_refusals(operation: &mut Operation) {
    for (status, description) in REFUSALS {
        operation.responses.responses.entry(status.into()).or_insert_with(|| {
            let content = Content::new(Some(Ref::from_schema_name(PROBLEM)));
            let response = ResponseBuilder::new().description(description);
            response.content("application/problem+json", content).into()
        });
    }
}
