//! What one route asks of a request, beyond what its layer does.

use std::sync::Arc;

use crate::ConfigError;

/// A higher cost could overflow the time that a slow rate takes to earn it back.
const MAX_COST: u32 = 100_000;

/// The default asks nothing, and is cloned for each request without touching a shared count.
#[derive(Clone, Default)]
pub(crate) struct RouteRules {
    cost: Option<u32>,
    scopes: Option<Arc<[String]>>,
    /// It replaces the layer's limit on one body.
    pub(crate) max_body: Option<usize>,
}

impl RouteRules {
    pub(crate) fn with_cost(&self, cost: u32) -> Result<Self, ConfigError> {
        if !(1..=MAX_COST).contains(&cost) {
            return Err(ConfigError::invalid("cost", "a route's cost must be from 1 to 100,000"));
        }
        Ok(Self { cost: Some(cost), ..self.clone() })
    }

    pub(crate) fn with_scopes(&self, more: impl Iterator<Item = String>) -> Self {
        Self { scopes: Some(self.scopes().iter().cloned().chain(more).collect()), ..self.clone() }
    }

    pub(crate) fn with_max_body(&self, bytes: usize) -> Self {
        Self { max_body: Some(bytes), ..self.clone() }
    }

    pub(crate) fn cost(&self) -> u32 {
        self.cost.unwrap_or(1)
    }

    pub(crate) fn scopes(&self) -> &[String] {
        self.scopes.as_deref().unwrap_or_default()
    }
}
