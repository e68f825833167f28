//! The limit on how many refusals one client may cause.

use std::slice;

use http::request::Parts;

use crate::rate::Tier;
use crate::request::ClientResolver;
use crate::store::{Charge, MemoryStore, RateStore};
use crate::{Reason, Refusal};

/// It is checked before a request enters the pipeline, and charged after the request is refused.
pub(crate) struct FailureBudget {
    tier: Tier,
    clients: ClientResolver,
    /// Always in this process, so that turning a flood away costs no round trip to a store.
    store: MemoryStore,
}

/// A client that has budget left.
pub(crate) struct FailureCharge<'a> {
    store: &'a MemoryStore,
    charge: Charge,
}

impl FailureBudget {
    pub(super) fn new(tier: Tier, clients: ClientResolver, store: MemoryStore) -> Self {
        Self { tier, clients, store }
    }

    /// Refuses a client whose budget is spent.
    pub(crate) fn check(&self, head: &Parts) -> Result<FailureCharge<'_>, Refusal> {
        let client = self.clients.identify("", head)?;
        let charge = Charge::anonymous(&self.tier, client, client);
        match self.store.wait(&charge) {
            Some(wait) => Err(Reason::TooManyFailures
                .because("Too many requests from this address were refused.")
                .retry_in(wait)),
            None => Ok(FailureCharge { store: &self.store, charge }),
        }
    }
}

impl FailureCharge<'_> {
    /// Charges the client for a refusal, if the refusal is the client's fault.
    pub(crate) async fn count(&self, refusal: &Refusal) {
        if refusal.status().is_client_error() && refusal.reason() != Reason::RateLimited {
            // If the budget is spent by now, the client's next request finds that out.
            let _ = self.store.charge(slice::from_ref(&self.charge)).await;
        }
    }
}
