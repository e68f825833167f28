//! A request that is about to be verified.

use http::request::Parts;

use super::accepted::AcceptedScheme;
use super::policy::Policy;
use super::route::RouteRules;
use crate::request::RequestView;

/// What every stage can see of a request, and the policy that it is checked against.
#[derive(Clone, Copy)]
pub(crate) struct Incoming<'a> {
    pub(crate) policy: &'a Policy,
    /// The schemes that it may be signed in: all of the policy's, or some of them.
    pub(crate) schemes: &'a [AcceptedScheme],
    pub(crate) route: &'a RouteRules,
    /// The head that arrived. Key lookups and the client's address depend on it.
    pub(crate) head: &'a Parts,
    /// What the sender signed, without the host. The body is empty until it has been read.
    pub(crate) view: RequestView<'a>,
}

impl<'a> Incoming<'a> {
    #[inline]
    pub(crate) fn with_body(&self, body: &'a [u8]) -> Self {
        Self { view: self.view.with_body(body), ..*self }
    }
}
