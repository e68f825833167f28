//! Counts what each endpoint holds.

use super::entry::Backlog;
use super::local::Locals;
use super::stage::Stage::{Dead, Done};
use super::{metrics, sizes};
use crate::store::sql::{Database, Lane, Result, Statement, Transaction, row, system_time};

row! {
    struct Counted { pending: i64, oldest: Option<i64>, dead: i64 }
}

row! {
    struct Noted { endpoint: String, paused_at: Option<i64>, put_aside: i64 }
}

/// Gives the backlog of each endpoint that has ever had a delivery, or is paused, and sets the gauges.
pub(super) async fn load(database: &Database, locals: &Locals) -> Result<Vec<Backlog>> {
    // The disk is measured first, because its being full may be why the rest fails.
    database.disk().inspect(|disk| metrics::set_disk(disk.used(), disk.free));
    let (mut tx, locals) = (database.begin(Lane::Operator).await?, locals.all());
    let mut backlogs = Vec::new();
    let noted = Statement::new(
        "SELECT endpoint, max(paused_at) AS paused_at, CAST(sum(n) AS BIGINT) AS put_aside FROM \
         (SELECT endpoint, paused_at, 0 AS n FROM {p}controls WHERE paused_at IS NOT NULL \
         UNION ALL SELECT endpoint, NULL, 1 FROM {p}refused) noted GROUP BY endpoint",
    );
    let (noted, mut sizes) = (tx.fetch::<Noted>(noted).await?, sizes::load(&mut tx).await?);
    noted.iter().for_each(|it| _ = sizes.entry(it.endpoint.clone()).or_default());
    for (endpoint, sizes) in sizes {
        let Counted { pending, oldest, dead } = count(&mut tx, &endpoint).await?;
        let noted = noted.iter().find(|it| it.endpoint == endpoint);
        let max_size = locals.get(&endpoint).and_then(|local| local.max_size());
        backlogs.push(Backlog {
            endpoint,
            pending: pending.unsigned_abs(),
            oldest_pending: oldest.map(system_time),
            dead: dead.unsigned_abs(),
            size: sizes.all.unsigned_abs(),
            fill: max_size.map(|max_size| sizes.pending() as f64 / max_size as f64),
            paused_since: noted.and_then(|it| it.paused_at).map(system_time),
            put_aside: noted.map_or(0, |it| it.put_aside.unsigned_abs()),
        });
    }
    backlogs.iter().for_each(|backlog| metrics::set_backlog(backlog, system_time(tx.now)));
    tx.commit().await.map(|()| backlogs)
}

async fn count(tx: &mut Transaction<'_>, endpoint: &str) -> Result<Counted> {
    let select = Statement::new(format!(
        "SELECT pending, (SELECT received_at FROM {{p}}deliveries WHERE seq = first) AS oldest, \
         (SELECT count(*) FROM {{p}}queue WHERE endpoint = ? AND state = {Dead}) AS dead \
         FROM (SELECT count(*) AS pending, \
         min(seq + 0) AS first FROM {{p}}queue WHERE endpoint = ? AND state < {Done}) counted"
    ));
    Ok(tx.fetch(select.bind(endpoint).bind(endpoint)).await?.pop().ok_or("a count gave no row")?)
}
