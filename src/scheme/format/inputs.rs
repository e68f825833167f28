//! Works out which headers a plan reads, and whether it needs the body early or parses it.

use super::analysis::{lists, values};
use crate::scheme::plan::{
    Atom, Case, Condition, DerivedKey, Origin, Place, Plan, Source, case_reads_body,
    message_parses_body,
};

pub(super) fn with_what_it_reads(mut plan: Plan) -> Plan {
    let (fields, message, rules) = (&plan.fields, &plan.message, &plan.rules);
    // Those of the rules and the key's URL are written while the credentials are read.
    let patterns = fields.key_url.iter().flat_map(|field| &field.allowed).flatten();
    let early: Vec<Case> =
        rules.iter().flat_map(|rule| &rule.allowed).chain(patterns).flatten().cloned().collect();
    let key = plan.key.iter().flat_map(DerivedKey::cases);
    let message: &[Case] =
        &message.iter().chain(&plan.other_message).chain(key).cloned().collect::<Vec<_>>();
    let conditions = || message.iter().chain(&early).flat_map(|case| &case.when);
    let sources =
        || conditions().filter_map(Condition::source).chain(rules.iter().map(|it| &it.source));
    plan.lists =
        lists(message).map(|(list, usual)| (list.clone(), usual.map(Into::into))).collect();

    plan.signed_headers = sources().flat_map(Source::headers).cloned().collect();
    plan.signed_headers.push(http::header::CONTENT_TYPE);
    for value in values(message).into_iter().chain(values(&early)) {
        match &value.atom {
            Atom::Lookup(Place::Header(name)) => plan.signed_headers.push(name.clone()),
            Atom::Source(source) => plan.signed_headers.extend(source.headers().cloned()),
            Atom::Pairs(pairs) => pairs.from.iter().for_each(|origin| match origin {
                Origin::Headers(start) => plan.header_starts.push(start.clone()),
                Origin::Listed(list) => plan.header_list = Some(list.clone()),
                _ => {}
            }),
            _ => {}
        }
    }
    let parses_early = plan.each.is_some()
        || plan.closed_body.is_some()
        || fields.sources().chain(sources()).any(Source::is_in_body)
        || message_parses_body(&early);
    plan.reads_body = parses_early
        || conditions().any(Condition::reads_body)
        || early.iter().any(case_reads_body);
    plan.parses_body = parses_early
        || message_parses_body(message)
        || fields.digest.as_ref().is_some_and(|digest| digest.is_of_sorted_json);
    plan
}
