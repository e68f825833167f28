//! The kinds of value in the gateway file. Each one is validated as it is deserialized.

use std::fmt::Display;
use std::net::{SocketAddr, ToSocketAddrs};
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use http::{HeaderName, HeaderValue};
use ipnet::IpNet;
use jiff::Timestamp;
use serde::de::{Error, Unexpected};
use serde::{Deserialize, Deserializer};
use waxseal::{Quota, Rate, internal};

use super::deserializer::Scalar;
use super::environment::expand_all;

/// Returns the error "`field` must be `expected`".
pub fn must_be<E: Error>(expected: &str) -> E {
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
    Version(()), from Number<u8, 1, 1>,
    "1, the only one that this release of waxseal reads",
    |_| Some(())
}

value! {
    #[derive(Copy, Hash)]
    Time(Duration), from &str,
    "a time like \"30s\" (in ms, s, min, h or d), above zero and up to a year",
    parse_duration
}

value! {
    /// A time that may be zero.
    #[derive(Copy)]
    Delay(Duration), from Scalar,
    "a time like \"5s\" (in ms, s, min, h or d), or 0",
    |Scalar(text)| {
        let number = text.trim().trim_end_matches(char::is_alphabetic).trim();
        if number == "0" { Some(Duration::ZERO) } else { parse_duration(&text) }
    }
}

value! {
    /// A number of bytes.
    #[derive(Copy)]
    Size(usize), from Scalar,
    "a size like \"2MiB\" (in B, kB, MB, GB, KiB, MiB or GiB)",
    |Scalar(text)| parse_size(&text)
}

/// A fraction with no unit, such as `1.5`, has lost its unit.
fn parse_size(text: &str) -> Option<usize> {
    let has_unit = text.contains(char::is_alphabetic);
    let bytes = internal::size(text).filter(|bytes| has_unit || bytes.fract() == 0.0)?;
    (bytes as u64).try_into().ok()
}

value! {
    #[derive(Copy, PartialEq)]
    RateText(Rate), from &str,
    "a rate above zero: \"N/s\", \"N/min\", \"N/h\" or \"N/day\"",
    |text| text.parse().ok()
}

value! {
    #[derive(Copy, PartialEq)]
    QuotaText(Quota), from &str,
    "a quota above zero: \"N/hour\", \"N/day\" or \"N/month\"",
    |text| text.parse().ok()
}

value! {
    /// A scope goes into the `Waxseal-Scopes` header, with spaces between several.
    #[derive(PartialEq)]
    Scope(String), from &str,
    "a list of scopes like \"orders:write\", each in ASCII with no space or comma",
    |text| {
        let is_plain = text.trim().bytes().all(|byte| byte.is_ascii_graphic() && byte != b',');
        (is_plain && !text.trim().is_empty()).then(|| text.trim().to_owned())
    }
}

value! {
    #[derive(PartialEq)]
    Expiry(SystemTime), from Scalar,
    "a time with its zone, like 2030-01-31T00:00:00Z",
    |Scalar(text)| text.parse::<Timestamp>().and_then(TryInto::try_into).ok()
}

/// If a host name has several addresses, IPv4 is preferred, because every client can reach it.
pub struct ListenAddress(pub SocketAddr);

impl<'de> Deserialize<'de> for ListenAddress {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let not_an_address = || must_be("an address with a port, like \"127.0.0.1:8080\"");
        let text = <&str>::deserialize(deserializer).map_err(|_| not_an_address())?;
        let addresses = expand_all(text).map_err(Error::custom)?.trim().to_socket_addrs();
        addresses
            .ok()
            .and_then(|all| all.min_by_key(SocketAddr::is_ipv6))
            .map(Self)
            .ok_or_else(not_an_address)
    }
}

value! {
    #[derive(PartialEq)]
    AddressRange(IpNet), from &str,
    "a list of addresses or ranges, like \"10.0.0.0/8\"",
    |text| internal::parse_range("", "", text).ok()
}

value! {
    Header(HeaderName), from &str,
    "a header name",
    |text| text.trim().parse().ok()
}

value! {
    Host(HeaderValue), from &str,
    "a host name",
    |text| text.trim().parse().ok()
}

value! {
    /// The id must fit in the `Waxseal-Key-Id` header unchanged.
    KeyId(String), from Scalar,
    "text with no control characters or outer spaces",
    |Scalar(id)| (!id.is_empty() && id == id.trim() && !id.contains(char::is_control)).then_some(id)
}

pub fn parse_duration(text: &str) -> Option<Duration> {
    const LONGEST: Duration = Duration::from_hours(366 * 24);
    // jiff takes a comma for a decimal point, and would read "1,000ms" as one millisecond.
    // An `M` may have been meant as months.
    let is_unclear = |word: &str| word.trim_start_matches(|c: char| !c.is_alphabetic()) == "M";
    if text.contains(',') || text.split_whitespace().any(is_unclear) {
        return None;
    }
    internal::duration(text).filter(|it| (Duration::from_millis(1)..=LONGEST).contains(it))
}

/// A whole number from `MIN` to `MAX`.
#[derive(Clone, Copy, Hash, PartialEq)]
pub struct Number<T, const MIN: u64, const MAX: u64>(pub T);

impl<'de, T: TryFrom<u64>, const MIN: u64, const MAX: u64> Deserialize<'de>
    for Number<T, MIN, MAX>
{
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let number = Scalar::deserialize(deserializer)
            .ok()
            .and_then(|it| internal::ungrouped(&it.0)?.parse().ok());
        let number = number.filter(|it| (MIN..=MAX).contains(it)).and_then(|it| it.try_into().ok());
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

/// Calls a builder method only if the file has the field for it.
pub trait OptionalSettings: Sized {
    fn set<T>(self, value: Option<impl Into<T>>, method: impl FnOnce(Self, T) -> Self) -> Self {
        match value {
            Some(value) => method(self, value.into()),
            None => self,
        }
    }

    fn enable(self, is_on: bool, method: impl FnOnce(Self) -> Self) -> Self {
        if is_on { method(self) } else { self }
    }
}

impl<Builder> OptionalSettings for Builder {}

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
            ("30 seconds", 30_000),
            (" 5 Minutes", 300_000),
            ("5m", 300_000),
            ("1 hour 30 mins", 5_400_000),
            ("2 weeks", 14 * DAY),
            ("PT5M", 300_000),
            ("00:05:00", 300_000),
        ] {
            assert_eq!(parse_duration(text), Some(Duration::from_millis(millis)), "{text:?}");
        }
    }

    #[test]
    fn a_time_that_is_unclear_or_out_of_range_is_refused() {
        let texts =
            "|30|s|0s|-5s|5s ago|999us|367d|1mo|5M|5 M|1y|1,000ms|3 0s|99999999999999999999s";
        for text in texts.split('|') {
            assert_eq!(parse_duration(text), None, "{text:?}");
        }
    }

    #[test]
    fn a_fraction_of_a_size_needs_a_unit() {
        assert_eq!(["1.5", "1.5k", "15"].map(parse_size), [None, Some(1536), Some(15)]);
    }
}
