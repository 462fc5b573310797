//! What each message about an item costs.

use crate::predictor::Item;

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
    Wire { round_trip: u32 },
}

impl Prices {
    pub fn of(self, item: Item<'_>) -> Costs {
        let narrow = |bytes: usize| u32::try_from(bytes).unwrap_or(u32::MAX).min(1 << 30);
        let key = narrow(item.key.size());
        let size = narrow(item.size);
        match self {
            Self::Paper => Costs {
                query: 450,
                not_modified: 150,
                value: 200 + size,
                notice: 150,
                push: 200 + size,
                ack: 150,
            },
            // With ids and versions of middling length, and a set of two attributes.
            Self::Wire { round_trip } => Costs {
                query: (30 + key).saturating_add(round_trip),
                not_modified: 14,
                value: 21 + size,
                notice: 13 + key,
                push: 20 + key + size,
                ack: 7,
            },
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
            Prices::Wire { round_trip: 0 }.of(Item { key: &key, set: "user", size: attributes.size() }),
            real
        );
    }
}
