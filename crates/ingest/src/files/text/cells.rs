//! What one cell of text means.

use crate::numbers::number;
use crate::row::excerpt;
use serde_json::Number;

/// How programs and people write that a value is missing, in lower case.
const MISSING: [&str; 15] = [
    "", "na", "n/a", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none", "nil", "\\n",
    "-", "?",
];
/// The labels of a row that sums up the others.
const TOTALS: [&str; 11] = [
    "total",
    "totals",
    "grand total",
    "subtotal",
    "sum",
    "average",
    "mean",
    "summe",
    "gesamt",
    "totale",
    "合计",
];

/// Keeps a file to one decimal mark.
pub(super) struct Marks {
    /// The decimal mark, if that is known. Otherwise a comma may group thousands.
    known: Option<char>,
    seen: Option<char>,
}

/// Whether a cell such as `1,234` could be a whole number.
pub(super) fn could_group_thousands(cell: &str) -> bool {
    let digits = cell.trim().trim_start_matches(['-', '+']);
    digits.split_once(',').is_some_and(|(whole, rest)| {
        (1..=3).contains(&whole.len()) && !whole.starts_with('0') && rest.len() == 3
    })
}

impl Marks {
    pub fn new(known: Option<char>) -> Self {
        Self { known, seen: None }
    }

    pub fn parse(&mut self, cell: &str) -> Result<f64, String> {
        let mark = cell.bytes().find(|mark| matches!(mark, b'.' | b',')).map(char::from);
        if self.known == Some('.')
            && mark == Some(',')
            && let Some(grouped) = quantity(cell.trim(), '.').and_then(|number| number.as_f64())
        {
            return Ok(grouped);
        }
        let Some(value) = number(cell) else {
            return Err(if cell.trim().is_empty() {
                "a number is missing: fill it in, or remove the row".into()
            } else {
                format!("{} is not a number: write it as -1.5 or 2e-3 is written", excerpt(cell))
            });
        };
        match mark {
            Some(mark) if mark != *self.seen.get_or_insert(mark) => Err(format!(
                "{} has another decimal mark than the numbers before it",
                excerpt(cell)
            )),
            Some(',') if self.known.is_none() && could_group_thousands(cell) => Err(format!(
                "{} could be a fraction or thousands: give --decimal-comma or --decimal-point",
                excerpt(cell)
            )),
            _ => Ok(value),
        }
    }
}

pub(super) fn canonical_integer(text: &str) -> Option<u64> {
    text.parse::<i64>()
        .ok()
        .filter(|&number| number >= 0 && number.to_string() == text)
        .map(|number| number as u64)
}

/// The digits of a whole number that may be spelled as `1.0`.
pub(super) fn whole_part(cell: &str) -> Option<&str> {
    let (whole, fraction) = cell.trim().split_once('.').unwrap_or((cell.trim(), ""));
    (canonical_integer(whole).is_some() && fraction.bytes().all(|digit| digit == b'0'))
        .then_some(whole)
}

pub(super) fn is_missing(cell: &str) -> bool {
    let is_spreadsheet_error = cell.starts_with('#') && cell.ends_with(['!', '?']);
    is_spreadsheet_error || MISSING.iter().any(|marker| marker.eq_ignore_ascii_case(cell))
}

pub(super) fn is_total(cell: &str) -> bool {
    TOTALS.iter().any(|label| label.eq_ignore_ascii_case(cell.trim_end_matches(':')))
}

/// Whether a spreadsheet would run `text` as a formula or take it for a number, a date or a truth value, or
/// reading would change it.
fn needs_protection(text: &str) -> bool {
    let text = text.trim_start_matches('\'');
    let is_numeric = text.contains(|letter: char| letter.is_ascii_digit())
        && !text.starts_with(['e', 'E'])
        && text.chars().all(|letter| letter.is_ascii_digit() || " .,:/-+eE%$€£()".contains(letter));
    text.starts_with(['=', '+', '-', '@'])
        || text.is_empty()
        || text.trim() != text
        || is_numeric
        || truth(text).is_some()
        || is_total(text)
}

