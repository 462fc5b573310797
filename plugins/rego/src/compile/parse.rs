//! Parses one file, in the present syntax or in the one before OPA 1.0.
//!
//! regorus parses each part of the file. Its own loop over the parts is not used, since that refuses a set rule with
//! several bodies, and takes any `future.keywords` without heeding it.

use std::num::NonZeroU32;

use regorus::Value;
use regorus::unstable::{Expr, Parser, Rule, RuleHead, Token};

use super::heads::{Head, Reference};
use super::parse_errors::locate;
use super::respell::{source_of, tokens};
use crate::place::{Place, Refusal};

/// The words that the older syntax has only after an import.
const FUTURE_KEYWORDS: [&str; 4] = ["contains", "every", "if", "in"];

pub struct Module {
    pub package: Vec<Value>,
    pub imports: Vec<Import>,
    pub rules: Vec<Rule>,
    /// Whether it imports `future.keywords.not`, so that `not` takes in the whole of its statement.
    pub negates_whole: bool,
}

/// An import of a part of `input` or of `data`.
pub struct Import {
    pub place: Place,
    /// From `input` or `data` on.
    pub path: Vec<Value>,
    pub alias: Option<String>,
}

/// Reads one file, in one of the syntaxes.
struct Reader<'a> {
    parser: Parser<'a>,
    text: &'a str,
    start: Place,
}

/// A text that both syntaxes take means the same in both, so no file need say which it is in.
pub fn parse(number: usize, text: &str) -> Result<Module, Refusal> {
    let start = Place { file: number, line: 1, ..Place::default() };
    let refused = |error: &dyn std::fmt::Display| locate(&error.to_string(), text, start);
    let source = source_of(text).map_err(|error| refused(&error))?;
    let tokens = tokens(&source).map_err(|error| refused(&error))?;
    let Some(Token(_, last)) = tokens.last() else {
        return Err(Refusal::new(start, "this file has no `package`")
            .help("begin it with `package authz`, or remove it"));
    };
    let attempt = |is_present_syntax| {
        let mut parser = Parser::new(&source).map_err(|error| refused(&error))?;
        parser.set_max_col(NonZeroU32::MAX);
        Reader { parser, text, start }.module(is_present_syntax, last.end)
    };
    attempt(true).or_else(|present| match attempt(false) {
        Ok(module) if !has_rule_named_if(&module) => Ok(module),
        // The syntax that read further is the one that was meant.
        Err(older) if older.place.offset > present.place.offset && !seems_present_syntax(text) => Err(older),
        _ => Err(present),
    })
}

/// In the older syntax, `allow := true if { … }` is two rules, of which the first always holds. No author means that.
fn has_rule_named_if(module: &Module) -> bool {
    module.rules.iter().any(|rule| Head::of(rule).path.first() == Some(&"if".into()))
}

fn seems_present_syntax(text: &str) -> bool {
    !text.contains("future.keywords") && text.contains(" if {")
}

impl Reader<'_> {
    fn located<T>(&self, result: Result<T, impl std::fmt::Display>) -> Result<T, Refusal> {
        result.map_err(|error| locate(&error.to_string(), self.text, self.start))
    }

    /// Reads on until the offset at which the last token ends.
    fn module(mut self, is_present_syntax: bool, end: u32) -> Result<Module, Refusal> {
        if is_present_syntax {
            let enabled = self.parser.enable_rego_v1();
            self.located(enabled)?;
        }
        let package = self.parser.parse_package();
        let package = self.located(package)?;
        let mut reached = package.span.end;
        let mut module = Module {
            package: Reference::of(&package.refr).path(),
            imports: Vec::new(),
            rules: Vec::new(),
            negates_whole: false,
        };
        while self.parser.token_text() == "import" {
            reached = self.import(&mut module)?;
        }
        while reached < end {
            let rule = self.rule()?;
            reached = rule.span().end;
            module.rules.push(rule);
        }
        Ok(module)
    }

    /// The expression after the present word.
    fn operand(&mut self) -> Result<Expr, Refusal> {
        let operand = self.parser.next_token().and_then(|()| self.parser.parse_expr());
        self.located(operand)
    }

    /// Reads an import, and returns the offset at which it ends.
    fn import(&mut self, module: &mut Module) -> Result<u32, Refusal> {
        let imported = self.operand()?;
        let alias = (self.parser.token_text() == "as").then(|| self.operand()).transpose()?;
        let place = Place::of(self.start.file, imported.span());
        let reference = Reference::of(&imported);
        let path = reference.path();
        let words = Vec::from_iter(path.iter().map(|word| word.as_string().map_or("", |word| word)));
        let mut keywords: &[&str] = &[];
        match (&words[..], &alias) {
            (["input" | "data", ..], None | Some(Expr::Var { .. })) if reference.is_constant() => {
                let alias = alias.as_ref().map(|alias| alias.span().text().into());
                module.imports.push(Import { place, path: path.clone(), alias });
            }
            (["rego", "v1"], None) => {
                let enabled = self.parser.enable_rego_v1();
                self.located(enabled)?;
            }
            (["future", "keywords"], None) => keywords = &FUTURE_KEYWORDS,
            (["future", "keywords", "not"], None) => module.negates_whole = true,
            (["future", "keywords", keyword], None) if FUTURE_KEYWORDS.contains(keyword) => {
                keywords = std::slice::from_ref(keyword)
            }
            _ => {
                return Err(Refusal::new(place, "this cannot be imported")
                    .help("import a part of `input` or `data`, or `rego.v1`"));
            }
        }
        for keyword in keywords {
            let set = self.parser.set_future_keyword(keyword, &None);
            self.located(set)?;
        }
        Ok(alias.as_ref().unwrap_or(&imported).span().end)
    }

    fn rule(&mut self) -> Result<Rule, Refusal> {
        if self.parser.token_text() == "default" {
            let rule = self.parser.parse_default_rule();
            return self.located(rule);
        }
        let parts =
            self.parser.parse_rule_head().and_then(|head| Ok((head, self.parser.parse_rule_bodies()?)));
        let (head, bodies) = self.located(parts)?;
        let (RuleHead::Compr { span, .. } | RuleHead::Set { span, .. } | RuleHead::Func { span, .. }) = &head;
        let mut span = span.clone();
        span.end = bodies.last().map_or(span.end, |body| body.span.end);
        let place = Place::of(self.start.file, &span);
        let rule = Rule::Spec { span, head, bodies };

        let head = Head::of(&rule);
        if head.is_member && head.bodies.iter().any(|body| body.is_else) {
            return Err(Refusal::new(place, "a rule that adds to a set can have no `else`"));
        }
        if head.bodies.is_empty() && head.value.is_none() && head.parameters.is_empty() {
            return Err(Refusal::new(place, "this rule has neither a value nor a body"));
        }
        Ok(rule)
    }
}
