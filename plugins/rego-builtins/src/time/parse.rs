//! Reads a time by a layout.

use jiff::civil::{Date, Time};

use super::layout::{self, Field, MONTHS, Padding, Token, WEEKDAYS, abbreviate};
use crate::call::{Outcome, error};

/// The text that remains, and what has been read from the rest.
#[derive(Default)]
struct Reader<'a> {
    rest: &'a str,
    year: i16,
    month: Option<i8>,
    day: Option<i8>,
    day_of_year: Option<i16>,
    hour: i8,
    is_afternoon: Option<bool>,
    minute: i8,
    second: i8,
    nanosecond: i32,
    offset_seconds: i32,
    /// `Z` or `UTC` overrides any numeric offset.
    is_utc: bool,
}

/// Returns nanoseconds since 1970.
pub fn parse(layout: &str, text: &str) -> Outcome<i128> {
    let mut reader = Reader { rest: text, ..Reader::default() };
    let instant = reader.read_all(&layout::tokens(layout)).and_then(|()| reader.instant());
    instant.ok_or_else(|| error(format!("{text:?} is not a time with the layout {layout:?}")))
}

impl<'a> Reader<'a> {
    fn read_all(&mut self, mut tokens: &[Token]) -> Option<()> {
        while let Some(&token) = tokens.split_off_first() {
            self.read(token)?;
            // One space in a layout stands for any number, and so do several.
            while token == Token::Literal(' ') && tokens.first() == Some(&token) {
                tokens.split_off_first();
            }
            // Seconds may have a fraction even if the layout shows none.
            if matches!(token, Token::Number(Field::Second, _)) {
                let next_field = tokens.iter().find(|token| !matches!(token, Token::Literal(_)));
                if !matches!(next_field, Some(Token::Fraction { .. })) {
                    self.optional_fraction()?;
                }
            }
        }
        self.rest.is_empty().then_some(())
    }

    fn read(&mut self, token: Token) -> Option<()> {
        match token {
            Token::Literal(' ') if self.rest.is_empty() => {}
            Token::Literal(' ') => self.rest = self.rest.strip_prefix(' ')?.trim_start_matches(' '),
            Token::Literal(character) => self.rest = self.rest.strip_prefix(character)?,
            Token::Number(field, padding) => self.field(field, padding)?,
            Token::MonthName { short } => self.month = Some(self.name(&MONTHS, short)? as i8 + 1),
            Token::WeekdayName { short } => {
                self.name(&WEEKDAYS, short)?;
            }
            Token::HalfOfDay(words) => {
                let word = self.take(2)?;
                self.is_afternoon = Some(words.iter().position(|known| *known == word)? == 1);
            }
            Token::ZoneName if self.rest.starts_with("UTC") => {
                self.take(3)?;
                self.is_utc = true;
            }
            // Go checks the form of any other name, and gives it no offset.
            Token::ZoneName => {
                self.take(zone_name_length(self.rest)?)?;
            }
            Token::Offset { z_for_utc: true, .. } if self.rest.starts_with('Z') => {
                self.take(1)?;
                self.is_utc = true;
            }
            Token::Offset { parts, separator, .. } => self.offset(parts, separator)?,
            Token::Fraction { trimmed: true, .. } => self.optional_fraction()?,
            Token::Fraction { digits, .. } => {
                self.rest = self.rest.strip_prefix(['.', ','])?;
                self.fraction(digits)?;
            }
        }
        Some(())
    }

