//! Links an attempt's span to that of its request, which may have ended days before in another process.
//! Without the feature `opentelemetry`, these do nothing.
#![cfg_attr(not(feature = "opentelemetry"), allow(unused, reason = "nothing is linked"))]

#[cfg(feature = "opentelemetry")]
use opentelemetry::trace::{SpanContext, SpanId, TraceContextExt, TraceFlags, TraceId};
use tracing::Span;
#[cfg(feature = "opentelemetry")]
use tracing_opentelemetry::OpenTelemetrySpanExt;

/// The current span, in the form of a `traceparent` header.
pub(super) fn current() -> Option<String> {
    #[cfg(feature = "opentelemetry")]
    if let it = Span::current().context().span().span_context()
        && it.is_valid()
    {
        return Some(format!("00-{}-{}-{:02x}", it.trace_id(), it.span_id(), it.trace_flags()));
    }
    None
}

pub(super) fn link(span: &Span, request: Option<&str>) {
    #[cfg(feature = "opentelemetry")]
    if let [_, trace, parent, flags] = *request.unwrap_or_default().split('-').collect::<Vec<_>>()
        && let (Ok(trace), Ok(parent)) = (TraceId::from_hex(trace), SpanId::from_hex(parent))
        && let Ok(flags) = u8::from_str_radix(flags, 16)
    {
        span.add_link(SpanContext::new(
            trace,
            parent,
            TraceFlags::new(flags),
            true,
            Default::default(),
        ));
    }
}
