//! The reasons for a refusal, with their codes and statuses.

use std::fmt;

use http::StatusCode;

macro_rules! reasons {
    ($($(#[$doc:meta])* $name:ident $code:literal $status:ident,)*) => {
        /// Why a request did not reach the handler. Each has a stable [code](Reason::code).
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Reason {
            $($(#[$doc])* #[doc = concat!("\n\nCode `", $code, "`.")] $name,)*
        }

        impl Reason {
            #[cfg(any(test, feature = "console", feature = "metrics", feature = "swagger-ui"))]
            pub(crate) const ALL: &[Self] = &[$(Self::$name,)*];

            /// The `code` member of the response.
            pub const fn code(self) -> &'static str {
                match self { $(Self::$name => $code,)* }
            }

            pub(crate) const fn status(self) -> StatusCode {
                match self { $(Self::$name => StatusCode::$status,)* }
            }
        }
    };
}

reasons! {
    /// A webhook delivery that was already handled. It is answered with success.
    DuplicateDelivery "duplicate-delivery" OK,
    /// A credential is repeated, too long, or not in the scheme's syntax.
    MalformedCredentials "malformed-credentials" BAD_REQUEST,
    /// The host, query or body cannot be read as the scheme needs.
    MalformedRequest "malformed-request" BAD_REQUEST,
    /// A different request would have the same signed bytes.
    AmbiguousRequest "ambiguous-request" BAD_REQUEST,
    /// The request uses a part of a standard that is not implemented.
    Unsupported "unsupported" BAD_REQUEST,
    /// The request has no credentials.
    MissingCredentials "missing-credentials" UNAUTHORIZED,
    /// The request has some of the scheme's credentials, but not all.
    IncompleteCredentials "incomplete-credentials" UNAUTHORIZED,
    /// The signature is wrong or the key is unknown. The client is not told which.
    BadSignature "bad-signature" UNAUTHORIZED,
    /// The signature is right and the passphrase is wrong.
    BadPassphrase "bad-passphrase" UNAUTHORIZED,
    /// The signature is right and the body does not match the signed digest.
    DigestMismatch "digest-mismatch" UNAUTHORIZED,
    /// The signature is right and the key has expired.
    KeyExpired "key-expired" UNAUTHORIZED,
    /// The signature is for another receiver, issuer, path, region, service, label or tag.
    WrongScope "wrong-scope" UNAUTHORIZED,
    /// The timestamp is too old, or the signature's own deadline has passed.
    StaleTimestamp "stale-timestamp" UNAUTHORIZED,
    /// The timestamp is too far ahead.
    FutureTimestamp "future-timestamp" UNAUTHORIZED,
    /// The timestamp is in another unit than the scheme's.
    WrongTimestampUnit "wrong-timestamp-unit" UNAUTHORIZED,
    /// The request was signed before the store's records are complete, so it must be signed again.
    SignedBeforeStart "signed-before-start" UNAUTHORIZED,
    /// The request has a query that the signature does not cover.
    UnsignedQuery "unsigned-query" UNAUTHORIZED,
    /// The request has a body that the signature does not cover.
    UnsignedBody "unsigned-body" UNAUTHORIZED,
    /// The signature does not cover the method and path.
    UnsignedTarget "unsigned-target" UNAUTHORIZED,
    /// The signature does not cover a timestamp, nonce or component that it must.
    InsufficientCoverage "insufficient-coverage" UNAUTHORIZED,
    /// The body did not arrive in time.
    BodyTimeout "body-timeout" REQUEST_TIMEOUT,
    /// The request, or its nonce, was seen before.
    Replayed "replayed" CONFLICT,
    /// The nonce is not greater than the last one that the key used.
    NonceNotIncreasing "nonce-not-increasing" CONFLICT,
    /// The body is over the limit.
    BodyTooLarge "body-too-large" PAYLOAD_TOO_LARGE,
    /// The caller has exceeded its rate limit.
    RateLimited "rate-limited" TOO_MANY_REQUESTS,
    /// Too many requests from this address were refused.
    TooManyFailures "too-many-failures" TOO_MANY_REQUESTS,
    /// The server is set up in a way that cannot verify this request.
    Misconfigured "misconfigured" INTERNAL_SERVER_ERROR,
    /// Another copy of this delivery is being handled.
    DeliveryInProgress "delivery-in-progress" SERVICE_UNAVAILABLE,
    /// A webhook's handler ran longer than a lease may last, and was stopped.
    HandlerTimeout "handler-timeout" SERVICE_UNAVAILABLE,
    /// The key lookup failed or did not answer in time.
    KeyLookupFailed "key-lookup-failed" SERVICE_UNAVAILABLE,
    /// The store failed or did not answer in time.
    StoreUnavailable "store-unavailable" SERVICE_UNAVAILABLE,
    /// The store, or this key's share of it, is full.
    StoreFull "store-full" SERVICE_UNAVAILABLE,
    /// Too many bodies are in memory, and there is no room for this one.
    BufferFull "buffer-full" SERVICE_UNAVAILABLE,
    /// The server's clock was set back, so a record of this request may have expired.
    ClockMovedBack "clock-moved-back" SERVICE_UNAVAILABLE,
    /// The endpoint's inbox is full, or holds too many copies of this delivery.
    InboxFull "inbox-full" SERVICE_UNAVAILABLE,
    /// The signature is right, and the key lacks a scope that the route needs.
    MissingScope "missing-scope" FORBIDDEN,
    /// The signature is right, and the key may not be used from the client's address.
    AddressNotAllowed "address-not-allowed" FORBIDDEN,
    /// Too little is left of the key's quota for this period.
    QuotaExceeded "quota-exceeded" TOO_MANY_REQUESTS,
    /// The certificate is not one that the scheme trusts, or comes from a URL that it does not allow.
    UntrustedCertificate "untrusted-certificate" UNAUTHORIZED,
    /// A handler made this refusal with [`Refusal::new`](crate::Refusal::new), which gives it a
    /// code and a status of its own.
    Handler "handler" BAD_REQUEST,
}

impl Reason {
    /// Whether an honest caller has only used up its rate or its quota.
    pub(crate) fn is_limit(self) -> bool {
        matches!(self, Self::RateLimited | Self::QuotaExceeded)
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.code())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_lists_every_code_with_its_status() {
        let manual = include_str!("../../docs/refusals.md");
        for reason in Reason::ALL.iter().filter(|reason| **reason != Reason::Handler) {
            let row = format!("| `{}` | {} |", reason.code(), reason.status().as_u16());
            assert!(manual.contains(&row), "{row}");
        }
    }
}
