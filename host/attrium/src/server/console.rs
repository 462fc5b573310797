//! The console's page, which holds no data, and its routes, which take the admin token.

use std::sync::Arc;
use std::time::Duration;

use attrium_coherence::authority::Lease;
use attrium_decision::Detail;
use attrium_enforcement::LiveGate;
use attrium_enforcement::authzen::{self, Endpoint};
use attrium_system::clock;
use attrium_transport::{Error, Token, json_response, read_json};
use axum::Router;
use axum::extract::Request;
use axum::http::{HeaderMap, header};
use axum::response::Redirect;
use axum::routing::{get, post};
use prometheus::proto::{Metric, MetricFamily, MetricType};
use serde_json::{Value, json};

use super::roles::Roles;

const SCRIPT: &str = "text/javascript";
struct StaticFile {
    path: &'static str,
    media_type: &'static str,
    text: &'static str,
}

const FILES: [StaticFile; 6] = [
    StaticFile {
        path: "/console",
        media_type: "text/html; charset=utf-8",
        text: include_str!("../../console/index.html"),
    },
    StaticFile {
        path: "/console/console.css",
        media_type: "text/css",
        text: include_str!("../../console/console.css"),
    },
    StaticFile {
        path: "/console/console.js",
        media_type: SCRIPT,
        text: include_str!("../../console/console.js"),
    },
    StaticFile {
        path: "/console/charts.js",
        media_type: SCRIPT,
        text: include_str!("../../console/charts.js"),
    },
    StaticFile {
        path: "/console/explain.js",
        media_type: SCRIPT,
        text: include_str!("../../console/explain.js"),
    },
    StaticFile {
        path: "/console/icon.svg",
        media_type: "image/svg+xml",
        text: include_str!("../../console/icon.svg"),
    },
];
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
const MAX_SIDECARS: usize = 200;

pub fn routes(roles: Roles, admin: Token, lease: Duration) -> Router {
    let mut routes = Router::new().route("/console/", get(async || Redirect::permanent("../console")));
    for StaticFile { path, media_type, text } in FILES {
        let headers = [
            (header::CONTENT_TYPE, media_type),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::CACHE_CONTROL, "no-cache"),
        ];
        routes = routes.route(path, get((headers, text)));
    }
    if let Some(decider) = roles.gate.as_ref().map(|gate| Arc::clone(gate.current().decider())) {
        let admin = admin.clone();
        let explain = async move |request: Request| {
            let (head, body) = request.into_parts();
            admin.check(&head.headers)?;
            let (body, _share) = read_json(&head.headers, body).await?;
            let reply =
                authzen::dispatch(&decider, Endpoint::Evaluation, body, authzen::Call::new(Detail::Values))
                    .await?;
            Ok::<_, Error>(json_response(reply.into_json().to_string()))
        };
        routes = routes.route("/console/try", post(explain));
    }
    let state = async move |headers: HeaderMap| {
        admin.check(&headers).map(|()| {
            ([(header::CACHE_CONTROL, "no-store")], json_response(state(&roles, lease).to_string()))
        })
    };
    routes.route("/console/state", get(state))
}

fn state(roles: &Roles, lease: Duration) -> Value {
    let gate = roles.gate.as_ref().map(LiveGate::current);
    let decider = gate.as_ref().map(|gate| gate.decider());
    // A sidecar in the authority's own process needs no lease, so none is shown for it.
    let leases =
        roles.sync_server.iter().filter(|_| decider.is_none()).flat_map(|server| server.leases(MAX_SIDECARS));
    let sidecars = leases.map(|Lease { session, access, expires }| {
        let left = expires.saturating_sub(clock::now());
        json!({"id": session.0, "consumer": access.consumer, "region": access.region, "lease_millis": left.as_millis()})
    });
    let families = roles.metrics();
    let metrics = families.iter().map(|family| {
        (family.name(), Value::from_iter(family.get_metric().iter().map(|metric| series(family, metric))))
    });
    json!({
        "roles": roles.names(),
        "release": env!("CARGO_PKG_VERSION"),
        "time": clock::unix_millis(),
        "not_ready": roles.readiness().err().map(|cause| cause.to_string()),
        "metrics": Value::from_iter(metrics),
        "decisions": decider.map(|decider| decider.recent().look()).unwrap_or_default(),
        "disagreements": decider.map(|decider| decider.disagreements().look()).unwrap_or_default(),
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