/// Marks text with a leading apostrophe where a cell would not otherwise stay that text.
pub(crate) fn protect(text: &str) -> String {
    if needs_protection(text) { format!("'{text}") } else { text.to_owned() }
}

/// The text of a cell that is marked so.
pub(super) fn unprotected(cell: &str) -> Option<&str> {
    cell.strip_prefix('\'').filter(|text| needs_protection(text))
}

pub(super) fn truth(cell: &str) -> Option<bool> {
    [("false", false), ("true", true)]
        .into_iter()
        .find(|(word, _)| word.eq_ignore_ascii_case(cell))
        .map(|(_, truth)| truth)
}

/// The number that a cell spells with that decimal mark, perhaps with its thousands grouped. Codes such as `007`
/// spell none, and nor do integers that are too long to keep.
pub(super) fn quantity(cell: &str, mark: char) -> Option<Number> {
    const FULL_WIDTH: std::ops::RangeInclusive<char> = '！'..='～';
    if cell.contains(|letter| FULL_WIDTH.contains(&letter)) {
        let narrow = |letter| {
            if FULL_WIDTH.contains(&letter) {
                char::from((u32::from(letter) - 0xfee0) as u8)
            } else {
                letter
            }
        };
        return quantity(&String::from_iter(cell.chars().map(narrow)), mark);
    }
    let (sign, rest) = cell.strip_prefix(['-', '\u{2212}']).map_or(("", cell), |rest| ("-", rest));
    let (whole, tail) = rest.split_at(rest.find([mark, 'e', 'E']).unwrap_or(rest.len()));
    let groups: Vec<_> =
        whole.split([if mark == '.' { ',' } else { '.' }, '\u{a0}', '\u{202f}', '\'']).collect();
    let is_grouped = (1..=3).contains(&groups[0].len())
        && groups[0] != "0"
        && groups[1..].iter().all(|group| group.len() == 3);
    if groups.len() > 1 && !is_grouped || whole.is_empty() && !tail.starts_with(mark) {
        return None;
    }
    let zero = if whole.is_empty() { "0" } else { "" };
    let number: Number =
        format!("{sign}{zero}{}{}", groups.concat(), tail.replacen(mark, ".", 1)).parse().ok()?;
    (!number.is_f64() || !tail.is_empty()).then_some(number)
}

/// Whether a cell is a number with a short unit or sign beside it, such as `$5` or `2.5 kg`.
pub(super) fn has_unit(cell: &str) -> bool {
    let is_mark = |letter: char| !letter.is_alphanumeric();
    let bare = cell.trim_start_matches(is_mark).trim_end_matches(|it: char| !it.is_ascii_digit());
    (1..=8).contains(&(cell.len() - bare.len()))
        && quantity(bare, '.').or(quantity(bare, ',')).is_some()
}

/// Whether a cell is a date in another form than ISO's, such as `31/01/2024` or `1 Jan 2024`.
pub(super) fn is_local_date(cell: &str) -> bool {
    let is_digits = |part: &str, most: usize| {
        (1..=most).contains(&part.len()) && part.bytes().all(|byte| byte.is_ascii_digit())
    };
    let is_year = |part: &str| part.len() == 4 && is_digits(part, 4);
    let is_month =
        |part: &str| is_digits(part, 2) || part.len() == 3 && part.starts_with(char::is_uppercase);
    match cell.split(['/', '.', '-', ' ']).take(3).collect::<Vec<_>>()[..] {
        [year, month, day] if is_year(year) => {
            cell[4..].starts_with('/') && is_month(month) && is_digits(day, 2)
        }
        [day, month, year] => is_digits(day, 2) && is_month(month) && is_year(year),
        _ => false,
    }
}
