//! Counts what each endpoint holds.

use super::entry::Backlog;
use super::local::Locals;
use super::queue::Stage::{Dead, Done};
use super::{metrics, sizes};
use crate::store::sql::{Database, Lane, Result, Statement, Transaction, row, system_time};

row! {
    struct Counted { pending: i64, bytes: i64, oldest: Option<i64>, dead: i64 }
}

/// Gives the backlog of each endpoint that has ever had a delivery, and sets the gauges.
pub(super) async fn load(database: &Database, locals: &Locals) -> Result<Vec<Backlog>> {
    // The disk is measured first, because its being full may be why the rest fails.
    database.disk().inspect(|disk| metrics::set_disk(disk.used(), disk.free));
    let (mut tx, locals) = (database.begin(Lane::Operator).await?, locals.all());
    let mut backlogs = Vec::new();
    for (endpoint, sizes) in sizes::load(&mut tx).await? {
        let Counted { pending, bytes, oldest, dead } = count(&mut tx, &endpoint).await?;
        let max_size = locals.get(&endpoint).and_then(|local| local.max_size());
        backlogs.push(Backlog {
            endpoint,
            pending: pending.unsigned_abs(),
            oldest_pending: oldest.map(system_time),
            dead: dead.unsigned_abs(),
            size: sizes.all.unsigned_abs(),
            fill: max_size.map(|max_size| bytes as f64 / max_size as f64),
        });
    }
    backlogs.iter().for_each(|backlog| metrics::set_backlog(backlog, system_time(tx.now)));
    tx.commit().await.map(|()| backlogs)
}

/// The bytes of the endpoint's pending deliveries, which nothing is deleted to make room for.
pub(super) async fn pending_bytes(tx: &mut Transaction<'_>, endpoint: &str) -> Result<i64> {
    Ok(count(tx, endpoint).await?.bytes)
}

async fn count(tx: &mut Transaction<'_>, endpoint: &str) -> Result<Counted> {
    let select = Statement::new(format!(
        "SELECT pending, bytes, (SELECT received_at FROM {{p}}deliveries WHERE seq = first) AS oldest, \
         (SELECT count(*) FROM {{p}}queue WHERE endpoint = ? AND state = {Dead}) AS dead \
         FROM (SELECT count(*) AS pending, CAST(coalesce(sum(size), 0) AS BIGINT) AS bytes, \
         min(seq + 0) AS first FROM {{p}}queue WHERE endpoint = ? AND state < {Done}) counted"
    ));
    Ok(tx.fetch(select.bind(endpoint).bind(endpoint)).await?.pop().ok_or("a count gave no row")?)
}
