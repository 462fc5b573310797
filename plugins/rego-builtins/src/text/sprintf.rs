//! `sprintf`: reads a format of Go's, and pairs its directives with the arguments.
//!
//! As in Go, a mistake in the format is no error. It shows in the output, such as `%!d(MISSING)`.

use super::verbs::{Argument, Style};
use crate::call::{Call, Outcome, unsupported};
use crate::{Builtin, limits};

pub const BUILTINS: &[Builtin] = &[Builtin::new("sprintf", 2, sprintf)];

struct Printer<'a> {
    /// The part of the format that has not been read.
    rest: &'a str,
    arguments: Vec<Argument<'a>>,
    next_argument: usize,
    /// Whether any directive has chosen its argument, as `%[2]d` does.
    indexed: bool,
    output: String,
}

fn sprintf(call: &Call) -> Outcome {
    let mut printer = Printer {
        rest: call.string(0)?,
        arguments: call.array(1)?.iter().map(Argument::new).collect::<Outcome<_>>()?,
        next_argument: 0,
        indexed: false,
        output: String::new(),
    };
    while let Some((literal, rest)) = printer.rest.split_once('%') {
        printer.output.push_str(literal);
        printer.rest = rest;
        printer.directive()?;
        limits::TEXT_BYTES.check(printer.output.len())?;
    }
    printer.output.push_str(printer.rest);
    printer.report_unused()?;
    Ok(printer.output.into())
}

impl<'a> Printer<'a> {
    fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        let length = self.rest.find(|character| !wanted(character)).unwrap_or(self.rest.len());
        let (taken, rest) = self.rest.split_at(length);
        self.rest = rest;
        taken
    }

    fn skip(&mut self, wanted: char) -> bool {
        let rest = self.rest.strip_prefix(wanted);
        self.rest = rest.unwrap_or(self.rest);
        rest.is_some()
    }

    /// Reads a width or a precision. `*` takes it from the arguments.
    fn size(&mut self) -> Outcome<Option<usize>> {
        let size = if self.skip('*') {
            let size = self.arguments.get(self.next_argument).and_then(Argument::as_size);
            self.next_argument += 1;
            size.ok_or_else(|| unsupported("a * in a format needs an integer that is not negative"))?
        } else {
            match self.take_while(|character| character.is_ascii_digit()) {
                "" => return Ok(None),
                digits => digits.parse().unwrap_or(usize::MAX),
            }
        };
        limits::FIELD_WIDTH.check(size)?;
        Ok(Some(size))
    }

    /// Reads an index such as `[2]`, if there is one. Returns false if it names no argument.
    fn index(&mut self) -> Outcome<bool> {
        if !self.skip('[') {
            return Ok(true);
        }
        self.indexed = true;
        let index = self.take_while(|character| character.is_ascii_digit()).parse::<u16>().map(usize::from);
        let closed = self.skip(']');
        let before_verb = self.rest.starts_with(|character: char| character.is_ascii_alphabetic());
        match index {
            Ok(index) if closed && before_verb => {
                let exists = (1..=self.arguments.len()).contains(&index);
                if exists {
                    self.next_argument = index - 1;
                }
                Ok(exists)
            }
            _ => Err(unsupported("an index in a format must be a number in brackets, right before the verb")),
        }
    }

    fn directive(&mut self) -> Outcome<()> {
        let flags = self.take_while(|character| "#0+- ".contains(character));
        let width = self.size()?;
        let has_precision = self.rest != "." && self.skip('.');
        let precision = if has_precision { Some(self.size()?.unwrap_or(0)) } else { None };
        let index_exists = self.index()?;
        let mut rest = self.rest.chars();
        let verb = rest.next();
        self.rest = rest.as_str();
        let text = match (verb, self.arguments.get(self.next_argument)) {
            (None, _) => "%!(NOVERB)".to_owned(),
            (Some('%'), _) => "%".to_owned(),
            (Some(verb), _) if !index_exists => format!("%!{verb}(BADINDEX)"),
            (Some(verb), None) => format!("%!{verb}(MISSING)"),
            (Some(verb), Some(argument)) => {
                self.next_argument += 1;
                Style::new(flags, width, precision).format(verb, argument)?
            }
        };
        self.output.push_str(&text);
        Ok(())
    }

    fn report_unused(&mut self) -> Outcome<()> {
        let unused = self.arguments.get(self.next_argument..).unwrap_or_default();
        if !self.indexed && !unused.is_empty() {
            let style = Style::new("", None, None);
            let described: Vec<String> =
                unused.iter().map(|unused| style.describe(unused)).collect::<Outcome<_>>()?;
            self.output.push_str(&format!("%!(EXTRA {})", described.join(", ")));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::*;

    #[test]
    fn formats_as_go_does() {
        gives(
            "sprintf",
            r#""%05d|%-4s|%.2f|%x|%v", [-42, "é", 1.0, "hi", [1, "a"]]"#,
            r#""-0042|é   |1.00|6869|[1, \"a\"]""#,
        );
    }

    #[test]
    fn mistakes_show_in_the_output() {
        gives("sprintf", r#""%d %s", ["a"]"#, r#""%!d(string=a) %!s(MISSING)""#);
        gives("sprintf", r#""a", [1]"#, r#""a%!(EXTRA int=1)""#);
    }

    #[test]
    fn a_huge_width_is_unsupported() {
        is_unsupported("sprintf", r#""%999999d", [1]"#);
    }
}
