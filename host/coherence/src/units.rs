//! Units: messages that take effect together, or not at all.
//!
//! On the wire, a unit of several messages is a `Together` with their number, and then the messages. So a unit has
//! no limit of bytes, and a unit of one message costs nothing.

use crate::message::{Frame, Protocol, ProtocolError};

/// The frames that carry a unit. The first protocol has no units, so there the messages go one by one.
pub fn frames_of<M: Frame>(unit: Vec<M>, protocol: Protocol) -> impl Iterator<Item = M> {
    let needs_header = unit.len() > 1 && protocol.has_units();
    let header = needs_header.then(|| M::unit_header(unit.len()));
    header.into_iter().chain(unit)
}

/// Puts the messages of one connection together into units.
pub struct Assembler<M> {
    protocol: Protocol,
    parts: Vec<M>,
    /// How many messages the current unit still lacks.
    lacking: usize,
}

impl<M: Frame> Assembler<M> {
    pub fn new(protocol: Protocol) -> Self {
        Self { protocol, parts: Vec::new(), lacking: 0 }
    }

    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    /// Takes the next message, and returns the unit that it completes, if any.
    pub fn add(&mut self, message: M) -> Result<Option<Vec<M>>, ProtocolError> {
        if self.protocol == Protocol::V1 && !message.is_in_first_protocol() {
            return Err(ProtocolError("a message is not of the version that was agreed"));
        }
        let is_overtaking = message.is_urgent() && self.parts.last().is_none_or(M::may_be_overtaken);
        if self.lacking > 0 && !is_overtaking {
            if !message.may_be_in_unit() {
                return Err(ProtocolError("another message came in the middle of a unit"));
            }
            self.parts.push(message);
            self.lacking -= 1;
            return Ok((self.lacking == 0).then(|| std::mem::take(&mut self.parts)));
        }
        let Some(length) = message.unit_length() else { return Ok(Some(vec![message])) };
        if !(2..=M::MAX_UNIT).contains(&length) {
            return Err(ProtocolError("a unit has a length that is not allowed"));
        }
        self.lacking = length;
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::Down;

    fn owned(type_name: &str) -> Down {
        Down::Owned { type_name: type_name.into(), names: Vec::new() }
    }

    #[test]
    fn a_unit_is_given_only_when_it_is_whole() {
        let unit = vec![owned("a"), owned("b")];
        let mut assembler = Assembler::new(Protocol::V2);
        let results = frames_of(unit.clone(), Protocol::V2).map(|frame| assembler.add(frame).unwrap());
        assert_eq!(Vec::from_iter(results), [None, None, Some(unit)]);
    }

    #[test]
    fn a_grant_may_overtake_the_rest_of_a_unit_of_replies_but_not_of_notices() {
        let mut assembler = Assembler::new(Protocol::V2);
        let reply = Down::Reply { id: 1, version: 1, sets: Vec::new() };
        let frames = [Down::Together { count: 2 }, reply.clone(), Down::Grant { millis: 1 }, reply];
        let lengths = frames.map(|frame| assembler.add(frame).unwrap().map(|unit| unit.len()));
        assert_eq!(lengths, [None, None, Some(1), Some(2)]);

        assembler.add(Down::Together { count: 2 }).unwrap();
        assembler.add(owned("a")).unwrap();
        assert!(assembler.add(Down::Grant { millis: 1 }).is_err());
    }

    #[test]
    fn a_header_is_refused_past_the_limit_and_in_the_first_protocol() {
        assert!(Assembler::new(Protocol::V2).add(Down::Together { count: Down::MAX_UNIT + 1 }).is_err());
        assert!(Assembler::new(Protocol::V1).add(Down::Together { count: 2 }).is_err());
        assert_eq!(frames_of(vec![owned("a"), owned("b")], Protocol::V1).count(), 2);
    }
}
