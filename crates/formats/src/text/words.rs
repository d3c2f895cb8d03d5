//! GloVe and word2vec text: a word and its numbers on each line. word2vec starts with the counts.

use super::cells::{self, Marks};
use super::lines::Lines;
use crate::error::{Problem, excerpt, refuse};
use crate::row::{Row, RowId, Source};

/// Only ASCII separates: a word may be any other kind of space.
fn tokens(line: &str) -> impl DoubleEndedIterator<Item = &str> {
    line.split_ascii_whitespace()
}

fn trailing_numbers(line: &str) -> usize {
    let after_word: Vec<_> = tokens(line).skip(1).collect();
    after_word.into_iter().rev().take_while(|token| cells::number(token).is_some()).count()
}

/// The rows and dimension that the first line gives, if the second bears that out.
fn counts(sample: &[String]) -> Option<(u64, usize)> {
    let [rows, dim] = tokens(sample.first()?).collect::<Vec<_>>()[..] else { return None };
    let (rows, dim) = (rows.parse().ok()?, dim.parse().ok()?);
    let wordy =
        |line: &String| tokens(line).next().is_some_and(|word| cells::number(word).is_none());
    sample
        .get(1)
        .map_or(rows == 0, |line| tokens(line).count() > 2 || wordy(line))
        .then_some((rows, dim))
}

pub(super) fn recognise(sample: &[String]) -> bool {
    let is_entry = |line: &&String| {
        let word = tokens(line).next().unwrap_or_default();
        // In `a,1, 2` the first token is no word, but the start of a row with other delimiters.
        cells::number(word).is_none()
            && !word.ends_with([',', ';'])
            && trailing_numbers(line) > 0
            && 2 * trailing_numbers(line) >= tokens(line).count()
    };
    let has_header =
        sample.first().is_some_and(|line| trailing_numbers(line) == 0) && sample.len() > 1;
    counts(sample).is_some()
        || (!has_header && 2 * sample.iter().filter(is_entry).count() > sample.len())
}

struct Words {
    lines: Lines,
    dim: usize,
    claimed: Option<u64>,
    rows: u64,
    marks: Marks,
}

pub(super) fn open(mut lines: Lines, sample: &[String]) -> Result<Box<dyn Source>, Problem> {
    let counts = counts(sample);
    if counts.is_some() {
        lines.next_filled()?;
    }
    let dim = counts.map_or_else(
        || sample.first().map_or(0, |line| tokens(line).count().saturating_sub(1)),
        |(_, dim)| dim,
    );
    let marks = Marks::new(Some(','));
    Ok(Box::new(Words { lines, dim, claimed: counts.map(|(rows, _)| rows), rows: 0, marks }))
}

impl Source for Words {
    fn read(&mut self, row: &mut Row) -> Result<bool, Problem> {
        let (dim, rows) = (self.dim, self.rows);
        let Some(text) = self.lines.next_filled()?.map(str::to_owned) else {
            return match self.claimed.filter(|&claimed| claimed != rows) {
                Some(claimed) => refuse!("line 1 claims {claimed} rows, and the file holds {rows}"),
                None => Ok(false),
            };
        };
        let (all, line): (Vec<_>, _) = (tokens(&text).collect(), self.lines.number);
        // A few of GloVe's words have spaces in them. One that ends in a number is a row too long.
        let (word, numbers) = all.split_at(all.len().saturating_sub(dim).max(1));
        if numbers.len() < dim || word[1..].iter().any(|token| cells::number(token).is_some()) {
            refuse!(
                "line {line}: {} has {} dimensions, not {dim}",
                excerpt(word[0]),
                all.len() - 1
            );
        }
        for number in numbers {
            row.values.push(
                self.marks
                    .parse(number)
                    .map_err(|problem| Problem::Content(format!("line {line}: {problem}")))?,
            );
        }
        row.id = Some(RowId::Text(word.join(" ")));
        self.rows += 1;
        Ok(true)
    }

    fn line(&self) -> Option<u64> {
        Some(self.lines.number)
    }
}
