//! Some texts' postings, sorted by word. Making them takes no lock and touches no page.

use super::block::Posting;
use super::lists::head_key;
use super::pieces::Summary;
use crate::model::{Language, Vocabulary};
use std::ops::Range;
use twox_hash::XxHash3_64;

#[derive(Clone, Copy)]
pub(crate) struct NewText<'a> {
    pub id: &'a [u8],
    pub slot: u32,
    pub label: u64,
    pub text: &'a str,
}

pub(crate) struct Inversion<'a> {
    pub(super) texts: &'a [NewText<'a>],
    pub(super) summaries: Vec<Summary>,
    /// The key of each word's head, and where its postings are.
    pub(super) words: Vec<(Vec<u8>, Range<usize>)>,
    pub(super) postings: Vec<Posting>,
}

/// What a word adds to the digest of a text for each time that it is there.
pub(super) fn hash(word: &[u8]) -> u64 {
    XxHash3_64::oneshot(word)
}

impl<'a> Inversion<'a> {
    /// The `texts` are in the order of their slots.
    pub fn new(texts: &'a [NewText<'a>], language: Option<Language>) -> Self {
        // A word, a text and a count for each posting. For each word, its latest posting and how many it has.
        let (mut found, mut seen): (Vec<[u32; 3]>, Vec<[usize; 2]>) = Default::default();
        let (mut vocabulary, mut summaries) =
            (Vocabulary::new(language), vec![Summary::default(); texts.len()]);
        for ((number, new), summary) in (0..).zip(texts).zip(&mut summaries) {
            let first = found.len();
            vocabulary.read(new.text, false, |word| {
                summary.words += 1;
                match seen.get_mut(word as usize) {
                    Some([latest, _]) if *latest >= first => return found[*latest][2] += 1,
                    Some([latest, count]) => (*latest, *count) = (found.len(), *count + 1),
                    None => seen.push([found.len(), 1]),
                }
                found.push([word, number, 1]);
            });
        }
        let mut sorted: Vec<_> = vocabulary.words().collect();
        sorted.sort_unstable();
        let (mut places, mut words, mut end) =
            (vec![(0, 0); sorted.len()], Vec::with_capacity(sorted.len()), 0);
        for (word, number) in sorted {
            let start = end;
            end += seen[number as usize][1];
            places[number as usize] = (start, hash(word.as_bytes()));
            words.push((head_key(word), start..end));
        }
        let mut postings = vec![Posting { slot: 0, count: 0, length: 0 }; found.len()];
        for [word, text, count] in found {
            let ((next, hash), summary) =
                (&mut places[word as usize], &mut summaries[text as usize]);
            postings[*next] =
                Posting { slot: texts[text as usize].slot, count, length: summary.words };
            summary.digest = summary.digest.wrapping_add(hash.wrapping_mul(count.into()));
            *next += 1;
        }
        Self { texts, summaries, words, postings }
    }
}
