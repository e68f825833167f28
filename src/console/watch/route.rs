//! A layer that is watched, and where outcomes come from.

use std::sync::Arc;

use crate::diagnose::Redactor;
use crate::layer::{Activity, Incident, Shared};

/// The secrets of this many of a replaced layer's keys are searched for.
const KEYS: usize = 2000;

#[derive(Clone)]
pub(crate) struct Route {
    pub(crate) name: String,
    pub(crate) shared: Arc<Shared>,
    pub(crate) activity: Arc<Activity>,
}

/// The requests to a route, or the attempts at an endpoint's deliveries.
#[derive(Clone)]
pub(crate) struct Source {
    pub(crate) name: String,
    pub(crate) is_inbox: bool,
    pub(crate) activity: Arc<Activity>,
}

impl Source {
    pub(super) fn is_troubled(&self) -> bool {
        let (now, state) = (self.activity.now(), self.activity.state());
        state.trend.failures(now).is_some() || state.senders.refusals(now).is_some()
    }

    pub(crate) fn noun(&self) -> &'static str {
        if self.is_inbox { "attempt" } else { "request" }
    }
}

impl Route {
    /// A layer that is watched already keeps what it has. A new one takes over from the `replaced`.
    pub(super) fn new(name: String, shared: Arc<Shared>, replaced: Option<Arc<Shared>>) -> Self {
        let take_over = |old: Arc<Shared>| {
            let activity = old.activity.get()?.clone();
            hide_old_secrets(&activity, &old, &shared);
            activity.note_new_layer();
            Some(activity)
        };
        let new = || Activity::new(shared.policy.clock.clone());
        let activity =
            shared.activity.get_or_init(|| replaced.and_then(take_over).unwrap_or_else(new));
        Self { name, activity: activity.clone(), shared }
    }
}

/// Pages hide what today's keys and schemes know to be secret, so what only the old ones knew must go.
fn hide_old_secrets(activity: &Activity, old: &Shared, new: &Shared) {
    let (incidents, has_names) = {
        let refusals = &activity.state().refusals;
        (refusals.incidents.clone(), !refusals.named.is_empty())
    };
    if incidents.is_empty() && !has_names {
        return;
    }
    let [old, new] = [old, new].map(|layer| {
        let mut redactor =
            Redactor::for_schemes(layer.policy.schemes.iter().map(|it| it.definition()));
        layer.policy.keys.some_known(KEYS).iter().for_each(|key| redactor.add_key(key));
        redactor
    });
    let differs = |text: &str| old.text(text) != new.text(text);
    let has_secret = |it: &&Arc<Incident>| {
        it.request.as_ref().and_then(|kept| kept.restore()).is_some_and(|request| {
            let target = request.uri().to_string();
            let mut headers = request.headers().iter();
            old.target(&target) != new.target(&target)
                || headers.any(|(name, value)| old.header(name, value) != new.header(name, value))
                || old.body(request.body()) != new.body(request.body())
        })
    };
    let quotes_secret = |it: &Incident| {
        let texts = [Some(&*it.target), Some(it.refusal.detail()), it.refusal.cause()];
        texts.into_iter().chain([it.sender_id.as_deref()]).flatten().any(differs)
    };
    let erased: Vec<_> = incidents.iter().filter(has_secret).map(|it| it.number).collect();
    let refusals = &mut activity.state().refusals;
    refusals.erase(|it| erased.contains(&it.number));
    refusals.incidents.retain(|it| !quotes_secret(it));
    refusals.named.retain(|it| !differs(&it.sender_id));
}
