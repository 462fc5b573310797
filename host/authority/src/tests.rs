//! The pipeline and the sync server together, on a real store and on paused time. Each test plays the sidecar's
//! part by hand, so that it can be late.

use std::sync::mpsc;
use std::time::Duration;

use attrium_coherence::{Down, Item, Layout, Predictor, SessionId, Strategy, Up, Want};
use attrium_model::{Attributes, EntityKey};
use attrium_store::{BulkWrite, Staged, Store, TouchedTypes};
use attrium_system::paused;
use attrium_system::paused::advance;
use attrium_transport::{Error, Inbox, Metering, Outbox, frames};
use axum::http::StatusCode;
use tempfile::TempDir;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use crate::authority::{Authority, Settings};
use crate::commit::author::Author;
use crate::commit::change::Change;
use crate::commit::edit::{Edit, Precondition, Write, Written, etag};
use crate::commit::kept::KeptChange;
use crate::commit::long_write::LongWrite;
use crate::commit::records::Provenance;
use crate::commit::request::Idempotency;

const LEASE: Duration = Duration::from_secs(5);
/// A time that is short beside the lease.
const MOMENT: Duration = Duration::from_millis(100);

fn user(id: &str) -> EntityKey {
    EntityKey::new("user", id)
}

fn role(name: &str) -> Attributes {
    Attributes::from_json(&format!(r#"{{"role":"{name}"}}"#)).unwrap()
}

fn put(attributes: Attributes) -> Edit {
    Edit::Change(Change::Put(attributes))
}

fn scim() -> Provenance {
    Provenance { via: "scim", by: "scim".into() }
}

async fn start(folder: &TempDir, lease: Duration) -> Authority {
    let settings = Settings {
        layout: Layout::default(),
        observes: false,
        has_sources: false,
        origins: Vec::new(),
        scim_user_type: "user".into(),
        deny_inactive: true,
        scim_ids_are_names: true,
        expects_scim: false,
        lease,
        has_own_sidecar: false,
        url: None,
        consent_url: None,
        terms: None,
        max_subscriptions: 100,
        predictor: Box::new(Strategy::Invalidate),
        recorder: None,
        log: attrium_archive::Log::default(),
        reporter: Default::default(),
        policies_max_stale: Duration::ZERO,
    };
    let store = Store::sqlite(&folder.path().join("store")).await.unwrap();
    Authority::start(store, settings).await.unwrap()
}

/// Runs a test against an authority at which Ann is an admin, and which has waited out any earlier leases.
fn with_authority(test: impl AsyncFnOnce(Authority)) {
    let folder = tempfile::tempdir().unwrap();
    let whole_test = async {
        let authority = start(&folder, LEASE).await;
        advance(LEASE + MOMENT).await;
        write(&authority, "ann", put(role("admin"))).await.unwrap().unwrap();
        test(authority).await;
    };
    paused::run(whole_test).unwrap();
}

fn write(authority: &Authority, id: &str, edit: Edit) -> JoinHandle<Result<Written, Error>> {
    let authority = authority.clone();
    let key = user(id);
    tokio::spawn(async move { authority.write(&Author::admin(), key, edit).await })
}

fn demote_ann(authority: &Authority) -> JoinHandle<Result<Written, Error>> {
    write(authority, "ann", put(role("viewer")))
}

async fn stored_role(authority: &Authority, id: &str) -> Attributes {
    authority.read(&user(id)).await.unwrap().entity.attributes
}

/// The sidecar's end of a connection.
struct Peer {
    inbox: Inbox<Down>,
    outbox: Outbox<Up>,
}

impl Peer {
    /// Connects, and subscribes to Ann.
    async fn holding_ann(authority: &Authority) -> Self {
        let (inbox, outbox) = frames(authority.connect().await.unwrap().stream, Metering::Off);
        let mut peer = Self { inbox, outbox };
        assert!(matches!(peer.receive().await, Down::Welcome { .. }));
        let wants = vec![Want { set: 0, held: None, reads: 0 }];
        peer.send(Up::Query { id: 1, key: user("ann"), wants, subscribe: true });
        assert!(matches!(peer.receive().await, Down::Reply { id: 1, .. }));
        peer
    }

    fn send(&self, message: Up) {
        self.outbox.send(&message).unwrap();
    }

    async fn receive(&mut self) -> Down {
        self.inbox.receive().await.unwrap()
    }

    async fn expect_notice(&mut self) {
        assert!(matches!(self.receive().await, Down::Notice { key, .. } if key == user("ann")));
    }

    /// Checks that `work` goes on until this sidecar acknowledges a notice, and returns its result.
    async fn hold_up<T>(&self, work: JoinHandle<T>) -> T {
        advance(LEASE / 2).await;
        assert!(!work.is_finished(), "it did not wait for the sidecar");
        self.send(Up::Ack { reads: vec![Some(0)] });
        work.await.unwrap()
    }
}

#[test]
fn a_write_waits_for_the_sidecar_that_holds_its_entity() {
    with_authority(async |authority| {
        let mut peer = Peer::holding_ann(&authority).await;
        let demotion = demote_ann(&authority);
        peer.expect_notice().await;
        assert_eq!(peer.hold_up(demotion).await.unwrap().entity.attributes, role("viewer"));
    });
}

#[test]
fn a_silent_sidecar_holds_a_write_up_until_its_lease_ends() {
    with_authority(async |authority| {
        let mut peer = Peer::holding_ann(&authority).await;
        let demotion = demote_ann(&authority);
        peer.expect_notice().await;
        advance(LEASE - MOMENT).await;
        assert!(!demotion.is_finished());
        advance(2 * MOMENT).await;
        demotion.await.unwrap().unwrap();
    });
}

#[test]
fn a_lost_connection_does_not_end_the_lease_early() {
    with_authority(async |authority| {
        drop(Peer::holding_ann(&authority).await);
        let demotion = demote_ann(&authority);
        while stored_role(&authority, "ann").await != role("viewer") {}
        advance(LEASE - MOMENT).await;
        assert!(!demotion.is_finished(), "the sidecar may still decide from its cache");
        advance(2 * MOMENT).await;
        demotion.await.unwrap().unwrap();
    });
}

#[test]
fn a_silent_sidecar_does_not_hold_up_writes_to_other_entities() {
    with_authority(async |authority| {
        let mut peer = Peer::holding_ann(&authority).await;
        let demotion = demote_ann(&authority);
        peer.expect_notice().await;
        assert!(write(&authority, "bob", put(role("admin"))).await.unwrap().unwrap().created);
        assert!(!demotion.is_finished());
    });
}

#[test]
fn a_delete_that_finds_nothing_waits_for_the_notice_of_the_first() {
    with_authority(async |authority| {
        let mut peer = Peer::holding_ann(&authority).await;
        let _first = write(&authority, "ann", Edit::DeleteExisting);
        peer.expect_notice().await;
        let second = write(&authority, "ann", Edit::DeleteExisting);
        // Writes are committed in their order, so the second delete has been refused when this one returns.
        write(&authority, "bob", put(role("admin"))).await.unwrap().unwrap();
        assert_eq!(peer.hold_up(second).await.unwrap_err().status, StatusCode::NOT_FOUND);
    });
}

#[test]
fn several_writes_in_one_commit_give_one_notice_and_wait_for_it() {
    with_authority(async |authority| {
        let mut peer = Peer::holding_ann(&authority).await;
        let mut commit = authority.begin().await.unwrap();
        commit.write(&user("ann"), &Change::Put(role("editor"))).await.unwrap();
        let last = commit.write(&user("ann"), &Change::Put(role("viewer"))).await.unwrap();
        let finish = tokio::spawn(commit.finish(scim(), Ok::<_, Error>(())));
        assert!(matches!(peer.receive().await, Down::Notice { version, .. } if version == last.version));
        peer.hold_up(finish).await.unwrap();
    });
}

/// Begins a long write, and stages that Ann is a viewer, that Bob is an admin, and that Cy is gone.
async fn stage_three(authority: &Authority) -> LongWrite {
    write(authority, "cy", put(role("admin"))).await.unwrap().unwrap();
    let mut long_write = authority.begin_long_write().await.unwrap();
    long_write.claim_stage().await.unwrap();
    let rows = [
        (user("ann"), Staged::Value(role("viewer").to_json())),
        (user("bob"), Staged::Value(role("admin").to_json())),
        (user("cy"), Staged::Removal),
    ];
    let mut step = long_write.step().await.unwrap();
    long_write.stage(&mut step, &rows).await.unwrap();
    long_write.end_step(step).await.unwrap();
    long_write
}

async fn all_users(authority: &Authority) -> Vec<(String, Attributes)> {
    let entities = authority.entities_after(&user("")).await.unwrap();
    entities.into_iter().map(|entity| (entity.key.id().into(), entity.attributes)).collect()
}

async fn until_tidy(authority: &Authority) {
    while authority.store().is_untidy(0).await.unwrap() {}
}

#[test]
fn staged_values_show_all_at_once_at_the_switch_which_waits_for_the_sidecars() {
    with_authority(async |authority| {
        let mut peer = Peer::holding_ann(&authority).await;
        let mut long_write = stage_three(&authority).await;
        assert_eq!(
            all_users(&authority).await,
            [("ann".into(), role("admin")), ("cy".into(), role("admin"))]
        );

        let last_step = long_write.step().await.unwrap();
        let pending = long_write.publish(last_step, scim()).await.unwrap();
        let switched = [("ann".into(), role("viewer")), ("bob".into(), role("admin"))];
        let ann = authority.read(&user("ann")).await.unwrap();
        assert_eq!(all_users(&authority).await, switched);
        assert!(matches!(peer.receive().await, Down::Regrouped { .. }));
        peer.hold_up(tokio::spawn(pending.wait())).await.unwrap();

        until_tidy(&authority).await;
        assert_eq!(all_users(&authority).await, switched);
        assert_eq!(authority.read(&user("ann")).await.unwrap(), ann);
    });
}

#[test]
fn what_a_long_write_has_staged_is_discarded_when_it_is_dropped() {
    with_authority(async |authority| {
        drop(stage_three(&authority).await);
        let mut next = authority.begin_long_write().await.unwrap();
        let claim = tokio::spawn(async move { next.claim_stage().await.map(|()| next) });
        while !claim.is_finished() {
            authority.store().summary().await.unwrap();
            advance(MOMENT / 10).await;
        }
        let mut next = claim.await.unwrap().unwrap();
        let last_step = next.step().await.unwrap();
        next.publish(last_step, scim()).await.unwrap();
        assert_eq!(
            all_users(&authority).await,
            [("ann".into(), role("admin")), ("cy".into(), role("admin"))]
        );
    });
}

/// The ids of the users whose changes a long write is given. One that it must leave alone has a `!` after it.
async fn changed_meanwhile(mut long_write: LongWrite) -> Vec<String> {
    let mut ids = Vec::new();
    loop {
        let mut step = long_write.step().await.unwrap();
        let meanwhile = long_write.read_meanwhile(&mut step).await.unwrap();
        for (key, change) in &meanwhile.changes {
            let mark = if matches!(change, KeptChange::Overtaken) { "!" } else { "" };
            ids.push(format!("{}{mark}", key.id()));
        }
        if !meanwhile.has_more {
            return ids;
        }
    }
}

#[test]
fn a_long_write_is_given_an_earlier_write_until_that_is_answered() {
    with_authority(async |authority| {
        let mut peer = Peer::holding_ann(&authority).await;
        let demotion = demote_ann(&authority);
        peer.expect_notice().await;
        write(&authority, "bob", put(role("admin"))).await.unwrap().unwrap();
        let before_answer = authority.begin_long_write().await.unwrap();
        peer.hold_up(demotion).await.unwrap();
        let after_answer = authority.begin_long_write().await.unwrap();

        assert_eq!(changed_meanwhile(before_answer).await, ["ann"]);
        assert!(changed_meanwhile(after_answer).await.is_empty());
    });
}

#[test]
fn a_long_write_is_given_a_write_that_took_the_turn_before_it() {
    with_authority(async |authority| {
        let mut commit = authority.begin().await.unwrap();
        let beginning = authority.begin_long_write();
        let writing = async {
            commit.write(&user("ann"), &Change::Delete).await.unwrap();
            commit.finish(scim(), Ok::<_, Error>(())).await.unwrap();
        };
        let (long_write, ()) = tokio::join!(beginning, writing);
        assert_eq!(changed_meanwhile(long_write.unwrap()).await, ["ann"]);
    });
}

#[test]
fn a_long_write_is_not_given_an_unanswered_grant_that_has_been_revoked_since() {
    with_authority(async |authority| {
        let mut peer = Peer::holding_ann(&authority).await;
        let promotion = |id| Write::new(user(id), put(role("owner")));
        let promotions = vec![promotion("ann"), promotion("bob")];
        let writer = authority.clone();
        let _waiting = tokio::spawn(async move { writer.transact(&Author::admin(), promotions, None).await });
        peer.expect_notice().await;
        write(&authority, "bob", put(role("viewer"))).await.unwrap().unwrap();

        assert_eq!(changed_meanwhile(authority.begin_long_write().await.unwrap()).await, ["ann", "bob!"]);
    });
}

#[test]
fn a_long_write_knows_of_a_switch_that_still_waits_for_the_sidecars() {
    with_authority(async |authority| {
        let mut first = stage_three(&authority).await;
        let last_step = first.step().await.unwrap();
        let published = first.publish(last_step, scim()).await.unwrap();
        let version = authority.read(&user("bob")).await.unwrap().entity.version;
        let types = TouchedTypes { written: ["user".into()].into(), removed: ["user".into()].into() };
        let switch = BulkWrite { version, types };
        assert_eq!(authority.begin_long_write().await.unwrap().earlier_bulk_writes(), [switch]);

        published.wait().await.unwrap();
        assert_eq!(authority.begin_long_write().await.unwrap().earlier_bulk_writes(), []);
    });
}

#[test]
fn a_write_whose_caller_has_gone_before_its_turn_is_dropped() {
    with_authority(async |authority| {
        let turn = authority.begin().await.unwrap();
        let abandoned = write(&authority, "ann", put(role("owner")));
        advance(MOMENT).await;
        abandoned.abort();
        abandoned.await.unwrap_err();
        drop(turn);
        write(&authority, "bob", put(role("admin"))).await.unwrap().unwrap();
        assert_eq!(stored_role(&authority, "ann").await, role("admin"));
    });
}

#[test]
fn a_transaction_that_is_sent_again_still_waits_for_the_sidecars() {
    with_authority(async |authority| {
        let mut peer = Peer::holding_ann(&authority).await;
        let send = || {
            let authority = authority.clone();
            let demotion = Write::new(user("ann"), put(role("viewer")));
            let idempotency = Idempotency { key: "k".into(), request: [0; 32] };
            tokio::spawn(async move {
                authority.transact(&Author::admin(), vec![demotion], Some(idempotency)).await
            })
        };
        let first = send();
        peer.expect_notice().await;
        let second = send();
        write(&authority, "bob", put(role("admin"))).await.unwrap().unwrap();
        assert_eq!(peer.hold_up(second).await, first.await.unwrap());
    });
}

#[test]
fn a_commit_that_fails_or_is_dropped_changes_nothing() {
    with_authority(async |authority| {
        let mut failed = authority.begin().await.unwrap();
        failed.write(&user("ann"), &Change::Delete).await.unwrap();
        assert!(
            failed.finish::<(), _>(scim(), Err(Error::unavailable("a later step failed"))).await.is_err()
        );

        let mut dropped = authority.begin().await.unwrap();
        dropped.write(&user("ann"), &Change::Delete).await.unwrap();
        drop(dropped);

        write(&authority, "bob", put(role("admin"))).await.unwrap().unwrap();
        assert_eq!(stored_role(&authority, "ann").await, role("admin"));
    });
}

#[test]
fn sidecars_hear_of_a_commit_whose_caller_has_hung_up() {
    with_authority(async |authority| {
        let mut peer = Peer::holding_ann(&authority).await;
        let mut commit = authority.begin().await.unwrap();
        commit.write(&user("ann"), &Change::Put(role("viewer"))).await.unwrap();
        // With its rows already sent, the first poll begins to commit. A caller who hangs up earlier drops the write.
        commit.transaction().forget().await.unwrap();
        let finished = futures_util::FutureExt::now_or_never(commit.finish(scim(), Ok::<_, Error>(())));
        assert!(finished.is_none());
        peer.expect_notice().await;
    });
}

#[test]
fn a_write_with_an_old_etag_is_refused() {
    with_authority(async |authority| {
        let tag = etag(&authority.read(&user("ann")).await.unwrap().entity);
        let write_if_unchanged = async |name| {
            let precondition = Precondition { if_match: Some(tag.clone()), if_none_match: None };
            authority
                .write_if(
                    &Author::admin(),
                    Write { precondition, ..Write::new(user("ann"), put(role(name))) },
                )
                .await
        };
        write_if_unchanged("viewer").await.unwrap();
        assert_eq!(write_if_unchanged("owner").await.unwrap_err().status, StatusCode::PRECONDITION_FAILED);
        assert_eq!(stored_role(&authority, "ann").await, role("viewer"));
    });
}

#[test]
fn after_a_restart_writes_wait_out_the_longest_lease_that_was_granted() {
    let folder = tempfile::tempdir().unwrap();
    paused::run(async { start(&folder, 2 * LEASE).await.close().await }).unwrap();
    let test = async {
        let authority = start(&folder, LEASE).await;
        let demotion = demote_ann(&authority);
        while stored_role(&authority, "ann").await != role("viewer") {}
        advance(2 * LEASE - MOMENT).await;
        assert!(!demotion.is_finished());
        advance(2 * MOMENT).await;
        demotion.await.unwrap().unwrap();
    };
    paused::run(test).unwrap();
}

/// A predictor whose first `on_write` returns only when the test lets it.
struct Stuck {
    entered: Option<oneshot::Sender<()>>,
    release: mpsc::Receiver<()>,
}

impl Predictor for Stuck {
    fn on_query(&mut self, _: Item<'_>, _: SessionId, _: u32) -> Strategy {
        Strategy::Invalidate
    }

    fn on_write(&mut self, _: Item<'_>, subscribers: &[SessionId]) -> Vec<Strategy> {
        if let Some(entered) = self.entered.take() {
            entered.send(()).unwrap();
            self.release.recv_timeout(Duration::from_secs(30)).expect("the renewal waited for the predictor");
        }
        vec![Strategy::Invalidate; subscribers.len()]
    }

    fn on_ack(&mut self, _: Item<'_>, _: SessionId, _: u32) {}
}

#[test]
fn a_lease_is_renewed_while_the_predictor_runs() {
    with_authority(async |authority| {
        let mut peer = Peer::holding_ann(&authority).await;
        advance(LEASE / 2).await;
        let (entered, has_entered) = oneshot::channel();
        let (let_go, release) = mpsc::channel();
        authority.sync_server().swap_predictor(Box::new(Stuck { entered: Some(entered), release }));
        let _demotion = demote_ann(&authority);
        has_entered.await.unwrap();

        peer.send(Up::Renew);
        assert!(matches!(peer.receive().await, Down::Grant { millis } if millis > 0));
        let_go.send(()).unwrap();
        peer.expect_notice().await;
    });
}
