//! The pipeline and the sync server together, on a real store and on paused time. Each test plays the sidecar's
//! part by hand, so that it can be late.

use std::sync::mpsc;
use std::time::Duration;

use attrium_coherence::{Down, Item, Layout, Predictor, SessionId, Strategy, Up, Want};
use attrium_model::{Attributes, EntityKey};
use attrium_store::Store;
use attrium_system::paused;
use attrium_system::paused::advance;
use attrium_transport::{Error, Inbox, Metering, Outbox, frames};
use axum::http::StatusCode;
use tempfile::TempDir;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use crate::authority::{Authority, Settings};
use crate::commit::edit::{Edit, Precondition, Written, etag};

const LEASE: Duration = Duration::from_secs(5);
/// A time that is short beside the lease.
const MOMENT: Duration = Duration::from_millis(100);

fn user(id: &str) -> EntityKey {
    EntityKey::new("user", id)
}

fn role(name: &str) -> Attributes {
    Attributes::from_json(&format!(r#"{{"role":"{name}"}}"#)).unwrap()
}

async fn start(folder: &TempDir, lease: Duration) -> Authority {
    let settings = Settings {
        layout: Layout::default(),
        observes: false,
        origins: Vec::new(),
        scim_user_type: "user".into(),
        deny_inactive: true,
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
        write(&authority, "ann", Edit::Replace(role("admin"))).await.unwrap().unwrap();
        test(authority).await;
    };
    paused::run(whole_test).unwrap();
}

fn write(authority: &Authority, id: &str, edit: Edit) -> JoinHandle<Result<Written, Error>> {
    let authority = authority.clone();
    let key = user(id);
    tokio::spawn(async move { authority.write(key, edit, Precondition::default()).await })
}

fn demote_ann(authority: &Authority) -> JoinHandle<Result<Written, Error>> {
    write(authority, "ann", Edit::Replace(role("viewer")))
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
        assert!(write(&authority, "bob", Edit::Replace(role("admin"))).await.unwrap().unwrap().created);
        assert!(!demotion.is_finished());
    });
}

#[test]
fn a_delete_that_finds_nothing_waits_for_the_notice_of_the_first() {
    with_authority(async |authority| {
        let mut peer = Peer::holding_ann(&authority).await;
        let _first = write(&authority, "ann", Edit::Delete);
        peer.expect_notice().await;
        let second = write(&authority, "ann", Edit::Delete);
        // Writes are committed in their order, so the second delete has been refused when this one returns.
        write(&authority, "bob", Edit::Replace(role("admin"))).await.unwrap().unwrap();
        assert_eq!(peer.hold_up(second).await.unwrap_err().status, StatusCode::NOT_FOUND);
    });
}

#[test]
fn several_writes_in_one_commit_give_one_notice_and_wait_for_it() {
    with_authority(async |authority| {
        let mut peer = Peer::holding_ann(&authority).await;
        let mut commit = authority.begin().await.unwrap();
        commit.write(&user("ann"), Some(role("editor")), "scim").await.unwrap();
        let last = commit.write(&user("ann"), Some(role("viewer")), "scim").await.unwrap();
        let finish = tokio::spawn(commit.finish(Ok::<_, Error>(())));
        assert!(matches!(peer.receive().await, Down::Notice { version, .. } if version == last.version));
        peer.hold_up(finish).await.unwrap();
    });
}

#[test]
fn an_import_waits_for_the_sidecars() {
    with_authority(async |authority| {
        let mut peer = Peer::holding_ann(&authority).await;
        let mut commit = authority.begin().await.unwrap();
        commit.import(&[(&user("ann"), role("viewer").to_json())]).await.unwrap().unwrap();
        let finish = tokio::spawn(commit.finish(Ok::<_, Error>(())));
        peer.expect_notice().await;
        peer.hold_up(finish).await.unwrap();
        assert_eq!(stored_role(&authority, "ann").await, role("viewer"));
    });
}

#[test]
fn a_commit_that_fails_or_is_dropped_changes_nothing() {
    with_authority(async |authority| {
        let mut failed = authority.begin().await.unwrap();
        failed.write(&user("ann"), None, "scim").await.unwrap();
        assert!(failed.finish::<(), _>(Err(Error::unavailable("a later step failed"))).await.is_err());

        let mut dropped = authority.begin().await.unwrap();
        dropped.write(&user("ann"), None, "scim").await.unwrap();
        drop(dropped);

        write(&authority, "bob", Edit::Replace(role("admin"))).await.unwrap().unwrap();
        assert_eq!(stored_role(&authority, "ann").await, role("admin"));
    });
}

#[test]
fn sidecars_hear_of_a_commit_whose_caller_has_hung_up() {
    with_authority(async |authority| {
        let mut peer = Peer::holding_ann(&authority).await;
        let mut commit = authority.begin().await.unwrap();
        commit.write(&user("ann"), Some(role("viewer")), "scim").await.unwrap();
        let finished = futures_util::FutureExt::now_or_never(commit.finish(Ok::<_, Error>(())));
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
            authority.write(user("ann"), Edit::Replace(role(name)), precondition).await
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
