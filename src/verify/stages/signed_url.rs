//! The other spellings of a request's URL that its sender may have signed.

use http::header::UPGRADE;

use crate::Refusal;
use crate::request::RequestView;
use crate::scheme::Definition;

#[derive(Clone)]
pub(super) struct SignedUrl {
    /// It is `None` if the protocol is the one that was addressed.
    protocol: Option<&'static str>,
    host: String,
    path: String,
}

impl SignedUrl {
    /// The spellings that the scheme allows, besides the one that was addressed.
    pub(super) fn others(
        scheme: &Definition,
        view: &RequestView<'_>,
    ) -> Result<Vec<Self>, Refusal> {
        let is_websocket = scheme.signs_websocket_url && opens_websocket(view);
        if !scheme.either_port && !is_websocket {
            return Ok(Vec::new());
        }
        let mut hosts = vec![view.host()?.to_owned()];
        if scheme.either_port {
            hosts.push(with_port_toggled(view)?);
        }
        let mut forms = vec![(None, view.path.to_owned())];
        if is_websocket {
            let protocol = Some(if view.protocol == Some("http") { "ws" } else { "wss" });
            forms.extend([(protocol, view.path.into()), (protocol, with_slash_toggled(view.path))]);
        }
        let all = forms.iter().flat_map(|(protocol, path)| {
            hosts.iter().map(|host| Self {
                protocol: *protocol,
                host: host.clone(),
                path: path.clone(),
            })
        });
        Ok(all.skip(1).collect())
    }

    /// The request with this URL.
    pub(super) fn apply<'a>(&'a self, view: &RequestView<'a>) -> RequestView<'a> {
        let protocol = self.protocol.or(view.protocol);
        RequestView { protocol, host: Some(&self.host), path: &self.path, ..*view }
    }
}

fn opens_websocket(view: &RequestView<'_>) -> bool {
    let upgrade = view.headers.get(UPGRADE);
    view.method == "GET"
        && view.body.is_empty()
        && upgrade.is_some_and(|to| to.as_bytes().eq_ignore_ascii_case(b"websocket"))
}

/// The host without its port, or with the default port if it has none.
fn with_port_toggled(view: &RequestView<'_>) -> Result<String, Refusal> {
    let (name, port) = view.host_and_port()?;
    Ok(if port.is_some() { name.to_owned() } else { format!("{name}:{}", view.default_port()) })
}

fn with_slash_toggled(path: &str) -> String {
    path.strip_suffix('/').map_or_else(|| format!("{path}/"), str::to_owned)
}
