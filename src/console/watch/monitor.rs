//! `Monitor`, which holds what is watched, and looks at it.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::Mutex;

use super::announcer::Announcer;
#[cfg(any(feature = "postgres", feature = "sqlite"))]
use super::history::{self, History};
use super::notice::Notice;
use super::problems::problems;
use super::readings::Readings;
use super::route::{Route, Source};
use crate::layer::{Activity, Counts, Shared, Span};
use crate::{Clock, VerifyLayer, clock};

pub(crate) const SAVE_EVERY: Duration = Duration::from_secs(5);
/// The inbox is asked this often, and sooner after a failure or while something is wrong.
const ASK_EVERY: Duration = Duration::from_secs(10);
const ASK_SOONER: Duration = Duration::from_secs(2);
const ASK_WHILE_WRONG: Duration = Duration::from_secs(8);
/// Routes usually share a store, so a few are asked at a time.
const STORES_AT_ONCE: usize = 4;

/// Tells you when a route starts failing or refusing its senders, has dead letters or is nearly full,
/// and when it recovers. It needs no [`Console`](crate::Console), and clones share their state. The
/// manual says [when each notice comes](crate::manual::console#notices).
///
/// ```
/// use waxseal::{Monitor, Secret, VerifyLayer, schemes};
///
/// # #[tokio::main] async fn main() -> Result<(), waxseal::ConfigError> {
/// let layer = VerifyLayer::new(schemes::stripe(), Secret::new("an-example-secret")?);
/// tokio::spawn(Monitor::new().route("/hook", &layer).notify(|notice| eprintln!("{notice}")));
/// # Ok(()) }
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct Monitor {
    pub(crate) routes: Vec<Route>,
    /// The gateway's routes that have no layer.
    pub(crate) open_routes: Vec<(String, Arc<Activity>)>,
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub(crate) inbox: Option<crate::inbox::Inbox>,
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub(crate) database: Option<Arc<crate::store::sql::Database>>,
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    history: Arc<History>,
    /// The layers of the monitor that this one follows, by their names.
    replaced: Arc<HashMap<String, Weak<Shared>>>,
    looks: Arc<Mutex<Looks>>,
}

/// What one look leaves for the next.
#[derive(Default)]
struct Looks {
    announcer: Announcer,
    readings: Readings,
    asked_at: Option<Duration>,
    saved_at: Option<Duration>,
    has_followed: bool,
    is_wrong: bool,
    /// The sum of all failures when the inbox was asked.
    failures: u64,
    /// When each route's store was asked, and how many outcomes the route had then.
    stores_asked: HashMap<String, (Duration, u64)>,
}

/// What a page can say of its counts.
pub(crate) struct Counted {
    pub(crate) since: i64,
    /// They are those of all replicas, and not of this process alone.
    pub(crate) is_shared: bool,
}

impl Monitor {
    /// A monitor that watches nothing yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Watches this layer under `name`, from now on. For an inbox, give `Receiver::layer`.
    pub fn route(mut self, name: impl Into<String>, layer: &VerifyLayer) -> Self {
        let name = name.into();
        let replaced = self.replaced.get(&name).and_then(Weak::upgrade);
        self.routes.push(Route::new(name, layer.0.clone(), replaced));
        self
    }

    /// Watches this inbox and its workers. Its database also keeps the counts.
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub fn inbox(self, inbox: crate::inbox::Inbox) -> Self {
        let watching = self.database(inbox.store());
        Self { inbox: Some(inbox), ..watching }
    }

    /// Keeps the counts in this store's database, and watches its disk.
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub fn database(self, store: &crate::store::SqlStore) -> Self {
        Self { database: Some(store.database.clone()), ..self }
    }

