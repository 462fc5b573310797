//! The cells of a table: what type a column has, and text that no spreadsheet runs as a formula.

use attrium_model::json;
use serde_json::{Value, json};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CellType {
    Text,
    Number,
    Boolean,
    /// Texts, with `;`, `,` or `|` between them.
    List,
    Json,
}

/// Why a cell is no value of its column's type.
#[derive(Debug, thiserror::Error)]
pub enum CellError {
    #[error("is no number of 64 bits")]
    Number,
    #[error("is neither true nor false")]
    Boolean,
    #[error("is not JSON")]
    Json,
}

impl CellType {
    /// Each type, with the word by which a header such as `age:number` declares it.
    pub const ALL: [(Self, &str); 5] = [
        (Self::Text, "text"),
        (Self::Number, "number"),
        (Self::Boolean, "boolean"),
        (Self::List, "list"),
        (Self::Json, "json"),
    ];

    /// Splits a column's declared type from its name.
    pub fn declared(header: &str) -> (&str, Option<Self>) {
        if let Some((name, word)) = header.rsplit_once(':')
            && let Some((kind, _)) =
                Self::ALL.iter().find(|(_, known)| word.trim().eq_ignore_ascii_case(known))
        {
            return (name, Some(*kind));
        }
        (header, None)
    }

    /// Whether a header ends in another language's word for a type, or in a slip for one of ours.
    pub fn is_misdeclared(header: &str) -> bool {
        let starts = [
            "str", "tex", "txt", "int", "num", "float", "double", "long", "dec", "bool", "lis", "array",
            "json",
        ];
        let word = header.rsplit_once(':').map(|(_, word)| word.trim().to_lowercase()).unwrap_or_default();
        word.len() <= 8 && starts.iter().any(|start| word.starts_with(start))
    }

    pub fn name(self) -> &'static str {
        Self::ALL.iter().find(|(kind, _)| *kind == self).map_or("", |(_, name)| name)
    }

    /// The type that a cell looks like. `delimiter` hints at how its writer spells numbers.
    pub fn of(cell: &str, delimiter: u8) -> Self {
        match cell.trim() {
            text if boolean(text).is_some() => Self::Boolean,
            text if number(text, delimiter).is_some() && !has_leading_zero(text) => Self::Number,
            text if text.starts_with(['[', '{']) && json::parse(text.as_bytes()).is_ok() => Self::Json,
            _ => Self::Text,
        }
    }

    /// Reads a cell as a value of this type. An empty cell is null.
    pub fn parse(self, cell: &str, delimiter: u8) -> Result<Value, CellError> {
        let text = &*unguarded(cell);
        match self {
            _ if cell.trim().is_empty() => Ok(Value::Null),
            Self::Text => Ok(text.into()),
            Self::Number => number(text, delimiter).ok_or(CellError::Number),
            Self::Boolean => boolean(text).map(Value::from).ok_or(CellError::Boolean),
            Self::List if !text.starts_with('[') => {
                Ok(text.split([';', ',', '|', '\n']).map(str::trim).filter(|item| !item.is_empty()).collect())
            }
            Self::List | Self::Json => json::parse(text.as_bytes()).map_err(|_| CellError::Json),
        }
    }
}

/// Reads each plain text in a list of parents as the id of a group.
pub fn parents(value: Value) -> Value {
    let Value::Array(items) = value else { return value };
    items
        .into_iter()
        .map(|item| if item.is_string() { json!({"type": "group", "id": item}) } else { item })
        .collect()
}

fn boolean(text: &str) -> Option<bool> {
    [false, true].into_iter().find(|truth| text.eq_ignore_ascii_case(if *truth { "true" } else { "false" }))
}

