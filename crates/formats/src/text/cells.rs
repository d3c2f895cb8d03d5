//! What one cell of text means.

use crate::error::excerpt;
use crate::row::RowId;
use serde_json::Value;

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
#[derive(Default)]
pub(super) struct Marks {
    /// A comma is known to be a decimal mark, and not to group thousands.
    pub comma_is_decimal: bool,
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
    pub fn parse(&mut self, cell: &str) -> Result<f64, String> {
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
            Some(',') if !self.comma_is_decimal && could_group_thousands(cell) => Err(format!(
                "{} could be a fraction or thousands: give --decimal-comma, or save it without grouping",
                excerpt(cell)
            )),
            _ => Ok(value),
        }
    }
}

/// The numbers of a cell such as `[1, 2]`, `{1,2}` or NumPy's `[1. 2.]`.
pub(super) fn list(cell: &str) -> Option<impl Iterator<Item = &str>> {
    let inside = cell.trim().strip_prefix(['[', '{', '('])?.strip_suffix([']', '}', ')'])?;
    let separator = if inside.contains(',') { ',' } else { ' ' };
    Some(inside.split(separator).filter(move |item| separator == ',' || !item.trim().is_empty()))
}

fn canonical_integer(text: &str) -> Option<u64> {
    text.parse::<i64>()
        .ok()
        .filter(|&number| number >= 0 && number.to_string() == text)
        .map(|number| number as u64)
}

/// Whether a spreadsheet would run `text` as a formula, or reading would change it.
fn needs_protection(text: &str) -> bool {
    let text = text.trim_start_matches('\'');
    text.starts_with(['=', '+', '-', '@'])
        || text.is_empty()
        || text.trim() != text
        || canonical_integer(text).is_some()
}

/// Marks text with a leading apostrophe where a cell would not otherwise stay that text.
pub(crate) fn protect(text: &str) -> String {
    if needs_protection(text) { format!("'{text}") } else { text.to_owned() }
}

pub(super) fn id(cell: &str) -> Option<RowId> {
    match (cell.strip_prefix('\'').filter(|text| needs_protection(text)), cell.trim()) {
        (Some(text), _) => Some(RowId::Text(text.to_owned())),
        (None, "") => None,
        (None, text) => Some(
            canonical_integer(text).map_or_else(|| RowId::Text(text.to_owned()), RowId::Number),
        ),
    }
}

/// The number or truth value that a cell spells. Codes such as `007` spell neither.
pub(super) fn typed(cell: &str) -> Option<Value> {
    let cell = cell.trim();
    if let Ok(truth) = cell.to_ascii_lowercase().parse::<bool>() {
        return Some(truth.into());
    }
    let exact =
        |number: &serde_json::Number| !number.is_f64() || cell.contains(['.', ',', 'e', 'E']);
    cell.replacen(',', ".", 1).parse().ok().filter(exact).map(Value::Number)
}
