//! The result of a diagnosis, with secrets redacted.

use std::fmt::{self, Write};

use super::redact::Redactor;

/// Why a signature did not match. It displays as a short explanation.
///
/// It holds no secret and no valid signature. It does quote the request, so do not send it to the
/// client. The manual lists [the mistakes that are found](crate::manual::diagnosis#mistakes).
///
/// ```
/// use waxseal::{Secret, Signer, VerifyLayer, schemes};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let layer = VerifyLayer::new(schemes::github(), Secret::new("an-example-secret")?);
///
/// // This sender's copy of the secret ends in a newline.
/// let sender = Signer::new(schemes::github(), Secret::from_bytes("an-example-secret\n")?)?;
/// let request = sender.sign(http::Request::post("/hook").body("{}")?)?;
///
/// let diagnosis = layer.diagnose(&request).await.expect("the signature is wrong");
/// assert_eq!(diagnosis.mistakes()[0].code(), "secret-whitespace");
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
pub struct Diagnosis {
    mistakes: Vec<Mistake>,
    /// The text that is shown when no mistake was found.
    summary: String,
    parts: Vec<(String, String)>,
}

/// One thing that the sender did differently. It displays as a sentence that gives the fix.
#[derive(Debug, Clone)]
pub struct Mistake {
    code: &'static str,
    sentence: String,
}

impl Mistake {
    pub(super) fn new(code: &'static str, sentence: impl Into<String>) -> Self {
        Self { code, sentence: sentence.into() }
    }

    /// A stable name for the kind of mistake, such as `body-reserialised`.
    pub fn code(&self) -> &str {
        self.code
    }
}

impl fmt::Display for Mistake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.sentence)
    }
}

impl Diagnosis {
    pub(super) fn new(
        mistakes: Vec<Mistake>,
        parts: Vec<(String, Vec<u8>)>,
        gave_up: bool,
        redactor: &Redactor,
    ) -> Self {
        let summary = match gave_up {
            true => {
                "The key is too slow or the request is too large to try every usual mistake, and none that was tried reproduces the signature."
            }
            false => {
                "None of the usual mistakes reproduces the signature, so the secret is probably wrong, or the request was changed on its way."
            }
        };
        let redact = |it: Mistake| Mistake::new(it.code, redactor.text(&it.sentence));
        let show = |(label, bytes): (String, Vec<u8>)| {
            (escape_for_display(redactor.text(&label).as_bytes()), shown_piece(&bytes, redactor))
        };
        Self {
            mistakes: mistakes.into_iter().map(redact).collect(),
            summary: summary.into(),
            parts: parts.into_iter().map(show).collect(),
        }
    }

    fn from_summary(summary: String) -> Self {
        Self { mistakes: Vec::new(), summary, parts: Vec::new() }
    }

    pub(super) fn unknown_key() -> Self {
        Self::from_summary(
            "No key has the id that the request names, so the signature was not looked at.".into(),
        )
    }

    pub(super) fn resembles(schemes: &[String]) -> Self {
        let names = schemes.join("` or `");
        Self::from_summary(format!(
            "The request has the headers of another scheme, `{names}`, though this secret does not verify it there."
        ))
    }

    /// The mistakes that together reproduce the signature that was sent. Empty if none were found.
    pub fn mistakes(&self) -> &[Mistake] {
        &self.mistakes
    }

    /// What the verifier signed, piece by piece: a label, which is empty for fixed text, and the
    /// bytes with the invisible ones escaped. A long piece is shown by its two ends.
    pub fn signed_parts(&self) -> impl Iterator<Item = (&str, &str)> {
        self.parts.iter().map(|(label, text)| (&**label, &**text))
    }
}

impl fmt::Display for Diagnosis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.mistakes.is_empty() {
            let sentences: Vec<&str> =
                self.mistakes.iter().map(|mistake| &*mistake.sentence).collect();
            return f.write_str(&sentences.join("\n"));
        }
        f.write_str(&self.summary)?;
        if !self.parts.is_empty() {
            f.write_str("\nThe verifier signed:")?;
        }
        let width = self.parts.iter().map(|(label, _)| label.chars().count()).max().unwrap_or(0);
        self.parts.iter().try_for_each(|(label, text)| write!(f, "\n  {label:width$}  \"{text}\""))
    }
}

/// The start and the end of a long text, and the length between them. They are far longer than what
/// is shown, so that a credential there is found whole.
pub(super) fn ends(bytes: &[u8]) -> (&[u8], usize, &[u8]) {
    const SEARCHED: usize = 64 << 10;
    match bytes.len().checked_sub(2 * SEARCHED) {
        Some(between) => (&bytes[..SEARCHED], between, &bytes[SEARCHED + between..]),
        None => (bytes, 0, &[]),
    }
}

fn shown_piece(bytes: &[u8], redactor: &Redactor) -> String {
    const END: usize = 400;
    let (start, between, end) = ends(bytes);
    let bytes = [start, end].map(|it| redactor.signed_piece(it)).concat();
    if bytes.len() <= 2 * END + 64 {
        return escape_for_display(&bytes);
    }
    let [start, end] = [&bytes[..END], &bytes[bytes.len() - END..]].map(escape_for_display);
    format!("{start}[{} more bytes]{end}", between + bytes.len() - 2 * END)
}

fn escape_for_display(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '"' | '\'' | ' ' => text.push(character),
                _ if character.is_whitespace() => text.extend(character.escape_default()),
                _ => text.extend(character.escape_debug()),
            }
        }
        // Writing to a string cannot fail.
        let _ = write!(text, "{}", chunk.invalid().escape_ascii());
    }
    text
}
