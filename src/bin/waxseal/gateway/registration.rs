//! Makes sure that no other service has a webhook route's endpoint in a shared store.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use waxseal::RegisterError;

use super::proxy::route::Route;
use crate::failure::Failure;

const ASK_AGAIN_AFTER: Duration = Duration::from_millis(250);
/// A store that is down does not keep the gateway from starting.
const PATIENCE: Duration = Duration::from_secs(2);

/// Fails if another service has one of these routes' endpoints. If the store cannot be asked yet,
/// each route asks at its first delivery.
pub async fn check(routes: Vec<Arc<Route>>) -> Result<(), Failure> {
    let results = routes.iter().map(|route| tokio::time::timeout(PATIENCE, register(route)));
    join_all(results).await.into_iter().flatten().try_for_each(|result| result.map(drop))
}

/// Returns once the route has its endpoint. `route` gives it as the latest reload left it.
pub async fn wait(route: impl Fn() -> Arc<Route>) {
    let mut has_reported = false;
    loop {
        match register(&route()).await {
            Ok(true) => return,
            Err(error) if !std::mem::replace(&mut has_reported, true) => tracing::error!("{error}"),
            _ => {}
        }
        tokio::time::sleep(ASK_AGAIN_AFTER).await;
    }
}

/// Says whether the store answered.
async fn register(route: &Route) -> Result<bool, Failure> {
    let Some(layer) = &route.layer else { return Ok(true) };
    match layer.register().await {
        Err(RegisterError::Taken(error)) => Err(format!(
            "route {:?}: {error}. If this is another service, add `endpoint = \"NAME\"` to the route, \
             with a name of its own. If it is the same one, add `share_endpoint = true`.",
            route.path
        )
        .into()),
        result => Ok(result.is_ok()),
    }
}
