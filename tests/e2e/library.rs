//! The `attrium` crate, as another program uses it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use attrium::{Attrium, Builder, Decision, Entity, ErrorKind, Request};
use axum::extract::{Path, State};
use axum::http::HeaderMap;
use axum::routing::get;
use axum::{Extension, Router};
use serde_json::json;
use tokio::runtime::Runtime;

use crate::harness::*;

const POLICY: &str = r#"
    permit (principal, action == Action::"read", resource) when { principal.role == "reader" };
    forbid (principal, action, resource) when { principal has suspended && principal.suspended };
    forbid (principal, action, resource) when { resource has secret || context has risky };
"#;

fn readers() -> Project {
    Project::cedar(POLICY).with_data(json!([{"type": "user", "id": "ann", "properties": {"role": "reader"}}]))
}

fn builder(project: &Project) -> Builder {
    Attrium::builder(project.path("")).code_cache(cache_home().join("attrium"))
}

fn ann() -> Entity {
    Entity::new("user", "ann")
}

fn ann_reads() -> Request {
    Request::new(ann(), "read", Entity::new("doc", "1"))
}

/// Whether a request is permitted. There must be no fault.
async fn permits(attrium: &Attrium, request: Request) -> bool {
    let decision = attrium.decide(&request).await;
    assert!(decision.fault().is_none(), "{decision:?}");
    decision.is_permit()
}

#[tokio::test]
async fn a_write_is_in_force_when_it_returns() {
    let project = readers();
    let attrium = builder(&project).open().await.unwrap();
    for _ in 0..20 {
        assert!(permits(&attrium, ann_reads()).await);
        attrium.patch(&ann(), json!({"suspended": true})).await.unwrap();
        assert!(!permits(&attrium, ann_reads()).await);
        assert_eq!(attrium.get(&ann()).await.unwrap(), Some(json!({"role": "reader", "suspended": true})));
        attrium.put(&ann(), json!({"role": "reader"})).await.unwrap();
    }
    attrium.delete(&ann()).await.unwrap();
    assert!(!attrium.decide(&ann_reads()).await.is_permit());
    assert_eq!(attrium.get(&ann()).await.unwrap(), None);
    attrium.close().await;
}

#[tokio::test]
async fn a_transaction_is_made_whole_or_not_at_all() {
    let project = readers();
    let attrium = builder(&project).open().await.unwrap();
    let suspend = json!({"type": "user", "id": "ann", "patch": {"suspended": true}});
    let guard = json!({"type": "doc", "id": "1", "if_match": "*"});
    assert_eq!(attrium.transact(json!([suspend, guard])).await.unwrap_err().kind(), ErrorKind::Conflict);
    assert_eq!(attrium.transact(json!([{"type": "doc"}])).await.unwrap_err().kind(), ErrorKind::Invalid);
    assert!(permits(&attrium, ann_reads()).await);
    attrium.transact(json!([suspend, {"type": "doc", "id": "1", "put": {}}])).await.unwrap();
    assert!(!permits(&attrium, ann_reads()).await);
    attrium.close().await;
}

#[tokio::test]
async fn properties_and_context_reach_the_policies() {
    let project = readers();
    let attrium = builder(&project).open().await.unwrap();
    assert!(permits(&attrium, ann_reads()).await);
    assert!(!permits(&attrium, ann_reads().with_subject_properties(json!({"suspended": true}))).await);
    assert!(!permits(&attrium, ann_reads().with_resource_properties(json!({"secret": true}))).await);
    assert!(!permits(&attrium, ann_reads().with_context(json!({"risky": true}))).await);
    attrium.close().await;
}

#[tokio::test]
async fn bad_input_is_a_denial_or_an_error_of_its_kind() {
    let project = readers().with_config("attributes.user.role.immutable = true");
    let attrium = builder(&project).open().await.unwrap();
    let nested = (0..200).fold(json!(1), |inner, _| json!({"a": inner}));
    for context in [json!([]), nested.clone()] {
        let decision = attrium.decide(&ann_reads().with_context(context)).await;
        assert!(!decision.is_permit());
        assert_eq!(decision.fault().unwrap().cause(), "invalid");
    }

    let outcomes = [
        (attrium.put(&ann(), json!("reader")).await, ErrorKind::Invalid),
        (attrium.patch(&ann(), nested).await, ErrorKind::Invalid),
        (attrium.put(&Entity::new("user", ""), json!({})).await, ErrorKind::Invalid),
        (attrium.patch(&ann(), json!({"role": "owner"})).await, ErrorKind::Conflict),
        (attrium.delete(&Entity::new("user", "bo")).await, ErrorKind::NotFound),
    ];
    for (outcome, kind) in outcomes {
        let error = outcome.unwrap_err();
        assert_eq!(error.kind(), kind, "{error}");
    }
    assert!(permits(&attrium, ann_reads()).await);
    attrium.close().await;
}

