//! Compiles a definition whose message is a template, as opposed to one that names a standard.

use std::sync::Arc;

use super::analysis;
use super::document::{Item, Result, Table};
use super::fields::{self, SOURCE};
use super::inputs::with_what_it_reads;
use super::params::Params;
use super::safety::AcceptedRisks;
use super::templates::{Templates, token_message};
use super::top_level::{DELIVERY_ID, WEBHOOK};
use super::{delivery_id, derived_key, event, guards, handshakes, keys, publication, rules, token};
use crate::crypto::{Encoding, Hash, KeySpec, Method};
use crate::request::json;
use crate::scheme::plan::{
    Case, DerivedKey, Fields, Pick, Plan, Rule, RuleKind, Source, TokenField,
};
use crate::scheme::{Allow, Components, Definition, Probes, Window};

pub(super) fn compile(
    root: &Table<'_>,
    name: &Item<'_>,
    is_webhook: bool,
    given_params: &[(String, String)],
) -> Result<Definition> {
    #[cfg_attr(not(feature = "public-key"), allow(unused_mut))]
    let mut key_spec = keys::key_spec(root, given_params)?;
    let params = Params::read(root, given_params)?;
    let (mut fields, encoding, window) = credentials(root, &key_spec, &params)?;
    if (encoding == Encoding::Text) != (key_spec.method == Method::Token) {
        return Err(root
            .required("signature")?
            .error("the encoding \"text\" and the algorithm \"token\" go together"));
    }
    let mut carried = fields.credentials().fold(Components::NONE, |all, (field, _)| all | field);
    let hash = if let Method::Hmac(hash) = key_spec.method { hash } else { Hash::Sha256 };
    let templates = Templates::new(root, &params, carried, hash)?;
    fields.passphrase = root.optional("passphrase", |item| passphrase(item, &templates))?;
    fields.key_url = root.optional("key_url", |item| rules::key_url(item, &templates))?;
    #[cfg(feature = "public-key")]
    let (certificate, chain) = root
        .optional("certificate", |item| keys::certificate(item, &templates, &mut key_spec))?
        .unzip();
    #[cfg(feature = "public-key")]
    chain.flatten().into_iter().for_each(|chain| fields.chain = Some(chain));
    let (mut message, at) = message(root, key_spec.method, &fields, &templates)?;
    let rules = root.all("rule", |item| rules::rule(item, &templates, (&message, &fields)))?;
    let constants = root.all("constant", |item| rules::constant(item, &templates))?;
    let rules: Vec<_> = constants.into_iter().chain(rules).flatten().collect();
    let mut other_message = root.optional("other_message", |it| other_message(it, &templates))?;
    let key = derived_key::read(root, key_spec.method, &templates, &fields)?;
    let publication = publication::read(root, &templates)?;
    templates.allow_key_id();
    let handshakes = root.all("handshake", |item| handshakes::compile(item, &templates))?;
    templates.check_all_used()?;

    let accepted = AcceptedRisks::read(root)?;
    accepted.check_message(&message, key_spec.method, &fields, &at)?;
    let each = root.optional("each", |item| item.parse(json::Path::parse))?;
    // With `each`, `{body}` stands for one item, so the body as a whole is not covered.
    let not_covered = Components::BODY.when(each.is_some());
    let (is_closed, closed_body) = rules::closed_body(root, &message, &fields)?;
    let body_is_token = fields.token.as_ref().is_some_and(TokenField::is_body);
    let by_key = key.as_ref().map_or(Components::NONE, |key| derived_key::covers(key, &fields));
    let also_covered = rules::covered_by(&rules, &fields)
        | by_key
        | Components::BODY.when(is_closed || body_is_token);
    let covers: Vec<Components> = message
        .iter()
        .enumerate()
        .map(|(index, case)| {
            let no_body = Components::BODY.when(analysis::has_no_body(case, &message[..index]));
            (analysis::covers(&case.nodes, &fields) | no_body | also_covered).without(not_covered)
        })
        .collect();
    let signed_by_case = covers.iter().map(|covers| analysis::with_carried(*covers, &fields));
    let (always_signed, sometimes_signed) = signed_by_case
        .fold((Components::ALL, Components::NONE), |(all, any), case| (all & case, any | case));
    if let Some(other) = &other_message {
        let at = root.required("other_message")?;
        accepted.check_message(std::slice::from_ref(other), key_spec.method, &fields, &at)?;
        let covers =
            analysis::with_carried(analysis::covers(&other.nodes, &fields) | also_covered, &fields);
        let signs = |rule: &Rule| {
            matches!(rule.kind, RuleKind::Constant)
                || analysis::signs(&other.nodes, &fields, &rule.source)
        };
        if message.len() > 1
            || closed_body.is_some()
            || covers != always_signed
            || !rules.iter().all(signs)
        {
            return Err(at.error("`other_message` must sign the same parts of a request as a `message` with one case"));
        }
    }
    let (always, sometimes) = rules::content_covered_by(&rules);
    let always_signed = always_signed | always.without(not_covered);
    let sometimes_signed = sometimes_signed | sometimes.without(not_covered);
    let in_rules =
        rules.iter().filter(|it| !matches!(it.kind, RuleKind::Scope)).flat_map(|it| &it.allowed);
    let elsewhere = key.iter().flat_map(DerivedKey::templates).chain(in_rules);
    let reads =
        elsewhere.fold(analysis::reads(&message), |all, cases| all | analysis::reads(cases));
    // A host of which only a piece is signed must still be found as the sender addressed it.
    let sometimes_signed = sometimes_signed | reads & (Components::PROTOCOL | Components::HOST);
    accepted.check_coverage((carried | Components::BODY).without(always_signed), &at)?;
    carried |= Components::PASSPHRASE
        .when(fields.passphrase.is_some() || sometimes_signed.has(Components::PASSPHRASE));

    for handshake in &handshakes {
        let at = root.required("handshake")?;
        handshakes::check_hmac_inputs(handshake, (&message, &fields), always_signed, &at)?;
    }
    // Otherwise an answer's digest could be a signature, or the key of one.
    let answers_with_passphrase = handshakes.iter().any(|it| {
        let all = [&it.reply]
            .into_iter()
            .chain(&it.visit)
            .chain(it.headers.iter().map(|(_, cases)| cases));
        all.map(|cases| analysis::reads(cases)).any(|reads| reads.has(Components::PASSPHRASE))
    });
    if answers_with_passphrase && reads.has(Components::PASSPHRASE) {
        return Err(at.error("a passphrase that is signed must not be in a handshake's reply"));
    }

    let mut notes = Vec::new();
    if accepted.wants_guards() {
        message
            .iter_mut()
            .chain(&mut other_message)
            .for_each(|case| guards::derive(&mut case.nodes, &mut notes));
    }
    notes.sort();
    notes.dedup();
    let has_many_signatures = each.is_some()
        || fields.signature.separate
        || fields.signature.repeated
        || matches!(fields.signature.pick, Pick::Entry { .. });
    let nonce_increases = fields.nonce.as_ref().is_some_and(|nonce| nonce.increases_to.is_some());
    if is_webhook && nonce_increases {
        return Err(root
            .required("nonce")?
            .error("a webhook's retries come out of order, so its nonce cannot be increasing"));
    }
    if each.is_some() && fields.nonce.is_some() {
        return Err(root
            .required("nonce")?
            .error("a [nonce] would name a batch by its first item, so it cannot go with `each`"));
    }
    let mut templates_with_nonce = [&message[..], other_message.as_slice()]
        .into_iter()
        .chain(key.iter().flat_map(DerivedKey::templates).map(Vec::as_slice));
    if is_webhook && templates_with_nonce.any(analysis::normalizes_nonce) {
        return Err(at.error("the {nonce} names a delivery, so it must be signed as it is sent, with no filter that changes its spelling"));
    }
    drop(templates_with_nonce);
    let nonce_is_malleable = fields.nonce.as_ref().is_some_and(|nonce| {
        !nonce.source.is_in_token()
            && !message
                .iter()
                .chain(&other_message)
                .all(|case| guards::nonce_is_unambiguous(&case.nodes, &nonce.source))
    });
    let body_is_raw = each.is_none()
        && analysis::signs_raw_body(&message)
        && analysis::signs_raw_body(other_message.as_slice());
    let body_can_be_respelled = !body_is_raw && !body_is_token && fields.digest.is_none();
    let (has_templated_key, other_case) =
        (key.is_some(), other_message.as_ref().map(|_| message.len()));
    let challenges = handshakes.iter().filter_map(|it| it.challenge.clone()).collect();
    let tests = handshakes.iter().filter(|it| it.is_test).map(|it| it.when.clone()).collect();
    let (signed_headers, header_starts, header_list, reads_body, parses_body) = Default::default();
    let plan = Arc::new(with_what_it_reads(Plan {
        fields,
        message,
        other_message,
        key,
        rules,
        closed_body,
        challenges,
        tests,
        covers,
        unsigned: accepted.unsigned(),
        each,
        is_webhook,
        signed_headers,
        header_starts,
        header_list,
        lists: Vec::new(),
        reads_body,
        parses_body,
    }));
    let definition =
        name.parse(|name| Definition::new(name, is_webhook, plan.clone(), key_spec))?;
    let mut definition = Definition {
        encoding,
        carried,
        always_signed,
        sometimes_signed,
        has_many_signatures,
        has_templated_key,
        other_case,
        body_is_token,
        body_can_be_respelled,
        either_port: root.flag("either_port")?,
        signs_websocket_url: root.flag("websocket")?,
        window,
        nonce_increases,
        nonce_is_malleable,
        handshakes,
        #[cfg(feature = "public-key")]
        certificate,
        publication,
        unset_params: params.unset(),
        is_reusable: accepted.is_reusable(),
        signs_attempt_indirectly: body_is_raw
            && carried.without(reads).has_any(Components::TIMESTAMP | Components::NONCE),
        signs_items: root.get("each").is_some(),
        names_no_receiver: accepted.names_no_receiver(),
        ..definition
    };
    if definition.signs_websocket_url && !sometimes_signed.has(Components::PROTOCOL) {
        return Err(root
            .required("websocket")?
            .error("`websocket` needs {url} or {origin} in the message"));
    }
    definition.about.notes = notes;
    definition.may_be_unsigned = may_be_unsigned(root, &definition, reads)?;
    definition.event = event::read(root, &definition, Some(&plan))?;
    webhook_settings(root, &mut definition)?;
    delivery_id::read(root, &mut definition, body_is_raw || body_is_token)?;
    Ok(definition)
}

