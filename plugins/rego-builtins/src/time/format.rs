//! Writes a time by a layout.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

use super::layout::{self, Field, MONTHS, Padding, Token, abbreviate};

pub fn format(layout: &str, instant: Timestamp, zone: &TimeZone) -> String {
    let civil = zone.to_datetime(instant);
    let info = zone.to_offset_info(instant);
    let offset = info.offset().seconds();
    let write = |token| match token {
        Token::Literal(character) => character.to_string(),
        Token::Number(field, padding) => number(civil, field, padding),
        Token::MonthName { short } => {
            abbreviate(MONTHS.get(civil.month() as usize - 1).copied().unwrap_or_default(), short).to_owned()
        }
        Token::WeekdayName { short } => abbreviate(layout::weekday_name(civil), short).to_owned(),
        Token::HalfOfDay([before, after]) => String::from(if civil.hour() < 12 { before } else { after }),
        Token::ZoneName => info.abbreviation().to_owned(),
        Token::Offset { z_for_utc: true, .. } if offset == 0 => "Z".to_owned(),
        Token::Offset { parts, separator, .. } => {
            // Go takes the sign from the whole minutes.
            let sign = if offset / 60 < 0 { -1 } else { 1 };
            let seconds = offset * sign;
            let numbers = [seconds / 3600, seconds / 60 % 60, seconds % 60];
            let written: Vec<String> =
                numbers.iter().take(parts).map(|number| format!("{number:02}")).collect();
            format!("{}{}", if sign < 0 { '-' } else { '+' }, written.join(separator))
        }
        Token::Fraction { point, digits, trimmed } => {
            let mut fraction = format!("{point}{:09}", civil.subsec_nanosecond());
            fraction.truncate(digits + 1);
            if trimmed { fraction.trim_end_matches('0').trim_end_matches(point).to_owned() } else { fraction }
        }
    };
    layout::tokens(layout).into_iter().map(write).collect()
}

fn number(civil: DateTime, field: Field, padding: Padding) -> String {
    let number: i16 = match field {
        Field::Year => civil.year(),
        Field::YearOfCentury => civil.year() % 100,
        Field::Month => civil.month().into(),
        Field::Day => civil.day().into(),
        Field::DayOfYear => civil.day_of_year(),
        Field::Hour => civil.hour().into(),
        Field::HourOfHalfDay => ((civil.hour() + 11) % 12 + 1).into(),
        Field::Minute => civil.minute().into(),
        Field::Second => civil.second().into(),
    };
    let width = field.digits();
    match padding {
        Padding::None => number.to_string(),
        Padding::Zeros => format!("{number:0width$}"),
        Padding::Spaces => format!("{number:width$}"),
    }
}