#[tokio::test]
async fn a_faulty_policy_or_a_failing_test_keeps_the_project_shut() {
    let error = builder(&Project::cedar("permit (")).open().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Project);
    assert_contains(&error.to_string(), "main.cedar:1");

    let project =
        Project::example("todo").with("policies/lax.cedar", "permit (principal, action, resource);");
    let error = builder(&project).open().await.unwrap_err();
    assert_contains(&error.to_string(), "the policies do not pass the project's tests");
}

#[tokio::test]
async fn closing_denies_all_and_leaves_the_store_to_the_binary() {
    let project = readers();
    let attrium = builder(&project).open().await.unwrap();
    assert_eq!(builder(&project).open().await.unwrap_err().kind(), ErrorKind::Project, "the store is in use");
    attrium.put(&Entity::new("user", "bo"), json!({"role": "reader"})).await.unwrap();
    assert!(permits(&attrium, ann_reads()).await);

    attrium.clone().close().await;
    let decision = attrium.decide(&ann_reads()).await;
    assert!(!decision.is_permit());
    assert_eq!(decision.fault().unwrap().cause(), "unavailable");
    assert_eq!(attrium.delete(&ann()).await.unwrap_err().kind(), ErrorKind::Unavailable);

    let reopened = builder(&project).open().await.unwrap();
    assert!(
        permits(&reopened, Request::new(Entity::new("user", "bo"), "read", Entity::new("doc", "1"))).await
    );
    reopened.close().await;
    assert!(project.serve().permits("user/bo", "read", "doc/1"));
}

#[test]
fn a_changed_policy_is_taken_up() {
    let runtime = Runtime::new().unwrap();
    let project = readers();
    let attrium = runtime.block_on(builder(&project).open()).unwrap();
    assert!(runtime.block_on(permits(&attrium, ann_reads())));
    project.write("policies/lockdown.cedar", "forbid (principal, action, resource);");
    eventually("the new rule fires", || !runtime.block_on(permits(&attrium, ann_reads())));
    runtime.block_on(attrium.close());
}

#[test]
fn with_a_remote_authority_it_keeps_the_promise_and_takes_no_writes() {
    let runtime = Runtime::new().unwrap();
    let project = readers();
    let authority = project.authority();
    let attrium = runtime.block_on(builder(&project).authority(&authority.url).open()).unwrap();
    let decide = || runtime.block_on(attrium.decide(&ann_reads()));
    eventually("it has connected", || decide().is_permit());
    assert_eq!(runtime.block_on(attrium.delete(&ann())).unwrap_err().kind(), ErrorKind::RemoteAuthority);

    authority.put("user/ann", json!({"role": "reader", "suspended": true}));
    assert!(!runtime.block_on(permits(&attrium, ann_reads())));

    authority.put("user/ann", json!({"role": "reader"}));
    assert!(decide().is_permit());
    drop(authority);
    eventually("the lease ends", || decide().fault().is_some_and(|fault| fault.cause() == "unavailable"));
    runtime.block_on(attrium.close());
}

#[test]
fn the_layer_lets_only_permitted_requests_through() {
    let runtime = Runtime::new().unwrap();
    let project = readers();
    let attrium = runtime.block_on(builder(&project).open()).unwrap();
    let layer = attrium.layer(|(headers, Path(number)): (HeaderMap, Path<u32>)| {
        let user = Entity::new("user", headers["x-user"].to_str().unwrap());
        Request::new(user, "read", Entity::new("doc", number.to_string()))
    });
    let served = Arc::new(AtomicUsize::new(0));
    let show = async |State(served): State<Arc<AtomicUsize>>, Extension(decision): Extension<Decision>| {
        served.fetch_add(1, Ordering::SeqCst);
        decision.is_permit().to_string()
    };
    let service =
        Router::new().route("/docs/{number}", get(show)).route_layer(layer).with_state(served.clone());
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let client = Client::new(&format!("http://{}", listener.local_addr().unwrap()));
    runtime.spawn(axum::serve(listener, service).into_future());
    let ask = |user: &str, path: &str| client.send("GET", path, &[("x-user", user)], "");

    assert_eq!(ask("ann", "/docs/1").text, "true");
    assert_eq!(ask("ann", "/docs/one").status, 400, "the extractor refuses it");
    assert_eq!(ask("", "/docs/1").status, 400, "the id is malformed");
    runtime.block_on(attrium.patch(&ann(), json!({"suspended": true}))).unwrap();
    assert_eq!(ask("ann", "/docs/1").status, 403);
    runtime.block_on(attrium.put(&ann(), json!({"role": "reader"}))).unwrap();
    runtime.block_on(attrium.close());
    assert_eq!(ask("ann", "/docs/1").status, 503);
    assert_eq!(served.load(Ordering::SeqCst), 1);
}
