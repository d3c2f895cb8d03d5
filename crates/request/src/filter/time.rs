//! Strings that spell a time. Which those are is part of the format.

use jiff::civil;
use jiff::fmt::temporal::Pieces;

const NANOSECONDS_PER_DAY: i128 = 86_400 * 1_000_000_000;

/// The first and the last nanosecond since 1970 that a spelling covers. They differ only for a date.
#[derive(Clone, Copy)]
pub(super) struct Span {
    pub first: i128,
    pub last: i128,
}

/// Takes `YYYY-MM-DD`, perhaps with a time after `T` or a space, and perhaps with an offset, which may follow a space.
/// Without one it is UTC.
pub(super) fn parse(text: &str) -> Option<Span> {
    let [_, _, _, _, b'-', _, _, b'-', _, _, ..] = text.as_bytes() else { return None };
    let joined = match text.rsplit_once(' ') {
        Some((time, offset)) if offset.starts_with(['+', '-']) => &[time, offset].concat(),
        _ => text,
    };
    let pieces = Pieces::parse(joined).ok().filter(|it| it.time_zone_annotation().is_none())?;
    let local = pieces.date().to_datetime(pieces.time().unwrap_or_default());
    let offset = pieces.to_numeric_offset().unwrap_or(jiff::tz::Offset::UTC);
    let since_1970 = local.duration_since(civil::date(1970, 1, 1).into());
    let first = since_1970.as_nanos() - i128::from(offset.seconds()) * 1_000_000_000;
    let length = if pieces.time().is_some() { 1 } else { NANOSECONDS_PER_DAY };
    Some(Span { first, last: first + length - 1 })
}

/// The first nanosecond since 1970 of the time that a string spells.
pub fn instant_of(text: &str) -> Option<i128> {
    parse(text).map(|span| span.first)
}

/// The spelling of a microsecond since 1970, or of the nearest that has one.
pub fn time_at(microseconds: i64) -> String {
    const YEAR_0: i64 = -62_167_219_200_000_000;
    let time = jiff::Timestamp::from_microsecond(microseconds.max(YEAR_0));
    time.unwrap_or(jiff::Timestamp::MAX).to_string()
}
