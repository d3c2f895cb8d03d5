//! A filter's tests of a text, and the parts of a text that match.
//!
//! Postings have no positions. They narrow a phrase or a substring to the rows that have its words, and the text itself
//! decides.

use super::bm25::Statistics;
use super::tokens::{Kind, split};
use super::words::{Analysis, Vocabulary, loose};
use calico_request::filter::{TextTest, WantedText};
use calico_request::{Language, Result};
use memchr::memmem::Finder;
use std::collections::VecDeque;
use std::ops::Range;

/// Terms of which a text must have one.
pub(super) type Clause = Vec<u32>;

pub(crate) struct Matcher {
    pub(super) test: TextTest,
    literal: Finder<'static>,
    vocabulary: Vocabulary,
    pub(super) terms: Vec<String>,
    /// A text has the words if it meets all clauses of one of these.
    pub(super) alternatives: Vec<Vec<Clause>>,
    /// A phrase's words in order, and its compounds.
    sequence: Vec<u32>,
    compounds: Vec<u32>,
    /// For each start of the sequence, the longest that also ends it (Knuth, Morris and Pratt).
    fallbacks: Vec<usize>,
    /// A bit for each ASCII letter with which a word of the phrase can start.
    initials: u128,
    /// For each term, whether the last text had it.
    met: Vec<bool>,
}

impl Matcher {
    pub fn new(wanted: &WantedText, language: Option<Language>) -> Self {
        let mut text = &*wanted.text;
        if wanted.test == TextTest::Contains {
            // Its first and its last word may be parts of longer ones.
            let is_part = |letter: char| !letter.is_ascii_whitespace();
            text = text.trim_start_matches(is_part).trim_end_matches(is_part);
        }
        let mut vocabulary = Vocabulary::new(language);
        let (mut words, mut end) = (Vec::<Vec<Clause>>::new(), 0);
        let (mut sequence, mut compounds, mut initials) = (Vec::new(), Vec::new(), 0);
        split(text, |token| {
            let Analysis { exact, plain, .. } = Analysis::of(text, &token, language);
            if let Kind::Compound(count) = token.kind {
                words.truncate(words.len() - count as usize);
                words.push(vec![vec![*compounds.push_mut(vocabulary.number(exact))]]);
                return;
            } else if token.kind != Kind::Pair {
                let term = plain.as_ref().unwrap_or(&exact);
                initials |= 1u128.checked_shl(term.as_bytes()[0].into()).unwrap_or(u128::MAX);
                sequence.push(vocabulary.number(term.clone()));
            }
            if token.kind != Kind::Letter {
                let terms = plain.into_iter().chain([exact]).flat_map(|term| [loose(&term), term]);
                let clause = terms.map(|term| vocabulary.number(term)).collect();
                match words.last_mut().filter(|_| token.span.start < end) {
                    Some(pairs) => pairs.push(clause),
                    None => words.push(vec![clause]),
                }
                end = token.span.end;
            }
        });
        let mut fallbacks = vec![0; sequence.len()];
        for at in 1..sequence.len() {
            fallbacks[at] = advance(&sequence, &fallbacks, fallbacks[at - 1], sequence[at]);
        }
        let terms = vocabulary.to_terms();
        Self {
            test: wanted.test,
            literal: Finder::new(&wanted.text).into_owned(),
            alternatives: match wanted.test {
                TextTest::Phrase | TextTest::All if !words.is_empty() => vec![words.concat()],
                TextTest::Contains => vec![words.concat()],
                _ => words,
            },
            met: vec![false; terms.len()],
            vocabulary,
            terms,
            sequence,
            compounds,
            fallbacks,
            initials,
        }
    }

    /// It marks the words by which a query ranks.
    pub fn of_query(query: &str, language: Option<Language>) -> Result<Self> {
        let Statistics { vocabulary, terms, .. } = Statistics::new(query, language)?;
        let blank = Self::new(&WantedText { test: TextTest::Any, text: String::new() }, language);
        Ok(Self { met: vec![false; terms.len()], vocabulary, terms, ..blank })
    }

