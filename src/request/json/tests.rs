//! The hand-written readers against serde_json, and on text that is not JSON.

use serde_json::{Value, json};

use super::*;

fn any_value(random: &mut fastrand::Rng, depth: usize) -> Value {
    let text = |random: &mut fastrand::Rng| -> String {
        let letters = ['a', 'b', '"', '\\', '\n', 'é', '[', '}', ',', ' ', '\0'];
        (0..random.usize(..12)).map(|_| letters[random.usize(..letters.len())]).collect()
    };
    match random.u8(..if depth == 0 { 3 } else { 6 }) {
        0 => json!(random.i16(..)),
        1 => json!(text(random)),
        2 => json!([None, Some(true)][random.usize(..2)]),
        3 => (0..random.usize(..5)).map(|_| any_value(random, depth - 1)).collect(),
        _ => (0..random.usize(..6)).map(|_| (text(random), any_value(random, depth - 1))).collect(),
    }
}

/// Writes the value with white space, and its members in any order. `None` sorts them instead.
fn write(value: &Value, random: &mut Option<fastrand::Rng>) -> String {
    let space = random.as_mut().map_or("", |random| ["", " ", "\r\n\t"][random.usize(..3)]);
    match value {
        Value::Array(all) => {
            let all: Vec<_> = all.iter().map(|it| write(it, random)).collect();
            format!("[{space}{}]", all.join(&format!("{space},")))
        }
        Value::Object(members) => {
            let mut members: Vec<_> = members.iter().collect();
            members.sort_by_key(|(name, _)| *name);
            random.iter_mut().for_each(|random| random.shuffle(&mut members));
            let spell = |name: &str| {
                if space.len() == 1 { string(name).replace('a', "\\u0061") } else { string(name) }
            };
            let member = |(name, it): (&String, _)| (spell(name), write(it, random));
            let all: Vec<_> = members
                .into_iter()
                .map(member)
                .map(|(a, b)| format!("{a}{space}:{space}{b}"))
                .collect();
            format!("{{{}{space}}}", all.join(&format!(",{space}")))
        }
        plain => plain.to_string(),
    }
}

#[test]
fn sorting_and_looking_up_agree_with_serde_json() {
    for seed in 0..500 {
        let mut random = fastrand::Rng::with_seed(seed);
        let value = json!({ "z": any_value(&mut random, 4), "a": [any_value(&mut random, 3), { "b": any_value(&mut random, 2) }] });
        let text = format!(" {} ", write(&value, &mut Some(random)));
        let parsed = ParsedBody::default();
        parsed.bind(text.as_bytes());
        for reader in [Reader(None), Reader(Some(&parsed)), Reader(Some(&parsed))] {
            assert_eq!(
                reader.sorted(text.as_bytes()).unwrap(),
                write(&value, &mut None).as_bytes()
            );
            for path in ["z", "a.0", "a.1.b", "a.2", "a.1.c", "a.b"] {
                let found = reader.get(text.as_bytes(), &Path::parse(path).unwrap()).unwrap();
                let found = found.map(|raw| serde_json::from_slice::<Value>(raw).unwrap());
                assert_eq!(found.as_ref(), value.pointer(&format!(".{path}").replace('.', "/")));
            }
        }
    }
}

#[test]
fn large_text_that_is_not_json_causes_no_panic_and_fails_the_late_check() {
    let (mut random, path) = (fastrand::Rng::with_seed(1), Path::parse("a.0.a").unwrap());
    let pieces = ["{", "}", "[", "]", "\"", "\"a\"", "\"a\":", "\"\\n\"", ":", ",", "\\", "0", " "];
    for _ in 0..600 {
        let junk: String =
            (0..random.usize(..30)).map(|_| pieces[random.usize(..pieces.len())]).collect();
        let text = format!("{{\"pad\":\"{}\",\"a\":{junk}", "x".repeat(17_000));
        let (text, parsed) = (text.as_bytes(), ParsedBody::default());
        parsed.bind(text);
        let reader = Reader(Some(&parsed));
        let _ = (reader.get(text, &path), reader.sorted(text));
        assert_eq!(
            reader.finish_checking(text).is_ok(),
            serde_json::from_slice::<Value>(text).is_ok()
        );
    }
}

#[test]
fn only_the_white_space_that_json_allows_may_surround_a_value() {
    let path = Path::parse("a").unwrap();
    for byte in 0..=u8::MAX {
        for text in [[&[byte], &b"{\"a\":1}"[..]].concat(), [&b"{\"a\":1} "[..], &[byte]].concat()]
        {
            let is_json = serde_json::from_slice::<Value>(&text).is_ok();
            let parsed = ParsedBody::default();
            parsed.bind(&text);
            for reader in [Reader(None), Reader(Some(&parsed))] {
                assert_eq!(reader.sorted(&text).is_ok(), is_json, "{text:?}");
                assert_eq!(matches!(reader.get(&text, &path), Ok(Some(_))), is_json, "{text:?}");
            }
            assert_eq!(members(&text).is_ok(), is_json, "{text:?}");
            assert_eq!(Reader::default().compact(&text, None).is_ok(), is_json, "{text:?}");
            assert_eq!(set(&text, &Path::parse("b").unwrap(), "2").is_ok(), is_json, "{text:?}");
        }
    }
}

#[test]
fn a_walk_finds_what_the_reader_finds_in_any_order() {
    let mut random = fastrand::Rng::with_seed(1);
    let values = [r#""a\"},""#, r#""plain""#, "-1.5", "null", r#"{"n0":[1,"]"]}"#, "[]"];
    for _ in 0..200 {
        let count = random.usize(..100);
        let member = |n| format!("\n \"n{n}\" : {} ", values[random.usize(..values.len())]);
        let json = format!(" {{{}}}", (0..count).map(member).collect::<Vec<_>>().join(","));
        let mut walk = Walk::new(json.as_bytes());
        for _ in 0..8 {
            let path = format!("n{}{}", random.usize(..110), ["", ".n0.1"][random.usize(..2)]);
            let (path, mut found) = (Path::parse(&path).unwrap(), None);
            walk.visit(&path, |_| true, &mut |raw| found.replace(raw.as_bytes()).is_none());
            assert_eq!(found, Reader::default().get(json.as_bytes(), &path).unwrap(), "{path}");
        }
    }
}

#[test]
fn a_walk_takes_no_value_from_json_that_is_broken_before_its_end() {
    let id = Path::parse("id").unwrap();
    let broken = [
        r#"{"id":,"a":1}"#,
        r#"{"id" "a"}"#,
        r#"{"id":"a"#,
        r#"{"a":1 "id":2}"#,
        "{\"id\":x}",
        "{",
    ];
    for json in broken {
        assert!(!visit(json.as_bytes(), &id, &mut |_| true), "{json}");
    }
}
