//! Running the Python clients of this folder.

use std::process::Stdio;
use std::time::Duration;

/// Runs the script and returns what it printed. It panics if the script fails.
pub async fn python(script: &str, arguments: &[&str], secret: &str) -> String {
    let interpreter = std::env::var("WAXSEAL_PYTHON").unwrap_or("python3".into());
    let run = tokio::process::Command::new(&interpreter)
        .arg(format!("{}/tests/clients/web/{script}", env!("CARGO_MANIFEST_DIR")))
        .args(arguments)
        .env("API_SECRET", secret)
        .stdin(Stdio::null())
        .kill_on_drop(true)
        .output();
    let output = tokio::time::timeout(Duration::from_secs(300), run).await.expect("it hung");
    let output = output.unwrap_or_else(|error| panic!("{interpreter}: {error}"));
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}
