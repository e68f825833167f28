//! The limit on how many refusals one client may cause.

use std::slice;
use std::sync::{Arc, LazyLock};

use futures_util::FutureExt;
use http::request::Parts;

use crate::rate::NamedRate;
use crate::request::ClientResolver;
use crate::store::{Budget, Charge, MemoryStore, Store};
use crate::{Clock, Reason, Refusal};

/// It is checked before a request enters the pipeline, and charged after the request is refused.
pub(crate) struct FailureBudget {
    tier: NamedRate,
    clients: ClientResolver,
    is_for_webhooks: bool,
    /// Always in this process, so that turning a flood away costs no round trip to a store.
    /// It is made on first use, because even an empty one outweighs the rest of a layer.
    store: LazyLock<MemoryStore, Box<dyn FnOnce() -> MemoryStore + Send>>,
}

impl FailureBudget {
    pub(super) fn new(
        tier: NamedRate,
        clients: ClientResolver,
        clock: Option<Arc<dyn Clock>>,
        is_for_webhooks: bool,
    ) -> Self {
        Self {
            tier,
            clients,
            is_for_webhooks,
            store: LazyLock::new(Box::new(|| MemoryStore::build(0, clock))),
        }
    }

    fn charge_of(&self, head: &Parts) -> Result<Charge, Refusal> {
        let client = self.clients.identify("", head)?;
        Ok(Budget::of_stranger(&self.tier, client).charge(client))
    }

    /// Refuses a client whose budget is spent.
    pub(crate) fn check(&self, head: &Parts) -> Result<(), Refusal> {
        match self.store.wait(&self.charge_of(head)?) {
            Some(wait) => Err(Reason::TooManyFailures
                .because("Too many requests from this address were refused.")
                .retry_in(wait)),
            None => Ok(()),
        }
    }

    /// Charges the client for a refusal, if the refusal is the client's fault. One that concerns a
    /// tenant is not: its sender delivers for all others from the same addresses.
    pub(crate) fn count(&self, head: &Parts, refusal: &Refusal) {
        if refusal.status().is_client_error()
            && !refusal.reason().is_limit()
            && !(self.is_for_webhooks
                && refusal.tenant().is_some()
                && refusal.reason() == Reason::BadSignature)
            && let Ok(charge) = self.charge_of(head)
        {
            // The memory store answers at once. If the budget is spent by now, the client's next
            // request finds that out.
            self.store.charge(slice::from_ref(&charge)).now_or_never();
        }
    }
}
