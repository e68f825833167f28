//! Limits how much work the server spends on diagnosing refusals.

use std::sync::Mutex;

use tokio::sync::Semaphore;

use crate::sync::lock;
use crate::{Clock, Rate, Reason, clock};

/// One diagnosis runs at a time in the process, so that they never take more than one core.
pub(super) static RUNNING: Semaphore = Semaphore::const_new(1);

pub(super) struct DiagnosisLimit {
    rate: Rate,
    /// When the budget for refusals of signed requests has refilled.
    signed: Mutex<u64>,
    /// Requests with no credentials have a budget of their own, or scanners would spend it all.
    unsigned: Mutex<u64>,
}

impl DiagnosisLimit {
    pub(super) fn new(rate: Rate) -> Self {
        let (signed, unsigned) = Default::default();
        Self { rate, signed, unsigned }
    }

    /// Whether to diagnose a refusal for this reason. A yes spends from the budget.
    pub(super) fn admits(&self, reason: Reason, clock: &dyn Clock) -> bool {
        let budget = match reason {
            Reason::BadSignature
            | Reason::DigestMismatch
            | Reason::MalformedCredentials
            | Reason::IncompleteCredentials => &self.signed,
            Reason::MissingCredentials => &self.unsigned,
            _ => return false,
        };
        let now = clock::nanos(clock.elapsed());
        let mut refilled_at = lock(budget);
        self.rate.spend(*refilled_at, now).map(|spent| *refilled_at = spent.refilled_at).is_ok()
    }
}
