//! What each message about an item costs.

use std::time::Duration;

use crate::predictor::Item;

/// The headers of IPv4 and TCP, with timestamps.
const PACKET_HEADERS: u32 = 52;
/// What one packet carries on Ethernet.
const PACKET_PAYLOAD: u32 = 1448;
/// What TLS 1.3 adds to a record.
const RECORD_OVERHEAD: u32 = 22;

/// A wait costs this many bytes however near the authority is, since it also takes a read of the store. At about this
/// price, `adaptive` spends what it would save over plain invalidation on fewer waits.
const LEAST_WAIT_PRICE: u32 = 1000;
/// Each millisecond of the round trip adds this many.
const WAIT_PRICE_OF_A_MILLISECOND: u32 = 200;
/// Even for a far sidecar, a value that is hardly ever read there is not worth pushing.
const MOST_WAIT_PRICE: u32 = 10_000;

/// In bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Costs {
    pub query: u32,
    pub not_modified: u32,
    pub value: u32,
    pub notice: u32,
    pub push: u32,
    pub ack: u32,
}

/// Whose costs to count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Prices {
    /// Those that Cha and Chang (2012) measured, for HTTP with OAuth.
    Paper,
    /// This protocol's frames, and a price in bytes for a query's making a decision wait.
    Frames { wait: u32 },
    /// The frames with what the network adds to them. Without a price for a wait, that follows the round trip.
    Packets { wait: Option<u32>, has_tls: bool },
}

impl Prices {
    /// The costs for sidecars that are `round_trip` away.
    pub fn of(self, item: Item<'_>, round_trip: Duration) -> Costs {
        let narrow = |bytes: usize| u32::try_from(bytes).unwrap_or(u32::MAX).min(1 << 30);
        let key = narrow(item.key.size());
        let size = narrow(item.size);
        // With ids and versions of middling length, and a set of two attributes.
        let frames = Costs {
            query: 30 + key,
            not_modified: 14,
            value: 21 + size,
            notice: 13 + key,
            push: 20 + key + size,
            ack: 7,
        };
        match self {
            Self::Paper => Costs {
                query: 450,
                not_modified: 150,
                value: 200 + size,
                notice: 150,
                push: 200 + size,
                ack: 150,
            },
            Self::Frames { wait } => frames.with_wait(wait),
            Self::Packets { wait, has_tls } => {
                frames.in_packets(has_tls).with_wait(wait.unwrap_or_else(|| price_of_wait(round_trip)))
            }
        }
    }

    /// The prices by which traffic is counted. Among packets a wait is no traffic, whatever a predictor is told.
    #[must_use]
    pub fn of_traffic(self) -> Self {
        match self {
            Self::Packets { has_tls, .. } => Self::Packets { wait: Some(0), has_tls },
            other => other,
        }
    }
}

/// What a wait costs in bytes, unless a price is set.
pub fn price_of_wait(round_trip: Duration) -> u32 {
    let for_distance = round_trip.as_secs_f64() * 1000.0 * f64::from(WAIT_PRICE_OF_A_MILLISECOND);
    LEAST_WAIT_PRICE.saturating_add(for_distance as u32).min(MOST_WAIT_PRICE)
}

impl Costs {
    fn with_wait(self, price: u32) -> Self {
        Self { query: self.query.saturating_add(price), ..self }
    }

    /// Each message goes in packets of its own. TCP acknowledges the one that ends an exchange with an empty packet.
    fn in_packets(self, has_tls: bool) -> Self {
        let sent = |frame: u32| {
            let payload = frame + if has_tls { RECORD_OVERHEAD } else { 0 };
            payload + payload.div_ceil(PACKET_PAYLOAD) * PACKET_HEADERS
        };
        Self {
            query: sent(self.query),
            not_modified: sent(self.not_modified) + PACKET_HEADERS,
            value: sent(self.value) + PACKET_HEADERS,
            notice: sent(self.notice),
            push: sent(self.push),
            ack: sent(self.ack) + PACKET_HEADERS,
        }
    }
}

#[cfg(test)]
mod tests {
    use attrium_model::{Attributes, EntityKey};

    use super::*;
    use crate::{Change, Down, Frame, Strategy, Up, Want, digest};

    #[test]
    fn wire_prices_are_the_sizes_of_real_frames() {
        fn framed(message: impl Frame) -> u32 {
            3 + message.encode().unwrap().len() as u32
        }
        let properties = serde_json::json!({"email": "ann@example.com", "roles": ["editor"]});
        let attributes = Attributes::from_properties(properties.as_object().unwrap().clone()).unwrap();
        let key = EntityKey::new("user", "ann");
        let id = 100_000;
        let version = 100_000;
        let sets = |sent: bool| {
            vec![Change { set: 0, strategy: Strategy::Push, attributes: sent.then(|| attributes.clone()) }]
        };
        let real = Costs {
            query: framed(Up::Query {
                id,
                key: key.clone(),
                wants: vec![Want { set: 0, held: Some(digest(&attributes)), reads: 1 }],
                subscribe: false,
            }),
            not_modified: framed(Down::Reply { id, version, sets: sets(false) }),
            value: framed(Down::Reply { id, version, sets: sets(true) }),
            notice: framed(Down::Notice { key: key.clone(), version, sets: sets(false) }),
            push: framed(Down::Notice { key: key.clone(), version, sets: sets(true) }),
            ack: framed(Up::Ack { reads: vec![Some(1)] }),
        };
        assert_eq!(
            Prices::Frames { wait: 0 }
                .of(Item { key: &key, set: "user", size: attributes.size() }, Duration::ZERO),
            real
        );
    }

    #[test]
    fn a_wait_costs_more_from_afar_unless_its_price_is_set() {
        let key = EntityKey::new("user", "ann");
        let query = |wait, millis| {
            let prices = Prices::Packets { wait, has_tls: false };
            prices.of(Item { key: &key, set: "user", size: 100 }, Duration::from_millis(millis)).query
        };
        let free = query(Some(0), 0);
        assert_eq!(query(Some(0), 100), free);
        let prices = [0, 1, 1000].map(|millis| query(None, millis) - free);
        assert_eq!(
            prices,
            [LEAST_WAIT_PRICE, LEAST_WAIT_PRICE + WAIT_PRICE_OF_A_MILLISECOND, MOST_WAIT_PRICE]
        );
    }
}
