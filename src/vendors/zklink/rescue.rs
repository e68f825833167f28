//! zkLink's instance of the Rescue hash. Written for this crate and unaudited.

use std::sync::LazyLock;

use ark_ff::{AdditiveGroup, BigInt, BigInteger, Field, MontFp, PrimeField};

use super::curve::{Fq, decode_element};

type State = [Fq; 3];

const HALF_ROUNDS: usize = 44;

/// Any number of this many bits is below the modulus.
const BITS_PER_ELEMENT: usize = 253;

/// The inverse of 5 modulo p - 1.
const FIFTH_ROOT: BigInt<4> =
    BigInt!("17510594297471420177797124596205820070838691520332827474958563349260646796493");

const MIX: [State; 3] = [
    [
        MontFp!("19867507014980861305425009449387457301278539103920815107011574791936395359203"),
        MontFp!("14033379783051972823156598872541410232265340493494952586086936714004686512552"),
        MontFp!("6027417779646674095583370294365906912885326325689137399191108007892817771531"),
    ],
    [
        MontFp!("13682854630783815285285546917765079370206086213747973727667543503084137256350"),
        MontFp!("3532350029951531334918831745858476561563605784955142474173665319382878266595"),
        MontFp!("7879465058352950642363827531876463361000084837362289065974531942380968925530"),
    ],
    [
        MontFp!("13644529696206999954563205694131948627334158043212219693331954880257929331451"),
        MontFp!("10348446600239377835380797824089891517722535777389856260072824337073904527723"),
        MontFp!("12879066420785891751162205225962003889437411096917915561649741809659762166144"),
    ],
];

/// One key to add at the start, and one after each half round.
static ROUND_KEYS: LazyLock<[State; HALF_ROUNDS + 1]> = LazyLock::new(|| {
    // The seed is hashed as ASCII text, and is not decoded from hex.
    const SEED: &[u8] = b"096b36a5804bfacef1691e173c366a47ff5ba84a44f26ddd7e8d9f79d5b42df0";
    let constants = (0..=u32::MAX).filter_map(|n| {
        let mut hasher = blake2s_simd::Params::new().personal(b"Rescue_f").to_state();
        let digest = hasher.update(SEED).update(&n.to_be_bytes()).finalize();
        decode_element(digest.as_array()).filter(|constant| *constant != Fq::ZERO)
    });
    let mut keys = [[Fq::ZERO; 3]; HALF_ROUNDS + 1];
    for (slot, constant) in keys.as_flattened_mut().iter_mut().zip(constants) {
        *slot = constant;
    }
    keys
});

/// Absorbs `bytes` and returns the whole final state.
pub(super) fn sponge(bytes: &[u8]) -> State {
    let bits: Vec<bool> =
        bytes.iter().flat_map(|byte| (0..8).rev().map(move |i| byte >> i & 1 == 1)).collect();
    let inputs: Vec<Fq> = bits.chunks(BITS_PER_ELEMENT).map(from_bits).collect();
    let mut state = [Fq::ZERO, Fq::ZERO, Fq::from(inputs.len() as u64)];
    for pair in inputs.chunks(2) {
        state[0] += pair[0];
        state[1] += pair.get(1).unwrap_or(&Fq::ONE);
        state = permute(state);
    }
    state
}

/// The integer with these bits, least significant first.
pub(super) fn from_bits<F: PrimeField>(bits: &[bool]) -> F {
    F::from_le_bytes_mod_order(&F::BigInt::from_bits_le(bits).to_bytes_le())
}

fn permute(state: State) -> State {
    let [first, keys @ ..] = &*ROUND_KEYS;
    let mut state: State = std::array::from_fn(|i| state[i] + first[i]);
    for (half_round, key) in keys.iter().enumerate() {
        let powers = match half_round % 2 {
            0 => state.map(|x| x.pow(FIFTH_ROOT)),
            _ => state.map(|x| x.square().square() * x),
        };
        state = std::array::from_fn(|i| key[i] + Fq::sum_of_products(&MIX[i], &powers));
    }
    state
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_and_last_round_constants_are_zklinks() {
        assert_eq!(
            ROUND_KEYS[0][0].to_string(),
            "21036938758037578029273994733543510582046275013564590970784611906981920983212"
        );
        assert_eq!(
            ROUND_KEYS[HALF_ROUNDS][2].to_string(),
            "10090162247846906627306031813835222170365953561177677098800140124716705609285"
        );
    }
}
