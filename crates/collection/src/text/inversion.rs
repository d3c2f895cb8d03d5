//! Some texts' postings, sorted by word. Making them takes no lock and touches no page.
//!
//! Memory grows with the number of different words, so only so many are held at a time. Short texts are inverted
//! together until they have that many. A long text is gone through alone, in *portions*.

use super::words::Vocabulary;
use crate::postings::{Posting, head_key};
use calico_request::{Language, Result};
use std::ops::Range;

/// The most words and spellings that are held at a time. A portion has twice as many, at 100 bytes each.
const MAX_WORDS: usize = if cfg!(test) { 64 } else { 1 << 16 };
/// A text of more bytes than this may have too many by itself.
const LONG_TEXT: usize = 4 * MAX_WORDS;

#[derive(Clone, Copy)]
pub(crate) struct NewText<'a> {
    pub id: &'a [u8],
    pub row: u32,
    pub text: &'a str,
}

impl NewText<'_> {
    pub fn is_long(&self) -> bool {
        self.text.len() > LONG_TEXT
    }
}

pub(crate) struct Inversion<'a> {
    pub(super) texts: &'a [NewText<'a>],
    /// The number of words of each.
    pub(super) lengths: Vec<u32>,
    /// The key of each word's head, and where its postings are.
    pub(super) words: Vec<(Vec<u8>, Range<usize>)>,
    pub(super) postings: Vec<Posting>,
}

impl<'a> Inversion<'a> {
    /// Of the first few `texts`, up to about `most` bytes and before any long one. They are in the order of their rows.
    pub fn new(texts: &'a [NewText<'a>], most: usize, language: Option<Language>) -> Self {
        // A word, a text and a count for each posting. For each word, its latest posting and how many it has.
        let (mut found, mut seen): (Vec<[u32; 3]>, Vec<[usize; 2]>) = Default::default();
        let (mut vocabulary, mut lengths, mut bytes) = (Vocabulary::new(language), Vec::new(), 0);
        for (number, new) in (0..).zip(texts) {
            if bytes >= most || vocabulary.len() >= MAX_WORDS || new.is_long() {
                break;
            }
            bytes += new.text.len() + 16;
            let first = found.len();
            lengths.push(vocabulary.read(new.text, |vocabulary, _, entry| {
                if seen.len() < vocabulary.term_count() {
                    seen.resize(vocabulary.term_count(), [0, 0]);
                }
                vocabulary.terms_of(entry).for_each(|term| match &mut seen[term as usize] {
                    [latest, (1..)] if *latest >= first => found[*latest][2] += 1,
                    [latest, count] => {
                        (*latest, *count) = (found.len(), *count + 1);
                        found.push([term, number, 1]);
                    }
                });
            }));
        }
        let mut sorted = Vec::from_iter(vocabulary.terms().filter(|it| seen[it.1 as usize][1] > 0));
        sorted.sort_unstable();
        let (mut places, mut words, mut end) =
            (vec![0; seen.len()], Vec::with_capacity(sorted.len()), 0);
        for (word, number) in sorted {
            let start = end;
            end += seen[number as usize][1];
            places[number as usize] = start;
            words.push((head_key(word.as_bytes()), start..end));
        }
        let mut postings = vec![Posting { row: 0, count: 0 }; found.len()];
        for [word, text, count] in found {
            postings[places[word as usize]] = Posting { row: texts[text as usize].row, count };
            places[word as usize] += 1;
        }
        Self { texts: &texts[..lengths.len()], lengths, words, postings }
    }

    /// How many texts it has.
    pub fn len(&self) -> usize {
        self.texts.len()
    }
}

/// Calls `visit` with each portion of a text's words: the keys of their heads, in order, and their counts. A word may
/// come again in a later portion. Gives the text's length.
pub(super) fn portions(
    text: &str,
    language: Option<Language>,
    mut visit: impl FnMut(&[(Vec<u8>, u32)]) -> Result<()>,
) -> Result<u32> {
    let mut outcome = Ok(());
    let mut flush = |vocabulary: &mut Vocabulary, counts: &mut Vec<u32>| {
        let mut words = Vec::with_capacity(counts.len());
        for (term, number) in vocabulary.terms().filter(|it| counts[it.1 as usize] > 0) {
            words.push((head_key(term.as_bytes()), counts[number as usize]));
        }
        *vocabulary = Vocabulary::new(language);
        counts.clear();
        if outcome.is_ok() {
            words.sort_unstable();
            outcome = visit(&words);
        }
    };
    let (mut vocabulary, mut counts) = (Vocabulary::new(language), Vec::new());
    let length = vocabulary.read(text, |vocabulary, _, entry| {
        counts.resize(vocabulary.term_count(), 0);
        vocabulary.terms_of(entry).for_each(|term| counts[term as usize] += 1);
        if vocabulary.len() >= 2 * MAX_WORDS {
            flush(vocabulary, &mut counts);
        }
    });
    flush(&mut vocabulary, &mut counts);
    outcome.map(|()| length)
}
