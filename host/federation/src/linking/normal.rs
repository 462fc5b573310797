//! Brings values that mean the same to the same bytes.

use jiff::civil::Date;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use unicode_normalization::UnicodeNormalization;

/// What people enter where a value is not known. Two such values are no match.
const BLANKS: [&str; 8] = ["n/a", "na", "none", "null", "unknown", "tbd", "0001-01-01", "1900-01-01"];
/// How each month's name begins in English, French, German, Italian, Portuguese and Spanish.
const MONTHS: [&str; 12] = [
    "jan ene gen",
    "feb fév fev",
    "mar mär",
    "apr avr abr",
    "may mai mag",
    "jun juin giu",
    "jul juil lug",
    "aug aoû aou ago",
    "sep set",
    "oct okt out ott",
    "nov",
    "dec déc dez dic",
];

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Form {
    #[default]
    Text,
    /// A code, of which only the letters and digits count.
    Code,
    Date,
    /// An address, which counts only in the form `someone@somewhere`.
    Email,
}

/// How a provider writes a date whose year comes last.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DateOrder {
    Dmy,
    Mdy,
}

/// A value as text. Of a list, such as SCIM's emails, it takes the primary item or else the first.
fn text_of(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(number) => Some(number.to_string()),
        Value::Array(items) => {
            text_of(items.iter().find(|item| item.get("primary") == Some(&true.into())).or(items.first())?)
        }
        Value::Object(members) => text_of(members.get("value").or(members.get("formatted"))?),
        _ => None,
    }
}

/// The normal form of a value, or `None` if it cannot be compared.
pub fn normalise(value: &Value, form: Form, order: Option<DateOrder>) -> Option<String> {
    // Going by way of capitals makes ß equal to ss, and all forms of sigma equal.
    let folded = text_of(value)?
        .nfkc()
        .collect::<String>()
        .to_lowercase()
        .to_uppercase()
        .chars()
        .flat_map(char::to_lowercase)
        .nfkc()
        .collect::<String>();
    let plain = folded
        .replace(['\u{ad}', '\u{200b}', '\u{feff}'], "")
        .replace('’', "'")
        .replace(['‐', '–'], "-")
        .split_whitespace()
        .collect::<Vec<_>>()
        .join(" ");
    let normal = match form {
        Form::Text => plain,
        // One repeated character is what people enter in a field that they cannot leave empty.
        Form::Code => Some(String::from_iter(plain.chars().filter(|c| c.is_alphanumeric())))
            .filter(|code| code.chars().min() != code.chars().max())?,
        Form::Email => Some(plain).filter(|address| {
            address
                .rsplit_once('@')
                .is_some_and(|(user, host)| !user.is_empty() && !host.is_empty() && !BLANKS.contains(&user))
        })?,
        Form::Date => date(&plain, order)?.to_string(),
    };
    Some(normal).filter(|normal| {
        normal.chars().any(|c| c.is_alphanumeric() && c != '0') && !BLANKS.contains(&normal.as_str())
    })
}

/// Reads a date. If it could be either of two days, it is not guessed.
fn date(text: &str, order: Option<DateOrder>) -> Option<Date> {
    let numbers: Vec<&str> =
        text.split(|c: char| !c.is_ascii_digit()).filter(|digits| !digits.is_empty()).collect();
    let month_of =
        |word: &str| MONTHS.iter().position(|starts| starts.split(' ').any(|start| word.starts_with(start)));
    let named = text.split(|c: char| !c.is_alphabetic()).find_map(month_of).map(|at| (at + 1).to_string());
    let day = |year: &str, month: &str, day: &str| {
        Date::new(
            year.parse().ok().filter(|number| year.len() == 4 && *number > 0)?,
            month.parse().ok()?,
            day.parse().ok()?,
        )
        .ok()
    };
    match (&numbers[..], named) {
        ([a, b], Some(month)) => day(a, &month, b).or(day(b, &month, a)),
        ([all, ..], None) if all.len() == 8 => day(all.get(..4)?, all.get(4..6)?, all.get(6..)?),
        ([year, month, date, ..], None) if year.len() == 4 => day(year, month, date),
        ([a, b, year, ..], None) => match (order, day(year, b, a), day(year, a, b)) {
            (Some(DateOrder::Dmy), one, _) | (Some(DateOrder::Mdy), _, one) => one,
            (None, Some(one), Some(other)) => (one == other).then_some(one),
            (None, one, other) => one.or(other),
        },
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn spellings_of_one_value_are_equal_and_others_are_not() {
        let text = |value: Value| normalise(&value, Form::Text, None);
        for same in [
            json!("  JOSE\u{301}\u{a0} O’Strauß "),
            json!("ｊosé o'STRAUSS"),
            json!([{"value": "x"}, {"value": "José O'Strauss", "primary": true}]),
        ] {
            assert_eq!(text(same).as_deref(), Some("josé o'strauss"));
        }
        assert_ne!(text(json!("Jose")), text(json!("José")));
        assert_eq!(
            [json!(""), json!("N/A"), json!(" - "), json!(0), json!(true), json!([])].map(text),
            [const { None }; 6]
        );
        assert_eq!(
            normalise(&json!("+351 912-345.678"), Form::Code, None),
            normalise(&json!(351_912_345_678_u64), Form::Code, None)
        );
    }

    #[test]
    fn a_placeholder_is_no_value() {
        for (text, form) in [
            ("999-999-999", Form::Code),
            ("xxx", Form::Code),
            ("no email", Form::Email),
            ("@", Form::Email),
            ("None@example.org", Form::Email),
        ] {
            assert_eq!(normalise(&text.into(), form, None), None, "{text}");
        }
        assert_eq!(
            normalise(&"Ann@Example.org ".into(), Form::Email, None).as_deref(),
            Some("ann@example.org")
        );
    }

    #[test]
    fn a_date_reads_in_any_spelling_unless_it_could_be_two_days() {
        let date = |text: &str, order| normalise(&text.into(), Form::Date, order);
        for text in [
            "1990-02-03",
            "1990/2/3",
            "19900203",
            "1990-02-03T00:00:00Z",
            "3 Feb 1990",
            "February 3rd, 1990",
            "3 de fevereiro de 1990",
            "3. FÉVRIER 1990",
        ] {
            assert_eq!(date(text, None).as_deref(), Some("1990-02-03"), "{text}");
        }
        assert_eq!(
            [date("03.02.1990", Some(DateOrder::Dmy)), date("2/3/1990", Some(DateOrder::Mdy))],
            [(); 2].map(|()| Some("1990-02-03".into()))
        );
        assert_eq!(date("23/2/1990", None), date("2/23/1990", None));
        assert_eq!(
            ["03/02/1990", "3/2/90", "1990", "0000-02-03", "1990-02-30", "1900-01-01"]
                .map(|text| date(text, None)),
            [const { None }; 6]
        );
    }
}
