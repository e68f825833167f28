//! Mistakes with the URL.

use super::attempt::{Attempt, Candidates, set};
use crate::request::DraftRequest;
use crate::request::urlencoded::{self, UNRESERVED};
use crate::text::quoted;

pub(super) fn add(candidates: &mut Candidates, baseline: &Attempt) {
    origin(candidates, &baseline.draft);
    path(candidates, &baseline.draft);
    candidates.edit_request(
        "query-unsorted",
        "The parameters were signed unsorted, in the order sent. Sort them.",
        |attempt| set(&mut attempt.sorts, false),
    );
    if baseline.draft.view().has_query() {
        query(candidates);
        candidates.add_unlikely(|candidates| other_orders(candidates, &baseline.draft));
    } else {
        candidates.edit_request(
            "separator",
            "The signature has a `?` after the path, though there is no query. Leave it out.",
            |attempt| {
                attempt.draft.path.push('?');
                set(&mut attempt.draft.query, None)
            },
        );
    }
}

fn header(draft: &DraftRequest, name: &str) -> Option<String> {
    draft.headers.get(name)?.to_str().ok().filter(|value| value.len() <= 256).map(str::to_owned)
}

fn origin(candidates: &mut Candidates, draft: &DraftRequest) {
    const FIX: &str = "Make the verifier's public URL the one that the sender calls.";
    let (signed, verified) = if draft.protocol.as_deref() == Some("http") {
        ("https", "http")
    } else {
        ("http", "https")
    };
    let sentence = format!(
        "The signature is over the URL with {signed}://, and the verifier used {verified}://. {FIX}"
    );
    candidates.edit_request("url-protocol", sentence, move |attempt| {
        set(&mut attempt.draft.protocol, signed.to_owned())
    });
    let view = draft.view();
    let Ok((name, port)) = view.host_and_port() else { return };
    let arrived = [header(draft, "host"), header(draft, "x-forwarded-host")].into_iter().flatten();
    let forwarded = header(draft, "x-forwarded-port")
        .into_iter()
        .chain(arrived.clone().filter_map(|host| Some(host.rsplit_once(':')?.1.to_owned())));
    if port.is_some() {
        let name = name.to_owned();
        let sentence = format!("The signature is over the host without its port. {FIX}");
        candidates.edit_request("url-port", sentence, move |attempt| {
            set(&mut attempt.draft.host, name.clone())
        });
    }
    for port in forwarded.chain(["443", "80", "8443", "8080"].map(str::to_owned)) {
        let (host, sentence) = (
            format!("{name}:{port}"),
            format!("The signature is over the host with the port {}. {FIX}", quoted(&port)),
        );
        candidates.edit_request("url-port", sentence, move |attempt| {
            set(&mut attempt.draft.host, host.clone())
        });
    }
    for host in arrived {
        let sentence = format!("The signature is over the host {}. {FIX}", quoted(&host));
        candidates.edit_request("url-host", sentence, move |attempt| {
            set(&mut attempt.draft.host, host.clone())
        });
    }
    // A scheme may drop the port itself, so it has to be put back into the message.
    let (name, port) =
        (name.to_ascii_lowercase(), format!(":{}", port.unwrap_or(view.default_port())));
    candidates.edit_message(
        "url-port",
        "The signature is over the host with its port. Leave the port out.",
        move |pieces| {
            pieces.iter_mut().find(|(_, bytes)| bytes == name.as_bytes())?.1.extend(port.bytes());
            Some(())
        },
    );
}

type NewPath = dyn Fn(&DraftRequest) -> Option<String>;

fn path(candidates: &mut Candidates, draft: &DraftRequest) {
    let mut add = |code, sentence: String, change: Box<NewPath>| {
        candidates.edit_request(code, sentence, move |attempt| {
            attempt.draft.path = change(&attempt.draft)?;
            Some(())
        });
    };
    let how = if draft.path.ends_with('/') { "without its" } else { "with a" };
    let toggled = |draft: &DraftRequest| {
        Some(draft.path.strip_suffix('/').map_or_else(|| format!("{}/", draft.path), str::to_owned))
    };
    add(
        "url-trailing-slash",
        format!(
            "The signature is over the path {how} trailing slash. Sign the path exactly as it is sent."
        ),
        Box::new(toggled),
    );
    for (end, _) in draft.path.match_indices('/').skip(1).take(4) {
        let prefix = draft.path[..end].to_owned();
        let sentence = format!(
            "The signature is over the path with its prefix {} stripped. Sign the whole path.",
            quoted(&prefix)
        );
        add(
            "url-prefix",
            sentence,
            Box::new(move |draft| Some(draft.path.strip_prefix(&prefix)?.to_owned())),
        );
    }
    let original = ["x-original-uri", "x-forwarded-uri", "x-original-url"]
        .into_iter()
        .filter_map(|name| header(draft, name));
    let original = original
        .filter_map(|uri| Some(uri.split('?').next()?.strip_suffix(&draft.path)?.to_owned()));
    let usual = ["/api", "/v1", "/v2", "/api/v1", "/edge", "/webhooks", "/hooks", "/prod"]
        .map(str::to_owned);
    for prefix in header(draft, "x-forwarded-prefix").into_iter().chain(original).chain(usual) {
        let sentence = format!(
            "The signature is over the path with the prefix {}, which a proxy stripped. Add it to the verifier's public URL.",
            quoted(&prefix)
        );
        add("url-prefix", sentence, Box::new(move |draft| Some(format!("{prefix}{}", draft.path))));
    }
    for protocol in ["https", "http"] {
        let sentence =
            "The signature is over the full URL. Sign the path, with no protocol or host."
                .to_owned();
        add(
            "url-full",
            sentence,
            Box::new(move |draft| {
                Some(format!("{protocol}://{}{}", draft.host.as_ref()?, draft.path))
            }),
        );
    }
    let sentence =
        "The signature is over the path decoded. Sign it as it is sent, still encoded.".to_owned();
    add(
        "url-decoded",
        sentence,
        Box::new(|draft| String::from_utf8(urlencoded::decode(draft.path.as_bytes()).into()).ok()),
    );
    let sentence =
        "The signature is over the path percent-encoded. Sign it exactly as it is sent.".to_owned();
    add(
        "url-encoded",
        sentence,
        Box::new(|draft| Some(urlencoded::encode(draft.path.as_bytes(), "-._~/"))),
    );
    let sentence =
        "The signature is over the path without its leading slash. Keep the slash.".to_owned();
    add("url-prefix", sentence, Box::new(|draft| Some(draft.path.strip_prefix('/')?.to_owned())));
    let host = draft.host.clone().unwrap_or_default();
    for protocol in ["https", "http"] {
        let start = format!("{protocol}://");
        let origin = format!("{start}{host}");
        let host = host.clone();
        candidates.edit_message(
            "url-full",
            "The signature is over the full URL. Sign the host, with no protocol.",
            move |pieces| {
                pieces
                    .iter_mut()
                    .find(|(_, bytes)| bytes == host.as_bytes())?
                    .1
                    .splice(..0, start.bytes());
                Some(())
            },
        );
        candidates.edit_message(
            "url-partial",
            "The signature is over the path alone. Sign the full URL.",
            move |pieces| {
                pieces
                    .iter_mut()
                    .find(|(_, bytes)| bytes.starts_with(origin.as_bytes()))?
                    .1
                    .drain(..origin.len());
                Some(())
            },
        );
    }
}

