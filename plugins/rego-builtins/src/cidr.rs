//! IP networks, with Go's treatment of IPv4 addresses that are mapped into IPv6.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use regorus::Value;

use crate::call::{Call, Outcome, array, as_str, error, set, unsupported};
use crate::{Builtin, limits};

pub const BUILTINS: &[Builtin] = &[
    Builtin::new("net.cidr_contains", 2, |call| Ok(contains(call.string(0)?, call.string(1)?)?.into())),
    Builtin::new("net.cidr_overlap", 2, |call| Ok(contains(call.string(0)?, call.string(1)?)?.into())),
    Builtin::new("net.cidr_contains_matches", 2, contains_matches),
    Builtin::new("net.cidr_intersects", 2, intersects),
    Builtin::new("net.cidr_is_valid", 1, |call| Ok(call.string(0).and_then(Network::parse).is_ok().into())),
    Builtin::new("net.cidr_expand", 1, expand),
    Builtin::new("net.cidr_merge", 1, merge),
];

/// An address as IPv6. An IPv4 address is held in its mapped form, `::ffff:a.b.c.d`.
type Address = u128;

fn parse_address(text: &str) -> Option<Address> {
    match text.parse().ok()? {
        IpAddr::V4(address) => Some(address.to_ipv6_mapped().to_bits()),
        IpAddr::V6(address) => Some(address.to_bits()),
    }
}

fn as_ipv4(address: Address) -> Option<Ipv4Addr> {
    Ipv6Addr::from_bits(address).to_ipv4_mapped()
}

fn address_text(address: Address) -> String {
    Ipv6Addr::from_bits(address).to_canonical().to_string()
}

#[derive(Clone, Copy)]
struct Network {
    /// The first address, except in a network that `net.cidr_merge` makes of a bare address.
    address: Address,
    host_bits: u32,
}

impl Network {
    fn parse(text: &str) -> Outcome<Self> {
        let parse = || {
            let (address, prefix) = text.split_once('/')?;
            let bits: u32 = if address.contains(':') { 128 } else { 32 };
            let prefix = prefix.parse().ok().filter(|_| !prefix.starts_with('+'))?;
            let network = Self { address: parse_address(address)?, host_bits: bits.checked_sub(prefix)? };
            Some(Self { address: network.first(), ..network })
        };
        parse().ok_or_else(|| error(format!("invalid CIDR address {text:?}")))
    }

    fn host_mask(self) -> Address {
        Address::MAX.checked_shr(128 - self.host_bits).unwrap_or(0)
    }

    fn first(self) -> Address {
        self.address & !self.host_mask()
    }

    fn last(self) -> Address {
        self.address | self.host_mask()
    }

    /// An IPv6 network holds no IPv4 address, even if it spans the mapped ones.
    fn contains(self, address: Address) -> bool {
        let same_family = as_ipv4(address).is_some() == as_ipv4(self.first()).is_some();
        same_family && (self.first()..=self.last()).contains(&address)
    }

    fn text(self) -> String {
        let bits: u32 = if as_ipv4(self.address).is_some() { 32 } else { 128 };
        format!("{}/{}", address_text(self.address), bits.saturating_sub(self.host_bits))
    }
}

fn contains(outer: &str, inner: &str) -> Outcome<bool> {
    let outer = Network::parse(outer)?;
    if let Some(address) = parse_address(inner) {
        return Ok(outer.contains(address));
    }
    let inner = Network::parse(inner)?;
    Ok(outer.contains(inner.first()) && outer.contains(inner.last()))
}

fn intersects(call: &Call) -> Outcome {
    let left = Network::parse(call.string(0)?)?;
    let right = Network::parse(call.string(1)?)?;
    Ok((left.contains(right.first()) || right.contains(left.first())).into())
}

/// The elements of an operand of `net.cidr_contains_matches`, each after the key that reports it.
fn keyed_elements(operand: &Value) -> Vec<(Value, &Value)> {
    match operand {
        Value::String(_) => vec![(operand.clone(), operand)],
        Value::Array(array) => array.iter().enumerate().map(|(index, value)| (index.into(), value)).collect(),
        Value::Set(set) => set.iter().map(|member| (member.clone(), member)).collect(),
        Value::Object(object) => object.iter().map(|(key, value)| (key.clone(), value)).collect(),
        _ => Vec::new(),
    }
}

