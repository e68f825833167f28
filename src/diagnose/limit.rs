//! Limits how much work the server spends on diagnosing refusals.

use std::sync::Mutex;

use tokio::sync::{Semaphore, SemaphorePermit};

use crate::sync::lock;
use crate::{Clock, Rate, Reason, clock};

/// One diagnosis runs at a time in the process, so that they never take more than one core.
pub(crate) static RUNNING: Semaphore = Semaphore::const_new(1);

/// The bytes of a layer's bodies that may wait to be diagnosed. They count against its limit on
/// memory, where they must not crowd out honest requests.
const WAITING_BYTES: usize = 8 << 20;
/// What a request with no body counts as.
const HEAD_BYTES: usize = 16 << 10;

/// Whether a diagnosis could say more about a refusal for this reason.
pub(crate) fn is_about_a_signature(reason: Reason) -> bool {
    use Reason::*;
    matches!(
        reason,
        BadSignature
            | DigestMismatch
            | MalformedCredentials
            | IncompleteCredentials
            | MissingCredentials
    )
}

pub(crate) struct DiagnosisLimit {
    waiting: Semaphore,
    rate: Rate,
    /// When the budget for refusals of signed requests has refilled.
    signed: Mutex<u64>,
    /// Requests with no credentials have a budget of their own, or scanners would spend it all.
    unsigned: Mutex<u64>,
}

impl DiagnosisLimit {
    pub(crate) fn new(rate: Rate) -> Self {
        let (signed, unsigned) = Default::default();
        Self { waiting: Semaphore::new(WAITING_BYTES), rate, signed, unsigned }
    }

    /// A place in the queue for a body of this size, unless the queue is full.
    pub(crate) fn join_queue(&self, bytes: usize) -> Option<SemaphorePermit<'_>> {
        self.waiting.try_acquire_many(bytes.clamp(HEAD_BYTES, WAITING_BYTES) as u32).ok()
    }

    /// Whether to diagnose a refusal for this reason. A yes spends from the budget.
    pub(crate) fn admits(&self, reason: Reason, clock: &dyn Clock) -> bool {
        let budget = match reason {
            Reason::MissingCredentials => &self.unsigned,
            reason if is_about_a_signature(reason) => &self.signed,
            _ => return false,
        };
        let now = clock::nanos(clock.elapsed());
        let mut refilled_at = lock(budget);
        self.rate.spend(*refilled_at, now, 1).map(|spent| *refilled_at = spent.refilled_at).is_ok()
    }
}