fn has_leading_zero(text: &str) -> bool {
    matches!(text.trim_start_matches('-').as_bytes(), [b'0', b'0'..=b'9', ..])
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Reads a number in either the English or the continental spelling. If it has both `.` and `,`, the last is the
/// decimal mark. A comma alone groups thousands in a file whose delimiter is the comma, and is decimal in any other.
fn number(text: &str, delimiter: u8) -> Option<Value> {
    let (sign, digits) = text.strip_prefix('-').map_or(("", text), |digits| ("-", digits));
    let has_decimal_comma =
        digits.rfind(',') > digits.rfind('.') && (delimiter != b',' || digits.contains('.'));
    let (decimal, grouping) = if has_decimal_comma { (',', '.') } else { ('.', ',') };
    let (whole, fraction) =
        digits.split_once(decimal).map_or((digits, None), |(whole, fraction)| (whole, Some(fraction)));
    let is_grouped = whole
        .split(grouping)
        .enumerate()
        .all(|(at, group)| group.len() == 3 || (at == 0 && matches!(group.len(), 1 | 2)));
    let whole = if is_grouped { whole.replace(grouping, "") } else { whole.into() };
    match fraction {
        _ if !is_digits(&whole) => None,
        None => format!("{sign}{whole}")
            .parse::<i64>()
            .map(Value::from)
            .or(format!("{sign}{whole}").parse::<u64>().map(Value::from))
            .ok(),
        Some(fraction) if is_digits(fraction) => {
            format!("{sign}{whole}.{fraction}").parse::<f64>().ok().filter(|n| n.is_finite()).map(Value::from)
        }
        Some(_) => None,
    }
}

/// Whether a number such as `1,234` could be read in two ways.
pub fn is_doubtful(cell: &str, delimiter: u8) -> bool {
    let marks: &[char] = if delimiter == b',' { &[','] } else { &['.', ','] };
    let parts = cell.trim().trim_start_matches('-').split_once(marks);
    parts.is_some_and(|(before, after)| (1..=3).contains(&before.len()) && before != "0" && after.len() == 3)
}

/// Whether a spreadsheet has turned a long number into one like `1.23E+11`.
pub fn is_mangled(cell: &str) -> bool {
    cell.split_once("E+")
        .is_some_and(|(digits, power)| digits.split(['.', ',']).all(is_digits) && is_digits(power))
}

/// Whether a cell is what people and spreadsheets put where a value is missing or does not fit.
pub fn is_stand_in(cell: &str) -> bool {
    let is_error = cell.starts_with('#') && cell.ends_with(['!', '?', '#']);
    let words = ["-", "?", "#n/a", "n/a", "na", "nan", "inf", "-inf", "none", "null", "\\n"];
    is_error || is_mangled(cell) || words.iter().any(|word| cell.eq_ignore_ascii_case(word))
}

fn is_formula(text: &str) -> bool {
    text.trim_start_matches(['\'', '"', ' ']).starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
}

/// Whether a text would run as a formula, or would not be read back as it is.
fn needs_guard(text: &str) -> bool {
    let bare = text.trim_start_matches('\'');
    bare.is_empty() || is_formula(bare) || bare.trim() != bare || is_mangled(bare)
}

/// Changes each part of a cell but the first, as a spreadsheet that expects another delimiter splits it.
fn with_later_parts(text: &str, change: impl Fn(&str) -> String) -> String {
    text.split_inclusive([';', '\t', '\n'])
        .enumerate()
        .map(|(at, part)| if at > 0 && is_formula(part) { change(part) } else { part.into() })
        .collect()
}

/// Makes text safe for a cell. Spreadsheets take a leading `'` to mean that text follows, and not a formula.
pub fn guarded(text: &str) -> String {
    let text = with_later_parts(text, |part| format!("'{part}"));
    if needs_guard(&text) { format!("'{text}") } else { text }
}

/// Undoes [`guarded`].
pub fn unguarded(cell: &str) -> String {
    let text = cell.strip_prefix('\'').filter(|text| needs_guard(text)).unwrap_or(cell.trim());
    with_later_parts(text, |part| part.strip_prefix('\'').unwrap_or(part).into())
}
