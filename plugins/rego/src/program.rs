//! Rules as they are run: a tree of packages, whose rules are lists of steps.
//!
//! Which variables are bound is known at every step. So a term has at most one value, and only a step can loop.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};

use attrium_rego_builtins::Builtin;
use regorus::Value;

use crate::place::Place;

/// The number of a variable within its clause.
pub type Slot = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NodeId(usize);

/// The document `data`, as far as packages, rules and data files make it.
pub struct Tree(Vec<Node>);

/// A package, a rule, or a part of the name of one.
#[derive(Default)]
pub struct Node {
    /// The keys that lead here from `data`.
    pub path: Vec<Value>,
    pub children: BTreeMap<Value, NodeId>,
    pub rule: Option<Rule>,
    /// What the data files have here.
    pub data: Option<Value>,
}

/// All definitions that have one name.
pub struct Rule {
    pub kind: RuleKind,
    pub place: Place,
    /// How many parts of its node's path are the name of its package.
    pub package_depth: usize,
    pub definitions: Vec<Definition>,
    pub default: Option<Clause>,
    /// Whether all definitions give one constant, so that the first to hold settles it.
    pub is_constant: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RuleKind {
    /// It has one value, or none.
    Single,
    /// It takes this many arguments.
    Function(usize),
    /// Its definitions add members to a set.
    Set,
    /// Its definitions add to an object, under keys that they compute.
    Object,
}

/// One definition, and each `else` of it.
pub struct Definition {
    pub place: Place,
    pub clauses: Vec<Clause>,
}

pub struct Clause {
    /// How many variables it has. A function's arguments are the first.
    pub slots: usize,
    pub steps: Vec<Step>,
    /// The keys below the rule's name at which the value goes.
    pub keys: Vec<Term>,
    /// How many of the steps it takes to bind the keys.
    pub steps_to_keys: usize,
    pub value: Term,
    /// Whether the value is a member of a set.
    pub is_member: bool,
}

pub enum Step {
    /// The term is defined, and not `false`.
    Holds(Term),
    Matches(Pattern, Term),
    /// The remaining steps run for each key and value of the collection that match.
    ForEach {
        collection: Term,
        key: Pattern,
        value: Pattern,
        place: Place,
    },
    Not(Vec<Step>),
    Every {
        collection: Term,
        key: Pattern,
        value: Pattern,
        steps: Vec<Step>,
        place: Place,
    },
    With(Vec<Replacement>, Vec<Step>),
}

pub enum Pattern {
    Any,
    Bind(Slot),
    Equals(Term),
    Array(Vec<Pattern>),
    Object(Vec<(Term, Pattern)>),
}

pub struct Term {
    pub place: Place,
    pub kind: TermKind,
}

pub enum TermKind {
    Constant(Value),
    Variable(Slot),
    Input,
    /// `data`, or a part of it that is known at load.
    Node(NodeId),
    Index {
        of: Box<Term>,
        key: Box<Term>,
        keys: Keys,
    },
    Array(Vec<Term>),
    Set(Vec<Term>),
    Object(Vec<(Term, Term)>),
    Comprehension(Box<Comprehension>),
    Call(Callee, Vec<Term>),
}

/// How a key finds its value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Keys {
    Exact,
    /// The number 1 and the string "1" are one key, as they are in a reference that OPA takes to its store.
    AsInStore,
}

pub struct Comprehension {
    pub collects: Collects,
    pub steps: Vec<Step>,
    pub key: Option<Term>,
    pub value: Term,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Collects {
    Array,
    Set,
    Object,
}

#[derive(Clone, Copy)]
pub enum Callee {
    Function(NodeId),
    Builtin(Builtin),
    /// Each argument is the set of the values to print in its place.
    Print,
    /// It gives the list of all paths with their values.
    Walk,
}

impl PartialEq for Callee {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Function(one), Self::Function(other)) => one == other,
            (Self::Builtin(one), Self::Builtin(other)) => one.name == other.name,
            _ => false,
        }
    }
}

/// One `with … as …`. `V` is how its value is written.
pub enum Replacement<V = Term> {
    Input(Vec<Value>, V),
    Data(Vec<Value>, V),
    /// Every call gives this value.
    Result(Callee, V),
    /// Every call goes to the second function.
    Function(Callee, Callee),
}

impl Tree {
    pub const ROOT: NodeId = NodeId(0);

    pub fn new() -> Self {
        Self(vec![Node::default()])
    }

    pub fn ids(&self) -> impl Iterator<Item = NodeId> + use<> {
        (0..self.0.len()).map(NodeId)
    }

    pub fn child(&self, parent: NodeId, key: &Value) -> Option<NodeId> {
        self[parent].children.get(key).copied()
    }

    pub fn find(&self, path: &[Value]) -> Option<NodeId> {
        path.iter().try_fold(Self::ROOT, |node, key| self.child(node, key))
    }

    /// The node at a path below another, which is made if need be.
    pub fn make(&mut self, from: NodeId, path: &[Value]) -> NodeId {
        let mut node = from;
        for key in path {
            let new = NodeId(self.0.len());
            let child = *self[node].children.entry(key.clone()).or_insert(new);
            if child == new {
                let path = [&self[node].path[..], std::slice::from_ref(key)].concat();
                self.0.push(Node { path, ..Node::default() });
            }
            node = child;
        }
        node
    }
}

#[expect(clippy::indexing_slicing, reason = "only the tree makes ids, and it removes no node")]
impl Index<NodeId> for Tree {
    type Output = Node;

    fn index(&self, NodeId(id): NodeId) -> &Node {
        &self.0[id]
    }
}

#[expect(clippy::indexing_slicing, reason = "only the tree makes ids, and it removes no node")]
impl IndexMut<NodeId> for Tree {
    fn index_mut(&mut self, NodeId(id): NodeId) -> &mut Node {
        &mut self.0[id]
    }
}

/// A path below `data`, as Rego writes it.
pub fn name_of(path: &[Value]) -> String {
    let is_word = |text: &str| text.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    let mut name = String::from("data");
    for key in path {
        match key {
            Value::String(text) if is_word(text) => name += &format!(".{text}"),
            other => name += &format!("[{}]", other.to_json_str_compact().unwrap_or_default()),
        }
    }
    name
}
