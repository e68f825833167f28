//! Adds a scheme's security definitions and refusals to a utoipa document.

use http::Method;
use utoipa::openapi::path::{Operation, PathItem};
use utoipa::openapi::schema::{ObjectBuilder, Type};
use utoipa::openapi::security::{ApiKey, ApiKeyValue, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{Content, OpenApi, Ref, ResponseBuilder};

use crate::scheme::Place;
use crate::text::quoted;
use crate::{ConfigError, Reason, Scheme, VerifyLayer};

const PROBLEM: &str = "WaxsealRefusal";
const REFUSALS: [(u16, &str); 9] = [
    (400, "The credentials or the request are malformed or ambiguous."),
    (401, "The signature is missing, wrong or out of date, or the key has expired."),
    (403, "The key lacks a scope, or may not be used from this address."),
    (408, "The body did not arrive in time."),
    (409, "The request, or its nonce, was seen before."),
    (413, "The body is over the limit."),
    (429, "The caller is over its rate or its quota. See `Retry-After`."),
    (500, "The server is set up in a way that cannot verify the request."),
    (503, "The server cannot check the request now. See `Retry-After`."),
];

/// Adds the scheme's security definitions, and requires them throughout. That of the signature has
/// the scheme's name, and that of each further header or parameter is named like `okx.ok-access-key`.
///
/// An operation with a `security` of its own keeps it. Each operation that requires the scheme gets
/// the layer's refusals as responses, except for statuses that it already describes.
pub fn add_security(document: &mut OpenApi, scheme: &Scheme) {
    let names = define(document, scheme);
    let mut choices = document.security.take().unwrap_or_default();
    if choices.is_empty() {
        choices.push(SecurityRequirement::default());
    }
    document.security = Some(choices.into_iter().map(|it| with_all(it, &names, &[])).collect());
    for (_, operation) in document.paths.paths.values_mut().flat_map(operations) {
        let own = operation.security.iter_mut().flatten();
        let mut is_signed = false;
        for choice in own.filter(|choice| names_in(choice).contains_key(scheme.name())) {
            *choice = with_all(choice.clone(), &names[1..], &[]);
            is_signed = true;
        }
        if is_signed || operation.security.is_none() {
            add_refusals(operation);
        }
    }
}

/// Describes one operation by the layer that is on its route: its schemes, its scopes, whether it
/// takes unsigned callers, its cost, its limit on a body, and its refusals.
///
/// What the operation or the document requires of other schemes stays required.
///
/// # Errors
/// Fails if the document has no operation with this method and path.
pub fn describe_route(
    document: &mut OpenApi,
    method: Method,
    path: &str,
    layer: &VerifyLayer,
) -> Result<(), ConfigError> {
    let (policy, route) = (&layer.0.policy, &layer.1);
    let schemes: Vec<_> = policy.schemes.iter().map(|it| define(document, &it.scheme)).collect();
    let mut operations = document.paths.paths.get_mut(path).into_iter().flat_map(operations);
    let (_, operation) = operations.find(|(name, _)| method == *name).ok_or_else(|| {
        ConfigError::invalid("document", format!("it has no operation {method} {}", quoted(path)))
    })?;
    let required = operation.security.take().or(document.security.clone()).unwrap_or_default();
    let mut others = Vec::new();
    for choice in required.iter().map(|it| without(it, &schemes.concat())) {
        others.extend((!others.contains(&choice)).then_some(choice));
    }
    others.extend(others.is_empty().then(SecurityRequirement::default));
    let signed = schemes.iter().flat_map(|names| {
        others.iter().map(|choice| with_all(choice.clone(), names, route.scopes()))
    });
    let takes_unsigned = policy.serves_unsigned() && route.scopes().is_empty();
    let unsigned = others.iter().filter(|_| takes_unsigned).cloned();
    operation.security = Some(signed.chain(unsigned).collect());

    let scopes = route.scopes().join("`, `");
    let facts = [
        operation.description.take(),
        takes_unsigned.then(|| "Unsigned callers are served too, at a rate of their own.".into()),
        (!scopes.is_empty()).then(|| format!("The key needs these scopes: `{scopes}`.")),
        (route.cost() > 1).then(|| format!("A call counts as {} requests.", route.cost())),
        operation
            .request_body
            .is_some()
            .then(|| format!("The body may have {} bytes.", layer.max_body())),
    ];
    let facts: Vec<String> = facts.into_iter().flatten().collect();
    operation.description = (!facts.is_empty()).then(|| facts.join("\n\n"));
    add_refusals(operation);
    Ok(())
}

fn operations(item: &mut PathItem) -> impl Iterator<Item = (&str, &mut Operation)> {
    let usual = [
        ("GET", &mut item.get),
        ("PUT", &mut item.put),
        ("POST", &mut item.post),
        ("DELETE", &mut item.delete),
        ("OPTIONS", &mut item.options),
        ("HEAD", &mut item.head),
        ("PATCH", &mut item.patch),
        ("TRACE", &mut item.trace),
        ("QUERY", &mut item.query),
    ];
    let further = item.additional_operations.iter_mut().map(|(name, it)| (name.as_str(), it));
    usual.into_iter().filter_map(|(name, it)| Some((name, it.as_mut()?))).chain(further)
}

/// Adds the scheme's definitions and the refusals' schema. It gives the definitions' names, of which
/// the first is the scheme's own.
fn define(document: &mut OpenApi, scheme: &Scheme) -> Vec<String> {
    let components = document.components.get_or_insert_default();
    components.schemas.insert(PROBLEM.into(), problem().into());
    let (own, engine) = (scheme.name(), &scheme.0.engine);
    let intro = format!(
        "Each request is signed in the scheme `{own}`. The signature is {}.",
        engine.signature_place()
    );
    let mut places = places(scheme).into_iter().peekable();
    // OpenAPI cannot express credentials in the body, so only the description is accurate.
    let (place, held) = places
        .next_if(|(_, held)| held[0].starts_with("the signature"))
        .unwrap_or((Place::Header(http::header::AUTHORIZATION), Vec::new()));
    let intro = match held.get(1..).unwrap_or_default() {
        [] => intro,
        more => format!("{intro} It comes with {}.", more.join(", ")),
    };
    let further =
        places.map(|(place, held)| (false, place, format!("It holds {}.", held.join(", "))));
    let mut names = Vec::new();
    for (is_own, place, description) in [(true, place, intro)].into_iter().chain(further) {
        let value = |name: &str| ApiKeyValue::with_description(name, &description);
        let (sent_as, key) = match &place {
            Place::Header(name) => (name.as_str(), ApiKey::Header(value(name.as_str()))),
            Place::Query(name) => (name.as_str(), ApiKey::Query(value(name))),
            _ => continue,
        };
        let name = if is_own { own.to_owned() } else { format!("{own}.{sent_as}") };
        components.add_security_scheme(&name, SecurityScheme::ApiKey(key));
        names.push(name);
    }
    names
}

/// The headers and parameters that a signer fills, each with what it holds. Where a credential may
/// be in one of several, only the first is given.
fn places(scheme: &Scheme) -> Vec<(Place, Vec<&'static str>)> {
    let mut all = scheme.0.engine.credential_places();
    all.retain(|(place, _)| matches!(place, Place::Header(_) | Place::Query(_)));
    all.dedup_by(|(_, what), (_, earlier)| what == earlier && *what != "a fixed value");
    let mut places: Vec<(Place, Vec<_>)> = Vec::new();
    for (place, what) in all {
        match places.iter_mut().find(|(known, _)| *known == place) {
            Some((_, held)) => held.extend((!held.contains(&what)).then_some(what)),
            None => places.push((place, vec![what])),
        }
    }
    places
}

/// The scopes go with the first name.
fn with_all(
    choice: SecurityRequirement,
    names: &[String],
    scopes: &[String],
) -> SecurityRequirement {
    let scopes = [scopes].into_iter().chain(std::iter::repeat(&[][..]));
    names.iter().zip(scopes).fold(choice, |choice, (name, scopes)| choice.add(name, scopes))
}

fn without(choice: &SecurityRequirement, names: &[String]) -> SecurityRequirement {
    let kept = names_in(choice).into_iter().filter(|(name, _)| !names.contains(name));
    kept.fold(SecurityRequirement::default(), |choice, (name, scopes)| choice.add(name, scopes))
}

/// `SecurityRequirement` has no accessor for its names, so they are read from its JSON.
fn names_in(choice: &SecurityRequirement) -> std::collections::BTreeMap<String, Vec<String>> {
    serde_json::to_value(choice).and_then(serde_json::from_value).unwrap_or_default()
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

fn add_refusals(operation: &mut Operation) {
    for (status, description) in REFUSALS {
        operation.responses.responses.entry(status.to_string()).or_insert_with(|| {
            let reasons =
                Reason::ALL.iter().filter(|it| it.status() == status && **it != Reason::Handler);
            let codes = reasons.map(|reason| reason.code()).collect::<Vec<_>>().join("`, `");
            let content = Content::new(Some(Ref::from_schema_name(PROBLEM)));
            let response =
                ResponseBuilder::new().description(format!("{description} Codes: `{codes}`."));
            response.content("application/problem+json", content).into()
        });
    }
}
