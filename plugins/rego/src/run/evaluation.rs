//! The state of one evaluation, and how it keeps an error from passing for an absence.
//!
//! As in OPA, a built-in that fails is undefined, and the search goes on. But what then rests on finding nothing,
//! as a `not`, a `default`, an `else` or a comprehension does, might have come out otherwise. Such a value is *in
//! doubt*, and so is each solution that uses it. A rule that also has a solution free of doubt is certain.

use std::collections::BTreeMap;
use std::rc::Rc;

use regorus::Value;

use super::documents::Item;
use super::entities::Entities;
use super::overlay::Overlay;
use crate::place::{self, Place};
use crate::program::{Callee, NodeId, Slot, Tree};

/// How deep rules and functions may call each other.
const MAX_DEPTH: usize = 200;

/// Something that went wrong at a place in the rules.
#[derive(Clone, Debug)]
pub struct Failure(Rc<FailureParts>);

#[derive(Debug)]
struct FailureParts {
    place: Option<Place>,
    /// It quotes no value.
    message: String,
    /// More for the author, which may quote values.
    detail: Option<String>,
}

impl Failure {
    pub fn new(place: Option<Place>, message: impl Into<String>) -> Self {
        Self(Rc::new(FailureParts { place, message: message.into(), detail: None }))
    }

    pub fn with_detail(place: Place, message: String, detail: String) -> Self {
        Self(Rc::new(FailureParts { place: Some(place), message, detail: Some(detail) }))
    }

    /// The file, the line and the cause, with no value in them.
    pub fn describe(&self, file_names: &[String]) -> String {
        place::prefixed(self.0.place, file_names, &self.0.message)
    }

    /// As [`Self::describe`], with all that the author may want to know.
    pub fn describe_fully(&self, file_names: &[String]) -> String {
        let detail = self.0.detail.as_ref().map(|detail| format!(": {detail}")).unwrap_or_default();
        self.describe(file_names) + &detail
    }
}

/// The failure of a built-in that puts something in doubt, if any does.
pub type Doubt = Option<Failure>;

/// What stands in for a function within a `with`.
#[derive(Clone)]
pub enum Mock {
    Result(Value),
    Function(Callee),
}

/// What `with` can change.
#[derive(Clone, Default)]
pub struct Surroundings {
    pub input: Option<Value>,
    pub overlay: Option<Rc<Overlay>>,
    /// A later one wins.
    pub mocks: Vec<(Callee, Mock)>,
}

/// Some surroundings, and the values that rules have in them.
pub struct Context {
    pub surroundings: Surroundings,
    pub values: BTreeMap<NodeId, Remembered>,
}

#[derive(Clone)]
pub enum Remembered {
    BeingEvaluated,
    Value(Option<Item>, Doubt),
}

/// The number of a context. A document names the one that it came from, since it may be used after that has ended.
pub type ContextId = usize;

pub struct Evaluation<'a> {
    pub(super) tree: &'a Tree,
    pub(super) entities: &'a dyn Entities,
    /// In milliseconds since 1970.
    pub(super) time: i64,
    contexts: Vec<Context>,
    pub(super) context: ContextId,
    /// The variables of all clauses that are running. Those of the innermost begin at `frame`.
    variables: Vec<Item>,
    frame: usize,
    pub(super) depth: usize,
    /// Why the present search may have missed a solution.
    pub(super) missed: Doubt,
    /// Why the solution that is being built may be none.
    pub(super) doubt: Doubt,
    /// Whether a read was pending. It then counted as undefined, so that more reads are fetched together.
    pub(super) is_pending: bool,
    /// Whether the input is an HTTP request whose body is missing from it.
    pub is_body_unseen: bool,
    /// The definition that last gave a value to a rule which no other was waiting for.
    pub last_held: Option<Place>,
    /// What `print` has written, each line with its place.
    pub printed: Vec<(Place, String)>,
}

impl<'a> Evaluation<'a> {
    pub fn new(tree: &'a Tree, entities: &'a dyn Entities, input: Option<Value>, time: i64) -> Self {
        let surroundings = Surroundings { input, ..Surroundings::default() };
        Self {
            tree,
            entities,
            time,
            contexts: vec![Context { surroundings, values: BTreeMap::new() }],
            context: 0,
            variables: Vec::with_capacity(16),
            frame: 0,
            depth: 0,
            missed: None,
            doubt: None,
            is_pending: false,
            is_body_unseen: false,
            last_held: None,
            printed: Vec::new(),
        }
    }

    /// Whether a read was pending, so that no result counts.
    pub fn is_pending(&self) -> bool {
        self.is_pending
    }

    #[expect(clippy::indexing_slicing, reason = "no context is removed")]
    pub(super) fn context(&mut self) -> &mut Context {
        &mut self.contexts[self.context]
    }

    /// Runs something in a context that exists already.
    pub(super) fn in_context<T>(&mut self, context: ContextId, run: impl FnOnce(&mut Self) -> T) -> T {
        let outer = std::mem::replace(&mut self.context, context);
        let result = run(self);
        self.context = outer;
        result
    }

    /// Runs something in other surroundings, in which no rule has been evaluated yet.
    pub(super) fn in_surroundings<T>(
        &mut self,
        surroundings: Surroundings,
        run: impl FnOnce(&mut Self) -> T,
    ) -> T {
        self.contexts.push(Context { surroundings, values: BTreeMap::new() });
        self.in_context(self.contexts.len() - 1, |this| {
            let result = run(this);
            this.context().values.clear();
            result
        })
    }

    /// Runs a clause with its own variables, of which `arguments` are the first.
    pub(super) fn in_frame<T>(
        &mut self,
        slots: usize,
        arguments: &[Item],
        place: Place,
        run: impl FnOnce(&mut Self) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        if self.depth == MAX_DEPTH {
            return Err(Failure::new(
                Some(place),
                format!("rules nest deeper than the limit of {MAX_DEPTH}"),
            ));
        }
        let outer = std::mem::replace(&mut self.frame, self.variables.len());
        self.variables.extend_from_slice(arguments);
        self.variables.resize(self.frame + slots, Item::Value(Value::Null));
        self.depth += 1;
        let result = run(self);
        self.depth -= 1;
        self.variables.truncate(self.frame);
        self.frame = outer;
        result
    }

    #[expect(clippy::indexing_slicing, reason = "a frame has room for every slot of its clause")]
    pub(super) fn variable(&mut self, slot: Slot) -> &mut Item {
        &mut self.variables[self.frame + slot]
    }

    /// Runs a search of its own, and also returns why that may have missed a solution.
    pub(super) fn search<T>(
        &mut self,
        run: impl FnOnce(&mut Self) -> Result<T, Failure>,
    ) -> Result<(T, Doubt), Failure> {
        let outer_missed = self.missed.take();
        let outer_doubt = self.doubt.take();
        let result = run(self);
        self.doubt = outer_doubt;
        let missed = std::mem::replace(&mut self.missed, outer_missed);
        Ok((result?, missed))
    }

    /// Goes on with something that may be in doubt. Whatever follows from it then is, and so is a failure to follow.
    pub(super) fn rely_on(&mut self, doubt: Doubt) {
        if let Some(cause) = doubt {
            self.missed.get_or_insert_with(|| cause.clone());
            self.doubt.get_or_insert(cause);
        }
    }
}
