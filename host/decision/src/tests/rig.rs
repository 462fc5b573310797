//! An authority, a sidecar's evaluator, and a network between them that a test can stall.

use std::sync::Arc;
use std::time::Duration;

use attrium_authority::{Author, Authority, Change, Edit, Settings};
use attrium_coherence::{Handling, Layout, Placement, Strategy};
use attrium_model::json::Object;
use attrium_model::{Attributes, EntityKey, Request, RequestParts};
use attrium_runtime::{AttributeAnswer, Reads};
use attrium_store::Store;
use attrium_system::paused::advance;
use attrium_system::{clock, paused};
use attrium_transport::dialer::Connection;
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::watch;
use tokio::task::JoinHandle;

use crate::decision::AttributeSource;
use crate::evaluator::Evaluator;
use crate::fault::Fault;
use crate::link::Link;
use crate::link::connector::Connector;
use crate::policies::Policies;
use crate::purpose::Purpose;

pub const LEASE: Duration = Duration::from_secs(6);
pub const TIMEOUT: Duration = Duration::from_secs(1);
/// A time that is short beside the lease and the timeout.
pub const MOMENT: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub struct Rig {
    authority: Authority,
    pub evaluator: Arc<Evaluator>,
    flowing: watch::Sender<bool>,
}

/// What a policy is told of an attribute, once nothing is pending.
#[derive(Debug, PartialEq)]
pub struct Seen {
    pub value: Option<Value>,
    pub source: AttributeSource,
}

pub fn seen(value: &str, source: AttributeSource) -> Result<Seen, Fault> {
    Ok(Seen { value: Some(value.into()), source })
}

/// Ann's request to read a document, with these properties for her.
pub fn request(properties: Value) -> Request {
    let body = json!({
        "subject": {"type": "user", "id": "ann", "properties": properties},
        "action": {"name": "read"},
        "resource": {"type": "doc", "id": "1"},
    });
    RequestParts::take(&mut Object::new(body, "").unwrap()).unwrap().complete(None).unwrap()
}

/// Runs a test in which Ann's stored `role` is `admin`. All attributes of users have the given handling.
pub fn with_rig(strategy: Strategy, handling: Handling, test: impl AsyncFnOnce(Rig)) {
    let folder = tempfile::tempdir().unwrap();
    let mut layout = Layout::default();
    layout.place("user", &[(Layout::REST.into(), Placement { set: None, handling })].into()).unwrap();
    let settings = Settings {
        layout,
        observes: false,
        has_sources: false,
        origins: Vec::new(),
        scim_user_type: "user".into(),
        deny_inactive: true,
        scim_ids_are_names: true,
        expects_scim: false,
        lease: LEASE,
        has_own_sidecar: false,
        url: None,
        consent_url: None,
        terms: None,
        max_subscriptions: 100,
        predictor: Box::new(strategy),
        recorder: None,
        log: attrium_archive::Log::default(),
        reporter: Default::default(),
        policies_max_stale: Duration::ZERO,
    };
    let whole_test = async {
        let store = Store::sqlite(&folder.path().join("store")).await.unwrap();
        let authority = Authority::start(store, settings).await.unwrap();
        advance(LEASE + MOMENT).await;
        let rig = Rig::connect(authority).await;
        rig.set_role("admin").await.unwrap();
        test(rig).await;
    };
    paused::run(whole_test).unwrap();
}

/// Copies bytes one way, and holds them back while the network is stalled.
async fn carry(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    mut flowing: watch::Receiver<bool>,
) {
    let mut bytes = Vec::new();
    while from.read_buf(&mut bytes).await.is_ok_and(|count| count > 0) {
        if flowing.wait_for(|flowing| *flowing).await.is_err() || to.write_all(&bytes).await.is_err() {
            break;
        }
        bytes.clear();
    }
    to.shutdown().await.ok();
}

async fn dial(authority: Authority, mut flowing: watch::Receiver<bool>) -> std::io::Result<Connection> {
    flowing.wait_for(|flowing| *flowing).await.map_err(std::io::Error::other)?;
    let Connection { stream, protocol, began } = authority.connect().await?;
    let (sidecar_end, network_end) = tokio::io::duplex(64 << 10);
    let (from_authority, to_authority) = tokio::io::split(stream);
    let (from_sidecar, to_sidecar) = tokio::io::split(network_end);
    tokio::spawn(carry(from_authority, to_sidecar, flowing.clone()));
    tokio::spawn(carry(from_sidecar, to_authority, flowing));
    Ok(Connection { stream: Box::new(sidecar_end), protocol, began })
}

impl Rig {
    async fn connect(authority: Authority) -> Self {
        let (flowing, is_flowing) = watch::channel(true);
        let far_end = authority.clone();
        let connect = move || Box::pin(dial(far_end.clone(), is_flowing.clone())) as _;
        let link = Link::start(Connector::InProcess(Box::new(connect)), 1 << 20, Default::default());
        link.lease(clock::now()).await.unwrap();
        let policies = Policies::new(Vec::new(), 0, Vec::new());
        let evaluator = Arc::new(Evaluator::new(link, policies, Layout::default(), TIMEOUT));
        Self { authority, evaluator, flowing }
    }

    /// Holds back all bytes and new connections, with no error at either end.
    pub fn stall(&self) {
        self.flowing.send_replace(false);
    }

    pub fn resume(&self) {
        self.flowing.send_replace(true);
    }

    /// Begins to write Ann's role. The task ends when the write is acknowledged.
    pub fn set_role(&self, role: &str) -> JoinHandle<()> {
        let authority = self.authority.clone();
        let edit =
            Edit::Change(Change::Put(Attributes::from_json(&json!({"role": role}).to_string()).unwrap()));
        tokio::spawn(async move {
            authority.write(&Author::admin(), EntityKey::new("user", "ann"), edit).await.unwrap();
        })
    }

    /// Reads one of Ann's attributes as a policy would, for as many rounds as that takes.
    pub async fn read(&self, request: &Request, name: &str) -> Result<Seen, Fault> {
        let mut reader = self.evaluator.reader(request, &Purpose::Api, None, clock::now());
        reader.keep_whole_trail();
        loop {
            let answer = reader.read("user", "ann", name);
            reader.check_round()?;
            if self.evaluator.finish_round(&mut reader).await?.is_continue() {
                reader.begin_next_round();
                continue;
            }
            let value = match answer {
                AttributeAnswer::Present(json) => Some(serde_json::from_str(&json).unwrap()),
                AttributeAnswer::Absent => None,
                AttributeAnswer::Pending => panic!("a round ended with a read pending"),
            };
            return Ok(Seen { value, source: reader.trail().reads().next().unwrap().source });
        }
    }

    pub async fn role(&self) -> Result<Seen, Fault> {
        self.read(&request(Value::Null), "role").await
    }

    /// Reads Ann's role, while as much time passes as a decision may wait.
    pub async fn role_by_timeout(&self) -> Result<Seen, Fault> {
        tokio::join!(self.role(), advance(TIMEOUT + MOMENT)).0
    }
}
