//! The example's console, in Chromium.

use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;

use crate::run::python;
use crate::site::TOKEN;

#[tokio::test]
#[ignore = "needs Chromium and Playwright"]
async fn an_operator_finds_a_cause_and_retries_with_the_keyboard_and_on_a_phone() {
    let program =
        std::env::current_exe().unwrap().parent().unwrap().with_file_name("examples/console");
    let mut example = Command::new(&program);
    example
        .arg("127.0.0.1:0")
        .env("CONSOLE_TOKEN", TOKEN)
        .stdout(Stdio::piped())
        .kill_on_drop(true);
    let mut example = example.spawn().expect("`cargo build --examples --all-features` makes it");
    let line =
        BufReader::new(example.stdout.take().unwrap()).lines().next_line().await.unwrap().unwrap();
    let seen = python("console.py", &[line.split(' ').nth(1).unwrap()], TOKEN).await;
    let expected = serde_json::json!({
        "wrong_token": "That is not the token.",
        "headline": "Something needs a look",
        "charts": 4,
        "question": "Retry 1 delivery?",
        "unsearched": "in the state dead",
        "diagnosis": "body-reserialised",
        "state_after_another_sites_form": "dead",
        "state_after_retry": "done",
        "too_wide": [],
        "other_origins": [],
        "errors": [],
        "after_logout": "Log in · waxseal",
    });
    assert_eq!(serde_json::from_str::<serde_json::Value>(&seen).unwrap(), expected);
}
