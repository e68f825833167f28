//! Web Bot Auth: a profile of RFC 9421 in which a crawler names the place of its public keys.
//!
//! Only listed crawlers are verified. Any other counts as unsigned, so that it is served no worse
//! than one that signs nothing, and so that no stranger can choose a URL to fetch.

use http::HeaderName;
use sfv::{Dictionary, Item, ListEntry, Parser};

use super::common::in_headers;
use super::common::uncovered;
use super::rfc9421::{AGENT, Rfc9421};
use super::standard::Standard;
use crate::crypto::{KeySpec, Method};
use crate::request::{DraftRequest, RequestView};
use crate::scheme::engine::KeyUrl;
use crate::scheme::plan::Publication;
use crate::scheme::{
    Components, Credentials, Definition, Engine, MessageInput, Place, Presence, SigningContext,
};
use crate::{Reason, Refusal, text};

const DIRECTORY: &str = "/.well-known/http-message-signatures-directory";
/// The draft advises that a signature last no longer. One that claims to is taken for this long.
const LONGEST_LIFE: i64 = 86_400_000;

pub(super) struct WebBotAuth {
    inner: Rfc9421,
    /// Each listed crawler's origin, or the URL of its JWKS, with no final slash.
    agents: Vec<String>,
}

impl Default for WebBotAuth {
    fn default() -> Self {
        let inner = Rfc9421::profile("web-bot-auth", &["@authority", AGENT.as_str()], 300);
        Self { inner, agents: Vec::new() }
    }
}

impl WebBotAuth {
    /// The first listed crawler in a `Signature-Agent`, which is one string or a dictionary of them.
    fn listed(&self, text: &str) -> Option<KeyUrl> {
        let items = Parser::new(text).parse::<Item>().map(|item| vec![ListEntry::Item(item)]);
        let members =
            || Some(Parser::new(text).parse::<Dictionary>().ok()?.into_values().collect());
        items.ok().or_else(members)?.into_iter().find_map(|entry| {
            let ListEntry::Item(item) = entry else { return None };
            let sent = item.bare_item.as_string()?.as_str().trim_end_matches('/');
            let agent = self.agents.iter().find(|agent| agent.eq_ignore_ascii_case(sent))?;
            // The list decides what is fetched, whatever type the request gives.
            let is_origin = agent.matches('/').count() == 2;
            let url = if is_origin { format!("{agent}{DIRECTORY}") } else { agent.clone() };
            Some(KeyUrl { url, holder: Some(agent.clone()) })
        })
    }

    /// The listed crawler that the signature covers.
    fn signed_agent(&self, credentials: &Credentials<'_>) -> Result<KeyUrl, Refusal> {
        let mut signed =
            credentials.extras().base.iter().filter(|(label, _)| *label == AGENT.as_str());
        signed.find_map(|(_, value)| self.listed(value)).ok_or_else(|| {
            Reason::WrongScope.because("The signature covers no agent that this server lists.")
        })
    }
}

impl Standard for WebBotAuth {
    fn params(&self) -> &'static [&'static str] {
        &["signature_agent"]
    }

    fn set(&mut self, name: &str, value: &str) -> Result<(), String> {
        let read = |agent: &str| {
            let url =
                if agent.contains("://") { agent.to_owned() } else { format!("https://{agent}") };
            let url = url.trim_end_matches('/').trim_end_matches(DIRECTORY);
            match url.parse::<http::Uri>().is_ok_and(|it| it.scheme_str() == Some("https"))
                && !url.contains('@')
            {
                true => Ok(url.to_owned()),
                false => Err(format!(
                    "the agent {} is not like https://bot.example",
                    text::quoted(agent)
                )),
            }
        };
        self.agents = text::param_values(name, value, true)?
            .into_iter()
            .map(read)
            .collect::<Result<_, _>>()?;
        Ok(())
    }

    /// There is one algorithm for each type of key.
    fn key_spec(&self) -> Result<KeySpec, String> {
        let others = ["rsa-pss-sha512", "ecdsa-p256-sha256", "ecdsa-p384-sha384"];
        let other_methods = others.into_iter().map(Method::from_name).collect::<Result<_, _>>()?;
        Ok(KeySpec { other_methods, ..KeySpec::new(Method::from_name("ed25519")?) })
    }

    fn adjust(&self, definition: &mut Definition) {
        self.inner.adjust(definition);
        (definition.is_reusable, definition.has_many_signatures) = (true, false);
        definition.publication = Some(Publication::default());
        definition.window.longest = LONGEST_LIFE;
        definition.may_be_unsigned =
            Components::METHOD | Components::PATH | Components::QUERY | Components::BODY;
    }
}

impl Engine for WebBotAuth {
    fn presence(&self, view: &RequestView<'_>) -> Presence {
        let header = view.joined(AGENT.as_str(), ", ").ok().flatten();
        header
            .and_then(|text| self.listed(&text))
            .map_or(Presence::Absent, |_| self.inner.presence(view))
    }

    fn read<'a>(&self, view: &RequestView<'a>) -> Result<Credentials<'a>, Refusal> {
        let mut read = self.inner.read(view)?;
        self.signed_agent(&read)?;
        read.key_id.as_ref().ok_or_else(|| uncovered("a `keyid`"))?;
        let expires = read.extras().expires.ok_or_else(|| uncovered("an `expires` time"))?;
        let created = read.timestamp.as_ref().map_or(0, |created| created.millis);
        let life = expires.saturating_sub(created).clamp(0, LONGEST_LIFE);
        read.extras_mut().window = Some((String::new(), life));
        Ok(read)
    }

    fn key_url(&self, input: &MessageInput<'_>) -> Result<Option<KeyUrl>, Refusal> {
        self.signed_agent(input.credentials).map(Some)
    }

    fn add_credentials(
        &self,
        draft: &mut DraftRequest,
        signer: &SigningContext<'_>,
    ) -> Result<(), Refusal> {
        // The string is the form that every verifier knows.
        if let Some(agent) = self.agents.first().filter(|_| !draft.headers.contains_key(AGENT)) {
            draft.set_header(&AGENT, &format!("\"{agent}\""))?;
        }
        self.inner.add_credentials(draft, signer)
    }

    fn attach(&self, draft: &mut DraftRequest, signature: &str) -> Result<(), Refusal> {
        self.inner.attach(draft, signature)
    }

    fn accept_signature(&self, nonce: &str) -> Option<String> {
        self.inner.accept_signature(nonce)
    }

    fn missing_param(&self) -> Option<&'static str> {
        self.agents.is_empty().then_some("signature_agent")
    }

    fn signature_place(&self) -> String {
        "a signature whose signature-agent this server lists".into()
    }

    fn credential_places(&self) -> Vec<(Place, &'static str)> {
        [self.inner.credential_places(), in_headers([(AGENT, "the crawler's origin")])].concat()
    }

    fn sensitive_headers(&self) -> Vec<HeaderName> {
        self.inner.sensitive_headers()
    }

    fn relies_on(&self, name: &HeaderName, view: &RequestView<'_>) -> bool {
        *name == AGENT || self.inner.relies_on(name, view)
    }
}
