//! Follows where references lead, through variables, rules and functions.
//!
//! It refuses a rule that needs all entities of a type, and one that depends on itself. A reference whose type is
//! computed escapes it, and is checked as it runs. On the way it gathers the names of actions and types.

use std::collections::{BTreeMap, BTreeSet};

use regorus::Value;

use crate::place::{Place, Refusal};
use crate::program::{
    Callee, Clause, NodeId, Pattern, Replacement, Rule, RuleKind, Slot, Step, Term, TermKind, Tree, name_of,
};

/// What is known at load of a term's value.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Known {
    #[default]
    Nothing,
    Constant(Value),
    /// The part of `input` at this path.
    Input(Vec<Value>),
    Package(NodeId),
    /// All entities of the type with this name.
    Type(Value),
}

type Variables = BTreeMap<Slot, Known>;

/// What the rules name.
#[derive(Default)]
pub struct Named {
    /// The texts that they compare with `input.action.name`.
    pub actions: BTreeSet<String>,
    /// The members of `data` that no package and no data file has. Those that only tests read are left out.
    pub entity_types: BTreeSet<String>,
}

/// One use of a rule.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Call {
    rule: NodeId,
    arguments: Vec<Known>,
    is_in_test: bool,
}

struct Survey<'a> {
    tree: &'a Tree,
    file_names: &'a [String],
    results: BTreeMap<Call, Known>,
    /// The rules that are being followed, outermost first.
    active: Vec<NodeId>,
    named: Named,
    /// By file and offset, so that each place is refused once.
    refusals: BTreeMap<(usize, u32), Refusal>,
}

pub fn survey(tree: &Tree, file_names: &[String]) -> Result<Named, Vec<Refusal>> {
    let mut survey = Survey {
        tree,
        file_names,
        results: BTreeMap::new(),
        active: Vec::new(),
        named: Named::default(),
        refusals: BTreeMap::new(),
    };
    for node in tree.ids() {
        if let Some(rule) = &tree[node].rule {
            survey.rule(node, Vec::new(), rule.place);
        }
    }
    if survey.refusals.is_empty() { Ok(survey.named) } else { Err(survey.refusals.into_values().collect()) }
}

impl Known {
    fn is_action(&self) -> bool {
        matches!(self, Self::Input(path) if *path == ["action", "name"].map(Value::from))
    }
}

