//! Scheme files of format version 1.

use crate::support::rows::{check, read};

#[tokio::test]
async fn a_scheme_file_verifies_what_the_release_signed_with_it() {
    let rows = read("tests/released/scheme_requests.jsonl").into_iter();
    assert_eq!(check(rows.map(|row| row.with_definition(include_str!("scheme.toml")))).await, 2);
}

/// Users make their own files from what `waxseal schemes NAME` prints, and from the examples.
#[cfg(feature = "public-key")]
#[tokio::test]
#[ignore = "needs the git history and ../shared/vectors"]
async fn every_definition_in_the_release_loads_and_gives_the_known_answers() {
    let git = |arguments: &str| {
        let output = std::process::Command::new("git").args(arguments.split(' ')).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    let paths = git("ls-tree --name-only be19066 src/schemes/definitions/ examples/schemes/");
    let load = |path| waxseal::Scheme::from_toml(&git(&format!("show be19066:{path}"))).unwrap();
    let schemes: Vec<_> = paths.lines().map(load).collect();
    assert_eq!(schemes.len(), 80);

    let rows = ["core", "apis", "webhooks", "standards"]
        .into_iter()
        .flat_map(|name| read(&format!("../shared/vectors/{name}.jsonl")))
        .filter_map(|row| {
            let scheme = schemes.iter().find(|scheme| scheme.name() == row.text("scheme"))?;
            Some(row.with_definition(scheme.toml()?))
        });
    assert!(check(rows).await >= 337);
}
