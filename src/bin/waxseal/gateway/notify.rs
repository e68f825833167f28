//! Sends notices to the URL in `notify`: several in a message, few messages, and again if need be.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, USER_AGENT};
use http::{Request, Uri};
use serde_json::json;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};
use waxseal::Notice;
use waxseal::internal::{self, lock};

use crate::failure::Failure;

/// The pause after a message doubles while they keep coming or failing, up to the longest.
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
const GIVEN_UP_AFTER: Duration = Duration::from_secs(3600);
const TIMEOUT: Duration = Duration::from_secs(10);
const MOST_WAITING: usize = 1000;
/// Chat services cut a longer text, or refuse it.
const TEXT_BYTES: usize = 1800;
const MAX_ANSWER: usize = 1 << 20;

/// Whoever has it can post to the channel, so it has no `Debug`, and no message quotes it.
#[derive(Clone)]
pub struct NotifyUrl(Arc<Uri>);

impl NotifyUrl {
    pub fn parse(text: &str) -> Result<Self, Failure> {
        let url = text.trim().parse::<Uri>().ok();
        let url = url.filter(|it| matches!(it.scheme_str(), Some("http" | "https")));
        let url = url.filter(|it| it.host().is_some_and(|host| !host.is_empty()));
        let url = url.ok_or("`notify` must be a URL that begins with https://")?;
        let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
        let is_loopback = host.eq_ignore_ascii_case("localhost")
            || host.parse().is_ok_and(|it: IpAddr| it.is_loopback());
        if url.scheme_str() == Some("http") && !is_loopback {
            return Err(
                "`notify` is a secret, so it needs https:// unless it is on this machine".into()
            );
        }
        if url.authority().is_some_and(|it| it.as_str().contains('@')) {
            return Err(
                "`notify` cannot have a user or a password: put a token into its path or query"
                    .into(),
            );
        }
        Ok(Self(Arc::new(url)))
    }

    async fn post(&self, message: Bytes) -> Result<(), String> {
        let request = Request::post(&*self.0).header(CONTENT_TYPE, "application/json");
        let request =
            request.header(USER_AGENT, "waxseal").body(message).map_err(|it| it.to_string())?;
        match internal::exchange(request, MAX_ANSWER, TIMEOUT).await {
            Ok(answer) if answer.status().is_success() => Ok(()),
            Ok(answer) => Err(format!("the receiver answered {}", answer.status().as_u16())),
            // An error about a certificate names the host, which may be the secret part.
            Err(cause) => Err(cause.replace(self.0.host().unwrap_or_default(), "[hidden]")),
        }
    }
}

#[derive(Default)]
pub struct Outbox {
    waiting: Mutex<VecDeque<(Instant, Notice)>>,
    has_news: Notify,
}

impl Outbox {
    pub fn add(&self, notices: Vec<Notice>) {
        for notice in notices {
            tracing::info!(route = notice.route, text = notice.text, "a notice is due");
            let mut waiting = lock(&self.waiting);
            if waiting.len() >= MOST_WAITING {
                waiting.pop_front();
            }
            waiting.push_back((Instant::now(), notice));
            self.has_news.notify_one();
        }
    }

    /// `url` gives the present one, so that a reload which mends it also saves what is waiting.
    pub async fn send_for_ever(&self, url: impl Fn() -> Option<NotifyUrl>) {
        let (mut pause, mut is_failing) = (SHORTEST_PAUSE, false);
        loop {
            while lock(&self.waiting).is_empty() {
                let idle_since = Instant::now();
                self.has_news.notified().await;
                if idle_since.elapsed() >= pause {
                    pause = SHORTEST_PAUSE;
                }
            }
            let mut taken = std::mem::take(&mut *lock(&self.waiting));
            let Some(url) = url() else { continue };
            let sent = url.post(message(&taken.iter().map(|it| &it.1).collect::<Vec<_>>())).await;
            if let Err(cause) = &sent {
                let count = taken.len();
                taken.retain(|(at, _)| at.elapsed() < GIVEN_UP_AFTER);
                if taken.len() < count {
                    tracing::error!(cause, notices = count - taken.len(), "notices were given up");
                } else if !is_failing {
                    tracing::warn!(cause, "a notice could not be sent, and will be tried again");
                }
                let mut waiting = lock(&self.waiting);
                taken.append(&mut waiting);
                taken.drain(..taken.len().saturating_sub(MOST_WAITING));
                *waiting = taken;
            } else if is_failing {
                pause = SHORTEST_PAUSE;
            }
            is_failing = sent.is_err();
            sleep(pause).await;
            pause = (2 * pause).min(LONGEST_PAUSE);
        }
    }
}

fn message(notices: &[&Notice]) -> Bytes {
    // After a long wait, the latest word on each problem is the one that must fit.
    let is_latest = |(place, it): &(usize, &&Notice)| {
        let mut later = notices[place + 1..].iter();
        notices.len() <= 10
            || !later.any(|other| (other.kind, &other.route) == (it.kind, &it.route))
    };
    let mut lines: Vec<_> =
        notices.iter().enumerate().filter(is_latest).map(|(_, it)| *it).collect();
    if lines.len() > 10 {
        lines.sort_by_key(|it| it.is_recovery);
    }
    let mut text = String::from("waxseal:");
    for (place, notice) in lines.iter().enumerate() {
        if place > 0 && text.len() + notice.text.len() > TEXT_BYTES {
            text += &format!("\nAnd {} more.", lines.len() - place);
            break;
        }
        text.push(if lines.len() == 1 { ' ' } else { '\n' });
        // A route's name is the operator's own, and could still read as a mention or a link.
        text += &notice.text.replace('<', "‹").replace('>', "›").replace('@', "＠");
    }
    json!({ "text": text, "notices": notices }).to_string().into()
}
