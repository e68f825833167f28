//! Runs `waxseal verify`, which checks one captured request.

use std::time::SystemTime;

use bytes::Bytes;
use http::Request;
use waxseal::{Reason, Scheme};

use super::checker::Checker;
use super::report::{Report, unix_millis};
use crate::cli::args::VerifyArgs;
use crate::cli::capture::{self, Capture, Parsed};
use crate::cli::credentials::Credentials;
use crate::failure::Failure;
use crate::load;

/// How many of a file's requests are looked at to find the signed one, and how many are listed.
const MOST_SEARCHED: usize = 5000;
const MOST_LISTED: usize = 20;

struct Command<'a> {
    args: &'a VerifyArgs,
    credentials: Credentials,
    now: u64,
}

/// Prints the report, and returns whether the request was accepted.
pub fn run(args: &VerifyArgs) -> Result<bool, Failure> {
    let now = args.options.now_ms.unwrap_or_else(|| unix_millis(SystemTime::now()));
    let command = Command { args, credentials: Credentials::load(&args.options)?, now };
    tokio::runtime::Builder::new_current_thread().enable_time().build()?.block_on(command.run())
}

/// What a server would need and this check does without, where one key signs for all customers.
fn receiver_note(scheme: &Scheme) -> Option<String> {
    let report = scheme.coverage().to_string();
    let receiver = report.lines().find_map(|line| line.strip_prefix("receiver: "))?;
    let remedy = if receiver.starts_with('`') {
        format!("A server needs the parameter {receiver}, which `--param` sets here.")
    } else {
        "A server needs the opt-in `any-receiver`.".to_owned()
    };
    Some(format!(
        "No receiver is named, so this may be meant for another of the sender's customers. {remedy}"
    ))
}

impl Command<'_> {
    async fn run(&self) -> Result<bool, Failure> {
        let (args, scheme) = (self.args, &self.credentials.scheme);
        let in_file = |why| format!("{}: {why}", args.file.display());
        let entries = capture::parse(&load::input(&args.file)?).map_err(in_file)?;
        let Capture { request, mut notes, other_bodies, doubt } =
            self.choose_entry(entries).await?.map_err(in_file)?;
        let public_url = args.options.public_url.as_deref();
        let repeated =
            public_url.and_then(|url| load::repeated_path(scheme, url, request.uri().path()));
        notes.extend(repeated.map(|why| format!("--public-url {why}.")));
        notes.extend(receiver_note(scheme));
        let mut report = Report::new(scheme.name(), notes);
        let checker = self.choose_body(request, other_bodies).await?;
        if let Some(doubt) = doubt
            && let Some(Reason::BadSignature | Reason::DigestMismatch) =
                checker.fault(self.now).await?
        {
            return Err(in_file(format!("the signature does not match, but {doubt}")).into());
        }
        let is_accepted = checker.check(self.now, &mut report).await?;
        report.print(args.options.json)?;
        Ok(is_accepted)
    }

    fn checker(&self, request: Request<Bytes>) -> Result<Checker, Failure> {
        Checker::new(&self.args.options, &self.credentials, request)
    }

    /// Without `--entry`, it takes the only request that has the scheme's credentials.
    async fn choose_entry(&self, mut entries: Vec<Parsed>) -> Result<Parsed, Failure> {
        let count = entries.len();
        match self.args.entry.map(|number| number.get() - 1).or((count == 1).then_some(0)) {
            Some(at) if at < count => return Ok(entries.swap_remove(at)),
            Some(_) => {
                return Ok(Err(format!("`--entry` is past its last request, which is {count}")));
            }
            None if count > MOST_SEARCHED => {
                return Ok(Err(format!("it has {count} requests: choose one with `--entry N`")));
            }
            None if entries.iter().all(Result::is_err) => return Ok(entries.swap_remove(0)),
            None => {}
        }
        let mut signed = Vec::new();
        for (number, capture) in (1..).zip(entries).filter_map(|(at, it)| Some((at, it.ok()?))) {
            let fault = self.checker(capture.request.clone())?.fault(self.now).await?;
            if fault != Some(Reason::MissingCredentials) {
                signed.push((number, capture));
            }
        }
        let scheme = self.credentials.scheme.name();
        if let [(number, capture)] = &mut signed[..] {
            capture.notes.push(format!(
                "This is request {number} of {count}, the only one that is signed in {scheme}."
            ));
            return Ok(Ok(signed.remove(0).1));
        }
        if signed.is_empty() {
            return Ok(Err(format!(
                "none of its {count} requests is signed in {scheme}: check `--scheme`, or choose one with `--entry N`"
            )));
        }
        let list = signed.iter().take(MOST_LISTED).map(|(number, Capture { request, .. })| {
            format!("\n  {number}: {} {}", request.method(), request.uri().path())
        });
        Ok(Err(format!(
            "{} of its {count} requests are signed in {scheme}: choose one with `--entry N`{}",
            signed.len(),
            list.collect::<String>()
        )))
    }

    /// Takes a body that the signature is right for, or else the most likely one.
    async fn choose_body(
        &self,
        request: Request<Bytes>,
        others: Vec<Bytes>,
    ) -> Result<Checker, Failure> {
        for body in others {
            let mut request = request.clone().map(|_| body);
            capture::fit_length(&mut request);
            let checker = self.checker(request)?;
            if checker.fault(self.now).await?.is_none() {
                return Ok(checker);
            }
        }
        self.checker(request)
    }
}
