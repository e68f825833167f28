//! State that is split among many locks, so that threads seldom wait for each other.

use std::sync::{Mutex, MutexGuard};

use crate::sync::lock;

/// Each lock has two cache lines to itself, because processors fetch lines in pairs.
#[repr(align(128))]
struct Padded<T>(Mutex<T>);

pub(super) struct Sharded<T>(Box<[Padded<T>]>);

impl<T> Sharded<T> {
    pub(super) fn new(count: usize, make: impl Fn(usize) -> T) -> Self {
        Self((0..count).map(|index| Padded(Mutex::new(make(index)))).collect())
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn lock(&self, index: usize) -> MutexGuard<'_, T> {
        lock(&self.0[index].0)
    }

    /// Locks each shard in turn.
    pub(super) fn each(&self) -> impl Iterator<Item = MutexGuard<'_, T>> {
        self.0.iter().map(|shard| lock(&shard.0))
    }
}

/// Maps random bits evenly onto `0..count`, without a division.
pub(super) fn index_from(bits: u32, count: usize) -> usize {
    ((u64::from(bits) * count as u64) >> 32) as usize
}
