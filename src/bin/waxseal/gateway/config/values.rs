//! The kinds of value in the gateway file. Each one is validated as it is deserialized.

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use http::{HeaderName, HeaderValue, Uri};
use ipnet::IpNet;
use jiff::fmt::friendly::SpanParser;
use jiff::{SpanRelativeTo, Timestamp};
use rustls::pki_types::ServerName;
use serde::de::{Error, Unexpected};
use serde::{Deserialize, Deserializer};
use waxseal::Rate;

use super::deserializer::Scalar;

/// Returns the error "`field` must be `expected`".
fn must_be<E: Error>(expected: &str) -> E {
    E::invalid_value(Unexpected::Unit, &expected)
}

/// Marks a field of one of this file's types as required. Without it, serde asks the type to
/// deserialize the missing value, and the error says "must be" instead of "needs".
pub fn required<'de, D: Deserializer<'de>, T: Deserialize<'de>>(field: D) -> Result<T, D::Error> {
    T::deserialize(field)
}

/// Defines a newtype that is deserialized as `$raw` and then converted by `$convert`. If either
/// step fails, the error says that the field must be `$expected`.
macro_rules! value {
    ($(#[$meta:meta])* $name:ident($inner:ty), from $raw:ty, $expected:expr, $convert:expr) => {
        $(#[$meta])*
        #[derive(Clone)]
        pub struct $name(pub $inner);

        impl From<$name> for $inner {
            fn from(value: $name) -> Self {
                value.0
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let convert: fn($raw) -> Option<$inner> = $convert;
                let value = <$raw>::deserialize(deserializer).ok().and_then(convert);
                value.map(Self).ok_or_else(|| must_be($expected))
            }
        }
    };
}

value! {
    Version(()), from u64,
    "1, the only one that this release of waxseal reads",
    |version| (version == 1).then_some(())
}

value! {
    #[derive(Copy, Hash)]
    Time(Duration), from &str,
    "a time like \"30s\" (in ms, s, min, h or d), above zero and up to a year",
    parse_duration
}

value! {
    /// A number of bytes.
    #[derive(Copy)]
    Size(usize), from Scalar,
    "a size like \"2MiB\" (in B, KiB, MiB or GiB)",
    |Scalar(text)| parse_size(&text)
}

value! {
    #[derive(Copy)]
    RateText(Rate), from &str,
    "a rate above zero: \"N/s\", \"N/min\", \"N/h\" or \"N/day\"",
    |text| text.parse().ok()
}

value! {
    #[derive(PartialEq)]
    Expiry(SystemTime), from Scalar,
    "a time with its zone, like 2030-01-31T00:00:00Z",
    |Scalar(text)| text.parse::<Timestamp>().and_then(TryInto::try_into).ok()
}

value! {
    /// If a host name has several addresses, IPv4 is preferred, because every client can reach it.
    ListenAddress(SocketAddr), from &str,
    "an address with a port, like \"127.0.0.1:8080\"",
    |text| text.to_socket_addrs().ok()?.min_by_key(SocketAddr::is_ipv6)
}

value! {
    AddressRange(IpNet), from &str,
    "a list of addresses or ranges, like \"10.0.0.0/8\"",
    |text| text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).ok()
}

value! {
    Header(HeaderName), from &str,
    "a header name",
    |text| text.parse().ok()
}

value! {
    Host(HeaderValue), from &str,
    "a host name",
    |text| text.parse().ok()
}

value! {
    /// The id must fit in the `Waxseal-Key-Id` header unchanged.
    KeyId(String), from String,
    "text with no control characters or outer spaces",
    |id| (!id.is_empty() && id == id.trim() && !id.contains(char::is_control)).then_some(id)
}

fn parse_duration(text: &str) -> Option<Duration> {
    const LONGEST: Duration = Duration::from_hours(366 * 24);
    // jiff takes a comma for a decimal point, and would read "1,000ms" as one millisecond.
    if text.contains(',') {
        return None;
    }
    // The file allows any white space around the unit and any number of leading zeros. jiff does
    // not.
    let mut text = text.split_whitespace().collect::<Vec<_>>().join(" ");
    if text.starts_with('0') {
        text = format!("0{}", text.trim_start_matches('0'));
    }
    let span = SpanParser::new().parse_span(text).ok()?;
    let duration = span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?.try_into().ok()?;
    (Duration::from_millis(1)..=LONGEST).contains(&duration).then_some(duration)
}

fn parse_size(text: &str) -> Option<usize> {
    let (count, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    let unit = match unit.trim() {
        "" | "B" => 1,
        "KiB" => 1 << 10,
        "MiB" => 1 << 20,
        "GiB" => 1 << 30,
        _ => return None,
    };
    count.parse::<usize>().ok()?.checked_mul(unit)
}

/// A whole number from `MIN` to `MAX`.
#[derive(Clone, Copy, Hash)]
pub struct Number<T, const MIN: u64, const MAX: u64>(pub T);

impl<'de, T: TryFrom<u64>, const MIN: u64, const MAX: u64> Deserialize<'de>
    for Number<T, MIN, MAX>
{
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let number = u64::deserialize(deserializer).ok().filter(|it| (MIN..=MAX).contains(it));
        let number = number.and_then(|it| it.try_into().ok());
        number.map(Self).ok_or_else(|| must_be(&format!("a whole number from {MIN} to {MAX}")))
    }
}

/// A name that the library parses, and words the error for. That error may quote the name.
#[derive(Clone, Copy, PartialEq)]
pub struct Named<T>(pub T);

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for Named<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        <&str>::deserialize(deserializer)?.parse().map(Self).map_err(Error::custom)
    }
}

