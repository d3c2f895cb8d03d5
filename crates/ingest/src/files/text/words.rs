//! GloVe and word2vec text: a word and its numbers on each line. word2vec starts with the counts.

use super::cells::Marks;
use super::lines::{BUFFER, Text, for_each_line};
use crate::files::error::{Problem, refuse};
use crate::files::input::Input;
use crate::files::matrix::{check_no_columns, describe_plain};
use crate::files::source::{Out, ReadOptions, Source};
use crate::numbers::number;
use crate::row::excerpt;
use crate::{Role, RowId, Shape, Summary};
use std::io::BufReader;

/// Only ASCII separates: a word may be any other kind of space.
fn tokens(line: &str) -> impl DoubleEndedIterator<Item = &str> {
    line.split_ascii_whitespace()
}

fn trailing_numbers(line: &str) -> usize {
    let after_word: Vec<_> = tokens(line).skip(1).collect();
    after_word.into_iter().rev().take_while(|token| number(token).is_some()).count()
}

/// The rows and dimension that the first line gives, if the second bears that out.
fn counts(sample: &[&str]) -> Option<(u64, usize)> {
    let [rows, dim] = tokens(sample.first()?).collect::<Vec<_>>()[..] else { return None };
    let (rows, dim) = (rows.parse().ok()?, dim.parse().ok()?);
    let wordy = |line: &&str| tokens(line).next().is_some_and(|word| number(word).is_none());
    sample
        .get(1)
        .map_or(rows == 0, |line| tokens(line).count() > 2 || wordy(line))
        .then_some((rows, dim))
}

pub(super) fn recognise(sample: &[&str]) -> bool {
    let is_entry = |line: &&&str| {
        let word = tokens(line).next().unwrap_or_default();
        // In `a,1, 2` the first token is no word, but the start of a row with other delimiters.
        number(word).is_none()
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
    text: Text,
    dim: usize,
    /// The rows that the first line claims, if it has the counts.
    claimed: Option<u64>,
}

pub(super) fn open(
    text: Text,
    sample: &[&str],
    options: &ReadOptions,
) -> Result<Box<dyn Source>, Problem> {
    check_no_columns(options)?;
    let counts = counts(sample);
    let in_first = sample.first().map_or(0, |line| tokens(line).count().saturating_sub(1));
    let dim = counts.map_or(in_first, |(_, dim)| dim);
    Ok(Box::new(Words { text, dim, claimed: counts.map(|(rows, _)| rows) }))
}

impl Source for Words {
    fn scan(&mut self, input: &Input, out: &mut Out<'_>) -> Result<(), Problem> {
        let (dim, mut marks) = (self.dim, Marks::new(Some(',')));
        let mut is_counts = self.claimed.is_some();
        for_each_line(BufReader::with_capacity(BUFFER, self.text.bytes(input)?), |text, line| {
            if std::mem::take(&mut is_counts) {
                return Ok(());
            }
            out.give(Some(line), |row| {
                let all = Vec::from_iter(tokens(text));
                // A few of GloVe's words have spaces in them. One that ends in a number is a row too long.
                let (word, numbers) = all.split_at(all.len().saturating_sub(dim).max(1));
                if numbers.len() < dim || word[1..].iter().any(|token| number(token).is_some()) {
                    let (word, found) = (excerpt(word[0]), all.len() - 1);
                    return Err(format!("{word} has {found} dimensions, not {dim}"));
                }
                row.id = Some(RowId::Text(word.join(" ")));
                numbers.iter().try_for_each(|it| marks.parse(it).map(|number| row.push(number)))
            })
        })?;
        match self.claimed.filter(|&claimed| claimed != out.count) {
            Some(claimed) => {
                refuse!("line 1 claims {claimed} rows, and the file holds {}", out.count)
            }
            None => Ok(()),
        }
    }

    fn describe(&self, summary: &mut Summary) {
        summary.note("the words", Role::Id, Shape::Text);
        describe_plain(summary);
    }
}
