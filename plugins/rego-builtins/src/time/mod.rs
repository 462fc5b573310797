//! Times, which are nanoseconds since 1970 in 64 bits. The zone "Local" is UTC.

mod duration;
mod format;
mod layout;
mod parse;

use jiff::civil::{Date, DateTime};
use jiff::tz::{Offset, TimeZone};
use jiff::{SignedDuration, Timestamp};
use regorus::Value;

use crate::call::{Call, Outcome, array, as_str, error};
use crate::{Builtin, NoValue};

pub const BUILTINS: &[Builtin] = &[
    Builtin::new("time.now_ns", 0, |call| Ok(call.time_ns().into())),
    Builtin::new("time.parse_ns", 2, |call| {
        nanoseconds(parse::parse(layout::named(call.string(0)?), call.string(1)?)?)
    }),
    Builtin::new("time.parse_rfc3339_ns", 1, |call| {
        nanoseconds(parse::parse(layout::named("RFC3339"), call.string(0)?)?)
    }),
    Builtin::new("time.parse_duration_ns", 1, |call| Ok(duration::parse(call.string(0)?)?.into())),
    Builtin::new("time.format", 1, format),
    Builtin::new("time.date", 1, |call| Ok(array(fields(operand(call, 0)?.civil()).into_iter().take(3)))),
    Builtin::new("time.clock", 1, |call| Ok(array(fields(operand(call, 0)?.civil()).into_iter().skip(3)))),
    Builtin::new("time.weekday", 1, |call| Ok(layout::weekday_name(operand(call, 0)?.civil()).into())),
    Builtin::new("time.add_date", 4, add_date),
    Builtin::new("time.diff", 2, difference),
];

/// An operand: either a time, or an array of a time, a zone and a layout. The last two are optional.
struct Operand<'a> {
    instant: Timestamp,
    zone: TimeZone,
    layout: &'a str,
}

impl Operand<'_> {
    fn civil(&self) -> DateTime {
        self.zone.to_datetime(self.instant)
    }
}

fn out_of_range() -> NoValue {
    error("time outside of valid range")
}

fn nanoseconds(since_1970: i128) -> Outcome {
    Ok(i64::try_from(since_1970).map_err(|_| out_of_range())?.into())
}

/// The nanoseconds since 1970 of a date and time in UTC.
fn as_utc(civil: DateTime) -> i128 {
    civil.duration_since(Offset::UTC.to_datetime(Timestamp::UNIX_EPOCH)).as_nanos()
}

fn operand<'a>(call: &Call<'a>, index: usize) -> Outcome<Operand<'a>> {
    let parts = call.array(index).unwrap_or(std::slice::from_ref(call.value(index)));
    let wrong_type = || call.wrong_type(index, "a time in nanoseconds, or an array of one and a zone,");
    let Some(Value::Number(number)) = parts.first() else { return Err(wrong_type()) };
    let text = |position: usize| parts.get(position).map_or(Some(""), as_str).ok_or_else(wrong_type);
    let since_1970 = number.as_i64().ok_or_else(|| error("a time must be an integer of 64 bits"))?;
    let instant = Timestamp::from_nanosecond(since_1970.into()).map_err(|_| out_of_range())?;
    Ok(Operand { instant, zone: zone(text(1)?)?, layout: text(2)? })
}

fn zone(name: &str) -> Outcome<TimeZone> {
    if matches!(name, "" | "UTC" | "Local") {
        return Ok(TimeZone::UTC);
    }
    // jiff ignores the case of a name, and Go does not.
    let zone = TimeZone::get(name).ok().filter(|zone| zone.iana_name() == Some(name));
    zone.ok_or_else(|| error(format!("unknown time zone {name:?}")))
}

/// The year, month, day, hour, minute and second.
fn fields(civil: DateTime) -> [i64; 6] {
    let small = [civil.month(), civil.day(), civil.hour(), civil.minute(), civil.second()];
    let [month, day, hour, minute, second] = small.map(i64::from);
    [civil.year().into(), month, day, hour, minute, second]
}

