//! Logs what operators do to deliveries. It goes through the database, so that what a command has done
//! also shows in the log of every replica.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::local::Locals;
use crate::store;
use crate::store::sql::{Result, Statement, Transaction, after, row};
use crate::sync::lock;

pub(super) const DELETE: &str = "delete";
const KEPT_FOR: Duration = Duration::from_secs(90 * 86_400);
/// A row may be committed this much later than its time says.
const LATEST_COMMIT: Duration = Duration::from_secs(30);

row! {
    struct Action { made_at: i64, id: i64, actor: Option<String>, action: String, deliveries: i64, selection: String }
}

pub(super) struct ActionLog {
    locals: Arc<Locals>,
    /// When it last looked, and the recent actions that it has logged, by their time and id.
    seen: Mutex<(Option<i64>, HashSet<[i64; 2]>)>,
}

impl ActionLog {
    pub(super) fn new(locals: Arc<Locals>) -> Self {
        Self { locals, seen: Mutex::default() }
    }

    pub(super) async fn record(
        &self,
        mut tx: Transaction<'_>,
        actor: Option<&str>,
        (action, deliveries): (&str, u64),
        selection: String,
    ) -> Result<()> {
        let (made_at, id, deliveries) =
            (tx.now, store::random().cast_signed(), deliveries.cast_signed());
        let row = [
            made_at.into(),
            id.into(),
            actor.into(),
            action.into(),
            deliveries.into(),
            (&*selection).into(),
        ];
        let columns = &["made_at", "id", "actor", "action", "deliveries", "selection"];
        tx.run(Statement::insert("actions", columns, [row])).await?;
        tx.commit().await?;
        self.log(Action {
            made_at,
            id,
            actor: actor.map(Into::into),
            action: action.into(),
            deliveries,
            selection,
        });
        Ok(())
    }

    /// Logs what other processes have done since the last call, and deletes old rows.
    pub(super) async fn follow(&self, tx: &mut Transaction<'_>) -> Result<()> {
        let since = lock(&self.seen).0.unwrap_or(tx.now) - after(0, LATEST_COMMIT);
        let select = "SELECT made_at, id, actor, action, deliveries, selection FROM {p}actions WHERE made_at > ? ORDER BY made_at";
        tx.fetch(Statement::new(select).bind(since)).await?.into_iter().for_each(|it| self.log(it));
        {
            let (looked_at, logged) = &mut *lock(&self.seen);
            *looked_at = Some(tx.now);
            logged.retain(|[made_at, _]| *made_at > since);
        }
        let delete = Statement::new("DELETE FROM {p}actions WHERE made_at < ?");
        tx.run(delete.bind(tx.now - after(0, KEPT_FOR))).await
    }

    fn log(&self, Action { made_at, id, actor, action, deliveries, selection }: Action) {
        if !lock(&self.seen).1.insert([made_at, id]) {
            return;
        }
        tracing::info!(action, actor, deliveries, selection, "an operator has changed the inbox");
        if action == DELETE {
            // What was deleted may also be among the refusals that a console shows.
            self.locals
                .all()
                .values()
                .filter_map(|local| local.layer())
                .for_each(|it| it.erase_refusals());
        }
    }
}
