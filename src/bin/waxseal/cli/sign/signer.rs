//! Signs a request as the options say.

use bytes::Bytes;
use http::Request;
use waxseal::{ManualClock, Signer};

use crate::cli::args::Options;
use crate::cli::credentials::{Credentials, with_option_hint};
use crate::failure::Failure;

pub fn sign(
    options: &Options,
    credentials: &Credentials,
    request: Request<Bytes>,
) -> Result<Request<Bytes>, Failure> {
    let signer = Signer::new(credentials.scheme.clone(), credentials.key());
    let mut signer = signer.map_err(with_option_hint)?;
    if let Some(now) = options.now_ms {
        signer = signer.with_clock(ManualClock::from_unix_millis(now));
    }
    if let Some(url) = &options.public_url {
        signer = signer.with_public_url(url)?;
    }
    Ok(signer.sign(request).map_err(|why| format!("the request cannot be signed: {why}"))?)
}
