//! Makes sure that a change to the file leaves no acknowledged delivery behind.

use waxseal::internal::inbox::{self, Stranded};

use super::config::{Config, Database};
use crate::failure::Failure;

/// The name of each route's endpoint in the inbox, with the address of its upstream.
pub type Served = Vec<(String, String)>;

pub fn served(config: &Config) -> Served {
    let inboxes = config.routes.iter().filter_map(|route| route.inbox.as_ref());
    inboxes.map(|inbox| (inbox.name.clone(), inbox.destination.clone())).collect()
}

/// What a gateway goes by when it asks whether pending deliveries are its own.
pub struct Owner {
    served: Served,
    paths: Vec<String>,
    upstreams: Vec<String>,
}

impl Owner {
    pub fn of(config: &Config) -> Self {
        Self {
            served: served(config),
            paths: config.routes.iter().map(|route| route.path.clone()).collect(),
            upstreams: config.upstreams.iter().map(|upstream| upstream.name.clone()).collect(),
        }
    }

    /// Gives the first of its own that no route would forward, and warns of other services'. It
    /// fails if the database does.
    pub async fn find_stranded(&self, database: &Database) -> Result<Option<Failure>, Failure> {
        let names: Vec<_> = self.served.iter().map(|(name, _)| &**name).collect();
        let mut own = None;
        for stranded in inbox::stranded(&database.inbox, &names).await? {
            if self.owns(&stranded, database) {
                own.get_or_insert(advice(&stranded));
            } else if !database.has_other_inboxes {
                let Stranded { endpoint, pending, .. } = stranded;
                let message = "no route with an inbox has this path or `endpoint`, so its deliveries \
                               wait, unless they are another service's";
                tracing::warn!(endpoint, pending, message);
            }
        }
        Ok(own)
    }

    fn owns(
        &self,
        Stranded { endpoint, destination, schema, .. }: &Stranded,
        database: &Database,
    ) -> bool {
        let is_own = match destination {
            _ if schema.is_some() => true,
            Some(destination) => database.file.is_some() || self.upstreams.contains(destination),
            // An earlier release noted no destination, and a Rust application notes none.
            None => {
                self.paths.contains(endpoint)
                    || database.file.is_some() && endpoint.starts_with('/')
            }
        };
        is_own && !database.has_other_inboxes
    }
}

fn advice(Stranded { endpoint, pending, schema, .. }: &Stranded) -> Failure {
    let (place, way) = match schema {
        Some(schema) => (
            format!("in the schema {schema}, which is not on the `search_path`"),
            "start with the earlier `search_path` until they are done".to_owned(),
        ),
        None => (
            "and no route with an inbox has that path or `endpoint`".into(),
            format!(
                "set `inbox = true` and `endpoint = {endpoint:?}` on the route that is to forward them"
            ),
        ),
    };
    format!(
        "deliveries for {endpoint:?} are pending ({pending}), {place}. To move them, {way}. To drop \
         them, run `waxseal inbox delete --state pending --route {endpoint:?}` on their database. If \
         they are another service's, set `other_inboxes = true` in `database`."
    )
    .into()
}
