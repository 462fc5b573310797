//! Cuts a large file of policies into pieces. Cedar's parser takes many times a text's size until it is done with it.

/// A piece ends with the first policy that takes it past this.
const PIECE_BYTES: usize = 16 << 10;

/// Where the scan is.
#[derive(Clone, Copy)]
enum Within {
    Code,
    Text,
    Escape,
    Comment,
}

/// Each piece with the byte at which it begins. Outside strings and comments, Cedar has a `;` only at a policy's end.
pub fn pieces(text: &str) -> Vec<(usize, &str)> {
    let mut pieces = Vec::new();
    let mut start = 0;
    let mut within = Within::Code;
    for (at, byte) in text.bytes().enumerate() {
        within = match (within, byte) {
            (Within::Code, b';') if at - start >= PIECE_BYTES => {
                pieces.extend(text.get(start..=at).map(|piece| (start, piece)));
                start = at + 1;
                Within::Code
            }
            (Within::Code, b'"') | (Within::Escape, _) => Within::Text,
            (Within::Code, b'/') if text.as_bytes().get(at + 1) == Some(&b'/') => Within::Comment,
            (Within::Text, b'\\') => Within::Escape,
            (Within::Text, b'"') | (Within::Comment, b'\n' | b'\r') => Within::Code,
            (same, _) => same,
        };
    }
    pieces.extend(text.get(start..).map(|piece| (start, piece)));
    pieces
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_semicolon_in_a_string_or_a_comment_ends_no_piece() {
        let policy =
            "// a; \"b\npermit (principal, action, resource) when { context.a == \"//;\\\";\\\\\" };";
        let text = policy.repeat(2000);
        let pieces = pieces(&text);
        assert!(pieces.len() > 5);
        assert!(
            pieces
                .iter()
                .all(|(start, piece)| start % policy.len() == 0 && text[*start..].starts_with(piece))
        );
        assert_eq!(pieces.iter().map(|(_, piece)| piece.len()).sum::<usize>(), text.len());
    }
}
