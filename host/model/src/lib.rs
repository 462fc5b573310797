//! The things that every other crate talks about: values, entities, requests, and faulty input.
//!
//! A value of a type from here has passed its limits, and holds no integer that was rounded.
//! Start at [`Entity`] and [`Request`].

pub mod clock;
mod condition;
pub mod disk;
mod entity;
pub mod json;
mod problem;
mod request;
mod source;
pub mod table;
pub mod terms;
pub mod text;

pub use condition::Comparison;
pub use entity::{
    Attribute, Attributes, Entity, EntityKey, MAX_ENTITY_BYTES, MAX_ID_BYTES, PARENTS, check_name,
};
pub use problem::{Invalid, Problem};
pub use request::{Action, Parts, Party, Request};
pub use source::{Encoding, Source};