fn credentials(
    root: &Table<'_>,
    key_spec: &KeySpec,
    params: &Params<'_>,
) -> Result<(Fields, Encoding, Window)> {
    let token = root.optional("token", token::read)?;
    let (signature, encoding) = match &token {
        Some(token) => (token::signature(token), Encoding::Base64Url),
        None => fields::signature(&root.required("signature")?)?,
    };
    let (timestamp, window) = root.optional("timestamp", fields::timestamp)?.unzip();
    let (client_window, longest) = root.optional("client_window", fields::client_window)?.unzip();
    let mut window = window.unwrap_or(Window::around(Window::DEFAULT));
    if let Some(longest) = longest {
        if timestamp.is_none() || window.is_deadline || longest < window.past {
            let message = "[client_window] needs a [timestamp] that is no deadline, and a `max` of at least its `window`";
            return Err(root.required("client_window")?.error(message));
        }
        window.longest = longest;
    }
    let fields = Fields {
        signature,
        algorithm: token::algorithm(root, token.as_ref(), key_spec)?,
        token,
        key_url: None,
        chain: None,
        key_id: root.optional("key_id", |item| fields::source(&item.table(&[SOURCE])?))?,
        timestamp,
        nonce: root.optional("nonce", fields::nonce)?,
        window: client_window,
        passphrase: None,
        digest: root.optional("body_digest", fields::body_digest)?,
        constants: root
            .all("constant", |item| fields::constant(item, params))?
            .into_iter()
            .flatten()
            .collect(),
    };
    Ok((fields, encoding, window))
}

