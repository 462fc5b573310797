//! Particular orders of events, each played by hand between one authority and one sidecar.

use std::sync::Arc;
use std::time::Duration;

use attrium_coherence::authority::{LeaseSettings, Outgoing, Output};
use attrium_coherence::sidecar::{Local, Next, Read, Response, Unbounded};
use attrium_coherence::{
    Access, Authority, Catalog, Down, Frame, Handling, Layout, Names, Page, Placement, Protocol, SessionId,
    Sidecar, Strategy, Up, View, Want, WriteId, sidecar,
};
use attrium_model::{Attribute, Attributes, Entity, Moment};

use crate::oracle::key;
use crate::world::{LEASE, layout};

const START: Moment = Moment::ZERO;
const SETTINGS: LeaseSettings = LeaseSettings { length: LEASE, quiet_until: START, limit: Moment::MAX };

/// The entity at a version, with that number as the value of `a` and of `b`.
fn entity(version: u64) -> Entity {
    let attribute =
        |name: &str| Attribute { name: name.into(), json: version.to_string().into(), expires: None };
    Entity { key: key(0), version, attributes: ["a", "b"].map(attribute).into_iter().collect() }
}

struct Pair {
    authority: Authority<Strategy>,
    session: SessionId,
    protocol: Protocol,
    local: Arc<Local<Unbounded>>,
    sidecar: Sidecar<Unbounded, usize>,
    views: Vec<View>,
    /// What the store returns.
    stored: Entity,
    /// The kinds of message that have been sent, and the writes that are done.
    sent: Vec<&'static str>,
    done: Vec<u64>,
}

impl Pair {
    fn new(strategy: Strategy, max_subscriptions: usize) -> Self {
        let mut catalog = Catalog::new(layout());
        catalog.own("user", ["a".into(), "b".into()]);
        let mut authority = Authority::new(SETTINGS, max_subscriptions, catalog, strategy);
        authority.handle_commit(7, &Names::new(), &[]);
        let local = Arc::new(Local::new(Unbounded::default()));
        let sidecar = Sidecar::new(local.clone());
        let views = Vec::new();
        let sent = Vec::new();
        let done = Vec::new();
        let mut pair = Self {
            authority,
            session: SessionId(0),
            protocol: Protocol::V2,
            local,
            sidecar,
            views,
            stored: entity(7),
            sent,
            done,
        };
        pair.connect();
        pair.sent.clear();
        pair
    }

    fn connect(&mut self) {
        self.sidecar.handle_connect(self.protocol, START);
        self.session = self.authority.handle_connect(&Access::default(), self.protocol, START, START);
        self.deliver_all();
    }

    /// Passes on all that the sidecar has to say.
    fn up(&mut self) {
        while let Some(output) = self.sidecar.poll_output() {
            match output {
                sidecar::Output::Send(message) => {
                    self.sent.push(message.kind());
                    self.authority.handle_message(self.session, message, START).unwrap();
                }
                sidecar::Output::Answer(view, Response::Fetched(fetched)) => self.views[view].accept(fetched),
                _ => {}
            }
        }
    }

    /// Takes what the authority has to say to the sidecar, without passing it on.
    fn take_down(&mut self) -> Vec<Down> {
        while let Some(output) = self.authority.poll_output() {
            match output {
                Output::Load(key) => self.authority.handle_loaded(&key, Some(&self.stored)),
                Output::Done(write) => self.done.push(write.0),
                _ => {}
            }
        }
        let mut messages = Vec::new();
        while let Some(outgoing) = self.authority.leases().poll_outgoing() {
            if let Outgoing::Send(session, message) = outgoing
                && session == self.session
            {
                messages.push(message);
            }
        }
        messages
    }

    fn deliver(&mut self, messages: Vec<Down>) {
        self.sent.extend(messages.iter().map(Frame::kind));
        for message in messages {
            self.sidecar.handle_message(message).unwrap();
        }
        self.up();
    }

    fn deliver_all(&mut self) {
        self.up();
        while let messages @ [_, ..] = &self.take_down()[..] {
            self.deliver(messages.to_vec());
        }
    }

    fn write(&mut self, id: u64, after: Entity) {
        let before = std::mem::replace(&mut self.stored, after);
        self.authority.handle_commit(
            self.stored.version,
            &Names::new(),
            &[(Some(&before.attributes), &self.stored)],
        );
        self.authority.handle_entity_barrier(WriteId(id), &[key(0)], START);
    }

