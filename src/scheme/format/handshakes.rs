//! Compiles the `[[handshake]]` tables.

use super::analysis::{self, values, walk};
use super::document::{Item, Result, Table, header_name};
use super::fields::{SOURCE, conditions, source, success_status};
use super::templates::Templates;
use crate::request::limits::FIELD_BYTES;
use crate::scheme::Components;
use crate::scheme::plan::{Atom, Case, Challenge, Fields, Filter, Handshake, Node, Origin, Source};
use crate::text;

pub(super) fn compile<'a>(item: &Item<'a>, templates: &Templates<'a>) -> Result<Handshake> {
    let table = item.table(&[
        &["when", "signed", "test", "token", "challenge", "offered_secret"],
        &["status", "reply", "json", "headers", "visit"],
    ])?;
    let signed = table.optional("signed", Item::flag)?.unwrap_or(true);
    let status = success_status(&table)?;
    let reply = table.optional("reply", |reply| templates.compile(reply))?.unwrap_or_default();
    let mut headers = Vec::new();
    for header in table.optional("headers", Item::any_table)?.iter().flat_map(Table::items) {
        let name = header_name(header.name).map_err(|message| header.error(message))?;
        if name.as_str().contains("content-") {
            return Err(
                header.error("a handshake's reply is plain text, or JSON with `json = true`")
            );
        }
        headers.push((name, templates.compile(&header)?));
    }
    let place = |name| table.optional(name, |item| source(&item.table(&[SOURCE])?));
    let (token, offered_secret) = (place("token")?, place("offered_secret")?);
    let challenge = table.optional("challenge", challenge)?;
    let visit =
        table.optional("visit", |url| match signed && url.text()?.starts_with("https://") {
            true => templates.compile(url),
            false => Err(url
                .error("`visit` needs a signed handshake, and a URL that begins with `https://`")),
        })?;
    if let Some(item) = table.get("offered_secret").filter(|_| signed) {
        return Err(item.error("there is no secret to check an offer with: set `signed = false`"));
    }
    // No rule applies to a test, so it must not choose a key, call anyone or stand beside real items.
    let is_test = table.flag("test")?;
    let file_has = |name| table.top_level().get(name).is_some();
    if is_test && (!signed || visit.is_some() || file_has("key_url") || file_has("each")) {
        let message = "a `test` must be signed, and cannot go with `visit`, `each` or [key_url]";
        return Err(table.required("test")?.error(message));
    }
    let secret = table.top_level().optional("secret", Item::any_table)?;
    let has_steps = secret.is_some_and(|secret| secret.get("steps").is_some());
    let mut uses_key = token.is_some();
    let all = [&reply].into_iter().chain(&visit).chain(headers.iter().map(|(_, cases)| cases));
    let mut hashed = Vec::new();
    for value in all.flat_map(|cases| values(cases)) {
        if let (Atom::Group(inner), Some(Filter::Hash(_))) = (&value.atom, value.filters.first()) {
            walk(inner, &mut |inner| hashed.push(inner));
        }
        // A verify token may be answered with a digest. One that requests carry is a credential.
        let is_verify_token = matches!(value.atom, Atom::Passphrase)
            && table.top_level().get("passphrase").is_none()
            && hashed.iter().any(|inner| std::ptr::eq(*inner, value));
        uses_key |= matches!(value.atom, Atom::KeyId) || is_verify_token;
        let is_challenge = matches!((&value.atom, &challenge), (Atom::Lookup(place), Some(challenge))
            if challenge.source.places == [place.clone()]);
        if matches!(value.atom, Atom::Secret | Atom::Passphrase) && !is_verify_token {
            return Err(
                table.error("a handshake's reply must not hold the secret or the passphrase")
            );
        }
        for (index, filter) in value.filters.iter().enumerate() {
            if matches!(filter, Filter::Hmac(_, None)) && !signed && !(is_challenge && index == 0) {
                return Err(table.error(
                    "`hmac` in an unsigned handshake would sign any text for anyone: it may only be the first filter of the `challenge`",
                ));
            }
            if matches!(filter, Filter::Hmac(..)) && has_steps {
                return Err(table.error(text::beyond_the_format(
                    "`hmac` in a handshake cannot go with `steps` in [secret], since an answer could be a derived key",
                )));
            }
            uses_key |= matches!(filter, Filter::Hmac(..));
        }
    }
    Ok(Handshake {
        when: conditions(&table.required("when")?)?,
        signed,
        is_test,
        token,
        challenge,
        offered_secret,
        visit,
        uses_key,
        status,
        is_json: table.flag("json")?,
        reply,
        headers,
    })
}

/// Fails if a signed handshake's `hmac` reads what `message` leaves unsigned. Whoever has one
/// delivery could then have any text signed.
pub(super) fn check_hmac_inputs(
    handshake: &Handshake,
    (message, fields): (&[Case], &Fields),
    always_signed: Components,
    at: &Item<'_>,
) -> Result<()> {
    let signs = |source: &Source| {
        source.places.iter().all(|place| always_signed.has_any(place.part()))
            || message.iter().all(|case| analysis::signs(&case.nodes, fields, source))
    };
    let is_signed = |atom: &Atom| match atom {
        Atom::Lookup(place) => signs(&Source::whole(place.clone())),
        Atom::Source(source) => signs(source),
        Atom::Pairs(pairs) if pairs.from.iter().any(Origin::is_headers) => false,
        _ => always_signed.has(analysis::covered_by_atom(atom)),
    };
    let headers = handshake.headers.iter().map(|(_, cases)| cases);
    let all = [&handshake.reply].into_iter().chain(&handshake.visit).chain(headers);
    for value in all.flat_map(|cases| values(cases)).filter(|_| handshake.signed) {
        let is_mac = |filter: &Filter| matches!(filter, Filter::Hmac(_, None));
        let is_challenge = matches!((&value.atom, &handshake.challenge), (Atom::Lookup(place), Some(challenge))
            if challenge.source.places == [place.clone()]);
        if !value.filters.iter().any(is_mac) || is_challenge && is_mac(&value.filters[0]) {
            continue;
        }
        let mut is_safe = true;
        walk(&[Node::Value(Box::new(value.clone()))], &mut |it| is_safe &= is_signed(&it.atom));
        if !is_safe {
            return Err(at.error(format!(
                "{{{}}} is not signed, so its `hmac` would sign any text for whoever has one delivery: declare it as the `challenge`",
                value.label
            )));
        }
    }
    Ok(())
}

fn challenge(item: &Item<'_>) -> Result<Challenge> {
    let places = ["header", "query", "form", "json"];
    let table = item.table(&[&places, &["characters", "min_length", "max_length"]])?;
    let listed = table.required("characters")?;
    let (mut characters, mut rest) = (Vec::new(), listed.text()?.as_bytes());
    while let [first, b'-', last, after @ ..] | [first @ last, after @ ..] = rest {
        characters.push(*first..=*last);
        rest = after;
    }
    // Deliveries that look like a challenge are refused, so real ones must not.
    if characters.is_empty()
        || b"{[<&".iter().any(|it| characters.iter().any(|range| range.contains(it)))
    {
        return Err(listed.error("`characters` must have some, and none of `{`, `[`, `<` and `&`"));
    }
    let length = |name, min| table.optional(name, |it| it.number(min..=FIELD_BYTES as u64));
    let min = length("min_length", 1)?.unwrap_or(1);
    let max = length("max_length", min)?.unwrap_or(FIELD_BYTES as u64);
    Ok(Challenge { source: source(&table)?, characters, lengths: min as usize..=max as usize })
}
