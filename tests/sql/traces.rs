//! An attempt's span in OpenTelemetry.

use std::sync::{Arc, Mutex};

use opentelemetry::trace::{SpanKind, TracerProvider};
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::trace::{SdkTracerProvider, SpanData, SpanExporter};
use tracing_subscriber::prelude::*;
use waxseal::inbox::State::Done;
use waxseal::schemes;

use crate::database::Db;
use crate::hook::Hook;

#[derive(Clone, Debug, Default)]
struct Spans(Arc<Mutex<Vec<SpanData>>>);

impl SpanExporter for Spans {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        self.0.lock().unwrap().extend(batch);
        Ok(())
    }
}

#[tokio::test]
async fn an_attempt_on_another_replica_is_linked_to_its_request() {
    let (db, spans) = (Db::sqlite(), Spans::default());
    let provider = SdkTracerProvider::builder().with_simple_exporter(spans.clone()).build();
    let layer = tracing_opentelemetry::layer().with_tracer(provider.tracer("test"));
    let _default = tracing_subscriber::registry().with(layer).set_default();
    let hook = Hook::new(&db, schemes::stripe());
    hook.event(1).await;
    hook.replica(&db).start().next().await.succeed();
    hook.until_states(&[Done]).await;
    let named =
        |name| spans.0.lock().unwrap().iter().find(|it| it.name == name).cloned().expect(name);
    let (request, attempt) = (named("waxseal").span_context, named("delivery"));
    let link = &attempt.links.links[0].span_context;
    assert_eq!((link.trace_id(), link.span_id()), (request.trace_id(), request.span_id()));
    assert_ne!(attempt.span_context.trace_id(), request.trace_id());
    assert_eq!(attempt.span_kind, SpanKind::Consumer);
}
