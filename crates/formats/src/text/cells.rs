//! What one cell of text means.

use crate::error::excerpt;
use crate::row::RowId;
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

/// Parses a number with a decimal point or comma.
pub(super) fn number(cell: &str) -> Option<f64> {
    let cell = cell.trim();
    let value = cell
        .parse()
        .ok()
        .or_else(|| cell.replacen(',', ".", 1).replace('\u{2212}', "-").parse().ok())?;
    // Rounding twice can miss the nearest 32-bit float, when the first rounding lands on a tie.
    let tie = f64::to_bits(value) & 0x1fff_ffff == 0x1000_0000 && value.fract() != 0.0;
    Some(cell.parse::<f32>().ok().filter(|_| tie).map_or(value, f64::from))
}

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
        if self.known == Some('.')
            && cell.contains(',')
            && let Some(grouped) = quantity(cell.trim(), '.').and_then(|number| number.as_f64())
        {
            return Ok(grouped);
        }
        let Some(value) = number(cell) else {
            return Err(if cell.trim().is_empty() {
                "a number is missing".into()
            } else {
                format!("{} is not a number", excerpt(cell))
            });
        };
        match cell.chars().find(|mark| matches!(mark, '.' | ',')) {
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

/// What is inside a call such as `np.float32(0.1)` or `array([1., 2.], dtype=float32)`, or else the text itself.
fn argument(text: &str) -> &str {
    let is_name = |name: &str| {
        name.starts_with(char::is_alphabetic)
            && name.chars().all(|letter| letter.is_alphanumeric() || "._".contains(letter))
    };
    match text
        .trim()
        .strip_suffix(')')
        .and_then(|call| call.split_once('('))
        .filter(|(name, _)| is_name(name))
    {
        Some((_, inside)) => inside.rfind(']').map_or(inside, |end| &inside[..=end]),
        None => text.trim(),
    }
}

fn items(inside: &str) -> Vec<&str> {
    let items: Vec<_> =
        match [';', '|', ','].into_iter().find(|&separator| inside.contains(separator)) {
            Some(separator) => inside.split(separator).collect(),
            None => inside.split_whitespace().collect(),
        };
    items.into_iter().map(|item| argument(item).trim_matches(['\'', '"'])).collect()
}

/// The numbers of a cell such as `[1, 2]`, `{1,2}`, NumPy's `[1. 2.]` or `tensor([[1., 2.]])`.
pub(super) fn list(cell: &str) -> Option<Vec<&str>> {
    fn inside(text: &str) -> Option<&str> {
        text.trim().strip_prefix(['[', '{', '('])?.strip_suffix([']', '}', ')'])
    }
    let outer = inside(argument(cell))?;
    Some(items(inside(outer).unwrap_or(outer)))
}

/// The same without brackets, as in `1 2` or `1;2`.
pub(super) fn bare_list(cell: &str) -> Option<Vec<&str>> {
    Some(items(cell))
        .filter(|items| items.len() > 1 && items.iter().all(|item| number(item).is_some()))
}

pub(super) fn is_list(cell: &str) -> bool {
    list(cell).is_some_and(|items| items.first().is_some_and(|first| number(first).is_some()))
}

fn canonical_integer(text: &str) -> Option<u64> {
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

pub(super) fn id(cell: &str) -> Option<RowId> {
    match (unprotected(cell), cell.trim()) {
        (Some(text), _) => Some(RowId::Text(text.to_owned())),
        (None, "") => None,
        (None, text) => Some(
            canonical_integer(text).map_or_else(|| RowId::Text(text.to_owned()), RowId::Number),
        ),
    }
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