/// Applies `change` to each name and each value of the query.
fn each_part(query: &str, change: impl Fn(&[u8]) -> String) -> Option<String> {
    let pair = |pair: &str| {
        pair.splitn(2, '=').map(|part| change(part.as_bytes())).collect::<Vec<_>>().join("=")
    };
    Some(query.split('&').map(pair).collect::<Vec<_>>().join("&"))
}

fn query(candidates: &mut Candidates) {
    const FIX: &str = "Sign the query in the form that the scheme defines.";
    candidates.edit_request(
        "query-left-out",
        "The query was left out of the signature. Sign it too.",
        |attempt| set(&mut attempt.draft.query, None),
    );
    let mut add = |code, what: &str, change: fn(&str) -> Option<String>| {
        candidates.edit_request(
            code,
            format!("The signature is over the query {what}. {FIX}"),
            move |attempt| {
                attempt.draft.query = Some(change(attempt.draft.query.as_deref()?)?);
                Some(())
            },
        );
    };
    add("query-sorted", "sorted by name, not in the order sent", |query| {
        let mut pairs: Vec<&str> = query.split('&').collect();
        pairs.sort_by_key(|pair| pair.split('=').next());
        Some(pairs.join("&"))
    });
    add("query-decoded", "decoded", |query| {
        String::from_utf8(urlencoded::decode(query.as_bytes()).into()).ok()
    });
    add("query-decoded", "decoded, with `+` as a space", |query| {
        String::from_utf8(urlencoded::form_decode(query.as_bytes()).into()).ok()
    });
    add(
        "query-encoded",
        "encoded afresh, with `%20` for a space and upper-case escapes",
        |query| {
            each_part(query, |part| urlencoded::encode(&urlencoded::form_decode(part), UNRESERVED))
        },
    );
    add("query-encoded", "encoded afresh, with `+` for a space", |query| {
        each_part(query, |part| {
            urlencoded::encode(&urlencoded::form_decode(part), "-._~ ").replace(' ', "+")
        })
    });
    add("query-encoded", "encoded with lower-case escapes", |query| {
        let mut stretches = query.split('%');
        let lowered = |rest: &str| {
            rest.split_at_checked(2).map_or(format!("%{rest}"), |(hex, rest)| {
                format!("%{}{rest}", hex.to_ascii_lowercase())
            })
        };
        Some(stretches.next()?.to_owned() + &stretches.map(lowered).collect::<String>())
    });
    add("query-encoded", "still encoded, or encoded once too often", |query| {
        Some(query.replace('%', "%25").replace('+', "%2B"))
    });
    candidates.edit_request(
        "query-included",
        "The signature covers the query as part of the path, where this scheme has the path alone.",
        |attempt| {
            attempt.draft.path = attempt.draft.view().target();
            Some(())
        },
    );
    candidates.edit_request(
        "separator",
        "The signature lacks the `?` before the query. Put it in.",
        |attempt| {
            let query = attempt.draft.query.take()?;
            attempt.draft.path.push_str(&query);
            Some(())
        },
    );
}

/// Some senders sort a URL's parameters after they have signed it.
fn other_orders(candidates: &mut Candidates, draft: &DraftRequest) {
    const MOST: usize = 5;
    let sent: Vec<&str> = draft.query.as_deref().unwrap_or_default().split('&').collect();
    if sent.len() > MOST {
        return;
    }
    let orders = sent.iter().fold(vec![Vec::new()], |orders: Vec<Vec<&str>>, pair| {
        let places = orders.iter().flat_map(|order| (0..=order.len()).map(|at| order.split_at(at)));
        places.map(|(before, after)| [before, &[*pair], after].concat()).collect()
    });
    for query in orders.iter().filter(|order| **order != sent).map(|order| order.join("&")) {
        candidates.edit_request(
            "query-reordered",
            "The signature is over the query's parameters in another order, so the sender or a proxy reordered them after signing. Give the sender a URL whose parameters are already in the order in which they arrive.",
            move |attempt| set(&mut attempt.draft.query, query.clone()),
        );
    }
}
