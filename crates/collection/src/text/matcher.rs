//! A filter's tests of a text, and the parts of a text that match.
//!
//! Postings have no positions. They narrow a phrase or a substring to the rows that have its words, and the text itself
//! decides.

use super::bm25::Statistics;
use super::phrase::{Starts, around};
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
    starts: Starts,
    stretches: Vec<Range<usize>>,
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
        let (mut sequence, mut compounds) = (Vec::new(), Vec::new());
        split(text, |token| {
            let Analysis { exact, plain, .. } = Analysis::of(text, &token, language);
            if let Kind::Compound(count) = token.kind {
                words.truncate(words.len() - count as usize);
                words.push(vec![vec![*compounds.push_mut(vocabulary.number(exact))]]);
                return;
            } else if token.kind != Kind::Pair {
                let term = plain.as_ref().unwrap_or(&exact);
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
        let in_order = Vec::from_iter(sequence.iter().map(|&term| &*terms[term as usize]));
        let starts = Starts::new(&in_order, language);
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
            starts,
            stretches: Vec::new(),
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
            TextTest::Phrase => self.has_phrase(text),
            TextTest::All | TextTest::Any => {
                self.words(text, |_| {});
                let is_met = |clause: &Clause| clause.iter().any(|&term| self.met[term as usize]);
                self.alternatives.iter().any(|clauses| clauses.iter().all(is_met))
            }
        }
    }

    fn has_phrase(&mut self, text: &str) -> bool {
        // Most texts that have the phrase spell it as it was asked for, and then a few words decide.
        if let Some(at) = self.literal.find(text.as_bytes()) {
            let stretch = around(text.as_bytes(), at..at + self.literal.needle().len(), [0, 0]);
            if self.phrases(&text[stretch], |_| {}) {
                return true;
            }
        }
        if !self.compounds.is_empty() {
            return self.phrases(text, |_| {});
        }
        let mut stretches = std::mem::take(&mut self.stretches);
        self.starts.stretches(text.as_bytes(), &mut stretches);
        let is_found = stretches.iter().any(|it| self.phrases(&text[it.clone()], |_| {}));
        self.stretches = stretches;
        is_found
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
            match token.kind {
                Kind::Pair => {}
                Kind::Compound(_) if self.compounds.is_empty() => {}
                Kind::Word if !self.starts.admits(&text.as_bytes()[token.span.clone()]) => {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_phrase_is_found_wherever_splitting_the_whole_text_finds_it() {
        let words = "the The of a die dying DYING possible possibility café cafe CAFÉ ｃａｆｅ sky skies \
                     C++ c 3.14 3 naïve naive 猫 и I ı aa aaa";
        let words = Vec::from_iter(words.split(' '));
        let (mut rng, mut found) = (fastrand::Rng::with_seed(1), 0);
        let languages =
            [None, Some(Language::English), Some(Language::French), Some(Language::Turkish)];
        for language in languages.into_iter().cycle().take(4000) {
            let some = Vec::from_iter((0..4).map(|_| words[rng.usize(..words.len())]));
            let mut text = |most, filler| {
                String::from_iter((0..rng.usize(1..most)).flat_map(|_| {
                    let word = [some[rng.usize(..4)], words[rng.usize(..words.len())], "zebra"];
                    [
                        word[rng.usize(..filler)],
                        [" ", " ", ", ", " - ", "\n", "-", "’", ""][rng.usize(..8)],
                    ]
                }))
            };
            let wanted = WantedText { test: TextTest::Phrase, text: text(4, 1) };
            let mut matcher = Matcher::new(&wanted, language);
            for text in [text(8, 2), text(40, 3), "zebra ".repeat(50) + &text(9, 2)] {
                let mut plain = Vec::new();
                split(&text, |token| {
                    if matches!(token.kind, Kind::Word | Kind::Letter) {
                        plain.push(matcher.vocabulary.look_up(&text, &token).plain);
                    }
                });
                let is_there =
                    plain.windows(matcher.sequence.len()).any(|it| it == matcher.sequence);
                if matcher.compounds.is_empty() {
                    assert_eq!(matcher.matches(&text), is_there, "{:?} in {text:?}", wanted.text);
                    found += usize::from(is_there);
                }
            }
        }
        assert!(found > 2000, "{found}");
    }
}
