//! Builds a route's `VerifyLayer`.

use std::path::PathBuf;
use std::sync::Arc;

use http::request::Parts;
use waxseal::{ConfigError, ConfigErrorKind, Scheme, VerifyLayer, VerifyLayerBuilder, envelopes};

use super::cache::Inputs;
use super::deserializer::Shorthand;
use super::document::Node;
use super::error::{FileError, Located, Result};
use super::format::{Envelope, Params, RouteTable, SchemeTable};
use super::globals::Globals;
use super::keys::RouteKeys;
use super::origin::Origin;
use super::values::{Header, OptionalSettings};
use super::{inbox, published, warnings};
use crate::gateway::offered_secret;
use crate::gateway::proxy::route::{Guard, RouteInbox};
use crate::load;

pub fn build(
    table: &RouteTable,
    node: Node<'_>,
    path: &str,
    globals: &Globals<'_>,
) -> Result<(Guard, Vec<Scheme>)> {
    let published = table.published_keys().unwrap_or_default();
    let schemes = table
        .scheme
        .iter()
        .map(|it| published::with_crawlers(scheme(it, &table.params, globals)?, published));
    let schemes = schemes.collect::<Result<Vec<_>>>()?;
    let Some((first, others)) = schemes.split_first() else {
        return Err(node.error("this route needs a `scheme`, or `open = true`"));
    };
    let keys = RouteKeys::build(table, node, &schemes, globals)?;
    if let (Some(total), None) = (&table.unsigned_total, &table.unsigned) {
        return Err(total.error("`unsigned_total` needs `unsigned`"));
    }

    if let Some(field) = ["cost", "scopes"].into_iter().find_map(|name| node.field(name))
        && table.inbox().is_some()
    {
        return Err(
            field.error(format!("`{}` must be left out of a route with an inbox", field.name))
        );
    }

    let mut inputs = Inputs::default();
    let definitions: Vec<_> = schemes.iter().map(Scheme::toml).collect();
    inputs.add_node(node).add((globals.fingerprint, keys.fingerprint, definitions));
    let guard = globals.layers.get_or_build(&inputs, || {
        let builder = VerifyLayer::builder(first.clone()).endpoint(path);
        let builder = others.iter().cloned().fold(builder, VerifyLayerBuilder::add_scheme);
        let builder = apply_route(apply_globals(builder, globals), table, globals);
        let upstream = table.upstream.as_ref().map(|field| &field.get_ref().0.url);
        let has_shared_store = table.inbox().is_some() || !globals.lasting.store.is_in_memory();
        let destination = upstream.or(globals.upstream_url);
        let builder =
            builder.set(destination.map(Origin::name), |it, to: String| it.destination(to));
        let builder = builder
            .enable(table.share_endpoint || !has_shared_store, VerifyLayerBuilder::share_endpoint);
        guard(keys.add_to(builder), table, node, path, &schemes, globals)
            .map_err(|it| locate(&it, node, &keys))
    })?;
    guard.layer.warnings().iter().for_each(|it| globals.errors.warn(locate(it, node, &keys)));
    if let Some(url) = &table.public_url {
        warnings::about_public_url(url, path, &schemes, node, globals.errors);
    }
    Ok((guard, schemes))
}

fn guard(
    builder: VerifyLayerBuilder,
    table: &RouteTable,
    node: Node<'_>,
    path: &str,
    schemes: &[Scheme],
    globals: &Globals<'_>,
) -> std::result::Result<Guard, ConfigError> {
    let store = &globals.lasting.store;
    // A route with an inbox lacks the database only if that has an error of its own.
    let Some((settings, database)) = table.inbox().zip(store.database.as_ref()) else {
        let layer = store.add_to(builder, schemes.iter().any(Scheme::is_webhook)).build()?;
        let layer = table.scopes.iter().fold(layer, |layer, scope| layer.with_scopes([&scope.0]));
        let layer =
            table.cost.iter().try_fold(layer, |layer, cost| layer.with_cost(cost.get_ref().0))?;
        return Ok(Guard { layer, inbox: None });
    };
    let name = table.endpoint.as_deref().unwrap_or(path).to_owned();
    let endpoint = inbox::endpoint(&database.inbox, &name, settings);
    let (receiver, events) =
        (endpoint.receiver(builder)?, settings.events.clone().unwrap_or(vec!["*".into()]));
    let mut inputs = Inputs::default();
    let settings =
        node.field("inbox").into_iter().fold(&mut inputs, Inputs::add_node).fingerprint();
    let layer = receiver.layer().clone();
    let upstream = table.upstream.as_ref().map(|field| &field.get_ref().0.url);
    let destination = upstream.or(globals.upstream_url).map(Origin::name).unwrap_or_default();
    let inbox = RouteInbox { name, receiver, endpoint, events, settings, destination };
    waxseal::internal::inbox::check_handlers(&inbox.handlers(async || Ok(())), schemes)?;
    Ok(Guard { layer, inbox: Some(Arc::new(inbox)) })
}

/// Loads a scheme, and sets its own parameters and then the route's.
fn scheme(
    field: &Shorthand<SchemeTable>,
    route_params: &Params,
    globals: &Globals,
) -> Result<Scheme> {
    let Shorthand(SchemeTable { name, params }) = field;
    let mut inputs = Inputs::default();
    let load = || name.locate(load::scheme(name.get_ref(), globals.environment.folder));
    let mut scheme = globals.schemes.get_or_build(inputs.add(name), load)?;
    for params in [params, route_params] {
        let mut in_file_order: Vec<_> = params.iter().collect();
        in_file_order.sort_by_key(|(_, value)| value.offset());
        for (name, field) in in_file_order {
            let value = &field.get_ref().iter().map(|it| &*it.0).collect::<Vec<_>>().join(",");
            let compile = || field.locate(scheme.with_param(name, value));
            scheme = globals.schemes.get_or_build(inputs.add((name, value)), compile)?;
        }
    }
    Ok(scheme)
}