    pub fn matches(&mut self, text: &str) -> bool {
        match self.test {
            TextTest::Contains => self.literal.find(text.as_bytes()).is_some(),
            TextTest::Phrase => {
                // Most texts that have the phrase spell it as it was asked for, and then a few words decide.
                let around = self.literal.find(text.as_bytes()).map(|at| {
                    let end = at + self.literal.needle().len();
                    let start = memchr::memrchr(b' ', &text.as_bytes()[..at]).unwrap_or(0);
                    start
                        ..memchr::memchr(b' ', &text.as_bytes()[end..])
                            .map_or(text.len(), |it| end + it)
                });
                around.is_some_and(|around| self.phrases(&text[around], |_| {}))
                    || self.phrases(text, |_| {})
            }
            TextTest::All | TextTest::Any => {
                self.words(text, |_| {});
                let is_met = |clause: &Clause| clause.iter().any(|&term| self.met[term as usize]);
                self.alternatives.iter().any(|clauses| clauses.iter().all(is_met))
            }
        }
    }

    /// Adds the parts of `text` that match.
    pub fn mark(&mut self, text: &str, spans: &mut Vec<Range<usize>>) {
        match (self.test, self.literal.needle().len()) {
            (_, 0) if self.terms.is_empty() => {}
            (TextTest::Contains, len) => {
                spans.extend(self.literal.find_iter(text.as_bytes()).map(|at| at..at + len))
            }
            (TextTest::Phrase, _) => _ = self.phrases(text, |span| spans.push(span)),
            _ => self.words(text, |span| spans.push(span)),
        }
    }

    /// Visits the tokens that have one of its terms.
    fn words(&mut self, text: &str, mut visit: impl FnMut(Range<usize>)) {
        self.met.fill(false);
        self.vocabulary.read(text, |vocabulary, token, entry| {
            for term in vocabulary.terms_of(entry) {
                if let Some(met) = self.met.get_mut(term as usize) {
                    *met = true;
                    visit(token.span.clone());
                }
            }
            vocabulary.trim(self.met.len());
        });
    }

    /// Visits each run of the phrase's words, and says whether the text has the phrase.
    fn phrases(&mut self, text: &str, mut visit: impl FnMut(Range<usize>)) -> bool {
        let (mut starts, mut is_found) = (VecDeque::new(), false);
        self.met.fill(false);
        split(text, |token| {
            let initial = text.as_bytes()[token.span.start].to_ascii_lowercase();
            match token.kind {
                Kind::Pair => {}
                Kind::Word if initial.is_ascii() && self.initials >> initial & 1 == 0 => {
                    starts.clear()
                }
                Kind::Compound(_) => {
                    let term = self.vocabulary.look_up(text, &token).exact;
                    self.met.get_mut(term as usize).into_iter().for_each(|met| *met = true);
                }
                _ => {
                    let word = self.vocabulary.look_up(text, &token).plain;
                    let matched = advance(&self.sequence, &self.fallbacks, starts.len(), word);
                    starts.push_back(token.span.start);
                    starts.drain(..starts.len() - matched);
                    if let Some(&start) = starts.front().filter(|_| matched == self.sequence.len())
                    {
                        is_found = true;
                        visit(start..token.span.end);
                    }
                }
            }
            self.vocabulary.trim(self.met.len());
        });
        is_found && self.compounds.iter().all(|&term| self.met[term as usize])
    }
}

/// How many words of `sequence` are matched after `word`, if `matched` were before it.
fn advance(sequence: &[u32], fallbacks: &[usize], mut matched: usize, word: u32) -> usize {
    while matched > 0 && sequence.get(matched) != Some(&word) {
        matched = fallbacks[matched - 1];
    }
    matched + usize::from(sequence.get(matched) == Some(&word))
}
