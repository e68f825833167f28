//! A value counts as signed only if all of it reaches the message.

use waxseal::{ConfigError, Scheme};

use crate::support::*;

fn webhook(message: &str, more: &str) -> Result<Scheme, ConfigError> {
    let start = "version = 1\nname = 'own'\nkind = 'webhook'\nalgorithm = 'hmac-sha256'";
    let signature = "signature = { header = 'sig', encoding = 'hex' }";
    Scheme::from_toml(&format!("{start}\nmessage = \"{message}\"\n{signature}\n{more}"))
}

#[tokio::test]
async fn a_body_that_loses_bytes_on_its_way_to_the_message_is_unsigned() {
    for (message, parts) in [
        ("{body | field(',', '1')}", ""),
        ("{body | sha256 | hex | field('a', '1')}", ""),
        ("{body | crc32}", ""),
        ("{body | lower}", ""),
        ("{body | base64 | upper}", ""),
        ("{body | upper | sha256}", ""),
        ("{body | replace('0', '')}", ""),
        ("{body | replace('.', ',')}", ""),
        ("{body | hex | replace('3', '4')}", ""),
        ("{body | strip('-')}", ""),
        ("{body | compact-json('amount')}", ""),
        ("{all | field(',', '1')}", "parts.all = 'v1:{body}'"),
        ("{all | field('&', '1')}", "parts.all = { pairs = 'form' }"),
        ("{all}", "parts.all = { pairs = 'form', each = \"{name}={value | field('.', '1')}\" }"),
        ("{all}", "parts.all = { pairs = 'json', each = '{name}={value | crc32}' }"),
        ("{all}", "parts.all = { pairs = 'form', each = '{value}' }"),
    ] {
        let error = webhook(message, parts).unwrap_err().to_string();
        assert!(error.contains("does not always sign {body}"), "{message} {parts}: {error}");
        let scheme = webhook(message, &format!("unsafe = 'unsigned-body'\n{parts}")).unwrap();
        assert!(scheme.coverage().unsigned().contains(&"body"), "{message} {parts}");
        let rig = Rig::new(scheme);
        assert_eq!(code(&rig.app(), &rig.post(r#"{"a":1}"#)).await, "unsigned-body", "{message}");
    }
}

#[test]
fn a_body_that_is_only_respelled_is_signed() {
    for message in [
        "{body | sha256 | hex | upper}",
        "{body | hex | upper}",
        "{body | base64 | replace('+', '-') | replace('=', '')}",
        "{body | encode | replace('%20', '+')}",
        "{body | compact-json | replace('/', '\\\\/')}",
        "{body | strip('payload=') | form-decode}",
        "{body | default('{}')}",
        "{body | field(',', '1')}.{body}",
    ] {
        assert_eq!(webhook(message, "").unwrap().coverage().signed(), ["body"], "{message}");
    }
}

#[tokio::test]
async fn a_piece_of_the_url_does_not_cover_the_query() {
    for message in ["{query | field('&', '1')}.{body}", "{url | field('?', '1')}.{body}"] {
        let rig = Rig::new(webhook(message, "").unwrap());
        let origin = format!("https://{HOST}");
        let signer = rig.signer(key()).with_public_url(&origin).unwrap();
        let app = echo(rig.builder().public_url(origin));
        for (target, expected) in [("/hook", "ok"), ("/hook?a=1&b=2", "unsigned-query")] {
            let signed = signer.sign(request("POST", target, "{}")).unwrap();
            assert_eq!(code(&app, &signed).await, expected, "{message}");
        }
    }
}

#[test]
fn a_piece_of_a_credential_or_of_a_checked_value_does_not_cover_it() {
    for (message, more, cause) in [
        (
            "{timestamp | field('0', '1')}.{body}",
            "timestamp = { header = 't', unit = 's' }",
            "does not always sign {timestamp}",
        ),
        (
            "{header:to | field('-', '1')}.{body}",
            "rule = { header = 'to', equals = 'a-b' }",
            "proves nothing",
        ),
        ("{form:amount | field('.', '1')}", "closed_body = true", "`closed_body` needs fields"),
    ] {
        let error = webhook(message, more).unwrap_err().to_string();
        assert!(error.contains(cause), "{message}: {error}");
    }
}

#[tokio::test]
async fn bytes_that_are_not_text_do_not_sign_like_a_replacement_character() {
    let rig = Rig::new(webhook("{body | json-string}", "").unwrap());
    let changed = with_body(&rig.post("a\u{fffd}"), b"a\xff"[..].into());
    assert_eq!(code(&rig.app(), &changed).await, "malformed-request");
}
