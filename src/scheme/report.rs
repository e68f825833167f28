//! The report of what a scheme signs.

use std::fmt;
use std::sync::Arc;

use super::{Components, Definition, DeliveryId, EqualBodies, Need, sender_report};
use crate::crypto::Method;
use crate::text::Seconds;

/// Which parts of a request a scheme signs, and which it does not. It displays as a short report,
/// which for a webhook also gives what is known of the sender's retries and limits.
///
/// The parts are named `method`, `host`, `path`, `query`, `body`, `key_id`, `timestamp`, `nonce`
/// and `client_window`. Nothing is known about what a custom scheme signs.
///
/// ```
/// let coverage = waxseal::schemes::stripe().coverage();
/// assert_eq!(coverage.signed(), ["body", "timestamp"]);
/// assert!(coverage.unsigned().contains(&"path"));
/// println!("{coverage}");
/// ```
#[derive(Clone)]
pub struct Coverage(Arc<Definition>);

impl Coverage {
    pub(super) fn of(scheme: Arc<Definition>) -> Self {
        Self(scheme)
    }

    fn parts(&self) -> Components {
        let request = Components::METHOD
            | Components::HOST
            | Components::PATH
            | Components::QUERY
            | Components::BODY;
        request | self.0.carried
    }

    /// The parts that are signed in every request.
    pub fn signed(&self) -> Vec<&'static str> {
        (self.parts() & self.0.always_signed).names()
    }

    /// The parts that are signed in some requests only, depending on the kind of request or on the
    /// sender's choice.
    pub fn sometimes_signed(&self) -> Vec<&'static str> {
        (self.parts() & self.0.sometimes_signed).without(self.0.always_signed).names()
    }

    /// The parts that are never signed.
    pub fn unsigned(&self) -> Vec<&'static str> {
        self.parts().without(self.0.sometimes_signed).names()
    }

    fn unset_params(&self, need: Need) -> String {
        let declared = self.0.unset_params.iter().filter(|param| param.need == need);
        let of_standard = self.0.engine.missing_param().filter(|_| need == Need::Required);
        let names = declared.map(|param| &*param.name).chain(of_standard);
        names.map(|name| format!("`{name}`")).collect::<Vec<_>>().join(", ")
    }

    /// What must be set before a layer starts, where one key signs for all customers.
    fn receiver(&self) -> String {
        if self.0.names_no_receiver {
            "not named, so it needs `any-receiver`".to_owned()
        } else {
            self.unset_params(Need::Receiver)
        }
    }

    fn window(&self) -> String {
        let scheme = &self.0;
        let window = scheme.window;
        let [past, future, longest] = [window.past, window.future, window.longest].map(Seconds);
        let chosen = match window.longest > window.past {
            true => format!("; the sender may ask for {longest}"),
            false => String::new(),
        };
        match () {
            () if !scheme.carried.has(Components::TIMESTAMP) => "none".to_owned(),
            () if window.is_deadline => format!("a deadline at most {future} ahead"),
            () if window.past == window.future => format!("{past} either side{chosen}"),
            () => format!("{past} back, {future} ahead{chosen}"),
        }
    }

    fn replays(&self) -> String {
        let scheme = &self.0;
        let kept = match scheme.retention / 3_600_000 {
            0 => Seconds(scheme.retention).to_string(),
            hours => format!("{hours} h"),
        };
        let signed = scheme.carried & scheme.sometimes_signed;
        let (dated, nonce) = (signed.has(Components::TIMESTAMP), signed.has(Components::NONCE));
        let bound = if dated { "in the window".to_owned() } else { format!("in {kept}") };
        let DeliveryId { required, variant, attempt, .. } = &scheme.delivery_id;
        let paths = required.iter().chain(variant.iter().map(|variant| &variant.member));
        let id: Vec<String> = paths.map(ToString::to_string).collect();
        let attempt: Vec<String> = attempt.iter().map(ToString::to_string).collect();
        let body = if attempt.is_empty() {
            "the body".to_owned()
        } else {
            format!("the body without `{}`", attempt.join("`, `"))
        };
        let once = |by: &str| format!("handled once in {kept}, by {by}");
        let sender = &scheme.sender;
        match sender.equal_bodies {
            _ if !scheme.is_webhook && scheme.sends_secret() => "not detected".to_owned(),
            _ if !scheme.is_webhook && scheme.is_reusable => {
                "a signature passes until it expires".to_owned()
            }
            _ if scheme.nonce_increases && nonce => "the nonce must increase".to_owned(),
            _ if !scheme.is_webhook && nonce => format!("a nonce passes once {bound}"),
            _ if !scheme.is_webhook => format!("a request passes once {bound}"),
            _ if !id.is_empty() && attempt.is_empty() => once(&format!("`{}`", id.join("`, `"))),
            _ if !id.is_empty() => once(&body),
            _ if nonce && attempt.is_empty() && sender.keeps_nonce != Some(false) => {
                once("its signed id")
            }
            Some(EqualBodies::OneEvent) => once(&body),
            _ if let Some(header) = &sender.id_header => {
                once(&format!("{body} and `{header}`; any other copy is flagged"))
            }
            None if dated && !scheme.is_reusable => {
                once(&format!("{body} and the timestamp; any other copy is flagged"))
            }
            _ => format!("a copy within {kept} is flagged"),
        }
    }
}

impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = &self.0;
        let lines = [
            ("about", scheme.about.description.clone()),
            ("group", scheme.about.group.clone()),
            (
                "algorithm",
                scheme.key_spec.methods().map(Method::name).collect::<Vec<_>>().join(", "),
            ),
            ("needs", self.unset_params(Need::Required)),
            ("receiver", self.receiver()),
            ("may have", self.unset_params(Need::Optional)),
            ("published keys", scheme.publication.as_ref().map_or("", |it| it.kind()).to_owned()),
            ("signed", self.signed().join(", ")),
            ("sometimes signed", self.sometimes_signed().join(", ")),
            ("unsigned", self.unsigned().join(", ")),
            ("window", self.window()),
            ("replays", self.replays()),
            ("checked", scheme.about.checked.clone()),
        ];
        let notes = scheme.about.notes.iter().map(|note| ("note", note.clone()));
        let lines = lines.into_iter().chain(sender_report::lines(scheme)).chain(notes);
        let mut lines = lines.filter(|(_, text)| !text.is_empty());
        lines.try_for_each(|(label, text)| writeln!(f, "{label}: {text}"))
    }
}

impl fmt::Debug for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Coverage").field(&format_args!("Scheme({:?})", self.0.name)).finish()
    }
}
