//! Exact decimal numbers, which are never converted to floats.

use std::fmt;

/// A sum of money or a price, kept as the decimal text that was sent.
///
/// It has no `==`, because `1.0` and `1` are different text for the same sum. Compare
/// [minor units](Self::to_minor_units) instead.
#[derive(Clone)]
pub struct Amount {
    text: String,
    negative: bool,
    /// The value is `digits` × 10^`exponent`. `digits` has no zero at either end, and is empty for
    /// zero.
    digits: String,
    exponent: i64,
}

impl Amount {
    /// Parses a number in JSON's syntax. Leading zeros are also accepted.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let unsigned = text.strip_prefix('-').unwrap_or(text);
        let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, "0"));
        let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|b| b.is_ascii_digit());
        if !is_digits(whole) || !is_digits(fraction) {
            return None;
        }
        let all = [whole, fraction].concat();
        let digits = all.trim_end_matches('0');
        let shift = i64::try_from(digits.len()).ok()? - i64::try_from(whole.len()).ok()?;
        Some(Self {
            text: text.to_owned(),
            negative: text.starts_with('-'),
            digits: digits.trim_start_matches('0').to_owned(),
            exponent: exponent.parse::<i64>().ok()?.saturating_sub(shift),
        })
    }

    /// The number as it was sent, which may have a sign or an exponent (`1e-8`).
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// The exact count of an asset's smallest unit: `decimals` is 2 for cents, 8 for satoshis and
    /// 18 for wei.
    ///
    /// # Errors
    ///
    /// Fails unless the count is a whole number from 0 to `u128::MAX`. Nothing is ever rounded.
    pub fn to_minor_units(&self, decimals: u32) -> Result<u128, AmountError> {
        if self.digits.is_empty() {
            return Ok(0);
        }
        if self.negative {
            return Err(AmountError::Negative);
        }
        let zeros = self.exponent.saturating_add(decimals.into());
        if zeros < 0 {
            return Err(AmountError::TooPrecise);
        }
        let scale = u32::try_from(zeros).ok().and_then(|zeros| 10u128.checked_pow(zeros));
        let units = scale.and_then(|scale| scale.checked_mul(self.digits.parse().ok()?));
        units.ok_or(AmountError::TooLarge)
    }
}

impl fmt::Display for Amount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // `pad` is avoided, because with it `{:.2}` would cut 1234.5 down to 12.
        f.write_str(&self.text)
    }
}

impl fmt::Debug for Amount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Amount({self})")
    }
}

/// Why an [`Amount`] cannot be converted to minor units.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum AmountError {
    /// It is below zero.
    Negative,
    /// It holds a fraction of a minor unit.
    TooPrecise,
    /// The count does not fit in a `u128`.
    TooLarge,
}

impl fmt::Display for AmountError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Negative => "the amount is negative",
            Self::TooPrecise => "the amount has more decimal places than the asset",
            Self::TooLarge => "the amount is too large to count in minor units",
        })
    }
}

impl std::error::Error for AmountError {}
