//! The console's page, which holds no data, and its routes, which take the admin token.

use std::sync::Arc;
use std::time::Duration;

use attrium_decision::Detail;
use attrium_enforcement::authzen::{self, Endpoint};
use attrium_model::clock;
use attrium_transport::{Error, Token, json_response, read_json};
use axum::Router;
use axum::extract::Request;
use axum::http::{HeaderMap, header};
use axum::response::Redirect;
use axum::routing::{get, post};
use prometheus::proto::{Metric, MetricFamily, MetricType};
use serde_json::{Value, json};

use crate::listener::Parts;

const SCRIPT: &str = "text/javascript";
const FILES: [(&str, &str, &str); 6] = [
    ("/console", "text/html; charset=utf-8", include_str!("../console/index.html")),
    ("/console/console.css", "text/css", include_str!("../console/console.css")),
    ("/console/console.js", SCRIPT, include_str!("../console/console.js")),
    ("/console/charts.js", SCRIPT, include_str!("../console/charts.js")),
    ("/console/explain.js", SCRIPT, include_str!("../console/explain.js")),
    ("/console/icon.svg", "image/svg+xml", include_str!("../console/icon.svg")),
];
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
const MAX_SIDECARS: usize = 200;

pub fn routes(parts: Parts, admin: Token, lease: Duration) -> Router {
    let mut routes = Router::new().route("/console/", get(async || Redirect::permanent("../console")));
    for (path, media_type, text) in FILES {
        let headers = [
            (header::CONTENT_TYPE, media_type),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::CACHE_CONTROL, "no-cache"),
        ];
        routes = routes.route(path, get((headers, text)));
    }
    if let Some(decider) = parts.gate.as_ref().map(|gate| Arc::clone(&gate.decider)) {
        let admin = admin.clone();
        let explain = async move |request: Request| {
            admin.check(request.headers())?;
            let reply = authzen::answer(
                &decider,
                Endpoint::Evaluation,
                read_json(request.into_body()).await?,
                None,
                Detail::Values,
            )
            .await?;
            Ok::<_, Error>(json_response(reply.into_json().to_string()))
        };
        routes = routes.route("/console/try", post(explain));
    }
    let state = async move |headers: HeaderMap| {
        admin.check(&headers).map(|()| {
            ([(header::CACHE_CONTROL, "no-store")], json_response(state(&parts, lease).to_string()))
        })
    };
    routes.route("/console/state", get(state))
}

fn state(parts: &Parts, lease: Duration) -> Value {
    let decider = parts.gate.as_ref().map(|gate| &gate.decider);
    let roles = [
        decider.map(|_| "sidecar"),
        parts.hub.as_ref().map(|_| if parts.is_owner { "authority" } else { "relay" }),
    ];
    // A sidecar in the authority's own process needs no lease.
    let leases = parts.hub.iter().filter(|_| decider.is_none()).flat_map(|hub| hub.leases(MAX_SIDECARS));
    let sidecars = leases.map(|(id, access, left)| json!({"id": id, "consumer": access.consumer, "region": access.region, "lease_millis": left.as_millis()}));
    json!({
        "roles": Vec::from_iter(roles.into_iter().flatten()),
        "release": env!("CARGO_PKG_VERSION"),
        "time": clock::unix_millis(),
        "not_ready": parts.readiness().err(),
        "metrics": Value::from_iter(parts.metrics().iter().map(|family| (family.name(), Value::from_iter(family.get_metric().iter().map(|metric| series(family, metric)))))),
        "decisions": decider.map(|decider| decider.recent.look()).unwrap_or_default(),
        "disagreements": decider.map(|decider| decider.disagreements.look()).unwrap_or_default(),
        "sidecars": Value::from_iter(sidecars),
        "lease_millis": lease.as_millis(),
    })
}

fn series(family: &MetricFamily, metric: &Metric) -> Value {
    let labels = Value::from_iter(metric.get_label().iter().map(|label| (label.name(), label.value())));
    match family.get_field_type() {
        MetricType::COUNTER => json!({"labels": labels, "value": metric.get_counter().get_value()}),
        MetricType::HISTOGRAM => {
            let buckets = metric
                .get_histogram()
                .get_bucket()
                .iter()
                .map(|bucket| json!([bucket.upper_bound(), bucket.cumulative_count()]));
            json!({"labels": labels, "value": metric.get_histogram().get_sample_count(), "buckets": Value::from_iter(buckets)})
        }
        _ => json!({"labels": labels, "value": metric.get_gauge().get_value()}),
    }
}