    fn take(&mut self, length: usize) -> Option<&'a str> {
        let (taken, rest) = self.rest.split_at_checked(length)?;
        self.rest = rest;
        Some(taken)
    }

    fn number(&mut self, fewest_digits: usize, most_digits: usize) -> Option<i16> {
        let length = leading_digits(self.rest).min(most_digits);
        self.take(length).filter(|_| length >= fewest_digits)?.parse().ok()
    }

    fn name(&mut self, names: &[&str], short: bool) -> Option<usize> {
        let starts_text =
            |name: &str| self.rest.get(..name.len()).is_some_and(|start| start.eq_ignore_ascii_case(name));
        let (index, name) = names
            .iter()
            .map(|name| abbreviate(name, short))
            .enumerate()
            .find(|(_, name)| starts_text(name))?;
        self.take(name.len())?;
        Some(index)
    }

    fn field(&mut self, field: Field, padding: Padding) -> Option<()> {
        if padding == Padding::Spaces {
            for _ in 1..field.digits() {
                self.rest = self.rest.strip_prefix(' ').unwrap_or(self.rest);
            }
        }
        let number = match field {
            // Go allows a sign in place of the first digit.
            Field::YearOfCentury => self.take(2)?.parse().ok()?,
            _ if padding == Padding::Zeros && field != Field::Hour => {
                self.number(field.digits(), field.digits())?
            }
            _ => self.number(1, field.digits())?,
        };
        let within = |range: std::ops::RangeInclusive<i16>| range.contains(&number).then_some(number as i8);
        match field {
            Field::Year => self.year = number,
            Field::YearOfCentury => self.year = number + if number >= 69 { 1900 } else { 2000 },
            Field::Month => self.month = Some(within(1..=12)?),
            Field::Day => self.day = Some(within(0..=99)?),
            Field::DayOfYear => self.day_of_year = Some(number),
            Field::Hour => self.hour = within(0..=23)?,
            Field::HourOfHalfDay => self.hour = within(0..=12)?,
            Field::Minute => self.minute = within(0..=59)?,
            Field::Second => self.second = within(0..=59)?,
        }
        Some(())
    }

    fn offset(&mut self, parts: usize, separator: &str) -> Option<()> {
        let sign = match self.take(1)? {
            "+" => 1,
            "-" => -1,
            _ => return None,
        };
        let mut seconds = i32::from(self.number(2, 2).filter(|hours| *hours <= 24)?) * 3600;
        for unit in [60, 1].into_iter().take(parts - 1) {
            self.rest = self.rest.strip_prefix(separator)?;
            seconds += i32::from(self.number(2, 2).filter(|count| *count <= 60)?) * unit;
        }
        self.offset_seconds = sign * seconds;
        Some(())
    }

    fn optional_fraction(&mut self) -> Option<()> {
        let Some(rest) = self.rest.strip_prefix(['.', ',']).filter(|rest| leading_digits(rest) > 0) else {
            return Some(());
        };
        self.rest = rest;
        self.fraction(leading_digits(rest))
    }

    fn fraction(&mut self, length: usize) -> Option<()> {
        let digits = self.take(length)?;
        self.nanosecond = format!("{digits:0<9.9}").parse().ok()?;
        Some(())
    }

    fn date(&self) -> Option<Date> {
        let Some(day_of_year) = self.day_of_year else {
            return Date::new(self.year, self.month.unwrap_or(1), self.day.unwrap_or(1)).ok();
        };
        let date = Date::new(self.year, 1, 1).ok()?.with().day_of_year(day_of_year).build().ok()?;
        let agrees = self.month.is_none_or(|month| month == date.month())
            && self.day.is_none_or(|day| day == date.day());
        agrees.then_some(date)
    }

    fn instant(&self) -> Option<i128> {
        let hour = match (self.is_afternoon, self.hour) {
            (Some(true), hour @ ..12) => hour + 12,
            (Some(false), 12) => 0,
            (_, hour) => hour,
        };
        let time = Time::new(hour, self.minute, self.second, self.nanosecond).ok()?;
        let offset = if self.is_utc { 0 } else { i128::from(self.offset_seconds) };
        Some(super::as_utc(self.date()?.to_datetime(time)) - offset * 1_000_000_000)
    }
}

fn leading_digits(text: &str) -> usize {
    text.bytes().take_while(u8::is_ascii_digit).count()
}

/// The length of the zone's abbreviation at the start of `text`, such as `CEST`, `GMT+2` or `-03`.
fn zone_name_length(text: &str) -> Option<usize> {
    let signed_hours = |text: &str| {
        let digits = text.strip_prefix(['+', '-'])?;
        let length = leading_digits(digits);
        digits.get(..length)?.parse::<u8>().is_ok_and(|hours| hours <= 23).then_some(length + 1)
    };
    if let Some(rest) = text.strip_prefix("GMT") {
        return Some(3 + signed_hours(rest).unwrap_or(0));
    }
    if text.starts_with("ChST") || text.starts_with("MeST") {
        return Some(4);
    }
    let capitals = text.split_at(text.bytes().take_while(u8::is_ascii_uppercase).count()).0;
    match capitals.len() {
        0 if text.len() >= 3 => signed_hours(text),
        3 => Some(3),
        4 | 5 if capitals.ends_with('T') || capitals == "WITA" => Some(capitals.len()),
        _ => None,
    }
}
