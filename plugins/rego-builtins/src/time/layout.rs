//! Go's layouts, which show how to write one reference time: `Mon Jan 2 15:04:05 MST 2006`.

use jiff::civil::DateTime;

pub const MONTHS: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];
pub const WEEKDAYS: [&str; 7] =
    ["Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday"];

#[derive(Clone, Copy, PartialEq)]
pub enum Token {
    Literal(char),
    Number(Field, Padding),
    MonthName {
        short: bool,
    },
    WeekdayName {
        short: bool,
    },
    /// The words for before and after noon.
    HalfOfDay([&'static str; 2]),
    ZoneName,
    /// `parts` counts hours, minutes and seconds. With `z_for_utc`, no offset is written as `Z`.
    Offset {
        parts: usize,
        separator: &'static str,
        z_for_utc: bool,
    },
    /// With `trimmed`, trailing zeros are left out.
    Fraction {
        point: char,
        digits: usize,
        trimmed: bool,
    },
}

#[derive(Clone, Copy, PartialEq)]
pub enum Field {
    Year,
    YearOfCentury,
    Month,
    Day,
    DayOfYear,
    Hour,
    HourOfHalfDay,
    Minute,
    Second,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Padding {
    None,
    Zeros,
    Spaces,
}

/// A longer spelling comes before any that it starts with.
const SPELLINGS: &[(&str, Token)] = &[
    ("January", Token::MonthName { short: false }),
    ("Jan", Token::MonthName { short: true }),
    ("Monday", Token::WeekdayName { short: false }),
    ("Mon", Token::WeekdayName { short: true }),
    ("MST", Token::ZoneName),
    ("PM", Token::HalfOfDay(["AM", "PM"])),
    ("pm", Token::HalfOfDay(["am", "pm"])),
    ("2006", Token::Number(Field::Year, Padding::Zeros)),
    ("002", Token::Number(Field::DayOfYear, Padding::Zeros)),
    ("__2", Token::Number(Field::DayOfYear, Padding::Spaces)),
    ("01", Token::Number(Field::Month, Padding::Zeros)),
    ("02", Token::Number(Field::Day, Padding::Zeros)),
    ("03", Token::Number(Field::HourOfHalfDay, Padding::Zeros)),
    ("04", Token::Number(Field::Minute, Padding::Zeros)),
    ("05", Token::Number(Field::Second, Padding::Zeros)),
    ("06", Token::Number(Field::YearOfCentury, Padding::Zeros)),
    ("15", Token::Number(Field::Hour, Padding::Zeros)),
    ("_2", Token::Number(Field::Day, Padding::Spaces)),
    ("1", Token::Number(Field::Month, Padding::None)),
    ("2", Token::Number(Field::Day, Padding::None)),
    ("3", Token::Number(Field::HourOfHalfDay, Padding::None)),
    ("4", Token::Number(Field::Minute, Padding::None)),
    ("5", Token::Number(Field::Second, Padding::None)),
];

impl Field {
    pub fn digits(self) -> usize {
        match self {
            Self::Year => 4,
            Self::DayOfYear => 3,
            _ => 2,
        }
    }
}

/// The layout that a name stands for. Anything else is a layout itself.
pub fn named(name: &str) -> &str {
    match name {
        "ANSIC" => "Mon Jan _2 15:04:05 2006",
        "UnixDate" => "Mon Jan _2 15:04:05 MST 2006",
        "RubyDate" => "Mon Jan 02 15:04:05 -0700 2006",
        "RFC822" => "02 Jan 06 15:04 MST",
        "RFC822Z" => "02 Jan 06 15:04 -0700",
        "RFC850" => "Monday, 02-Jan-06 15:04:05 MST",
        "RFC1123" => "Mon, 02 Jan 2006 15:04:05 MST",
        "RFC1123Z" => "Mon, 02 Jan 2006 15:04:05 -0700",
        "RFC3339" => "2006-01-02T15:04:05Z07:00",
        "RFC3339Nano" => "2006-01-02T15:04:05.999999999Z07:00",
        layout => layout,
    }
}

pub fn weekday_name(civil: DateTime) -> &'static str {
    WEEKDAYS.get(civil.weekday().to_sunday_zero_offset() as usize).copied().unwrap_or_default()
}

pub fn abbreviate(name: &str, short: bool) -> &str {
    name.get(..3).filter(|_| short).unwrap_or(name)
}

pub fn tokens(mut layout: &str) -> Vec<Token> {
    let mut tokens = Vec::new();
    while let Some(first) = layout.chars().next() {
        let after_first = layout.split_at(first.len_utf8()).1;
        let special = match first {
            '-' | 'Z' => offset(first, after_first),
            '.' | ',' => fraction(first, after_first),
            _ => spelled(layout),
        };
        let (token, rest) = special.unwrap_or((Token::Literal(first), after_first));
        tokens.push(token);
        layout = rest;
    }
    tokens
}

fn spelled(layout: &str) -> Option<(Token, &str)> {
    let (token, rest) =
        SPELLINGS.iter().find_map(|(spelling, token)| Some((*token, layout.strip_prefix(spelling)?)))?;
    let is_short_name =
        matches!(token, Token::MonthName { short: true } | Token::WeekdayName { short: true });
    let is_longer_word = is_short_name && rest.starts_with(|next: char| next.is_ascii_lowercase());
    (!is_longer_word && !layout.starts_with("_2006")).then_some((token, rest))
}

fn offset(first: char, rest: &str) -> Option<(Token, &str)> {
    ["070000", "07:00:00", "0700", "07:00", "07"].into_iter().find_map(|spelling| {
        let parts = spelling.bytes().filter(u8::is_ascii_digit).count() / 2;
        let separator = if spelling.contains(':') { ":" } else { "" };
        Some((Token::Offset { parts, separator, z_for_utc: first == 'Z' }, rest.strip_prefix(spelling)?))
    })
}

fn fraction(point: char, rest: &str) -> Option<(Token, &str)> {
    let digit = rest.chars().next().filter(|digit| matches!(digit, '0' | '9'))?;
    let after = rest.trim_start_matches(digit);
    let token = Token::Fraction { point, digits: rest.len() - after.len(), trimmed: digit == '9' };
    (!after.starts_with(|next: char| next.is_ascii_digit())).then_some((token, after))
}
