//! Finding the few places of a text where a phrase may be, without splitting all of it.

use super::words::start_of;
use calico_request::Language;
use memchr::memmem::Finder;
use std::ops::Range;

/// How the words of a phrase start, where a text spells them in ASCII.
pub(super) struct Starts {
    /// In lower case, each with whether it is the whole word.
    all: Vec<(Box<[u8]>, bool)>,
    /// A bit for each letter with which one begins.
    initials: u128,
    /// The one that is likely to be rarest, whether that is whole, and the phrase's words before and after it.
    anchor: Finder<'static>,
    is_whole: bool,
    reach: [usize; 2],
    lowered: Vec<u8>,
}

impl Starts {
    pub fn new(terms: &[&str], language: Option<Language>) -> Self {
        let starts = terms.iter().map(|term| start_of(term, language));
        let mut all = Vec::from_iter(starts.map(|(start, is_whole)| (start.into(), is_whole)));
        // Where some words are stemmed, the whole ones are stop words.
        let rarity =
            |(start, is_whole): &(Box<[u8]>, bool)| start.len() * (2 - usize::from(*is_whole));
        let at = (0..all.len()).max_by_key(|&at| rarity(&all[at])).unwrap_or(0);
        let (anchor, is_whole) = all.get(at).cloned().unwrap_or_default();
        // Anything may follow the signs of C++.
        let is_whole = is_whole && anchor.last().is_some_and(u8::is_ascii_alphanumeric);
        let reach = [at, all.len().saturating_sub(at + 1)];
        all.sort_unstable();
        all.dedup();
        let initials = all.iter().map(|(start, _)| start.first().map_or(u128::MAX, |it| 1 << it));
        let initials = initials.fold(0, |all, one| all | one);
        let anchor = Finder::new(&anchor).into_owned();
        Self { all, initials, anchor, is_whole, reach, lowered: Vec::new() }
    }

    /// If not, the word is none of the phrase's.
    #[inline]
    pub fn admits(&self, word: &[u8]) -> bool {
        let has = |(start, is_whole): &(Box<[u8]>, bool)| {
            word.get(..start.len()).is_some_and(|own| own.eq_ignore_ascii_case(start))
                && (!is_whole || word.len() == start.len())
        };
        let initial = word[0].to_ascii_lowercase();
        !initial.is_ascii()
            || self.initials >> initial & 1 == 1 && (self.all.iter().any(has) || !word.is_ascii())
    }

    /// Gives stretches of `text`, of which one holds each run of the phrase's words.
    pub fn stretches(&mut self, text: &[u8], found: &mut Vec<Range<usize>>) {
        found.clear();
        if self.anchor.needle().is_empty() {
            return found.push(0..text.len());
        }
        self.lowered.clear();
        self.lowered.extend(text.iter().map(u8::to_ascii_lowercase));
        let is_letter = |at: usize| text.get(at).is_some_and(u8::is_ascii_alphanumeric);
        let anchors = self.anchor.find_iter(&self.lowered).filter(|&at| {
            !(is_letter(at.wrapping_sub(1))
                || self.is_whole && is_letter(at + self.anchor.needle().len()))
        });
        // A word with any other letter may be the anchor too.
        let mixed = if text.is_ascii() { &[] } else { text };
        let others = (0..mixed.len()).filter(|&at| mixed[at] >= 0xc0);
        let mut left = text.len();
        for at in anchors.chain(others) {
            let stretch = around(text, at..at, self.reach);
            let Some(rest) = left.checked_sub(stretch.len()) else {
                found.clear();
                return found.push(0..text.len());
            };
            left = rest;
            found.push(stretch);
        }
    }
}

/// Widens `span` to the spaces around it, and then by at least so many words on each side.
pub(super) fn around(text: &[u8], span: Range<usize>, [before, after]: [usize; 2]) -> Range<usize> {
    fn reach<'t>(runs: impl Iterator<Item = &'t [u8]>, mut words: usize) -> usize {
        let mut bytes = 0;
        for (number, run) in runs.enumerate() {
            bytes += run.len() + usize::from(number > 0);
            words -= usize::from(number > 0 && run.iter().any(u8::is_ascii_alphanumeric));
            if words == 0 {
                break;
            }
        }
        bytes
    }
    let start = span.start - reach(text[..span.start].rsplit(u8::is_ascii_whitespace), before);
    start..span.end + reach(text[span.end..].split(u8::is_ascii_whitespace), after)
}