fn format(call: &Call) -> Outcome {
    let Operand { instant, zone, layout } = operand(call, 0)?;
    let layout = layout::named(if layout.is_empty() { "RFC3339Nano" } else { layout });
    Ok(format::format(layout, instant, &zone).into())
}

/// Adds to the calendar's fields. Days beyond the end of a month spill into the next.
fn add_date(call: &Call) -> Outcome {
    let start = operand(call, 0)?;
    let civil = start.civil();
    let years = i128::from(civil.year()) + i128::from(call.integer(1)?);
    let months = years * 12 + i128::from(civil.month() - 1) + i128::from(call.integer(2)?);
    let days = i128::from(civil.day() - 1) + i128::from(call.integer(3)?);
    let year = i16::try_from(months.div_euclid(12)).map_err(|_| out_of_range())?;
    let first_of_month = Date::new(year, months.rem_euclid(12) as i8 + 1, 1).map_err(|_| out_of_range())?;
    let wall_clock =
        as_utc(first_of_month.to_datetime(civil.time())) + days * SignedDuration::from_hours(24).as_nanos();

    // Go guesses the offset by reading the wall clock as UTC, and corrects the guess once. That decides
    // the result for a time that a change of offset skips or repeats.
    let offset_at = |since_1970: i128| -> Outcome<i128> {
        let second = i64::try_from(since_1970.div_euclid(1_000_000_000)).map_err(|_| out_of_range())?;
        let instant = Timestamp::from_second(second).map_err(|_| out_of_range())?;
        Ok(i128::from(start.zone.to_offset(instant).seconds()) * 1_000_000_000)
    };
    let guess = wall_clock - offset_at(wall_clock)?;
    nanoseconds(wall_clock - offset_at(guess)?)
}

/// Subtracts field by field in the first operand's zone, and borrows as in written subtraction.
fn difference(call: &Call) -> Outcome {
    let first = operand(call, 0)?;
    let second = operand(call, 1)?;
    let earlier = first.zone.to_datetime(first.instant.min(second.instant));
    let later = first.zone.to_datetime(first.instant.max(second.instant));
    let bases = [0, 12, earlier.days_in_month().into(), 24, 60, 60];
    let mut differences = Vec::new();
    let mut borrowed = 0;
    for ((later, earlier), base) in fields(later).into_iter().zip(fields(earlier)).zip(bases).rev() {
        let difference = later - earlier - borrowed;
        borrowed = i64::from(difference < 0);
        differences.push(difference + borrowed * base);
    }
    Ok(array(differences.into_iter().rev()))
}

/// Whether OPA's YAML library would take a string for a time.
pub fn is_yaml_timestamp(text: &str) -> bool {
    let layouts = ["2006-1-2T15:4:5Z07:00", "2006-1-2t15:4:5Z07:00", "2006-1-2 15:4:5", "2006-1-2"];
    layouts.iter().any(|layout| parse::parse(layout, text).is_ok())
}

#[cfg(test)]
mod tests {
    use crate::testing::*;

    #[test]
    fn now_is_the_time_of_the_decision() {
        gives("time.now_ns", "", "1700000000000000000");
    }

    #[test]
    fn zones_follow_daylight_saving_and_their_names_are_exact() {
        gives("time.clock", r#"[1700000000000000000, "Europe/Paris"]"#, "[23, 13, 20]");
        gives("time.clock", r#"[1690000000000000000, "Europe/Paris"]"#, "[6, 26, 40]");
        fails("time.clock", r#"[0, "europe/paris"]"#);
    }

    #[test]
    fn a_month_after_january_31_is_in_march() {
        gives("time.add_date", "2592000000000000, 0, 1, 0", "5270400000000000");
    }

    #[test]
    fn impossible_dates_are_errors() {
        fails("time.parse_rfc3339_ns", r#""2023-02-29T00:00:00Z""#);
        fails("time.parse_rfc3339_ns", r#""2263-01-01T00:00:00Z""#);
    }

    #[test]
    fn a_duration_may_have_days() {
        gives("time.parse_duration_ns", r#""-1d1.5s""#, "-86401500000000");
        fails("time.parse_duration_ns", r#""1""#);
    }
}