fn passphrase<'a>(item: &Item<'a>, templates: &Templates<'a>) -> Result<(Source, Vec<Case>)> {
    let table = item.table(&[SOURCE, &["text"]])?;
    let form = match table.get("text") {
        Some(text) => templates.compile(&text)?,
        None => templates.compile_text("{passphrase}", item)?,
    };
    Ok((fields::source(&table)?, form))
}

/// Compiles the message. It also returns the item at which errors in the message are reported.
fn message<'a>(
    root: &Table<'a>,
    method: Method,
    fields: &Fields,
    templates: &Templates<'a>,
) -> Result<(Vec<Case>, Item<'a>)> {
    if let Some(token) = &fields.token {
        let at = root.required("token")?;
        let payload = match at.any_table()?.get("payload") {
            Some(payload) => Some(templates.compile(&payload)?),
            None => token.is_detached.then(|| templates.compile_text("{body}", &at)).transpose()?,
        };
        return Ok((token_message(payload), at));
    }
    match (method, root.get("message")) {
        (Method::Token, Some(message)) => {
            Err(message.error("a token is the secret itself, and has no `message`"))
        }
        (Method::Token, None) => {
            let at = root.required("algorithm")?;
            Ok((templates.compile_text("{secret}", &at)?, at))
        }
        _ => {
            let at = root.required("message")?;
            Ok((templates.compile(&at)?, at))
        }
    }
}

fn other_message<'a>(item: &Item<'a>, templates: &Templates<'a>) -> Result<Case> {
    let [only] = templates
        .compile(item)?
        .try_into()
        .map_err(|_| item.error("`other_message` cannot have cases"))?;
    Ok(only)
}

fn may_be_unsigned(
    root: &Table<'_>,
    definition: &Definition,
    reads: Components,
) -> Result<Components> {
    let allowed = root.all("allow", |item| item.choice(&Allow::NAMES[..2]))?;
    let ignores_url = definition.is_webhook
        && !(definition.sometimes_signed | reads)
            .has_any(Components::HOST | Components::PATH | Components::QUERY);
    // Here the definition decides whether the method and path are signed. The sender has no choice,
    // so leaving them out needs no opt-in.
    let fixed = Components::METHOD | Components::PATH | Components::QUERY.when(ignores_url);
    Ok(allowed.into_iter().fold(fixed, |all, allow| all | allow.excuses()))
}

fn webhook_settings(root: &Table<'_>, definition: &mut Definition) -> Result<()> {
    const PROBES: &[(&str, Probes)] =
        &[("401", Probes::Expect401), ("empty-401", Probes::ExpectEmpty401)];
    let mut for_webhooks = DELIVERY_ID.iter().chain(WEBHOOK);
    let stray = for_webhooks.find_map(|name| root.get(name));
    if let Some(stray) = stray.filter(|_| !definition.is_webhook) {
        return Err(stray.error(format!("`{}` needs `kind = \"webhook\"`", stray.name)));
    }
    definition.probes = root.optional("probes", |item| item.choice(PROBES))?;
    Ok(())
}