fn apply_globals(builder: VerifyLayerBuilder, globals: &Globals<'_>) -> VerifyLayerBuilder {
    let builder = globals.tiers.iter().fold(builder, |builder, (name, rate, quota)| {
        builder
            .set(*rate, |it, rate| it.tier(*name, rate))
            .set(*quota, |it, quota| it.tier_quota(*name, quota))
    });
    builder
        .set(globals.lasting.buffer_limit.clone(), VerifyLayerBuilder::buffer_limit)
        .set(globals.ipv6_prefix, VerifyLayerBuilder::ipv6_prefix)
        .trusted_proxies(globals.proxies.ranges.iter().map(ToString::to_string))
        .forwarding_header(&globals.proxies.header)
}

fn apply_route(
    builder: VerifyLayerBuilder,
    table: &RouteTable,
    globals: &Globals,
) -> VerifyLayerBuilder {
    type Builder = VerifyLayerBuilder;
    let builder = table.allow.iter().fold(builder, |builder, opt_in| builder.allow(opt_in.0));
    builder
        .set(table.public_url.as_deref(), |it, url: &str| it.public_url(url))
        .set(table.window, Builder::window)
        .set(table.max_body, Builder::max_body)
        .set(table.body_timeout, Builder::body_timeout)
        .set(table.max_buffered, Builder::max_buffered)
        .set(table.envelope, respond_in_envelope)
        .set(table.diagnose, Builder::log_diagnoses)
        .enable(table.report_only, Builder::report_only)
        .set(table.endpoint.as_deref(), |it, name: &str| it.endpoint(name))
        .set(table.retention, Builder::retention)
        .set(table.store_timeout, Builder::store_timeout)
        // The fence stays at the start of the process. A reload forgets no record, so moving the
        // fence would only refuse requests that are already on their way.
        .enable(table.restart_fence, |it| it.restart_fence_at(globals.lasting.started))
        .enable(table.insecure_allow_replays, Builder::insecure_allow_replays)
        .enable(table.drop_equal_events, Builder::drop_equal_events)
        .enable(table.answer_handshakes, Builder::answer_handshakes)
        .set(
            table
                .offered_secret_file
                .as_ref()
                .and_then(|it| globals.errors.record(globals.environment.path(it))),
            |it, file: PathBuf| {
                it.on_offered_secret(move |secret| offered_secret::save(&file, secret))
            },
        )
        .set(table.lease, Builder::lease_term)
        .set(table.longest_lease, Builder::longest_lease)
        .set(table.signed_rate, Builder::signed_rate)
        .set(table.signed_quota, Builder::signed_quota)
        .set(table.unsigned, Builder::allow_unsigned)
        .set(table.unsigned_total.as_ref().map(|it| *it.get_ref()), Builder::unsigned_total)
        .set(table.failure_budget, Builder::failure_budget)
        .set(table.client_key_header.clone(), identify_clients_by)
        .enable(table.rate_limit_fails_open, Builder::rate_limit_fails_open)
}

fn respond_in_envelope(builder: VerifyLayerBuilder, envelope: Envelope) -> VerifyLayerBuilder {
    builder.respond_with(match envelope {
        Envelope::HashDit => envelopes::hashdit,
        Envelope::AvengerDao => envelopes::avengerdao,
        Envelope::Ex876 => envelopes::ex876,
    })
}

fn identify_clients_by(builder: VerifyLayerBuilder, Header(name): Header) -> VerifyLayerBuilder {
    builder.client_key(move |head: &Parts| {
        let last = head.headers.get_all(&name).into_iter().next_back()?;
        last.to_str().ok().map(str::to_owned)
    })
}

/// Gives the builder's error the position of the key or field that it names. If the file has no
/// such field, the error points to `scheme`, since the scheme decides which settings are needed.
fn locate(error: &ConfigError, route: Node<'_>, keys: &RouteKeys) -> FileError {
    let setting = error.setting().unwrap_or_default();
    // Most fields have the name of their builder method.
    let fields: &[&str] = match setting {
        "allow_unsigned" => &["unsigned"],
        "log_diagnoses" => &["diagnose"],
        "max_buffered" => &["max_buffered", "max_body"],
        "buffer_limit" => &["max_body"],
        "secret" | "passphrase" => &["keys"],
        "max_size" | "order_by" | "retry" => &["inbox"],
        _ => &[setting],
    };
    let field = fields.iter().chain(&["scheme"]).find_map(|name| route.field(name));
    let key = error.key_id().and_then(|id| keys.find(id));
    let hint = match (error.kind(), setting) {
        (ConfigErrorKind::Missing, "public_url") => ": set `public_url`",
        (ConfigErrorKind::Missing, "param") => ": set it in `params`",
        (ConfigErrorKind::Missing, "passphrase") => ": set `passphrase_env`",
        (ConfigErrorKind::Missing, "secret") => {
            ": write `keys = [{ published = true, secret_env = \"NAME\" }]`"
        }
        (_, "buffer_limit") => ", which is `limits.max_buffered` in this file",
        _ => "",
    };
    let offset = key.map_or(field.unwrap_or(route).offset(), Located::offset);
    FileError::new(offset, format!("{error}{hint}"))
}
