//! Follows the strings and brackets of JSON, at a cost that does not depend on the text.

/// Follows them byte by byte, with no branches.
#[derive(Default)]
pub(super) struct Nesting {
    pub(super) depth: isize,
    pub(super) is_in_string: bool,
    is_escaped: bool,
}

/// A brace differs from its bracket in one bit.
fn opens(byte: u8) -> bool {
    byte | 0x20 == b'{'
}

fn closes(byte: u8) -> bool {
    byte | 0x20 == b'}'
}

impl Nesting {
    pub(super) fn step(&mut self, byte: u8) {
        self.is_in_string ^= (byte == b'"') & !self.is_escaped;
        self.is_escaped = (byte == b'\\') & !self.is_escaped;
        let change = isize::from(opens(byte)) - isize::from(closes(byte));
        self.depth += change * isize::from(!self.is_in_string);
    }

    fn is_closed(&self) -> bool {
        self.depth | isize::from(self.is_in_string) == 0
    }

    /// Takes 64 steps at once, with one bit for each byte. If the value ends within them, it
    /// changes nothing and gives `false`.
    fn step_over(&mut self, block: &[u8; 64]) -> bool {
        const EVEN: u64 = 0x5555_5555_5555_5555;
        let first = u64::from(self.is_escaped);
        let backslashes = bits(block, |byte| byte == b'\\') & !first;
        let after_backslash = backslashes << 1 | first;
        // In a run of backslashes, every second byte is escaped. Adding a run's first bit to the run
        // clears it, which tells the runs that start at an odd position from the others.
        let (even_runs, is_escaped) =
            (backslashes & !after_backslash & !EVEN).overflowing_add(backslashes);
        let escaped = (EVEN ^ even_runs << 1) & after_backslash;
        let quotes = bits(block, |byte| byte == b'"') & !escaped;
        // A byte is in a string if an odd number of quotes comes up to it.
        let odd = [1, 2, 4, 8, 16, 32].iter().fold(quotes, |odd, shift| odd ^ odd << shift);
        let in_string = if self.is_in_string { !odd } else { odd };
        if self.depth == 0 && quotes != 0 {
            return false;
        }
        let opening = bits(block, opens) & !in_string;
        let (mut brackets, mut depth) = (opening | bits(block, closes) & !in_string, self.depth);
        while brackets != 0 {
            depth += 2 * (opening >> brackets.trailing_zeros() & 1) as isize - 1;
            if depth == 0 {
                return false;
            }
            brackets &= brackets - 1;
        }
        *self = Self { depth, is_in_string: in_string >> 63 == 1, is_escaped };
        true
    }
}

/// One bit for each byte, which is set if the byte passes `test`.
fn bits(block: &[u8; 64], test: impl Fn(u8) -> bool) -> u64 {
    let flags = block.map(|byte| u8::from(test(byte)));
    // The product gathers the lowest bits of eight bytes in its top byte.
    let gather =
        |word: &[u8; 8]| u64::from_le_bytes(*word).wrapping_mul(0x0102_0408_1020_4080) >> 56;
    flags.as_chunks().0.iter().rev().fold(0, |bits, word| bits << 8 | gather(word))
}

/// The length of the string, array or object with which `json` begins, if it ends.
pub(super) fn length_of_nested(json: &[u8]) -> Option<usize> {
    let mut nesting = Nesting::default();
    let find_end = |nesting: &mut Nesting, part: &[u8]| {
        part.iter().position(|byte| (nesting.step(*byte), nesting.is_closed()).1)
    };
    // Most values are strings with no escape, and most others are short.
    if let [b'"', text @ ..] = json
        && let Some(end) = memchr::memchr2(b'"', b'\\', text).filter(|end| text[*end] == b'"')
    {
        return Some(end + 2);
    }
    let (start, rest) = json.split_at(json.len().min(32));
    if let Some(last) = find_end(&mut nesting, start) {
        return Some(last + 1);
    }
    let skipped =
        64 * rest.as_chunks().0.iter().take_while(|block| nesting.step_over(block)).count();
    find_end(&mut nesting, &rest[skipped..]).map(|last| start.len() + skipped + last + 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_end_a_value_where_single_steps_do() {
        let mut random = fastrand::Rng::with_seed(1);
        let alphabets: [&[u8]; 3] =
            [br#"[[{]}"\a"#, br#"\\\\\\\\\\\\\\\\"a["#, br#"[[[[]]]aaaaaaaaaaaa"\"#];
        let mut long_ones = 0;
        for round in 0..20_000 {
            let mut text = [&b"\""[..], b"[", b"[[[[{"][round % 3].to_vec();
            let alphabet = alphabets[round / 3 % 3];
            text.extend((0..random.usize(..400)).map(|_| alphabet[random.usize(..alphabet.len())]));
            let mut nesting = Nesting::default();
            let last = text.iter().position(|byte| (nesting.step(*byte), nesting.is_closed()).1);
            assert_eq!(
                length_of_nested(&text),
                last.map(|last| last + 1),
                "{}",
                text.escape_ascii()
            );
            long_ones += usize::from(last > Some(100));
        }
        assert!(long_ones > 300, "{long_ones}");
    }
}
