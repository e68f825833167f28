//! Where the pipeline gets a request's body from.

use crate::Refusal;

/// A request's body, which is read only if the request gets that far.
pub(crate) trait BodySource: Send {
    /// Refuses a declared length that is over the limit. It gives `true` if a body is declared.
    fn check_declared_length(&self) -> Result<bool, Refusal>;

    /// Waits for the whole body. If `waits_for_key` is set, the unverified bytes will stay in
    /// memory while a key is looked up, so they must go on counting against the limit on those.
    fn read(&mut self, waits_for_key: bool) -> impl Future<Output = Result<&[u8], Refusal>> + Send;
}

/// A body that is read once, by the first stage that needs it.
pub(super) struct LazyBody<'a, B> {
    unread: Option<&'a mut B>,
    bytes: &'a [u8],
}

impl<'a, B: BodySource> LazyBody<'a, B> {
    pub(super) fn new(source: &'a mut B) -> Self {
        Self { unread: Some(source), bytes: &[] }
    }

    /// The body if it has been read, and no bytes otherwise.
    pub(super) fn if_read(&self) -> &'a [u8] {
        self.bytes
    }

    /// As [`BodySource::check_declared_length`]. Once the body is read, its real length counts.
    pub(super) fn check_declared_length(&self) -> Result<bool, Refusal> {
        self.unread.as_ref().map_or(Ok(false), |source| source.check_declared_length())
    }

    pub(super) async fn read(&mut self, waits_for_key: bool) -> Result<&'a [u8], Refusal> {
        if let Some(source) = self.unread.take() {
            self.bytes = source.read(waits_for_key).await?;
        }
        Ok(self.bytes)
    }
}
