//! Finds the place and the cause in an error of regorus's parser.

use crate::place::{Place, Refusal};

/// regorus offers an error only as text, which begins with `:LINE:COLUMN` and ends with the cause. Only the wording
/// and the place of a message depend on taking it apart.
pub fn locate(error: &str, text: &str, start: Place) -> Refusal {
    let mut numbers = error.split([':', '\n', ' ']).filter_map(|part| part.parse::<u32>().ok());
    let line = numbers.next().unwrap_or(1);
    let column = numbers.next().unwrap_or(1);
    let cause = error.rsplit_once("error: ").map_or(error, |(_, cause)| cause).trim();

    let above: usize = text.split_inclusive('\n').take(line.saturating_sub(1) as usize).map(str::len).sum();
    let own_line = text.get(above..).and_then(|rest| rest.lines().next()).unwrap_or_default();
    let offset = above + offset_of_column(own_line, column);
    let place = Place { line, offset: offset as u32, length: 1, ..start };
    Refusal::new(place, format!("this is not valid Rego: {cause}"))
}

/// regorus counts columns from 1, and a tab as four of them.
fn offset_of_column(line: &str, column: u32) -> usize {
    let mut reached = 1;
    for (offset, character) in line.char_indices() {
        if reached >= column {
            return offset;
        }
        reached += if character == '\t' { 4 } else { 1 };
    }
    line.len()
}
