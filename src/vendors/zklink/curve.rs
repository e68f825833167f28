//! Baby Jubjub in zkLink's coordinates, and its encodings.

use ark_ec::CurveConfig;
use ark_ec::twisted_edwards::{Affine, MontCurveConfig, TECurveConfig};
pub(super) use ark_ed_on_bn254::{Fq, Fr};
use ark_ff::{BigInt, BigInteger, MontFp, PrimeField};

use super::Error;

/// zkLink's form of the curve, with a = -1. The curve in `ark-ed-on-bn254` has a = 1 and therefore
/// different `x` values, so only that crate's fields are used.
pub(super) struct Curve;

pub(super) type Point = Affine<Curve>;

impl CurveConfig for Curve {
    type BaseField = Fq;
    type ScalarField = Fr;

    const COFACTOR: &[u64] = &[8];
    const COFACTOR_INV: Fr = <ark_ed_on_bn254::EdwardsConfig as CurveConfig>::COFACTOR_INV;
}

impl TECurveConfig for Curve {
    type MontCurveConfig = Self;

    const COEFF_A: Fq = MontFp!("-1");
    const COEFF_D: Fq =
        MontFp!("12181644023421730124874158521699555681764249180949974110617291017600649128846");
    const GENERATOR: Point = Point::new_unchecked(
        MontFp!("21237458262955047976410108958495203094252581401952870797780751629344472264183"),
        MontFp!("2544379904535866821506503524998632645451772693132171985463128613946158519479"),
    );
}

// `TECurveConfig` requires this, though nothing uses it. The values are 2(a + d)/(a - d) and 4/(a -
// d).
impl MontCurveConfig for Curve {
    type TECurveConfig = Self;

    const COEFF_A: Fq = MontFp!("168698");
    const COEFF_B: Fq = MontFp!("-168700");
}

/// Reads a little-endian integer, refusing one that is not below the modulus.
pub(super) fn decode_element<F: PrimeField<BigInt = BigInt<4>>>(bytes: &[u8; 32]) -> Option<F> {
    let mut limbs = [0; 4];
    for (limb, chunk) in limbs.iter_mut().zip(bytes.as_chunks().0) {
        *limb = u64::from_le_bytes(*chunk);
    }
    F::from_bigint(BigInt(limbs))
}

/// Reads a point of the prime-order subgroup: `y`, with the parity of `x` in the top bit.
pub(super) fn decode_point(mut bytes: [u8; 32]) -> Result<Point, Error> {
    let x_is_odd = bytes[31] >> 7 == 1;
    bytes[31] &= 0x7f;
    let y = decode_element(&bytes).ok_or(Error::NotAPoint)?;
    let roots = Point::get_xs_from_y_unchecked(y).ok_or(Error::NotAPoint)?;
    // For x = 0 neither root is odd, so such a point has only one valid encoding.
    let x = [roots.0, roots.1].into_iter().find(|x| x.into_bigint().is_odd() == x_is_odd);
    let point = Point::new_unchecked(x.ok_or(Error::NotAPoint)?, y);
    if !point.is_in_correct_subgroup_assuming_on_curve() {
        return Err(Error::OutsideSubgroup);
    }
    Ok(point)
}

pub(super) fn decode_hex(text: &str) -> Result<Vec<u8>, Error> {
    // This takes an optional `0x` too.
    const_hex::decode(text).map_err(|_| Error::NotHex)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_generator_decodes_from_its_known_bytes() {
        let hex = "b7946c9c0e5c4b987dd5f6f515c8327506e4684a642442783f5d78ea6711a085";
        let bytes = const_hex::decode_to_array(hex).unwrap();
        assert_eq!(decode_point(bytes), Ok(Curve::GENERATOR));
    }
}
