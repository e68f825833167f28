//! Finds the deliveries that a change of the gateway's settings would leave behind.

use super::handle::Inbox;
use super::sizes;
use super::stage::Stage::Done;
use crate::store::sql::{Lane, Name, Result, Statement, row};

/// Deliveries that are pending for an endpoint that nothing here serves.
pub struct Stranded {
    /// The endpoint's name.
    pub endpoint: String,
    /// How many there are.
    pub pending: u64,
    /// Where they were last sent to, if that was noted.
    pub destination: Option<String>,
    /// The schema that has them, if it is not the inbox's own.
    pub schema: Option<String>,
}

impl Inbox {
    /// Finds the deliveries that are pending for other endpoints than these. For those of them that
    /// are new here, it also looks in PostgreSQL's other schemas, where a change of `search_path`
    /// would have left them.
    pub(crate) async fn stranded(&self, served: &[&str]) -> Result<Vec<Stranded>> {
        row! { struct Pending { endpoint: String, pending: i64 } }
        row! { struct Noted { endpoint: String, destination: Option<String> } }
        let database = &self.0.store.database;
        let mut tx = database.begin(Lane::Operator).await?;
        let noted: Vec<Noted> =
            tx.fetch(Statement::new("SELECT endpoint, destination FROM {p}controls")).await?;
        let (sizes, noted) =
            (sizes::load(&mut tx).await?, |name: &str| noted.iter().find(|it| it.endpoint == name));
        let is_new = |name: &str| !sizes.contains_key(name) && noted(name).is_none();
        let mut schemas = vec![None];
        if !database.dialect().has_one_writer && served.iter().any(|name| is_new(name)) {
            let select = Statement::new(
                "SELECT relnamespace::regnamespace::text AS name FROM pg_class \
                 WHERE relname = '{p}queue' AND relkind = 'r' AND oid <> '{p}queue'::regclass \
                 AND has_schema_privilege(relnamespace, 'USAGE') AND has_table_privilege(oid, 'SELECT')",
            );
            // A `?` in a statement would be taken for a parameter.
            let others =
                tx.fetch::<Name>(select).await?.into_iter().filter(|it| !it.name.contains('?'));
            schemas.extend(others.map(|it| Some(it.name)));
        }
        let mut stranded = Vec::new();
        for schema in schemas {
            let place = schema.as_ref().map(|name| format!("{name}.")).unwrap_or_default();
            let select = Statement::new(format!(
                "SELECT endpoint, count(*) AS pending FROM {place}{{p}}queue WHERE state < {Done} GROUP BY endpoint"
            ));
            for Pending { endpoint, pending } in tx.fetch(select).await? {
                let is_served = served.contains(&&*endpoint);
                let is_left =
                    if schema.is_some() { is_served && is_new(&endpoint) } else { !is_served };
                if is_left {
                    let destination = noted(&endpoint).and_then(|it| it.destination.clone());
                    let (pending, schema) = (pending.unsigned_abs(), schema.clone());
                    stranded.push(Stranded { endpoint, pending, destination, schema });
                }
            }
        }
        tx.commit().await.map(|()| stranded)
    }

    /// Notes where the endpoint's deliveries go, so that a later start can tell whose they are.
    pub(crate) async fn note_destination(&self, endpoint: &str, destination: &str) -> Result<()> {
        let mut tx = self.0.store.database.write().await?;
        let insert = Statement::insert(
            "controls",
            &["endpoint", "destination"],
            [[endpoint.into(), destination.into()]],
        );
        tx.run(insert.or_update("endpoint", "destination = excluded.destination")).await?;
        tx.commit().await
    }
}
