//! Holds what a guest logs or prints during one call, within limits.
//!
//! It keeps the end of the text, since that is where a panic or an exception is.

const MAX_MESSAGE_BYTES: usize = 8 << 10;
const MAX_BYTES: usize = 32 << 10;
const MAX_LINES: usize = 200;
/// The line that stands for what was dropped.
pub const LEFT_OUT: &str = "(earlier lines are left out)";

#[derive(Default)]
pub struct GuestLog {
    bytes: Vec<u8>,
    has_dropped: bool,
}

impl GuestLog {
    /// Adds a message on lines of its own.
    pub fn write(&mut self, message: &str) {
        if self.bytes.last().is_some_and(|last| *last != b'\n') {
            self.print(b"\n");
        }
        let kept = message.get(..message.floor_char_boundary(MAX_MESSAGE_BYTES)).unwrap_or_default();
        self.print(kept.as_bytes());
        if kept.len() < message.len() {
            self.print("…\n".as_bytes());
        } else if !kept.ends_with('\n') {
            self.print(b"\n");
        }
    }

    /// Adds bytes from an output stream. They may end within a line, or within a character.
    pub fn print(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
        if self.bytes.len() > 2 * MAX_BYTES {
            self.drop_earliest();
        }
    }

    /// Empties the log, and returns its text if it had any.
    pub fn take(&mut self) -> Option<String> {
        if self.bytes.is_empty() {
            return None;
        }
        self.drop_earliest();
        let Self { bytes, has_dropped } = std::mem::take(self);
        let text = String::from_utf8_lossy(&bytes);
        Some(if has_dropped { format!("{LEFT_OUT}\n{text}") } else { text.into_owned() })
    }

    /// Drops whole lines until the rest is within the limits. Only a last line that is too long by itself is cut.
    fn drop_earliest(&mut self) {
        let earliest = self.bytes.len().saturating_sub(MAX_BYTES);
        let body = self.bytes.strip_suffix(b"\n").unwrap_or(&self.bytes);
        let line_starts = memchr::memrchr_iter(b'\n', body).map(|end| end + 1).chain([0]);
        let start = line_starts.take(MAX_LINES).take_while(|start| *start >= earliest).last();
        let start = start.unwrap_or(earliest);
        self.has_dropped |= start > 0;
        self.bytes.drain(..start);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prints_are_joined_and_a_message_begins_a_line() {
        let mut log = GuestLog::default();
        for byte in "é".bytes() {
            log.print(&[byte]);
        }
        log.write("one");
        log.write("two\n");
        assert_eq!(log.take().as_deref(), Some("é\none\ntwo\n"));
        assert_eq!(log.take(), None);
    }

    #[test]
    fn the_last_lines_of_a_flood_are_kept() {
        let mut log = GuestLog::default();
        for number in 0..100_000 {
            log.write(&number.to_string());
        }
        let text = log.take().unwrap();
        assert!(text.starts_with(&format!("{LEFT_OUT}\n99800\n")) && text.ends_with("\n99999\n"), "{text}");
    }

    #[test]
    fn long_texts_are_cut() {
        let mut log = GuestLog::default();
        log.write(&"é".repeat(MAX_BYTES));
        assert_eq!(log.take().unwrap().len(), MAX_MESSAGE_BYTES + "…\n".len());
        log.print(&[b'x'; 5 * MAX_BYTES]);
        assert_eq!(log.take().unwrap().len(), LEFT_OUT.len() + 1 + MAX_BYTES);
    }
}
