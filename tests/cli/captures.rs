//! Requests as people capture and save them.

use crate::support::{Folder, Run, github_header};

const BODY: &str = "{\n  \"a\": \"é\"\n}";

fn verify(file: impl AsRef<[u8]>) -> Run {
    Folder::new().run("verify --scheme github --secret-env SECRET -", file)
}

/// Returns a request with LF line endings, whose signature is over the body `signed`.
fn capture(signed: &str, framing: &str, body: &str) -> String {
    format!("POST /hook HTTP/1.1\nHost: shop.example\n{}\n{framing}\n{body}", github_header(signed))
}

fn sized(body: &str) -> String {
    capture(body, &format!("Content-Length: {}\n", body.len()), body)
}

fn chunked(chunks: &str) -> String {
    capture("abcdef", "Transfer-Encoding: chunked\n", chunks)
}

#[test]
fn the_usual_forms_are_read_without_a_note() {
    for file in [
        sized(BODY),
        sized("abc").replace('\n', "\r\n"),
        format!("\u{feff}\n\n{}", sized(BODY)),
        sized(BODY).replace("/hook", "https://shop.example/hook"),
        sized(BODY).replace("HTTP/1.1", "HTTP/2  "),
        sized(BODY).replace("256: ", "256:\n\t"),
        capture(BODY, "", BODY),
        capture("", "", "").trim_end().to_owned(),
        chunked("2;note=x\r\nab\r\n4\r\ncdef\r\n0\r\n\r\n"),
        chunked("6\nabcdef\n0"),
    ] {
        assert!(!verify(&file).says(0, "accepted").out.contains("note"), "{file}");
    }
}

#[test]
fn an_ambiguous_file_gets_a_note() {
    for (file, status, note) in [
        (sized(BODY) + "\n", 0, "was ignored"),
        (sized(BODY).replace('\n', "\r\n"), 0, "turned back into LF"),
        (sized("abc\n").replace('\n', "\r\n"), 0, "turned back into LF"),
        (sized("a\r\nb").replace('\r', ""), 0, "turned back into CRLF"),
        (sized("{\n}\n").replace('\n', "\r\n"), 1, "may have been LF"),
        (capture("", "", "\n\n"), 0, "not taken as a body"),
        (capture("abc\n", "", "abc\n"), 0, "final newline was taken"),
        (capture("abc", "", "abc\n"), 1, "`Content-Length: 3`"),
        (
            capture("a", "Transfer-Encoding: chunked\nContent-Length: 99999999999\n", "1\na\n0\n"),
            0,
            "Content-Length was ignored",
        ),
        (chunked("6\nabcdef\n0\nX-Sum: 1\n\n"), 0, "trailers were left out"),
        (capture(BODY, "Transfer-Encoding: chunked\n", BODY), 0, "already decoded"),
    ] {
        verify(file).says(status, note);
    }
}

#[test]
fn a_file_that_is_not_a_request_is_refused_with_the_cause() {
    for (file, cause) in [
        (String::new(), "no request"),
        ("HTTP/1.1 200 OK\n\n".to_owned(), "this is a response"),
        (crate::support::SECRET.to_owned(), "line 1: expected a request line"),
        (sized("abc").replace('\n', "\r"), "bare CR"),
        (sized("abc").replace("\n\n", "\n"), "line 5: expected a header"),
        (sized("abc").replace("shop", "\x1b"), "line 2: the value of host has a control"),
        (sized("abc").replace("\n\nabc", "\n\nab"), "shorter"),
        (sized("abc") + "GET / HTTP/1.1\n\n", "a second request"),
        (capture("", "Content-Length: 99999999999999999999999\n", ""), "not a number"),
        (capture("", "Content-Length: 0\nContent-Length: 1\n", "a"), "two different"),
        (capture("", "Transfer-Encoding: gzip\n", ""), "`chunked`"),
        (capture("", &"A: b\n".repeat(2000), ""), "over 1000 headers"),
        (chunked("ffffffffffffffff\nab"), "line 6: the chunk is not of this size"),
        (chunked("6\nabcdef\n"), "no last chunk"),
    ] {
        verify(file).says(2, cause);
    }
    verify(b"\xff\xfeP\0O\0").says(2, "UTF-16");
    Folder::new().run("verify --scheme github --secret-env SECRET /dev/zero", "").says(2, "64 MiB");
}
