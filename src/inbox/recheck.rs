//! Checks what was put aside again when an endpoint's keys have changed, as of when it arrived. What
//! passes then takes the way of any other delivery.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use tokio::sync::Mutex;
use tokio::time::Instant;

use super::local::Locals;
use super::queue::next_batch;
use super::refused::{self, PutAsideAs, Refused};
use crate::crypto::Id;
use crate::keys::ChosenKey;
use crate::layer::{self, Shared};
use crate::request::head;
use crate::store::sql::{Database, Lane, Result, Statement, Sweep, Swept, row};
use crate::{Clock, VerifyLayerBuilder, clock};

/// In the background, it rests this many times as long as it has worked.
const REST_FACTOR: u32 = 10;

pub(super) struct Rechecker {
    database: Arc<Database>,
    locals: Arc<Locals>,
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    endpoints: HashMap<String, Checked>,
    rests_until: Option<Instant>,
}

/// The requests that do not pass under one layer, while its keys are at one version.
#[derive(Default)]
struct Checked {
    layer: Weak<Shared>,
    version: u64,
    ids: HashSet<Id>,
}

row! { struct Listed { id: Id, endpoint: String, size: i64 } }

/// The calendar stands at a request's arrival. Caches go by the time that really passes.
struct AsOf {
    millis: Arc<AtomicU64>,
    real: Arc<dyn Clock>,
}

impl Clock for AsOf {
    fn now(&self) -> SystemTime {
        clock::from_unix_millis(self.millis.load(SeqCst))
    }

    fn elapsed(&self) -> Duration {
        self.real.elapsed()
    }
}

impl Sweep for Rechecker {
    async fn sweep(&self) -> Result<Swept> {
        let (mut progress, began) = (self.progress.lock().await, Instant::now());
        if progress.rests_until.is_some_and(|until| began < until) {
            return Ok(Swept::All);
        }
        let outcome = self.check_endpoints(&mut progress).await;
        progress.rests_until = Some(began + REST_FACTOR * began.elapsed());
        outcome.map(|_| Swept::Nothing)
    }
}

impl Rechecker {
    pub(super) fn new(database: Arc<Database>, locals: Arc<Locals>) -> Self {
        Self { database, locals, progress: Mutex::default() }
    }

    /// Checks all again now, and counts the deliveries that come of it.
    pub(super) async fn check_all(&self) -> Result<u64> {
        let mut progress = self.progress.lock().await;
        progress.endpoints.clear();
        self.check_endpoints(&mut progress).await
    }

    async fn check_endpoints(&self, progress: &mut Progress) -> Result<u64> {
        let all = Statement::new("SELECT id, endpoint, size FROM {p}refused ORDER BY received_at");
        let (mut by_endpoint, mut recovered) = (HashMap::<_, Vec<_>>::new(), 0);
        for row in self.database.select::<Listed>(Lane::Operator, all).await? {
            by_endpoint.entry(row.endpoint.clone()).or_default().push(row);
        }
        progress.endpoints.retain(|name, _| by_endpoint.contains_key(name));
        for (endpoint, mut rows) in by_endpoint {
            let Some(receiver) = self.locals.of(&endpoint).receiver() else { continue };
            let (Some(layer), Some(builder)) =
                (receiver.layer.upgrade(), receiver.builder.upgrade())
            else {
                continue;
            };
            let version = layer.policy.keys.version(layer.policy.clock.elapsed()).await;
            let checked = progress.endpoints.entry(endpoint.clone()).or_default();
            if !checked.layer.ptr_eq(&receiver.layer) || checked.version != version {
                *checked = Checked { layer: receiver.layer, version, ids: HashSet::new() };
            }
            let kept: HashSet<_> = rows.iter().map(|row| row.id).collect();
            checked.ids.retain(|id| kept.contains(id));
            rows.retain(|row| !checked.ids.contains(&row.id));
            let deliveries = self.check(&rows, &layer, &builder, &mut checked.ids).await?;
            if deliveries > 0 {
                #[cfg(feature = "console")]
                layer.activity.get().inspect(|activity| activity.mended());
                tracing::info!(
                    endpoint,
                    deliveries,
                    "requests that were refused pass now, and are deliveries"
                );
            }
            recovered += deliveries;
        }
        Ok(recovered)
    }

    async fn check(
        &self,
        mut rows: &[Listed],
        layer: &Shared,
        builder: &VerifyLayerBuilder,
        failed: &mut HashSet<Id>,
    ) -> Result<u64> {
        if rows.is_empty() {
            return Ok(0);
        }
        let (millis, real) = (Arc::<AtomicU64>::default(), layer.policy.clock.clone());
        let mut past = builder.clone().clock(AsOf { millis: millis.clone(), real });
        let settings = &mut past.settings;
        (settings.intake, settings.failure_rate) = (layer.policy.intake.clone(), None);
        settings.options.checks_the_past = true;
        let (past, mut recovered) = (past.build()?, 0);
        while let Some(some) = next_batch(&mut rows, |it| it.size) {
            let mut duplicates = Vec::new();
            for row in self.load(some).await? {
                let Some(mut request) = head::read_from(row.peer.as_deref(), &row.head, row.body)
                else {
                    continue;
                };
                request.extensions_mut().insert(PutAsideAs(row.id));
                request.extensions_mut().insert(ChosenKey(row.key_id));
                millis.store(row.received_at.unsigned_abs() / 1_000_000, SeqCst);
                match layer::admit_quietly(past.0.clone(), past.1.clone(), request).await {
                    Ok(true) => recovered += 1,
                    Ok(false) => duplicates.push(row.id),
                    Err(refusal) if refusal.status().is_success() => duplicates.push(row.id),
                    // It may be honest, and gets another check when there is room.
                    Err(refusal)
                        if refusal.status().is_server_error() || refusal.reason().is_limit() => {}
                    Err(_) => drop(failed.insert(row.id)),
                }
            }
            if !duplicates.is_empty() {
                let mut tx = self.database.write().await?;
                tx.run(refused::delete(duplicates)).await?;
                tx.commit().await?;
            }
        }
        Ok(recovered)
    }

    async fn load(&self, rows: &[Listed]) -> Result<Vec<Refused>> {
        let select = Statement::new(
            "SELECT id, endpoint, key_id, sender_id, peer, received_at, head, body \
             FROM input CROSS JOIN {p}refused WHERE id = wanted ORDER BY place",
        );
        let wanted = (0..).zip(rows).map(|(place, row): (i64, _)| [row.id.into(), place.into()]);
        self.database.select(Lane::Operator, select.input(&["wanted", "place"], wanted)).await
    }
}
