//! Small pieces of messages.

use std::fmt::Display;

/// A number with its noun, as in "1 file" and "2 files".
pub fn plural(number: impl TryInto<u64>, one: &str, many: &str) -> String {
    let number = number.try_into().unwrap_or(u64::MAX);
    format!("{number} {}", if number == 1 { one } else { many })
}

/// Text as one word of a POSIX shell.
pub fn shell_word(text: impl Display) -> String {
    let text = text.to_string();
    let plain = !text.is_empty() && text.chars().all(|c| c.is_alphanumeric() || "-_./:".contains(c));
    if plain { text } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

#[cfg(test)]
mod tests {
    use attrium_system::text::escape_controls;

    use super::*;

    #[test]
    fn text_stays_text_in_a_shell_and_on_a_terminal() {
        assert_eq!(shell_word("examples/todo"), "examples/todo");
        assert_eq!(shell_word("it's $(me)"), r"'it'\''s $(me)'");
        assert_eq!(escape_controls("a\u{1b}[2J\u{9b}\n"), "a\\u001b[2J\\u009b\n");
    }
}