    fn begin(&mut self) -> usize {
        self.views.push(View::begin(&self.local, START, None));
        self.views.len() - 1
    }

    /// One round of a decision: the values, or `None` if it had to ask.
    fn round(&mut self, decision: usize, names: &[&str]) -> Option<Vec<String>> {
        let view = &mut self.views[decision];
        view.begin_round(&self.local);
        let read = |name: &&str| match view.read(&self.local, &key(0), name) {
            Read::Found(found) => Some(found.attribute.map_or("absent", |attribute| &attribute.json).into()),
            Read::Withheld(..) => Some("withheld".into()),
            Read::Pending => None,
        };
        let values = names.iter().map(read).collect();
        if let Next::Fetch(request) = view.finish_round() {
            self.sidecar.ask(request, decision);
        }
        self.up();
        values
    }

    /// A whole decision, with nothing in its way.
    fn read(&mut self, name: &str) -> String {
        let decision = self.begin();
        let first = self.round(decision, &[name]);
        self.deliver_all();
        first.or_else(|| self.round(decision, &[name])).unwrap().remove(0)
    }
}

#[test]
fn each_strategy_sends_the_messages_that_the_paper_gives_it() {
    for (strategy, messages) in [
        (Strategy::Validate, "query value query not_modified query value"),
        (Strategy::Invalidate, "query value notice ack query value"),
        (Strategy::Push, "query value push ack push ack"),
    ] {
        let mut pair = Pair::new(strategy, 100);
        assert_eq!([pair.read("a"), pair.read("a")], ["7", "7"]);
        for version in [8, 9] {
            pair.write(version, entity(version));
            pair.deliver_all();
        }
        assert_eq!(
            (pair.read("a"), pair.sent.join(" "), pair.done),
            ("9".into(), messages.into(), vec![8, 9])
        );
    }
}

#[test]
fn a_deletion_stays_when_an_older_read_of_the_store_arrives_late() {
    let mut pair = Pair::new(Strategy::Push, 100);
    let decision = pair.begin();
    pair.round(decision, &["a"]);
    assert_eq!(pair.authority.poll_output(), Some(Output::Load(key(0))));
    pair.write(1, Entity { attributes: Attributes::default(), ..entity(8) });
    pair.authority.handle_loaded(&key(0), Some(&entity(7)));
    pair.deliver_all();
    assert_eq!(
        (pair.round(decision, &["a"]).unwrap(), pair.read("a")),
        (vec!["absent".into()], "absent".into())
    );
}

#[test]
fn a_write_during_a_load_does_not_stand_in_for_a_failed_load() {
    let mut pair = Pair::new(Strategy::Validate, 100);
    assert_eq!(pair.read("a"), "7");
    let decision = pair.begin();
    pair.round(decision, &["a"]);
    assert_eq!(pair.authority.poll_output(), Some(Output::Load(key(0))));
    pair.write(1, entity(8));
    pair.authority.handle_loaded(&key(0), None);
    assert!(matches!(pair.take_down()[..], [Down::Failed { .. }]));
}

#[test]
fn a_deletion_stays_when_an_older_reply_arrives_late() {
    let mut pair = Pair::new(Strategy::Push, 100);
    pair.read("a");
    let decision = pair.begin();
    pair.round(decision, &["b"]);
    let late = pair.take_down();
    pair.write(1, Entity { attributes: Attributes::default(), ..entity(8) });
    pair.deliver_all();
    assert!(pair.sidecar.handle_message(late[0].clone()).is_err());
    assert_eq!(pair.read("a"), "absent");
}

#[test]
fn a_fetch_in_flight_during_a_write_is_not_cached_as_fresh() {
    let mut pair = Pair::new(Strategy::Invalidate, 100);
    let decision = pair.begin();
    pair.round(decision, &["a"]);
    let reply = pair.take_down();
    pair.write(1, entity(8));
    let notice = pair.take_down();
    pair.deliver(reply);
    assert!(pair.done.is_empty(), "the write waits for the notice behind the reply");
    pair.deliver(notice);
    assert_eq!((pair.read("a"), pair.done), ("8".into(), vec![1]));
}