/// An `http` or `https` URL with no path, query or user.
pub struct Origin {
    pub is_tls: bool,
    /// The host and port as written.
    pub authority: HeaderValue,
    pub host: ServerName<'static>,
    pub port: u16,
}

impl<'de> Deserialize<'de> for Origin {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let not_a_url = || must_be("a URL like \"http://127.0.0.1:3000\"");
        let text = <&str>::deserialize(deserializer).map_err(|_| not_a_url())?;
        let uri: Uri = text.parse().map_err(|_| not_a_url())?;
        let (is_tls, authority) = match (uri.scheme_str(), uri.authority()) {
            (Some(scheme @ ("http" | "https")), Some(authority)) => (scheme == "https", authority),
            _ => return Err(not_a_url()),
        };
        if uri.path() != "/" || text.contains(['?', '#', '@']) {
            return Err(must_be("an origin with no path or user: targets are passed on unchanged"));
        }
        let port = match authority.port_u16() {
            Some(port @ 1..) => port,
            None if authority.host() == authority.as_str() => [80, 443][usize::from(is_tls)],
            _ => return Err(must_be("a URL whose port is from 1 to 65535")),
        };
        let host = authority.host().trim_matches(['[', ']']).to_owned();
        let host = host.try_into().map_err(|_| not_a_url())?;
        let authority = authority.as_str().parse().map_err(|_| not_a_url())?;
        Ok(Self { is_tls, authority, host, port })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_read_in_every_unit_up_to_a_year() {
        const DAY: u64 = 86_400_000;
        for (text, millis) in [
            ("1ms", 1),
            ("30s", 30_000),
            ("5min", 300_000),
            ("2h", 7_200_000),
            ("366d", 366 * DAY),
            ("8784h", 366 * DAY),
            ("31622400000ms", 366 * DAY),
            ("0000000000000000000000030s", 30_000),
            ("30 s", 30_000),
            ("30\u{a0}\ts\n", 30_000),
            ("1h 30min", 5_400_000),
            ("1.5s", 1500),
        ] {
            assert_eq!(parse_duration(text), Some(Duration::from_millis(millis)), "{text:?}");
        }
    }

    #[test]
    fn a_time_that_is_unclear_or_out_of_range_is_refused() {
        let texts = "|30|s|0s|-5s|5s ago|999us|367d|1mo|5M|1y|1,000ms|3 0s|99999999999999999999s";
        for text in texts.split('|') {
            assert_eq!(parse_duration(text), None, "{text:?}");
        }
    }
}
