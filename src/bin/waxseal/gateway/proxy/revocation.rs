//! Closes the WebSockets and responses of keys that are no longer accepted.
//!
//! One task looks at all connections, so a request pays nothing for it, and a client that has
//! stopped reading is closed too.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use waxseal::VerifyLayer;

use crate::gateway::config::Config;
use crate::gateway::listen::client::Client;
use crate::gateway::state::Gateway;

const CHECK_EVERY: Duration = Duration::from_secs(2);
/// An ordinary answer is left to finish, since its request has had its effect.
const LONG_LIVED: Duration = Duration::from_secs(1);

pub async fn watch(gateway: Arc<Gateway>) {
    loop {
        tokio::time::sleep(CHECK_EVERY).await;
        let (config, clients) = (gateway.config(), gateway.connection_limit.clients_with_callers());
        join_all(clients.iter().map(|client| recheck(client, &config))).await;
    }
}

/// Reads the changes to issued keys while no request does. A process can only write a revocation
/// back after a restore if it has seen it.
pub async fn follow_issued_keys(gateway: Arc<Gateway>) {
    loop {
        tokio::time::sleep(CHECK_EVERY).await;
        let keys = gateway.config().issued_keys().cloned();
        if let Some(keys) = keys {
            let _reported_by_requests = keys.connect().await;
        }
    }
}

/// The layer that a new request for this path would meet.
fn layer_for<'a>(config: &'a Config, path: &str) -> Option<&'a VerifyLayer> {
    config.routes.get(config.router.choose(path).ok()?)?.layer.as_ref()
}

async fn recheck(client: &Client, config: &Config) -> Option<()> {
    let (caller, (uri, since)) = {
        let activity = client.activity();
        let answering =
            activity.answering.clone().filter(|(_, since)| since.elapsed() >= LONG_LIVED);
        (activity.caller.clone()?, answering?)
    };
    let (code, detail) = match layer_for(config, uri.path()) {
        Some(layer) => {
            layer.recheck(&caller).await.err().map(|it| (it.code(), it.detail().to_owned()))?
        }
        None => ("no-route", "No guarded route has the path any more.".to_owned()),
    };
    // The connection may have gone on to another request meanwhile.
    client.activity().answering.take_if(|(_, latest)| *latest == since)?;
    tracing::info!(peer = %client.peer, key_id = caller.key_id(), code, detail, "closed");
    client.evict();
    Some(())
}

/// Makes the uploads that began before a reload go by the keys that it has left.
pub fn retire_layers(old: &Config, new: &Config) {
    let by_path: HashMap<_, _> =
        new.routes.iter().map(|route| (&route.path, route.layer.as_ref())).collect();
    for (route, layer) in old.routes.iter().filter_map(|route| Some((route, route.layer.as_ref()?)))
    {
        layer.retire(
            by_path.get(&route.path).copied().unwrap_or_else(|| layer_for(new, &route.path)),
        );
    }
}