#[test]
fn concurrent_misses_share_a_query_only_if_its_reply_subscribes() {
    for (strategy, queries) in [(Strategy::Invalidate, 1), (Strategy::Validate, 2)] {
        let mut pair = Pair::new(strategy, 100);
        let first = pair.begin();
        pair.round(first, &["a"]);
        let later = [(); 5].map(|()| pair.begin());
        for _ in 0..2 {
            for decision in later {
                pair.round(decision, &["a"]);
            }
            pair.deliver_all();
        }
        assert!(later.iter().all(|&decision| pair.round(decision, &["a"]).is_some()));
        assert_eq!(pair.sent.iter().filter(|kind| **kind == "query").count(), queries, "{strategy:?}");
    }
}

#[test]
fn a_write_that_changes_nothing_waits_for_the_one_before_it() {
    let mut pair = Pair::new(Strategy::Invalidate, 100);
    pair.read("a");
    pair.write(1, entity(8));
    pair.write(2, entity(8));
    let notices = pair.take_down();
    assert_eq!((notices.len(), &pair.done), (1, &vec![]));
    pair.deliver(notices);
    pair.deliver_all();
    assert_eq!(pair.done, [1, 2]);
}

#[test]
fn two_sets_are_read_at_one_version_however_fast_they_are_written() {
    let mut pair = Pair::new(Strategy::Invalidate, 100);
    pair.read("a");
    pair.authority.predictor = Strategy::Validate;
    let decision = pair.begin();
    let finish = |version| {
        let values = pair.round(decision, &["a", "b"]);
        pair.write(version, entity(version));
        pair.deliver_all();
        values
    };
    assert_eq!((8..11).find_map(finish).unwrap(), ["9", "9"]);
}

#[test]
fn a_subscription_is_dropped_only_by_a_notice_which_writes_wait_for() {
    let mut pair = Pair::new(Strategy::Push, 1);
    pair.read("a");
    let other = Up::Query {
        id: 99,
        key: key(1),
        wants: vec![Want { set: 0, held: None, reads: 0 }],
        subscribe: false,
    };
    pair.authority.handle_message(pair.session, other, START).unwrap();
    pair.authority.poll_output();
    pair.authority.handle_loaded(&key(1), Some(&Entity { key: key(1), ..entity(7) }));
    pair.write(1, entity(8));
    let notice = pair.take_down().split_off(1);
    assert_eq!((pair.authority.subscriptions(), &pair.done), (1, &vec![]));
    pair.deliver(notice);
    assert_eq!((pair.read("a"), pair.done), ("8".into(), vec![1]));
}

#[test]
fn a_sidecar_that_renews_and_never_acknowledges_delays_a_write_by_one_lease_and_is_dropped() {
    let mut pair = Pair::new(Strategy::Push, 100);
    pair.read("a");
    pair.write(1, entity(8));
    pair.authority.handle_message(pair.session, Up::Renew, LEASE / 2).unwrap();
    assert!(matches!(pair.take_down()[..], [Down::Notice { .. }, Down::Grant { .. }]));
    assert_eq!(pair.authority.poll_timeout(LEASE / 2), LEASE);
    pair.authority.handle_timeout(LEASE);
    pair.authority.handle_message(pair.session, Up::Renew, LEASE).unwrap();
    assert_eq!((pair.take_down(), &pair.done[..]), (vec![], &[1][..]));
    pair.authority.handle_timeout(LEASE / 2 + LEASE);
    pair.write(2, entity(9));
    assert_eq!((pair.take_down(), pair.done), (vec![], vec![1, 2]));
}

#[test]
fn a_renewal_between_a_commit_and_its_notice_makes_the_write_wait_for_the_longer_lease() {
    let mut pair = Pair::new(Strategy::Push, 100);
    pair.read("a");
    pair.authority.leases().clone().handle_renew(pair.session, LEASE / 2);
    pair.write(1, entity(8));
    pair.authority.handle_timeout(LEASE);
    assert!(matches!(pair.take_down()[..], [Down::Grant { .. }, Down::Notice { .. }]));
    assert!(pair.done.is_empty());
    pair.authority.handle_timeout(LEASE / 2 + LEASE);
    assert_eq!((pair.take_down(), pair.done), (vec![], vec![1]));
}

#[test]
fn a_reconnected_sidecar_asks_what_changed_and_keeps_the_rest() {
    let mut pair = Pair::new(Strategy::Invalidate, 100);
    pair.read("a");
    pair.connect();
    assert_eq!(pair.read("a"), "7");
    assert_eq!(pair.sent.join(" "), "query value catalog query not_modified");

    // A restored store has another value under the same version.
    pair.authority.handle_timeout(LEASE);
    pair.stored = Entity { version: 7, ..entity(3) };
    pair.connect();
    assert_eq!(pair.read("a"), "3");
}

