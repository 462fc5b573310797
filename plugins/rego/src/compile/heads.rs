//! Takes apart references and the heads of rules, as regorus has parsed them.

use regorus::Value;
use regorus::unstable::{Expr, Ref, Rule, RuleBody, RuleHead, Span};

use crate::program::RuleKind;

/// A reference such as `a.b[c].d`.
pub struct Reference<'a> {
    pub root: &'a Expr,
    pub keys: Vec<Key<'a>>,
}

pub enum Key<'a> {
    Constant(Value),
    Computed(&'a Expr),
}

/// The value of a literal that is no collection.
pub fn scalar(expr: &Expr) -> Option<&Value> {
    match expr {
        Expr::String { value, .. }
        | Expr::RawString { value, .. }
        | Expr::Number { value, .. }
        | Expr::Bool { value, .. }
        | Expr::Null { value, .. } => Some(value),
        _ => None,
    }
}

impl<'a> Reference<'a> {
    pub fn of(mut expr: &'a Expr) -> Self {
        let mut keys = Vec::new();
        loop {
            expr = match expr {
                Expr::RefDot { refr, field, .. } => {
                    keys.push(Key::Constant(field.1.clone()));
                    refr
                }
                Expr::RefBrack { refr, index, .. } => {
                    keys.push(scalar(index).cloned().map_or(Key::Computed(index), Key::Constant));
                    refr
                }
                root => {
                    keys.reverse();
                    return Self { root, keys };
                }
            };
        }
    }

    /// The name that it begins with, if it begins with one.
    pub fn name(&self) -> Option<&'a str> {
        if let Expr::Var { span, .. } = self.root { Some(span.text()) } else { None }
    }

    /// The keys up to the first that is computed.
    pub fn constant_keys(&self) -> Vec<Value> {
        let constant = |key: &Key| if let Key::Constant(value) = key { Some(value.clone()) } else { None };
        self.keys.iter().map_while(constant).collect()
    }

    /// The name, and then the constant keys.
    pub fn path(&self) -> Vec<Value> {
        self.name().map(Value::from).into_iter().chain(self.constant_keys()).collect()
    }

    pub fn is_constant(&self) -> bool {
        self.keys.iter().all(|key| matches!(key, Key::Constant(_)))
    }
}

/// One definition as it is written.
pub struct Head<'a> {
    pub span: &'a Span,
    /// The rule's name below its package.
    pub path: Vec<Value>,
    /// The keys after that, of which the first is computed.
    pub keys: Vec<Key<'a>>,
    pub parameters: &'a [Ref<Expr>],
    /// `None` stands for `true`.
    pub value: Option<Key<'a>>,
    pub is_member: bool,
    pub is_default: bool,
    pub bodies: &'a [RuleBody],
}

impl<'a> Head<'a> {
    pub fn of(rule: &'a Rule) -> Self {
        let computed = |expr: &'a Ref<Expr>| Key::Computed(expr);
        match rule {
            Rule::Default { refr, args, value, .. } => Self {
                parameters: args,
                value: Some(computed(value)),
                is_default: true,
                ..Self::named(refr, &[])
            },
            Rule::Spec { head: RuleHead::Compr { refr, assign, .. }, bodies, .. } => Self {
                value: assign.as_ref().map(|assign| computed(&assign.value)),
                ..Self::named(refr, bodies)
            },
            Rule::Spec { head: RuleHead::Func { refr, args, assign, .. }, bodies, .. } => {
                let value = assign.as_ref().map(|assign| computed(&assign.value));
                Self { parameters: args, value, ..Self::named(refr, bodies) }
            }
            Rule::Spec { head: RuleHead::Set { refr, key: Some(member), .. }, bodies, .. } => {
                Self { value: Some(computed(member)), is_member: true, ..Self::named(refr, bodies) }
            }
            // In the older syntax, `name.member { … }` adds to a set.
            Rule::Spec { head: RuleHead::Set { refr, key: None, .. }, bodies, .. } => {
                let mut head = Self::named(refr, bodies);
                head.value = head.path.pop().map(Key::Constant);
                Self { is_member: true, ..head }
            }
        }
    }

    fn named(name: &'a Expr, bodies: &'a [RuleBody]) -> Self {
        let mut reference = Reference::of(name);
        let path = reference.path();
        let keys = reference.keys.split_off(path.len().saturating_sub(1));
        Self {
            span: name.span(),
            path,
            keys,
            parameters: &[],
            value: None,
            is_member: false,
            is_default: false,
            bodies,
        }
    }

    pub fn kind(&self) -> RuleKind {
        if !self.parameters.is_empty() {
            RuleKind::Function(self.parameters.len())
        } else if !self.keys.is_empty() {
            RuleKind::Object
        } else if self.is_member {
            RuleKind::Set
        } else {
            RuleKind::Single
        }
    }
}
