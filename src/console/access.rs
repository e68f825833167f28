//! Who may see the pages: the token, sessions, and the checks that keep other sites out.
//!
//! A session is its end, a random name and a MAC of those under the token. So it needs no memory,
//! works on every replica, and ends when the token changes.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::time::Duration;

use http::header::{AUTHORIZATION, COOKIE, HOST, ORIGIN, REFERER};
use http::request::Parts;
use http::{HeaderMap, HeaderName};
use subtle::ConstantTimeEq;

use crate::crypto::{self, Hash};
use crate::keys::UnknownLimit;
use crate::request::ClientResolver;
use crate::sync::lock;
use crate::{ConfigError, Rate, Secret};

const COOKIE_NAME: &str = "waxseal_console";
const SESSION_SECONDS: i64 = 12 * 3600;
const MIN_TOKEN_LENGTH: usize = 16;
/// How often one client may give a wrong token.
const GUESSES: Rate = Rate::per_minute(10);

/// What the log calls whoever has the token.
pub(super) const TOKEN_HOLDER: &str = "token";

/// The sessions that were logged out of in this process. They outlast a console that is rebuilt.
static ENDED: Mutex<BTreeSet<Session>> = Mutex::new(BTreeSet::new());

type OwnLogin = dyn Fn(&Parts) -> Option<String> + Send + Sync;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Session {
    end: i64,
    /// The part of the cookie that its MAC covers.
    text: String,
}

impl Session {
    pub(super) fn starting(now: i64) -> Result<Self, ConfigError> {
        let end = now + 1000 * SESSION_SECONDS;
        Ok(Self { end, text: format!("{end}-{}", const_hex::encode(crypto::random::<8>()?)) })
    }

    /// A copy of its cookie no longer works here.
    pub(super) fn log_out(self, now: i64) {
        let mut ended = lock(&ENDED);
        ended.retain(|session| now < session.end);
        ended.insert(self);
    }
}

/// Someone who may see the pages.
pub(super) struct Visitor {
    pub(super) user: String,
    /// The value that this visitor's forms must send. A script that bears the token needs none.
    pub(super) form_token: Option<String>,
    pub(super) session: Option<Session>,
}

pub(super) struct Access {
    token: Secret,
    pub(super) own_login: Option<Box<OwnLogin>>,
    guesses: Box<UnknownLimit>,
}

#[derive(Clone, Copy)]
pub(super) enum Denied {
    NoToken,
    WrongToken,
    TooManyGuesses,
}

impl Access {
    pub(super) fn new(token: Secret) -> Result<Self, ConfigError> {
        if token.bytes().len() < MIN_TOKEN_LENGTH || !token.bytes().iter().all(u8::is_ascii_graphic)
        {
            let message = format!(
                "the console's token must have at least {MIN_TOKEN_LENGTH} ASCII characters, and no spaces"
            );
            return Err(ConfigError::invalid("token", message));
        }
        Ok(Self { token, own_login: None, guesses: Box::new(UnknownLimit::new(GUESSES)) })
    }

    fn mac(&self, purpose: &str, text: &[u8]) -> String {
        const_hex::encode(
            Hash::Sha256
                .keyed(self.token.bytes())
                .over(&[purpose.as_bytes(), text].concat())
                .bytes(),
        )
    }

    /// Past the limit even the right token is turned away, or guessing could go on.
    pub(super) fn check_token(
        &self,
        sent: &str,
        head: &Parts,
        now: Duration,
    ) -> Result<(), Denied> {
        let client = ClientResolver::default().identify("", head).ok();
        // MACs are compared, so that the time taken does not reveal the token's length.
        let [sent, own] =
            [sent.trim().as_bytes(), self.token.bytes()].map(|it| self.mac("token", it));
        match self.guesses.attempt(client, now, same(&sent, &own)) {
            Some(true) => Ok(()),
            Some(false) => Err(Denied::WrongToken),
            None => Err(Denied::TooManyGuesses),
        }
    }