#[test]
fn max_stale_counts_from_the_lease_that_covered_the_copy_through_brief_reconnections() {
    let mut pair = Pair::new(Strategy::Push, 100);
    let mut layout = Layout::default();
    let limit = LEASE * 10;
    let handling = Handling { max_stale: Some(limit), ..Handling::default() };
    layout.place("user", &[("*".into(), Placement { set: None, handling })].into()).unwrap();
    let mut catalog = Catalog::new(layout);
    catalog.own("user", ["a".into(), "b".into()]);
    pair.authority = Authority::new(SETTINGS, 100, catalog.clone(), Strategy::Push);
    pair.authority.handle_commit(7, &Names::new(), &[]);
    pair.connect();
    pair.read("a");

    for began in [LEASE * 2, LEASE * 4] {
        pair.sidecar.handle_connect(Protocol::V2, began);
        pair.sidecar.handle_message(Down::Welcome { lease: LEASE, catalog: catalog.clone() }).unwrap();
    }
    let is_read = |now| matches!(View::begin(&pair.local, now, None).read(&pair.local, &key(0), "a"), Read::Found(found) if found.stale);
    assert_eq!([LEASE * 4, limit, limit + LEASE].map(is_read), [false, true, false]);
}

#[test]
fn a_page_that_is_ahead_of_the_announced_commits_waits_for_their_notices() {
    let mut pair = Pair::new(Strategy::Push, 100);
    pair.read("a");
    pair.sidecar.list("user".into(), String::new(), 0);
    pair.up();
    let Some(Output::List { session, id, .. }) = pair.authority.poll_output() else { panic!("no listing") };
    pair.authority.handle_listed(session, id, Some(Page { entities: vec![entity(8)], more: false }.into()));
    assert_eq!(pair.take_down(), []);
    pair.write(1, entity(8));
    pair.deliver_all();
    assert_eq!(pair.sent.join(" "), "query value list push list ack");
}

#[test]
fn a_sidecar_may_have_queries_open_up_to_the_limit() {
    for (protocol, limit) in [(Protocol::V1, 1024), (Protocol::V2, 1024 + Up::MAX_UNIT)] {
        let mut pair = Pair::new(Strategy::Validate, 100);
        pair.protocol = protocol;
        pair.connect();
        let mut ask = |id| {
            let query = Up::Query { id, key: key(0), wants: vec![], subscribe: false };
            pair.authority.handle_message(pair.session, query, START)
        };
        assert_eq!((0..20_000).position(|id| ask(id).is_err()), Some(limit));
        assert!(pair.authority.handle_message(pair.session, Up::Ack { reads: vec![] }, START).is_err());
    }
}

#[test]
fn expiries_go_by_the_authority_s_calendar_where_the_sidecar_s_is_behind() {
    let mut pair = Pair::new(Strategy::Push, 100);
    pair.sidecar.handle_timeout(LEASE / 2);
    pair.sidecar.handle_message(Down::Calendar { millis: 50_000 }).unwrap();
    let view = View::begin(&pair.local, LEASE / 2 + Duration::from_millis(300), None);
    assert_eq!([20_000, 60_000].map(|own| view.calendar(own)), [50_300, 60_000]);
}

#[test]
fn a_subscribing_view_hears_of_a_write_before_it_is_acknowledged_even_under_validate() {
    let mut pair = Pair::new(Strategy::Validate, 10);
    let plain = pair.begin();
    let stream = 1;
    pair.views.push(View::begin(&pair.local, START, None).subscribing());
    assert_eq!([plain, stream].map(|decision| pair.round(decision, &["a"])), [None, None]);
    assert_eq!(pair.sent, ["query", "query"]);
    pair.deliver_all();
    assert_eq!(pair.round(stream, &["a"]).unwrap(), ["7"]);

    pair.write(1, entity(8));
    let [notice] = pair.take_down().try_into().unwrap();
    pair.sidecar.handle_message(notice).unwrap();
    let outputs: Vec<_> = std::iter::from_fn(|| pair.sidecar.poll_output()).collect();
    assert!(pair.done.is_empty());
    assert!(matches!(
        outputs[..],
        [.., sidecar::Output::Outdated(Some(_)), sidecar::Output::Send(Up::Ack { .. })]
    ));
}
