//! Definitions as users write them.

use waxseal::{Scheme, schemes};

use crate::support::*;

pub const ACME: &str = r#"version = 1
name = "acme"
kind = "webhook"
algorithm = "hmac-sha256"
message = "{timestamp}.{body}"

[signature]
header = "Acme-Signature"
encoding = "hex"

[timestamp]
header = "Acme-Time"
unit = "s"
"#;

fn error(old: &str, new: &str) -> String {
    assert!(ACME.contains(old));
    Scheme::from_toml(&ACME.replacen(old, new, 1)).expect_err(new).to_string()
}

#[tokio::test]
async fn a_file_loads_the_same_however_it_was_saved() {
    let plain = ACME.replace("\"{timestamp}.{body}\"", "\"\"\"\n{timestamp}\n{body}\"\"\"");
    let signed = with_header(request("POST", "/", "{}"), "acme-time", "1700000000");
    let signed =
        with_header(signed, "acme-signature", &by_hand::hmac_sha256(SECRET, "1700000000\n{}"));
    for saved in [
        plain.clone(),
        format!("\u{feff}{plain}"),
        plain.replace('\n', "\r\n"),
        plain.trim_end().into(),
    ] {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, saved).unwrap();
        assert_eq!(code(&Rig::new(Scheme::from_file(&file).unwrap()).app(), &signed).await, "ok");
    }
}

#[test]
fn a_mistake_gives_its_line_its_cause_and_the_nearest_name() {
    let cases = [
        ("algorithm =", "algoritm =", "line 4", "`algorithm`"),
        ("hmac-sha256", "hmac-sha265", "line 4", "`hmac-sha256`"),
        ("{body}", "{bodyy}", "line 5", "`body`"),
        ("{body}", "{body | sha25}", "line 5", "`sha256`"),
        ("{body}", "{body", "line 5", "not closed"),
        ("{body}", "{body}{nonce}", "line 5", "[nonce]"),
        ("encoding =", "encodng =", "line 9", "`encoding`"),
        ("\"hex\"", "\"base46\"", "line 9", "`base64`"),
        ("\"Acme-Time\"", "\"Acme Time\"", "line 12", "header name"),
        ("unit = \"s\"", "unit = \"s\"\nwindow = \"0s\"", "line 14", "zero"),
        ("unit = \"s\"", "unit = \"s\"\nwindow = 300", "line 14", "\"300s\""),
        ("unit = \"s\"", "unit = \"s\"\nkind = \"api\"", "line 14", "kind"),
        ("\"acme\"", "“acme”", "line 2", "straight quotes"),
        ("\"acme\"", "\"ac me\"", "line 2", "letters"),
        (
            "{body}\"",
            "{body}{nonce}\"\neach = \"a\"\nnonce.json = \"n\"\nunsafe = \"unsigned-body\"",
            "line 7",
            "`each`",
        ),
        ("{body}\"", "{nonce | lower}.{body}\"\nnonce.header = \"id\"", "line 5", "as it is sent"),
        ("version = 1", "version = 2\nnew_field = 1", "line 1", "`version = 1`"),
    ];
    for (old, new, line, cause) in cases {
        let error = error(old, new);
        assert!(error.contains(line) && error.contains(cause), "{error}");
    }
}

#[test]
fn an_unsafe_definition_must_say_so() {
    let cases = [
        ("{timestamp}.{body}\"", "{body}\"", "unsigned-timestamp"),
        ("{timestamp}.{body}\"", "{timestamp}\"", "unsigned-body"),
        ("{body}\"", "{body}\"\nnonce = { header = \"Acme-Id\" }", "unsigned-nonce"),
        ("hmac-sha256\"\nmessage = \"", "sha256\"\nmessage = \"{secret}", "length-extension"),
        (
            "hmac-sha256\"\nmessage = \"{timestamp}.{body}\"",
            "sha256\"\nmessage = \"{all | lower}\"\nparts.all = \"{secret}{timestamp}{body | hex}\"",
            "length-extension",
        ),
    ];
    for (old, new, risk) in cases {
        let owned_up = format!("unsafe = [\"{risk}\"]");
        assert!(error(old, new).contains(&owned_up), "{risk}");
        Scheme::from_toml(&format!("{owned_up}\n{}", ACME.replace(old, new))).unwrap();
    }
    assert!(error("hmac-sha256", "sha256").contains("made by anyone"));
}

#[test]
fn parts_cannot_grow_without_bound() {
    let circle =
        format!("{}[parts]\na = \"{{b}}\"\nb = \"{{a}}\"", ACME.replace("{body}", "{body}{a}"));
    assert!(Scheme::from_toml(&circle).unwrap_err().to_string().contains("circle"));
    let levels: String =
        (0..6).map(|n| format!("p{n} = \"{}\"\n", format!("{{p{}}}", n + 1).repeat(30))).collect();
    let bomb = format!("{}[parts]\n{levels}p6 = \"x\"", ACME.replace("{body}", "{body}{p0}"));
    assert!(Scheme::from_toml(&bomb).unwrap_err().to_string().contains("512 placeholders"));
}

#[test]
fn a_scheme_reports_what_it_leaves_open() {
    let aevo = schemes::aevo().coverage();
    assert_eq!(aevo.signed(), ["method", "path", "body", "key_id", "timestamp"]);
    assert_eq!(aevo.unsigned(), ["host", "query"]);
    assert_eq!(schemes::bybit().coverage().sometimes_signed(), ["query", "body"]);
    assert!(schemes::stasis().coverage().to_string().contains("bytes can move"));
}

#[test]
fn every_built_in_has_its_own_name_and_a_typo_gets_a_suggestion() {
    for name in schemes::names() {
        assert_eq!(schemes::by_name(name).unwrap().name(), name);
    }
    assert!(schemes::by_name("strype").unwrap_err().to_string().contains("`stripe`"));
}
