//! Numbers and lists of numbers, as text spells them.

/// Parses a number with a decimal point or comma.
pub(crate) fn number(cell: &str) -> Option<f64> {
    let cell = cell.trim();
    let value = cell
        .parse()
        .ok()
        .or_else(|| cell.replacen(',', ".", 1).replace('\u{2212}', "-").parse().ok())?;
    // Rounding twice can miss the nearest 32-bit float, when the first rounding lands on a tie.
    let tie = f64::to_bits(value) & 0x1fff_ffff == 0x1000_0000 && value.fract() != 0.0;
    Some(cell.parse::<f32>().ok().filter(|_| tie).map_or(value, f64::from))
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
pub(crate) fn list(cell: &str) -> Option<Vec<&str>> {
    fn inside(text: &str) -> Option<&str> {
        text.trim().strip_prefix(['[', '{', '('])?.strip_suffix([']', '}', ')'])
    }
    let outer = inside(argument(cell))?;
    Some(items(inside(outer).unwrap_or(outer)))
}

/// The same without brackets, as in `1 2` or `1;2`.
pub(crate) fn bare_list(cell: &str) -> Option<Vec<&str>> {
    Some(items(cell))
        .filter(|items| items.len() > 1 && items.iter().all(|item| number(item).is_some()))
}

#[cfg(feature = "files")]
pub(crate) fn is_list(cell: &str) -> bool {
    list(cell).is_some_and(|items| items.first().is_some_and(|first| number(first).is_some()))
}

/// A name's stem, and the number that it ends with. Names sort in their natural order by this.
pub(crate) fn numbered(name: &str) -> (&str, Option<u64>) {
    let stem = name.trim_end_matches(|letter: char| letter.is_ascii_digit());
    (stem, name[stem.len()..].parse().ok())
}
