//! Spans within the trace of a request, if that is being recorded. None holds an id or a value.

use std::time::{Duration, SystemTime};

use attrium_model::Request;
use opentelemetry::global::{self, BoxedSpan};
use opentelemetry::trace::{Span, SpanBuilder, Status, TraceContextExt, Tracer};
use opentelemetry::{Context, KeyValue};

use crate::decision::Decision;

fn start(build: impl FnOnce() -> SpanBuilder) -> Option<Box<BoxedSpan>> {
    Context::map_current(|context| context.span().is_recording())
        .then(|| global::tracer("attrium").build(build()).into())
}

/// Begins a span, which ends when it is dropped.
pub fn begin(name: &'static str) -> Option<Box<BoxedSpan>> {
    start(|| SpanBuilder::from_name(name))
}

pub fn decided(request: &Request, decision: &Decision, took: Duration) {
    let Some(mut span) = start(|| SpanBuilder::from_name("decide").with_start_time(SystemTime::now() - took))
    else {
        return;
    };
    span.set_attributes([
        KeyValue::new("attrium.subject.type", request.subject.key.type_name().to_owned()),
        KeyValue::new("attrium.action", request.action.name.clone()),
        KeyValue::new("attrium.resource.type", request.resource.key.type_name().to_owned()),
        KeyValue::new("attrium.decision", if decision.permit { "permit" } else { "deny" }),
    ]);
    if let Some(fault) = &decision.fault {
        span.set_status(Status::error(fault.cause.name()));
    }
}
