//! A rule's statements once their names are resolved, and before they are put in order.

use std::collections::BTreeSet;

use regorus::Value;

use crate::place::Place;
use crate::program::{Callee, Collects, Replacement, Slot};

pub struct Statement {
    pub place: Place,
    pub literal: Literal,
    pub negation: Option<Negation>,
    pub replacements: Vec<Replacement<Expression>>,
}

/// How much of its statement a `not` takes in.
#[derive(Clone, Copy)]
pub enum Negation {
    /// Its arguments, keys and members are computed first.
    Outermost,
    Whole,
}

pub enum Literal {
    Holds(Expression),
    /// `a == b`, which binds no variable that stands alone.
    Equal(Expression, Expression),
    /// `a = b` or `a := b`.
    Unify(Expression, Expression),
    /// A call whose last argument takes its result. The first expression is the call without that.
    Returns(Expression, Expression),
    /// `some key, value in collection`.
    Member {
        key: Option<Expression>,
        value: Expression,
        collection: Expression,
    },
    Every {
        key: Option<Expression>,
        value: Expression,
        collection: Expression,
        body: Vec<Statement>,
    },
}

pub struct Expression {
    pub place: Place,
    pub kind: Kind,
}

pub enum Kind {
    Constant(Value),
    Variable(Slot),
    Input,
    Data,
    Index(Box<Expression>, Box<Expression>),
    Array(Vec<Expression>),
    Set(Vec<Expression>),
    Object(Vec<(Expression, Expression)>),
    Comprehension(Collects, Box<Body>),
    Call(Callee, Vec<Expression>),
}

/// Statements, and what each solution of them gives. The keys and the value are constants or variables.
pub struct Body {
    pub statements: Vec<Statement>,
    pub keys: Vec<Expression>,
    pub value: Expression,
}

/// How far a search for variables goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// Not into calls, comprehensions or the body of an `every`.
    OutsideCalls,
    /// Not into comprehensions or the body of an `every`.
    OwnScope,
    Everywhere,
}

impl Statement {
    pub fn plain(place: Place, literal: Literal) -> Self {
        Self { place, literal, negation: None, replacements: Vec::new() }
    }

    pub fn add_variables(&self, depth: Depth, found: &mut BTreeSet<Slot>) {
        for replacement in &self.replacements {
            if let Replacement::Input(_, value)
            | Replacement::Data(_, value)
            | Replacement::Result(_, value) = replacement
            {
                value.add_variables(depth, found);
            }
        }
        match &self.literal {
            Literal::Holds(one) => one.add_variables(depth, found),
            Literal::Equal(one, other) | Literal::Unify(one, other) | Literal::Returns(one, other) => {
                one.add_variables(depth, found);
                other.add_variables(depth, found);
            }
            Literal::Member { key, value, collection } => {
                for part in key.iter().chain([value, collection]) {
                    part.add_variables(depth, found);
                }
            }
            Literal::Every { collection, body, .. } => {
                collection.add_variables(depth, found);
                for statement in body.iter().filter(|_| depth == Depth::Everywhere) {
                    statement.add_variables(depth, found);
                }
            }
        }
    }
}

impl Body {
    pub fn add_variables(&self, depth: Depth, found: &mut BTreeSet<Slot>) {
        for statement in &self.statements {
            statement.add_variables(depth, found);
        }
        for part in self.keys.iter().chain([&self.value]) {
            part.add_variables(depth, found);
        }
    }
}

impl Expression {
    pub fn constant(place: Place, value: impl Into<Value>) -> Self {
        Self { place, kind: Kind::Constant(value.into()) }
    }

    pub fn index(self, key: Self, place: Place) -> Self {
        Self { place, kind: Kind::Index(self.into(), key.into()) }
    }

    pub fn as_constant(&self) -> Option<&Value> {
        if let Kind::Constant(value) = &self.kind { Some(value) } else { None }
    }

    pub fn add_variables(&self, depth: Depth, found: &mut BTreeSet<Slot>) {
        let parts: Vec<&Self> = match &self.kind {
            Kind::Variable(slot) => {
                found.insert(*slot);
                return;
            }
            Kind::Comprehension(_, body) if depth == Depth::Everywhere => {
                return body.add_variables(depth, found);
            }
            Kind::Call(_, arguments) if depth != Depth::OutsideCalls => arguments.iter().collect(),
            Kind::Index(of, key) => vec![of, key],
            Kind::Array(items) | Kind::Set(items) => items.iter().collect(),
            Kind::Object(members) => members.iter().flat_map(|(key, value)| [key, value]).collect(),
            Kind::Constant(_) | Kind::Input | Kind::Data | Kind::Comprehension(..) | Kind::Call(..) => return,
        };
        for part in parts {
            part.add_variables(depth, found);
        }
    }
}