impl Survey<'_> {
    fn refuse(&mut self, refusal: Refusal) {
        self.refusals.insert((refusal.place.file, refusal.place.offset), refusal);
    }

    /// Whether the outermost rule is in a file of tests. Those may walk what they have replaced with `with`.
    fn is_in_test(&self) -> bool {
        let rule = self.active.first().and_then(|node| self.tree[*node].rule.as_ref());
        rule.and_then(|rule| self.file_names.get(rule.place.file))
            .is_some_and(|name| name.ends_with("_test.rego"))
    }

    /// Refuses a loop over all entities of a type, or of every type.
    fn check_not_type(&mut self, known: &Known, place: Place) {
        let refusal = match known {
            _ if self.is_in_test() => return,
            Known::Type(name) => {
                let name = name_of(std::slice::from_ref(name));
                Refusal::new(place, format!("this would walk all entities of `{name}`, which need not fit in memory")).help(format!(
                    "look one up by its id, as in `{name}[input.subject.id]`, in a function if the id varies; \
                     or, if they are few and fixed, keep them in a data.json beside the rules"
                ))
            }
            Known::Package(Tree::ROOT) => {
                Refusal::new(place, "this would walk all of `data`, and so all entities")
                    .help("name a package, or an entity as in `data.user[input.subject.id]`")
            }
            _ => return,
        };
        self.refuse(refusal);
    }

    /// Follows a use of a whole value.
    fn use_whole(&mut self, known: &Known, place: Place) {
        self.check_not_type(known, place);
        if let Known::Package(node) = known
            && *node != Tree::ROOT
        {
            self.use_children(*node, place);
        }
    }

    fn use_children(&mut self, node: NodeId, place: Place) {
        for child in self.tree[node].children.values() {
            if !matches!(self.tree[*child].rule, Some(Rule { kind: RuleKind::Function(_), .. })) {
                let known = self.node(*child, place);
                self.use_whole(&known, place);
            }
        }
    }

    fn whole(&mut self, term: &Term, variables: &mut Variables) -> Known {
        let known = self.term(term, variables);
        self.use_whole(&known, term.place);
        known
    }

    fn node(&mut self, node: NodeId, place: Place) -> Known {
        match self.tree[node].rule.as_ref().map(|rule| rule.kind) {
            None => Known::Package(node),
            Some(RuleKind::Function(_)) => {
                self.refuse(Refusal::new(place, "this is a function, and needs its arguments"));
                Known::Nothing
            }
            Some(_) => self.rule(node, Vec::new(), place),
        }
    }

    fn rule(&mut self, node: NodeId, arguments: Vec<Known>, place: Place) -> Known {
        let Some(rule) = &self.tree[node].rule else { return Known::Nothing };
        if self.active.contains(&node) {
            let message = format!("`{}` depends on itself", name_of(&self.tree[node].path));
            self.refuse(Refusal::new(place, message).help("Rego has no recursion"));
            return Known::Nothing;
        }
        self.active.push(node);
        let call = Call { rule: node, arguments, is_in_test: self.is_in_test() };
        if let Some(result) = self.results.get(&call) {
            self.active.pop();
            return result.clone();
        }
        self.use_children(node, place);
        let clauses = rule.definitions.iter().flat_map(|definition| &definition.clauses).chain(&rule.default);
        let results =
            BTreeSet::from_iter(clauses.map(|clause| self.clause(clause, rule.kind, &call.arguments)));
        self.active.pop();
        // Of several, a type matters most, and sorts last.
        let result = results
            .last()
            .filter(|last| results.len() == 1 || matches!(last, Known::Type(_)))
            .cloned()
            .unwrap_or_default();
        self.results.insert(call, result.clone());
        result
    }

    fn clause(&mut self, clause: &Clause, kind: RuleKind, arguments: &[Known]) -> Known {
        let variables = &mut arguments.iter().cloned().enumerate().collect();
        self.steps(&clause.steps, variables);
        if matches!(kind, RuleKind::Single | RuleKind::Function(_)) {
            return self.term(&clause.value, variables);
        }
        for term in clause.keys.iter().chain([&clause.value]) {
            self.whole(term, variables);
        }
        Known::Nothing
    }

    fn steps(&mut self, steps: &[Step], variables: &mut Variables) {
        for step in steps {
            match step {
                Step::Holds(term) => {
                    self.term(term, variables);
                }
                Step::Matches(pattern, term) => {
                    let known = self.term(term, variables);
                    self.pattern(pattern, known, term.place, variables);
                }
                Step::ForEach { collection, key, value, place }
                | Step::Every { collection, key, value, place, .. } => {
                    let known = self.term(collection, variables);
                    self.check_not_type(&known, *place);
                    self.pattern(key, Known::Nothing, *place, variables);
                    self.pattern(value, Known::Nothing, *place, variables);
                }
                Step::With(replacements, _) => {
                    for replacement in replacements {
                        if let Replacement::Input(_, term)
                        | Replacement::Data(_, term)
                        | Replacement::Result(_, term) = replacement
                        {
                            self.whole(term, variables);
                        }
                    }
                }
                Step::Not(_) => {}
            }
            if let Step::Not(steps) | Step::With(_, steps) | Step::Every { steps, .. } = step {
                self.steps(steps, variables);
            }
        }
    }

    fn pattern(&mut self, pattern: &Pattern, known: Known, place: Place, variables: &mut Variables) {
        if !matches!(pattern, Pattern::Any | Pattern::Bind(_)) {
            self.use_whole(&known, place);
        }
        match pattern {
            Pattern::Any => {}
            Pattern::Bind(slot) => {
                variables.insert(*slot, known);
            }
            Pattern::Equals(term) => {
                let other = self.whole(term, variables);
                self.compare(&known, &other);
            }
            Pattern::Array(items) => {
                for item in items {
                    self.pattern(item, Known::Nothing, place, variables);
                }
            }
            Pattern::Object(members) => {
                for (key, value) in members {
                    self.whole(key, variables);
                    self.pattern(value, Known::Nothing, place, variables);
                }
            }
        }
    }

    fn term(&mut self, term: &Term, variables: &mut Variables) -> Known {
        let parts: Vec<&Term> = match &term.kind {
            TermKind::Constant(value) => return Known::Constant(value.clone()),
            TermKind::Variable(slot) => return variables.get(slot).cloned().unwrap_or_default(),
            TermKind::Input => return Known::Input(Vec::new()),
            TermKind::Node(node) => return self.node(*node, term.place),
            TermKind::Index { of, key, .. } => {
                let of = self.term(of, variables);
                let key = self.whole(key, variables);
                return self.index(of, key, term.place);
            }
            TermKind::Call(callee, arguments) => return self.call(*callee, arguments, term.place, variables),
            TermKind::Array(items) | TermKind::Set(items) => items.iter().collect(),
            TermKind::Object(members) => members.iter().flat_map(|(key, value)| [key, value]).collect(),
            TermKind::Comprehension(comprehension) => {
                self.steps(&comprehension.steps, variables);
                comprehension.key.iter().chain([&comprehension.value]).collect()
            }
        };
        for part in parts {
            self.whole(part, variables);
        }
        Known::Nothing
    }

    fn index(&mut self, of: Known, key: Known, place: Place) -> Known {
        let in_files = |node: NodeId| self.tree[node].data.as_ref().and_then(|data| data.as_object().ok());
        match (of, key) {
            (Known::Input(path), Known::Constant(key)) => Known::Input([path, vec![key]].concat()),
            (Known::Constant(value), Known::Constant(key)) => Known::Constant(value[&key].clone()),
            (Known::Package(node), Known::Constant(key)) => {
                match (self.tree.child(node, &key), in_files(node).and_then(|members| members.get(&key))) {
                    (Some(child), _) => self.node(child, place),
                    (None, Some(value)) => Known::Constant(value.clone()),
                    (None, None) if node == Tree::ROOT => {
                        let name = key.as_string().ok().filter(|_| !self.is_in_test());
                        self.named.entity_types.extend(name.map(ToString::to_string));
                        Known::Type(key)
                    }
                    (None, None) => Known::Nothing,
                }
            }
            (Known::Constant(Value::Object(members)), key) if key.is_action() => {
                self.add_actions(members.keys())
            }
            (Known::Constant(Value::Set(members)), key) if key.is_action() => {
                self.add_actions(members.iter())
            }
            (Known::Package(node), key) if key.is_action() => {
                self.add_actions(in_files(node).into_iter().flat_map(|members| members.keys()))
            }
            _ => Known::Nothing,
        }
    }

    fn call(&mut self, callee: Callee, arguments: &[Term], place: Place, variables: &mut Variables) -> Known {
        let known = Vec::from_iter(arguments.iter().map(|argument| self.term(argument, variables)));
        let name = match callee {
            Callee::Function(node) => return self.rule(node, known, place),
            Callee::Builtin(builtin) => builtin.name,
            Callee::Print | Callee::Walk => "",
        };
        // These look at one member of their first argument, or only at its kind.
        let lazy = usize::from(matches!(name, "object.get" | "is_object"));
        for (known, argument) in known.iter().zip(arguments).skip(lazy) {
            self.use_whole(known, argument.place);
        }
        match (name, &known[..]) {
            ("object.get", [of, key @ Known::Constant(Value::String(_)), _]) => {
                let member = self.index(of.clone(), key.clone(), place);
                if matches!(member, Known::Type(_)) { member } else { Known::Nothing }
            }
            ("equal" | "neq", [one, other]) => self.compare(one, other),
            ("internal.member_2", [item, Known::Constant(Value::Set(all))]) if item.is_action() => {
                self.add_actions(all.iter())
            }
            ("internal.member_2", [item, Known::Constant(Value::Array(all))]) if item.is_action() => {
                self.add_actions(all.iter())
            }
            _ => Known::Nothing,
        }
    }

    fn compare(&mut self, one: &Known, other: &Known) -> Known {
        match (one, other) {
            (action, Known::Constant(name)) | (Known::Constant(name), action) if action.is_action() => {
                self.add_actions([name])
            }
            _ => Known::Nothing,
        }
    }

    fn add_actions<'v>(&mut self, names: impl IntoIterator<Item = &'v Value>) -> Known {
        self.named
            .actions
            .extend(names.into_iter().filter_map(|name| Some(name.as_string().ok()?.to_string())));
        Known::Nothing
    }
}
