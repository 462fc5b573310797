//! One of Cedar's files, and a problem at a place in it.

use miette::{Diagnostic, SourceSpan};
use serde_json::{Map, Value};

/// The members of a policy in JSON, or of a set of them, that no schema has at its top.
const POLICY_MEMBERS: [&str; 3] = ["effect", "staticPolicies", "templates"];

#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub name: &'a str,
    pub text: &'a str,
    /// The byte of `text` from which Cedar's spans count. It is past 0 in a later piece of a large file.
    pub(crate) start: usize,
}

#[derive(Clone, Debug)]
pub struct Problem {
    pub message: String,
    pub help: Option<String>,
    /// The name of the file.
    pub file: String,
    /// Where in the file it is, in bytes.
    pub offset: u32,
    pub length: u32,
}

impl<'a> Source<'a> {
    pub fn new(name: &'a str, text: &'a str) -> Self {
        Self { name, text, start: 0 }
    }

    /// Whether the text is JSON. Neither a policy nor a schema in Cedar's own syntax can begin as JSON does.
    pub(crate) fn is_json(self) -> bool {
        self.name.to_ascii_lowercase().ends_with(".json") || self.text.trim_start().starts_with(['{', '['])
    }

    /// Whether the file holds a schema, and not policies. For JSON, which has no settled name, the content decides.
    pub fn is_schema(self) -> bool {
        let name = self.name.to_ascii_lowercase();
        if name.strip_suffix(".json").unwrap_or(&name).ends_with("cedarschema") {
            return true;
        }
        if !self.is_json() {
            return false;
        }
        match serde_json::from_str::<Map<String, Value>>(self.text) {
            Ok(members) => !POLICY_MEMBERS.iter().any(|name| members.contains_key(*name)),
            Err(_) => self.text.contains(r#""entityTypes""#),
        }
    }

    pub fn problem_at(self, span: SourceSpan, message: impl Into<String>) -> Problem {
        let narrow = |number: usize| u32::try_from(number).unwrap_or(u32::MAX);
        Problem {
            message: message.into(),
            help: None,
            file: self.name.into(),
            offset: narrow(self.start + span.offset()),
            length: narrow(span.len()),
        }
    }

    /// One of Cedar's own errors or warnings, with the causes beneath it.
    pub fn problem(self, diagnostic: &dyn Diagnostic) -> Problem {
        let label = diagnostic.labels().and_then(|mut labels| labels.next());
        let mut message = diagnostic.to_string().replace("the configured limit", "the limit");
        for cause in std::iter::successors(diagnostic.source(), |cause| cause.source()) {
            let cause = cause.to_string();
            if !message.contains(&cause) {
                message = format!("{message}: {cause}");
            }
        }
        let help = diagnostic.help().map(|help| help.to_string());
        Problem {
            help: help.or_else(|| label.as_ref()?.label().map(str::to_owned)),
            ..self.problem_at(label.map_or((0, 0).into(), |label| *label.inner()), message)
        }
    }

    /// A fault in the file's JSON, at its line and column.
    pub(crate) fn json_problem(self, error: &serde_json::Error) -> Problem {
        let lines_above = self.text.split_inclusive('\n').take(error.line().saturating_sub(1));
        let offset = lines_above.map(str::len).sum::<usize>() + error.column().saturating_sub(1);
        self.problem_at((offset, 1).into(), error.to_string())
    }
}
