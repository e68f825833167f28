//! Helpers for the program's unit tests.

/// Joins up to eight pieces, each chosen at random from the `|`-separated list `pieces`.
pub fn random_text(random: &mut fastrand::Rng, pieces: &str) -> String {
    let pieces: Vec<&str> = pieces.split('|').collect();
    (0..random.usize(..9)).map(|_| pieces[random.usize(..pieces.len())]).collect()
}