    /// [Checks](Self::check) each second, and gives each notice to `tell`. It never returns, so spawn it.
    /// No request waits for it.
    pub async fn notify(self, mut tell: impl FnMut(Notice)) {
        loop {
            self.check().await.into_iter().for_each(&mut tell);
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    /// Looks once, and gives the notices that are due. A change must last for 2 s between looks, by the
    /// layers' clock. It also saves the counts if 5 s have passed.
    pub async fn check(&self) -> Vec<Notice> {
        self.save_if_due().await;
        let (looks, now) = (&mut *self.looks.lock().await, self.clock().elapsed());
        let failures =
            self.sources(&looks.readings).iter().map(|it| it.activity.state().failures).sum();
        let pause = match (failures != looks.failures, looks.is_wrong) {
            (true, _) => ASK_SOONER,
            (false, true) => ASK_WHILE_WRONG,
            (false, false) => ASK_EVERY,
        };
        if looks.asked_at.is_none_or(|at| now >= at + pause) {
            (looks.asked_at, looks.failures) = (Some(now), failures);
            self.ask_inbox(&mut looks.readings).await;
            // Another replica may have seen the end of a failure that this one has announced.
            let sources = self.sources(&looks.readings);
            if !looks.has_followed || sources.iter().any(Source::is_troubled) {
                looks.has_followed = self.follow(&sources).await.is_shared;
            }
        }
        let due = self.stores_to_ask(looks, now);
        looks.readings.ask_stores(due).await;

        let sources = self.sources(&looks.readings);
        let names: HashSet<_> = sources.iter().map(|it| &*it.name).collect();
        looks.readings.stores.retain(|name, _| names.contains(&**name));
        looks.stores_asked.retain(|name, _| names.contains(&**name));
        let problems = problems(&sources, &looks.readings, self.now());
        looks.is_wrong = problems.iter().any(|it| it.kind.is_some());
        looks.announcer.notices(problems, now, |name| names.contains(name))
    }

    /// A store is asked only after its route was used, or while it has a problem, so an idle one rests.
    fn stores_to_ask(&self, looks: &mut Looks, now: Duration) -> Vec<&Route> {
        let due = self.routes.iter().filter_map(|route| {
            let (asked, outcomes) =
                (looks.stores_asked.get(&route.name), route.activity.state().outcomes);
            let pause = if outcomes != asked.map_or(0, |it| it.1) {
                ASK_SOONER
            } else if looks.readings.has_store_problem(&route.name) {
                ASK_EVERY
            } else {
                return None;
            };
            asked.is_none_or(|it| now >= it.0 + pause).then_some((
                asked.map(|it| it.0),
                outcomes,
                route,
            ))
        });
        let mut due: Vec<_> = due.collect();
        due.sort_by_key(|(asked_at, ..)| *asked_at);
        let note =
            |(_, outcomes, route): (_, u64, &'_ Route)| (route.name.clone(), (now, outcomes));
        due.truncate(STORES_AT_ONCE);
        looks.stores_asked.extend(due.iter().copied().map(note));
        due.into_iter().map(|(.., route)| route).collect()
    }

    /// Puts the counts into the database, if there is one. Call it at shutdown, to keep the last seconds.
    /// A failure is logged.
    pub async fn save(&self) {
        self.save_counts(true).await;
    }

    /// Saves the counts if 5 s have passed, and tells nobody of anything.
    pub(crate) async fn save_if_due(&self) {
        let now = self.clock().elapsed();
        let is_first = {
            let mut looks = self.looks.lock().await;
            if looks.saved_at.is_some_and(|at| now < at + SAVE_EVERY) {
                return;
            }
            looks.saved_at.replace(now).is_none()
        };
        // What earlier processes knew is read before it is written over.
        if is_first {
            self.follow(&self.sources(&Readings::default())).await;
        }
        self.save_counts(false).await;
    }

    #[cfg(feature = "cli")]
    pub(crate) fn successor(&self) -> Self {
        let layers = self.routes.iter().map(|it| (it.name.clone(), Arc::downgrade(&it.shared)));
        let (history, looks) = (self.history.clone(), self.looks.clone());
        Self { history, looks, replaced: Arc::new(layers.collect()), ..Self::default() }
    }

    /// The routes, and then the endpoints of this process and of these readings.
    pub(crate) fn sources(&self, readings: &Readings) -> Vec<Source> {
        let routes = self.routes.iter().map(|it| (false, (it.name.clone(), it.activity.clone())));
        let routes = routes.chain(self.open_routes.iter().map(|it| (false, it.clone())));
        let all = routes.chain(self.attempts(readings).into_iter().map(|it| (true, it)));
        all.map(|(is_inbox, (name, activity))| Source { name, is_inbox, activity }).collect()
    }

    /// It goes by its layers' time.
    pub(crate) fn clock(&self) -> Arc<dyn Clock> {
        let clock = self.routes.first().map(|route| route.activity.clock.clone());
        #[cfg(any(feature = "postgres", feature = "sqlite"))]
        let clock = clock.or_else(|| Some(self.database.as_ref()?.clock()));
        clock.unwrap_or_else(clock::system)
    }

    pub(crate) fn now(&self) -> i64 {
        clock::unix_millis(self.clock().now())
    }

    fn counted_here(&self, sources: &[Source]) -> Counted {
        let since = sources.iter().map(|it| it.activity.started).min();
        Counted { since: since.unwrap_or_else(|| self.now()), is_shared: false }
    }

    /// Saves the counts and reads the other replicas' news, as a page does first.
    pub(crate) async fn catch_up(&self, sources: &[Source]) -> Counted {
        let counted = self.follow(sources).await;
        if self.save_counts(true).await { counted } else { self.counted_here(sources) }
    }

    /// For each source, the bars that are not empty.
    pub(crate) async fn bars(
        &self,
        sources: &[Source],
        span: Span,
        counted: &mut Counted,
    ) -> Vec<Vec<(i64, Counts)>> {
        #[cfg(any(feature = "postgres", feature = "sqlite"))]
        if let Some(database) = self.database.as_ref().filter(|_| counted.is_shared)
            && let Ok(mut all) = history::bars(database, span, self.now()).await
        {
            let of = |it: &Source| all.remove(&(it.is_inbox, it.name.clone())).unwrap_or_default();
            return sources.iter().map(of).collect();
        }
        *counted = self.counted_here(sources);
        sources.iter().map(|it| it.activity.state().bars.of(span)).collect()
    }

    /// When each of these secrets of a route's key last signed. `None` stands for any that had expired.
    pub(crate) async fn uses(&self, wanted: &[(&Route, &str, Option<&str>)]) -> Vec<Option<i64>> {
        let own = wanted.iter().map(|(route, key, secret)| {
            let state = route.activity.state();
            state.uses.get(*key)?.iter().find(|it| it.secret.as_deref() == *secret).map(|it| it.at)
        });
        let own: Vec<_> = own.collect();
        #[cfg(any(feature = "postgres", feature = "sqlite"))]
        if let Some(database) = &self.database {
            let named: Vec<_> = wanted.iter().map(|it| (&*it.0.name, it.1, it.2)).collect();
            if let Ok(stored) = history::uses(database, &named).await {
                return own.into_iter().zip(stored).map(|(own, stored)| own.max(stored)).collect();
            }
        }
        own
    }
}

#[cfg(any(feature = "postgres", feature = "sqlite"))]
impl Monitor {
    pub(crate) fn has_database(&self) -> bool {
        self.database.is_some()
    }

    pub(crate) async fn ask_inbox(&self, readings: &mut Readings) {
        self.database.iter().for_each(|database| readings.measure_disk(database));
        if let Some(inbox) = &self.inbox {
            readings.ask_inbox(inbox).await;
        }
    }

    fn attempts(&self, readings: &Readings) -> Vec<(String, Arc<Activity>)> {
        let others: Vec<_> = readings.backlogs.iter().map(|it| &*it.route).collect();
        let mut all = self.inbox.as_ref().map(|inbox| inbox.attempts(&others)).unwrap_or_default();
        all.sort_by(|a, b| a.0.cmp(&b.0));
        all
    }

    /// Says whether the database now has them.
    async fn save_counts(&self, is_whole: bool) -> bool {
        let Some(database) = &self.database else { return false };
        let sources = self.sources(&Readings::default());
        self.history.save(database, &sources, self.now(), is_whole).await.is_ok()
    }

    async fn follow(&self, sources: &[Source]) -> Counted {
        let here = self.counted_here(sources);
        let Some(database) = &self.database else { return here };
        let start = history::follow(database, sources).await;
        start.map_or(here, |it| Counted {
            since: it.unwrap_or(self.counted_here(sources).since),
            is_shared: true,
        })
    }
}

#[cfg(not(any(feature = "postgres", feature = "sqlite")))]
impl Monitor {
    pub(crate) fn has_database(&self) -> bool {
        false
    }

    pub(crate) async fn ask_inbox(&self, _: &mut Readings) {}

    fn attempts(&self, _: &Readings) -> Vec<(String, Arc<Activity>)> {
        Vec::new()
    }

    async fn save_counts(&self, _: bool) -> bool {
        false
    }

    async fn follow(&self, sources: &[Source]) -> Counted {
        self.counted_here(sources)
    }
}

crate::text::debug_only!(Monitor, |it| routes: it.routes.len());
