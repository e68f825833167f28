//! Where the pipeline gets a request's body from.

use bytes::Bytes;

use crate::Refusal;
use crate::request::json::ParsedBody;

/// How a body's reading went.
#[derive(Clone, Copy, Default)]
pub(crate) struct Reading {
    /// Not all of it had arrived when it was first asked for.
    pub(crate) has_waited: bool,
    /// There was no room for it among the bodies of unknown keys. If its own key is unknown, its
    /// bytes were therefore dropped.
    pub(crate) is_crowded: bool,
}

/// A request's body, which is read only if the request gets that far.
pub(crate) trait BodySource: Send {
    /// Keeps a body counted against the limit on unverified bytes, until it is dropped.
    type Hold: Send;

    /// The length that the request declares, or zero. One that is over the limit is refused.
    fn declared_length(&self) -> Result<u64, Refusal>;

    /// Waits for the whole body.
    fn read(&mut self) -> impl Future<Output = Result<&[u8], Refusal>> + Send;

    /// Waits for the whole body, once its key has been looked for.
    fn read_for_key(
        &mut self,
        _is_known: bool,
    ) -> impl Future<Output = Result<(&[u8], Reading), Refusal>> + Send {
        async { Ok((self.read().await?, Reading::default())) }
    }

    /// As `read`, for a body that has to wait for something else before it can be verified.
    fn read_and_hold(
        &mut self,
    ) -> impl Future<Output = Result<(&[u8], Self::Hold), Refusal>> + Send;

    /// The body once it has been read, for an inbox to keep.
    fn share(&self) -> Bytes;
}

/// A body that is read once, by the first stage that needs it.
pub(super) struct LazyBody<'a, B: BodySource> {
    unread: Option<&'a mut B>,
    bytes: &'a [u8],
    hold: Option<B::Hold>,
    parsed: Option<&'a ParsedBody>,
}

impl<'a, B: BodySource> LazyBody<'a, B> {
    /// `parsed` is told where the body is, once it has been read.
    pub(super) fn new(source: &'a mut B, parsed: Option<&'a ParsedBody>) -> Self {
        Self { unread: Some(source), bytes: &[], hold: None, parsed }
    }

    /// The body if it has been read, and no bytes otherwise.
    pub(super) fn if_read(&self) -> &'a [u8] {
        self.bytes
    }

    /// As [`BodySource::declared_length`]. Once the body is read, it is the real length.
    pub(super) fn declared_length(&self) -> Result<u64, Refusal> {
        self.unread.as_ref().map_or(Ok(self.bytes.len() as u64), |source| source.declared_length())
    }

    /// Reads the body ahead of a key lookup. It counts as unverified until `read` is called.
    pub(super) async fn read_and_hold(&mut self) -> Result<&'a [u8], Refusal> {
        if let Some(source) = self.unread.take() {
            let (bytes, hold) = source.read_and_hold().await?;
            (self.bytes, self.hold) = (bytes, Some(hold));
            self.parsed.iter().for_each(|parsed| parsed.bind(bytes));
        }
        Ok(self.bytes)
    }

    pub(super) async fn read_for_key(&mut self, is_known: bool) -> Result<Reading, Refusal> {
        self.hold = None;
        let Some(source) = self.unread.take() else { return Ok(Reading::default()) };
        let (bytes, reading) = source.read_for_key(is_known).await?;
        self.bytes = bytes;
        self.parsed.iter().for_each(|parsed| parsed.bind(bytes));
        Ok(reading)
    }

    pub(super) async fn read(&mut self) -> Result<&'a [u8], Refusal> {
        self.hold = None;
        if let Some(source) = self.unread.take() {
            self.bytes = source.read().await?;
            self.parsed.iter().for_each(|parsed| parsed.bind(self.bytes));
        }
        Ok(self.bytes)
    }
}