/// An element is a network or an address, or an array that starts with one.
fn subject(element: &Value) -> Outcome<&Value> {
    let subject = match element {
        Value::Array(array) => array.first(),
        Value::String(_) => Some(element),
        _ => None,
    };
    subject.ok_or_else(|| error("an element must be a string or a non-empty array"))
}

fn contains_matches(call: &Call) -> Outcome {
    let text = |value| as_str(value).ok_or_else(|| error("an address must be a string"));
    let inners = keyed_elements(call.value(1));
    let mut matches = Vec::new();
    for (outer_key, outer) in keyed_elements(call.value(0)) {
        let outer = subject(outer)?;
        for (inner_key, inner) in &inners {
            if contains(text(outer)?, text(subject(inner)?)?)? {
                matches.push(array([outer_key.clone(), inner_key.clone()]));
                limits::ELEMENTS.check(matches.len())?;
            }
        }
    }
    Ok(set(matches))
}

fn expand(call: &Call) -> Outcome {
    let network = Network::parse(call.string(0)?)?;
    limits::ADDRESSES.check(network.host_mask().saturating_add(1))?;
    Ok(set((network.first()..=network.last()).map(address_text)))
}

/// A bare IPv4 address stands for its whole class A, B or C network.
fn network_to_merge(text: &str) -> Outcome<Network> {
    let Some(address) = parse_address(text) else {
        let network = Network::parse(text)?;
        if text.contains(':') && as_ipv4(network.address).is_some() {
            return Err(unsupported("OPA merges IPv4 networks in IPv6 form erratically; write them as IPv4"));
        }
        return Ok(network);
    };
    let ipv4 = as_ipv4(address).ok_or_else(|| error("an IPv6 address needs a prefix length"))?;
    let host_bits = match ipv4.octets() {
        [..128, ..] => 24,
        [..192, ..] => 16,
        _ => 8,
    };
    Ok(Network { address, host_bits })
}

fn merge(call: &Call) -> Outcome {
    let mut networks: Vec<Network> =
        call.strings(0)?.into_iter().map(network_to_merge).collect::<Outcome<_>>()?;
    networks.sort_by_key(|network| network.first());
    let mut merged = Vec::new();
    let mut networks = networks.into_iter().peekable();
    while let Some(start) = networks.next() {
        let mut last = start.last();
        let mut is_alone = true;
        while let Some(next) = networks.next_if(|next| next.first() <= last.saturating_add(1)) {
            last = last.max(next.last());
            is_alone = false;
        }
        if is_alone {
            merged.push(start);
        } else {
            merged.extend(cover(start.first(), last));
        }
    }
    Ok(set(merged.into_iter().map(Network::text)))
}

/// The fewest networks that hold exactly the addresses from `first` to `last`.
fn cover(mut first: Address, last: Address) -> Vec<Network> {
    let mut networks = Vec::new();
    loop {
        let mut network = Network { address: first, host_bits: first.trailing_zeros() };
        while network.last() > last {
            network.host_bits -= 1;
        }
        networks.push(network);
        if network.last() == last {
            return networks;
        }
        first = network.last() + 1;
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::*;

    #[test]
    fn a_mapped_address_counts_as_ipv4() {
        gives("net.cidr_contains", r#""10.0.0.0/8", "::ffff:10.1.2.3""#, "true");
        gives("net.cidr_contains", r#""::/0", "10.1.2.3""#, "false");
    }

    #[test]
    fn an_address_with_leading_zeros_is_an_error() {
        fails("net.cidr_contains", r#""10.0.0.0/8", "010.1.2.3""#);
    }

    #[test]
    fn adjacent_networks_are_merged() {
        gives(
            "net.cidr_merge",
            r#"["10.0.1.0/24", "10.0.0.0/24", "10.0.2.0/24"]"#,
            r#"["10.0.0.0/23", "10.0.2.0/24"]"#,
        );
    }

    #[test]
    fn a_large_network_is_not_expanded() {
        is_unsupported("net.cidr_expand", r#""10.0.0.0/15""#);
        is_unsupported("net.cidr_expand", r#""::/0""#);
    }
}
