//! Decides what is wrong. The first page lists all of it, and notices tell of what has a kind.

use super::notice::NoticeKind;
use super::readings::{BacklogRow, NEARLY_FULL, Readings};
use super::route::Source;
use crate::console::words::{counted, encode, time};
use crate::layer::{Counts, Run, Span};

/// A delivery that has waited this long is late.
const LATE_MILLIS: i64 = 300_000;

pub(crate) struct Problem {
    /// It is `None` for what is worth a look, and not worth waking anyone.
    pub(super) kind: Option<NoticeKind>,
    pub(crate) route: String,
    /// It has nothing from a request or an error, so it may be sent anywhere.
    pub(crate) text: String,
    /// An error's own words, for a page alone.
    pub(crate) cause: String,
    /// The id of the delivery that has those words instead.
    pub(crate) delivery: Option<String>,
    /// The page that says more.
    pub(crate) link: String,
    /// If this grows, it is worth telling again.
    pub(super) size: u64,
}

impl Problem {
    fn new(kind: Option<NoticeKind>, route: &str, text: String, link: &str) -> Self {
        Self {
            kind,
            route: route.into(),
            text,
            cause: String::new(),
            delivery: None,
            link: link.into(),
            size: 0,
        }
    }

    fn caused_by(self, cause: &str) -> Self {
        Self { cause: cause.into(), ..self }
    }
}

pub(super) fn recovery(kind: NoticeKind, route: &str) -> String {
    match kind {
        NoticeKind::RequestsFailing => {
            format!("{route} has recovered: its requests succeed again.")
        }
        NoticeKind::AttemptsFailing => format!("{route} has recovered: no delivery is failing."),
        NoticeKind::Refusing => format!("{route} has recovered: it accepts its senders again."),
        NoticeKind::DeadLetters => format!("{route} has recovered: it has no dead letters."),
        NoticeKind::InboxNearlyFull => format!("{route} has recovered: its inbox has room again."),
        NoticeKind::StoreNearlyFull => format!("{route} has recovered: its store has room again."),
        NoticeKind::StoreDown => format!("{route} has recovered: its store answers again."),
        NoticeKind::DiskNearlyFull => {
            "The database's disk has recovered: it has room again.".into()
        }
        NoticeKind::InboxDown => "The inbox has recovered: its database answers again.".into(),
    }
}

/// What is wrong now, the most urgent first.
pub(crate) fn problems(sources: &[Source], readings: &Readings, now: i64) -> Vec<Problem> {
    let mut all = Vec::new();
    for source in sources {
        let has_work = |it: &BacklogRow| it.route == source.name && it.pending + it.dead > 0;
        if !source.is_inbox || readings.backlogs.iter().any(has_work) {
            all.extend(of_outcomes(source, now).into_iter().flatten());
        }
    }
    for (route, fill) in &readings.stores {
        let new = |kind, text| Problem::new(Some(kind), route, text, &refusals_link(route));
        all.extend(match fill {
            Err(cause) => {
                let text = format!("The store of {route} cannot be reached.");
                Some(new(NoticeKind::StoreDown, text).caused_by(cause))
            }
            Ok(fill @ NEARLY_FULL..) => Some(new(
                NoticeKind::StoreNearlyFull,
                format!("The store of {route} is {fill}% full."),
            )),
            Ok(_) => None,
        });
    }
    all.extend(readings.backlogs.iter().flat_map(|it| of_backlog(it, now)).flatten());
    all.extend(readings.inbox_error.iter().map(|cause| {
        let text = "The inbox cannot be reached.".into();
        Problem::new(Some(NoticeKind::InboxDown), "", text, "/deliveries").caused_by(cause)
    }));
    all.extend((readings.disk_fill >= NEARLY_FULL).then(|| {
        let text = format!("The database's disk is {}% full.", readings.disk_fill);
        Problem::new(Some(NoticeKind::DiskNearlyFull), "", text, "/")
    }));
    all.sort_by_key(|it| (it.kind.is_none(), it.kind));
    all
}

fn refusals_link(route: &str) -> String {
    format!("/refusals?route={}", encode(route))
}

impl Source {
    /// The page that has its failures.
    pub(crate) fn link(&self) -> String {
        if self.is_inbox {
            format!("/deliveries?route={}", encode(&self.name))
        } else {
            refusals_link(&self.name)
        }
    }
}

fn of_outcomes(source: &Source, now: i64) -> [Option<Problem>; 2] {
    let (name, state) = (&source.name, source.activity.state());
    let failing = state.trend.failures(now).map(|run| {
        let Run { since, last, count, brief, cause, delivery, .. } = run;
        let kind =
            if source.is_inbox { NoticeKind::AttemptsFailing } else { NoticeKind::RequestsFailing };
        let (failed, since, last) = (counted(count, source.noun()), time(since), time(last));
        let text =
            format!("{name} is failing: {failed} failed since {since}, the last at {last}{brief}.");
        Problem {
            delivery,
            ..Problem::new(Some(kind), name, text, &source.link()).caused_by(&cause)
        }
    });
    let refusing = state.senders.refusals(now).map(|Run { since, count, brief, .. }| {
        let (refused, since) = (counted(count, "request"), time(since));
        let text = format!(
            "{name} is refusing a sender that it used to accept: {refused} since {since}{brief}."
        );
        Problem::new(Some(NoticeKind::Refusing), name, text, &source.link())
    });
    [failing, refusing]
}

fn of_backlog(backlog: &BacklogRow, now: i64) -> [Option<Problem>; 5] {
    let BacklogRow { route, dead, put_aside, .. } = backlog;
    let new = |kind, text, page| {
        Problem::new(kind, route, text, &format!("{page}route={}", encode(route)))
    };
    [
        (*dead > 0).then(|| {
            let text = format!("{route} has {}.", counted(*dead, "dead letter"));
            Problem {
                size: *dead,
                ..new(Some(NoticeKind::DeadLetters), text, "/deliveries?state=dead&")
            }
        }),
        backlog.fill.filter(|fill| *fill >= NEARLY_FULL).map(|fill| {
            let text = format!("The inbox of {route} is {fill}% full.");
            new(Some(NoticeKind::InboxNearlyFull), text, "/deliveries?")
        }),
        backlog.paused_since.map(|since| {
            new(None, format!("{route} is paused since {}.", time(since)), "/deliveries?")
        }),
        backlog.oldest.filter(|since| now - since >= LATE_MILLIS).map(|since| {
            let text = format!("A delivery to {route} has waited since {}.", time(since));
            new(None, text, "/deliveries?state=pending&")
        }),
        (*put_aside > 0).then(|| {
            let requests = counted(*put_aside, "request");
            new(
                None,
                format!("{route} has put aside {requests} whose signature did not match."),
                "/aside?",
            )
        }),
    ]
}

/// What a source's counts show to have gone wrong, whether or not it still does.
pub(crate) fn lately(source: &Source, counts: Counts, span: Span) -> impl Iterator<Item = Problem> {
    let (name, span, [served, _, refused, failed]) = (&source.name, span.name(), counts);
    let to = if source.is_inbox { "at deliveries to" } else { "to" };
    let of_failures = (failed > 0).then(|| {
        format!("{} {to} {name} failed in the last {span}.", counted(failed, source.noun()))
    });
    // Any public URL gets some requests from strangers.
    let of_refusals = (refused > served / 10)
        .then(|| format!("{name} refused {} in the last {span}.", counted(refused, "request")));
    let texts = [of_failures, of_refusals].into_iter().flatten();
    texts.map(|text| Problem::new(None, &source.name, text, &source.link()))
}
