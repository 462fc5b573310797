//! A safe interface to libyaml's parser.
//!
//! OPA's parser descends from libyaml, so the two nearly agree on what is valid, unlike parsers of YAML 1.2.

use std::ffi::CStr;
use std::marker::PhantomData;
use std::mem::MaybeUninit;

use libyaml_rs as libyaml;

use crate::call::{Outcome, error};

pub enum Event {
    Alias(Option<String>),
    Scalar {
        anchor: Option<String>,
        tag: Option<String>,
        text: String,
        is_plain: bool,
    },
    SequenceStart {
        anchor: Option<String>,
        is_flow: bool,
    },
    MappingStart {
        anchor: Option<String>,
        is_flow: bool,
    },
    CollectionEnd,
    /// The start of the stream, or the start or end of a document.
    Boundary,
    StreamEnd,
}

pub struct Parser<'a> {
    /// An initialised parser from `Box::into_raw`. It points to itself, so it must not move.
    raw: *mut libyaml::yaml_parser_t,
    input: PhantomData<&'a str>,
}

impl<'a> Parser<'a> {
    pub fn new(input: &'a str) -> Outcome<Self> {
        let raw = Box::into_raw(Box::<libyaml::yaml_parser_t>::new_uninit()).cast();
        // SAFETY: `raw` is valid for writes, and the lifetime keeps `input` alive as long as the parser.
        unsafe {
            if libyaml::yaml_parser_initialize(raw).fail {
                return Err(error("the YAML parser could not start"));
            }
            libyaml::yaml_parser_set_input_string(raw, input.as_ptr(), input.len() as u64);
        }
        Ok(Self { raw, input: PhantomData })
    }

    pub fn next_event(&mut self) -> Outcome<Event> {
        let mut event = MaybeUninit::<libyaml::yaml_event_t>::uninit();
        // SAFETY: The parser is initialised. The event is read only after parsing has filled it, and is
        // deleted once, after its strings have been copied.
        unsafe {
            if libyaml::yaml_parser_parse(self.raw, event.as_mut_ptr()).fail {
                let parser = &*self.raw;
                let problem = copy_string(parser.problem.cast()).unwrap_or_default();
                return Err(error(format!(
                    "invalid YAML at line {}: {problem}",
                    parser.problem_mark.line + 1
                )));
            }
            let copy = copy_event(event.assume_init_ref());
            libyaml::yaml_event_delete(event.as_mut_ptr());
            Ok(copy)
        }
    }
}

impl Drop for Parser<'_> {
    fn drop(&mut self) {
        // SAFETY: `raw` is initialised, came from a box of this layout, and is not used again.
        unsafe {
            libyaml::yaml_parser_delete(self.raw);
            drop(Box::from_raw(self.raw.cast::<MaybeUninit<libyaml::yaml_parser_t>>()));
        }
    }
}

/// # Safety
///
/// `pointer` must be null, or point to a string that ends in NUL.
unsafe fn copy_string(pointer: *const u8) -> Option<String> {
    // SAFETY: The caller guarantees it.
    (!pointer.is_null()).then(|| unsafe { CStr::from_ptr(pointer.cast()) }.to_string_lossy().into_owned())
}

/// # Safety
///
/// `event` must come from the parser, and not have been deleted.
unsafe fn copy_event(event: &libyaml::yaml_event_t) -> Event {
    // SAFETY: The event's type says which member of the union is set. A scalar's value is never null.
    unsafe {
        match event.type_ {
            libyaml::YAML_ALIAS_EVENT => Event::Alias(copy_string(event.data.alias.anchor)),
            libyaml::YAML_SCALAR_EVENT => {
                let scalar = &event.data.scalar;
                let bytes = std::slice::from_raw_parts(scalar.value, scalar.length as usize);
                Event::Scalar {
                    anchor: copy_string(scalar.anchor),
                    tag: copy_string(scalar.tag),
                    text: String::from_utf8_lossy(bytes).into_owned(),
                    is_plain: scalar.style == libyaml::YAML_PLAIN_SCALAR_STYLE,
                }
            }
            libyaml::YAML_SEQUENCE_START_EVENT => Event::SequenceStart {
                anchor: copy_string(event.data.sequence_start.anchor),
                is_flow: event.data.sequence_start.style == libyaml::YAML_FLOW_SEQUENCE_STYLE,
            },
            libyaml::YAML_MAPPING_START_EVENT => Event::MappingStart {
                anchor: copy_string(event.data.mapping_start.anchor),
                is_flow: event.data.mapping_start.style == libyaml::YAML_FLOW_MAPPING_STYLE,
            },
            libyaml::YAML_SEQUENCE_END_EVENT | libyaml::YAML_MAPPING_END_EVENT => Event::CollectionEnd,
            libyaml::YAML_STREAM_END_EVENT | libyaml::YAML_NO_EVENT => Event::StreamEnd,
            _ => Event::Boundary,
        }
    }
}
