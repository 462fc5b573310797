//! Rewrites each template string as a call, since regorus's parser knows none.
//!
//! `$"a {x}"` becomes `internal.template_string(["a ", {__part__ | __part__ := x}, ""])`, as it does in OPA. Every
//! line keeps its number.

use std::borrow::Cow;

use crate::place::{Place, Refusal};

const MAX_DEPTH: usize = 32;

struct Rewriter<'a> {
    source: &'a str,
    /// The part of the source that has not been read.
    rest: &'a str,
    written: String,
    file: usize,
}

/// The text of the file with this number, without template strings.
pub fn rewrite(file: usize, source: &str) -> Result<Cow<'_, str>, Refusal> {
    if !source.contains("$\"") && !source.contains("$`") {
        return Ok(source.into());
    }
    let mut rewriter = Rewriter { source, rest: source, written: String::new(), file };
    rewriter.code(0)?;
    Ok(rewriter.written.into())
}

impl Rewriter<'_> {
    fn next(&mut self) -> Option<char> {
        let mut characters = self.rest.chars();
        let next = characters.next();
        self.rest = characters.as_str();
        next
    }

    fn copy(&mut self) -> Option<char> {
        let next = self.next()?;
        self.written.push(next);
        Some(next)
    }

    /// Refuses the character that was read last.
    fn refuse(&self, message: &str) -> Refusal {
        let read = self.source.strip_suffix(self.rest).unwrap_or_default();
        let offset = read.char_indices().last().map_or(0, |(offset, _)| offset);
        let line = read.get(..offset).unwrap_or_default().matches('\n').count() + 1;
        Refusal::new(Place { file: self.file, line: line as u32, offset: offset as u32, length: 1 }, message)
    }

    /// Copies code: a whole file, or within `depth` templates, up to the brace that closes an expression.
    fn code(&mut self, depth: usize) -> Result<(), Refusal> {
        let mut open_braces = 0_usize;
        loop {
            if self.rest.starts_with("$\"") || self.rest.starts_with("$`") {
                self.next();
                self.template(depth + 1)?;
                continue;
            }
            match self.copy() {
                None if depth == 0 => return Ok(()),
                None => return Err(self.refuse("an expression in a template string has no `}`")),
                Some('#') => while self.copy().is_some_and(|next| next != '\n') {},
                Some('`') => while self.copy().is_some_and(|next| next != '`') {},
                Some('"') => self.plain_string(),
                Some('{') => open_braces += 1,
                Some('}') if depth > 0 && open_braces == 0 => return Ok(()),
                Some('}') => open_braces = open_braces.saturating_sub(1),
                Some(_) => {}
            }
        }
    }

    fn plain_string(&mut self) {
        while let Some(next) = self.copy().filter(|next| !matches!(next, '"' | '\n')) {
            if next == '\\' {
                self.copy();
            }
        }
    }

    /// Rewrites a template string, from its opening quotation mark on.
    fn template(&mut self, depth: usize) -> Result<(), Refusal> {
        if depth > MAX_DEPTH {
            return Err(self.refuse(&format!("template strings nest deeper than the limit of {MAX_DEPTH}")));
        }
        self.written += "internal.template_string([";
        let quote = self.copy().unwrap_or('"');
        loop {
            match self.next().filter(|next| *next != '\n' || quote == '`') {
                None => return Err(self.refuse("this template string does not end")),
                Some('\\') if self.rest.starts_with('{') => {
                    self.copy();
                }
                Some('\\') if quote == '"' => {
                    self.written.push('\\');
                    self.copy();
                }
                Some('{') => {
                    self.written += &format!("{quote}, {{__part__ | __part__ := ");
                    self.code(depth)?;
                    self.written += &format!(", {quote}");
                }
                Some(next) if next == quote => {
                    self.written += &format!("{quote}])");
                    return Ok(());
                }
                Some(next) => self.written.push(next),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dollar_in_a_string_or_a_comment_begins_no_template() {
        let source = "a := \"^x$\" # $\"\nb := `$`\nc := \"\\\"$\"";
        assert_eq!(rewrite(0, source).unwrap(), source);
    }

    #[test]
    fn an_open_template_is_refused_on_its_line() {
        assert_eq!(rewrite(0, "a := 1\nb := $\"c\nd := \"\"").unwrap_err().place.line, 2);
    }
}