    pub(super) fn admit(
        &self,
        head: &Parts,
        (now, elapsed): (i64, Duration),
    ) -> Result<Visitor, Denied> {
        if let Some(user) = self.own_login.as_ref().and_then(|login| login(head)) {
            let form_token = Some(self.mac("user's form", user.as_bytes()));
            return Ok(Visitor { user, form_token, session: None });
        }
        let user = TOKEN_HOLDER.to_owned();
        let bearer = text(&head.headers, AUTHORIZATION).and_then(|it| it.split_once(' '));
        if let Some((_, token)) = bearer.filter(|(kind, _)| kind.eq_ignore_ascii_case("bearer")) {
            return self.check_token(token, head, elapsed).map(|()| Visitor {
                user,
                form_token: None,
                session: None,
            });
        }
        let name = self.cookie_name(head);
        let cookies = head.headers.get_all(COOKIE).iter().flat_map(|line| line.to_str());
        let mut sessions = cookies.flat_map(|line| line.split(';')).filter_map(|cookie| {
            cookie.trim().strip_prefix(&name)?.strip_prefix('=')?.split_once('.')
        });
        let session = sessions.find_map(|(text, mac)| {
            let session = Session { end: text.split_once('-')?.0.parse().ok()?, text: text.into() };
            let is_own = same(mac, &self.mac("session", text.as_bytes()));
            (is_own && now < session.end && !lock(&ENDED).contains(&session)).then_some(session)
        });
        let form_token = self.mac("form", session.as_ref().ok_or(Denied::NoToken)?.text.as_bytes());
        Ok(Visitor { user, form_token: Some(form_token), session })
    }

    /// A browser keeps one cookie of a name for all ports of a host, and two consoles may share that.
    fn cookie_name(&self, head: &Parts) -> String {
        let port = host(head).and_then(|it| it.rsplit_once(':')?.1.parse::<u16>().ok());
        let own = self.mac("cookie's name", &port.unwrap_or(0).to_be_bytes());
        format!("{COOKIE_NAME}_{}", &own[..8])
    }

    /// The `Set-Cookie` that starts this session, or with `None` ends one.
    pub(super) fn cookie(&self, session: Option<&Session>, base: &str, head: &Parts) -> String {
        let session =
            session.map(|it| format!("{}.{}", it.text, self.mac("session", it.text.as_bytes())));
        let (age, session) = session.map_or((0, String::new()), |it| (SESSION_SECONDS, it));
        let is_secure = text(&head.headers, ORIGIN).is_some_and(|it| it.starts_with("https://"));
        let (secure, path) =
            (if is_secure { "; Secure" } else { "" }, if base.is_empty() { "/" } else { base });
        let (name, path) = (self.cookie_name(head), path.replace(';', "%3B"));
        format!("{name}={session}; Path={path}; Max-Age={age}; HttpOnly; SameSite=Strict{secure}")
    }
}

/// Whether a browser says that a page of another origin made this request.
pub(super) fn is_from_another_site(head: &Parts) -> bool {
    let host = host(head);
    match (
        text(&head.headers, HeaderName::from_static("sec-fetch-site")),
        text(&head.headers, ORIGIN).or(text(&head.headers, REFERER)),
    ) {
        (Some(site), _) => !matches!(site, "same-origin" | "none"),
        (None, Some(origin)) => origin.split('/').nth(2).is_none_or(|it| Some(it) != host),
        (None, None) => false,
    }
}

fn host(head: &Parts) -> Option<&str> {
    text(&head.headers, HOST).or(head.uri.authority().map(|it| it.as_str()))
}

/// The path and query of the page whose form this request is.
pub(super) fn referring_page(head: &Parts) -> Option<String> {
    let page: http::Uri = text(&head.headers, REFERER)?.parse().ok()?;
    page.path_and_query().map(ToString::to_string)
}

pub(super) fn same(first: &str, second: &str) -> bool {
    first.as_bytes().ct_eq(second.as_bytes()).into()
}

fn text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}
