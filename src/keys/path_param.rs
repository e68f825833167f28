//! A key lookup by a parameter of axum's route, such as the tenant in `/hooks/{tenant}`.

use axum::extract::rejection::RawPathParamsRejection;
use axum::extract::{FromRequestParts, RawPathParams};
use futures_util::FutureExt;
use http::request::Parts;

use super::key::Key;
use super::lookup::KeyLookup;
use crate::request::limits::FIELD_BYTES;

impl KeyLookup {
    /// Looks keys up by a parameter of the axum route, such as `tenant` in `/hooks/{tenant}`.
    ///
    /// `fetch` gets the value as the handler's `Path` does: decoded, and under any `nest`. Give each
    /// tenant's key an id of its own. [`cached`](Self::cached) remembers keys by that value.
    ///
    /// ```
    /// use axum::{Router, routing::post};
    /// use waxseal::{Key, KeyLookup, VerifyLayer, schemes};
    ///
    /// # async fn key_of_tenant(_: String) -> std::io::Result<Option<Key>> { Ok(None) }
    /// let layer = VerifyLayer::new(schemes::stripe(), KeyLookup::by_path_param("tenant", key_of_tenant));
    /// let app: Router = Router::new().route("/hooks/{tenant}", post(async || "ok")).route_layer(layer);
    /// ```
    pub fn by_path_param<F, E>(
        name: impl Into<String>,
        fetch: impl Fn(String) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Option<Key>, E>> + Send + 'static,
        E: Into<Box<dyn std::error::Error + Send + Sync>> + 'static,
    {
        let name = name.into();
        Self::new(fetch).by(move |head| value_of(&name, head))
    }
}

/// It gives `None` for a value that cannot be any key's id, and an error if the route has no such
/// parameter.
pub(crate) fn value_of(name: &str, head: &Parts) -> Result<Option<String>, String> {
    // The extractor only reads the head's extensions, so it is ready at once.
    let params = match RawPathParams::from_request_parts(&mut head.clone(), &()).now_or_never() {
        Some(Err(RawPathParamsRejection::InvalidUtf8InPathParam(_))) => return Ok(None),
        params => params.and_then(Result::ok),
    };
    let mut all = params.iter().flat_map(RawPathParams::iter);
    let (_, value) = all.find(|(key, _)| *key == name).ok_or_else(|| {
        format!(
            "the route has no parameter {{{name}}}: add the layer to the route with `route_layer`"
        )
    })?;
    Ok((value.len() <= FIELD_BYTES).then(|| value.to_owned()))
}
