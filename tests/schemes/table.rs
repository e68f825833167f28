//! The table of schemes in the manual is generated from the definitions.

use std::collections::BTreeMap;
use std::fmt::Write;

use waxseal::schemes;

const PAGE: &str = "docs/schemes.md";
const MARK: &str = "<!-- Generated below. To update: WAXSEAL_UPDATE=1 cargo test --features public-key --test schemes -->\n";

/// The labels of the report's lines about a webhook's sender.
const FACTS: [&str; 13] = [
    "event type",
    "equal bodies",
    "id header",
    "topic headers",
    "largest body",
    "largest batch",
    "retries",
    "timestamp of a retry",
    "nonce of a retry",
    "timeout",
    "success",
    "probes",
    "key",
];

fn generate() -> String {
    let mut senders =
        format!("| scheme | {} |\n{}|\n", FACTS.join(" | "), "| --- ".repeat(FACTS.len() + 1));
    let (mut tables, mut notes) = (BTreeMap::<String, String>::new(), String::new());
    let mut receivers = String::new();
    for scheme in schemes::names().map(|name| schemes::by_name(name).unwrap()) {
        let (name, report) = (scheme.name(), scheme.coverage().to_string());
        let all = |label: &str| {
            report
                .lines()
                .filter_map(|line| line.strip_prefix(label)?.strip_prefix(": "))
                .collect::<Vec<_>>()
                .join(" ")
        };
        let sometimes = Some(all("sometimes signed"))
            .filter(|parts| !parts.is_empty())
            .map(|parts| format!("sometimes {parts}"));
        let signed: Vec<String> = [all("signed")]
            .into_iter()
            .filter(|parts| !parts.is_empty())
            .chain(sometimes)
            .collect();
        let signed = if signed.is_empty() { "nothing".into() } else { signed.join("; ") };
        let checked = if all("checked").starts_with("not confirmed") {
            "**not confirmed**".into()
        } else {
            all("checked")
        };
        let kind = if scheme.is_webhook() { "webhook" } else { "API" }.into();
        let cells = [
            format!("`{name}`"),
            all("about"),
            kind,
            signed,
            all("window"),
            all("replays"),
            checked,
        ];
        writeln!(tables.entry(all("group")).or_default(), "| {} |", cells.join(" | ")).unwrap();
        let cells = ["needs", "receiver", "may have", "published keys"].map(all);
        if cells.iter().any(|cell| !cell.is_empty()) {
            writeln!(receivers, "| `{name}` | {} |", cells.join(" | ")).unwrap();
        }
        if scheme.is_webhook() {
            let facts = FACTS.map(|label| all(label).replace(" (unconfirmed)", " †"));
            writeln!(senders, "| `{name}` | {} |", facts.join(" | ")).unwrap();
        }
        if !all("note").is_empty() {
            writeln!(notes, "| `{name}` | {} |", all("note")).unwrap();
        }
    }
    let head = "| scheme | sender | kind | signed | window | replays | checked against |\n| --- | --- | --- | --- | --- | --- | --- |\n";
    let groups: String =
        tables.iter().map(|(group, rows)| format!("\n## {group}\n\n{head}{rows}")).collect();
    let receivers = format!(
        "| scheme | needs | receiver | may have | published keys |\n| --- | --- | --- | --- | --- |\n{receivers}"
    );
    format!(
        "{groups}\n## Parameters and published keys\n\n{receivers}\n## Senders\n\n{senders}\n## Notes\n\n| scheme | note |\n| --- | --- |\n{notes}"
    )
}

#[test]
fn the_table_of_schemes_is_up_to_date() {
    let page = std::fs::read_to_string(PAGE).unwrap().replace("\r\n", "\n");
    let (written, generated) = page.split_once(MARK).unwrap();
    if std::env::var_os("WAXSEAL_UPDATE").is_some() {
        std::fs::write(PAGE, format!("{written}{MARK}{}", generate())).unwrap();
    } else {
        assert!(generated == generate(), "{PAGE} is out of date: see the comment in it");
    }
}
