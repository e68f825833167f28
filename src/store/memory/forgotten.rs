//! The deliveries that a full shard forgot early, as a Bloom filter. A late copy of one is always
//! found in it. A new delivery is too, more often the more was forgotten.

use super::entry::{Fingerprint, Second};

/// With as many names as the shard has room for, one new delivery in 400 is found. One key holds
/// half as many, and then it is one in 5,000.
const BITS_PER_RECORD: usize = 16;
const PROBES: u64 = 4;
const FEWEST_WORDS: usize = 1024;

/// Names cannot be taken out of a filter, so there are two that take turns to be dropped.
#[derive(Default)]
pub(super) struct Forgotten {
    newer: Filter,
    older: Filter,
}

#[derive(Default)]
struct Filter {
    words: Vec<u64>,
    /// The last of its records would have expired in this second.
    until: Second,
}

impl Forgotten {
    pub(super) fn add(&mut self, name: Fingerprint, expires: Second, now: Second, capacity: usize) {
        if self.older.until <= now {
            self.older = std::mem::take(&mut self.newer);
        }
        let filter = &mut self.newer;
        if filter.words.is_empty() {
            filter.words = vec![0; (capacity * BITS_PER_RECORD / 64).max(FEWEST_WORDS)];
        }
        filter.until = filter.until.max(expires);
        places(name, filter.words.len()).for_each(|(word, bit)| filter.words[word] |= bit);
    }

    pub(super) fn may_have(&mut self, name: Fingerprint, now: Second) -> bool {
        [&mut self.newer, &mut self.older].into_iter().any(|filter| {
            if filter.until <= now && !filter.words.is_empty() {
                *filter = Filter::default();
            }
            let words = &filter.words;
            !words.is_empty() && places(name, words.len()).all(|(word, bit)| words[word] & bit != 0)
        })
    }
}

/// A fingerprint is already a keyed hash, so its two parts give all the places.
fn places(name: Fingerprint, words: usize) -> impl Iterator<Item = (usize, u64)> {
    let (start, step) = (name.0, u64::from(name.1) | 1);
    (0..PROBES).map(move |probe| {
        let bit = start.wrapping_add(probe * step);
        ((bit / 64 % words as u64) as usize, 1 << (bit % 64))
    })
}
