//! BM25, with Lucene's constants and its inverse document frequency.
//!
//! A score is a sum of integers, so it does not depend on the order in which the words are added up.

use super::tokens::{Kind, split};
use super::words::{Analysis, Vocabulary, is_stop, loose};
use crate::array::Array;
use crate::postings::Weigh;
use calico_request::{Error, Language, Result};
use serde::{Deserialize, Serialize};

const K1: f32 = 1.2;
const B: f32 = 0.75;
const MAX_WORDS: usize = 1024;
/// What the highest possible score is scaled to.
const FULL: f32 = (1 << 30) as f32;
/// A text that has a word only loosely gets this share of its weight.
const LOOSE_SHARE: f32 = 0.5;
/// A word with accents or parts gives this share of its weight to those other forms.
const OTHER_FORMS_SHARE: f32 = 0.4;

/// One form of a query's word. Its terms count as equally rare.
struct Form {
    term: u32,
    loose: Option<u32>,
    weight: f32,
}

/// How common a query's terms are in some texts. Those of several collections add up.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Counts {
    pub texts: i64,
    pub(super) length: i64,
    /// For each term, the texts that have it.
    pub(super) having: Vec<i64>,
}

impl Counts {
    pub fn add(&mut self, other: &Self) {
        self.texts += other.texts;
        self.length += other.length;
        self.having.iter_mut().zip(&other.having).for_each(|(own, other)| *own += other);
    }
}

/// A query's terms, and how common they are among the rows that a reader sees.
pub(crate) struct Statistics {
    pub(super) vocabulary: Vocabulary,
    pub(super) terms: Vec<String>,
    forms: Vec<Form>,
    pub counts: Counts,
    /// The terms of the query in the last text that was read, in order and with repeats.
    met: Vec<u32>,
}

impl Statistics {
    /// Stop words count only in a query that has no other words.
    pub fn new(query: &str, language: Option<Language>) -> Result<Self> {
        let mut words = Vec::new();
        split(query, |token| {
            if token.kind != Kind::Letter {
                words.push((token.kind, Analysis::of(query, &token, language)));
            }
        });
        let drops_stop_words = words
            .iter()
            .any(|(kind, word)| !matches!(kind, Kind::Compound(_)) && !is_stop(&word.exact));
        let (mut vocabulary, mut forms) = (Vocabulary::new(language), Vec::<Form>::new());
        let mut different = foldhash::HashSet::default();
        for (kind, Analysis { exact, plain, parts, whole }) in words {
            if different.insert(exact.clone()) && different.len() > MAX_WORDS {
                return Err(Error::invalid(format!(
                    "the query's text has more than the limit of {MAX_WORDS} different words"
                )));
            }
            let mut add = |term: String, may_be_loose: bool, weight: f32| {
                if drops_stop_words && is_stop(&term) {
                    return;
                }
                let loose = may_be_loose.then(|| vocabulary.number(loose(&term)));
                let term = vocabulary.number(term);
                match forms.iter_mut().find(|form| form.term == term) {
                    Some(form) => form.weight += weight,
                    None => forms.push(Form { term, loose, weight }),
                }
            };
            let others = parts.len() + usize::from(plain.is_some()) + usize::from(whole.is_some());
            match kind {
                Kind::Compound(words) => add(exact, false, words as f32),
                _ => add(exact, true, if others == 0 { 1.0 } else { 1.0 - OTHER_FORMS_SHARE }),
            }
            let weight = OTHER_FORMS_SHARE / others as f32;
            plain.into_iter().chain(parts).for_each(|term| add(term, true, weight));
            whole.into_iter().for_each(|term| add(term, false, weight));
        }
        let terms = vocabulary.to_terms();
        let counts = Counts { having: vec![0; terms.len()], ..Counts::default() };
        Ok(Self { vocabulary, terms, forms, counts, met: Vec::new() })
    }

    /// Gives the text's length.
    fn read(&mut self, text: &str) -> u32 {
        let kept = self.terms.len();
        self.met.clear();
        let length = self.vocabulary.read(text, |vocabulary, _, entry| {
            self.met.extend(vocabulary.terms_of(entry).filter(|&term| (term as usize) < kept));
            vocabulary.trim(kept);
        });
        self.met.sort_unstable();
        length
    }

    /// Counts a text that the index lacks, or with a `sign` of -1 leaves out one that it has.
    pub fn count(&mut self, text: &str, sign: i64) {
        self.counts.length += sign * i64::from(self.read(text));
        self.counts.texts += sign;
        self.met.chunk_by(u32::eq).for_each(|same| self.counts.having[same[0] as usize] += sign);
    }

    pub fn into_scorer(self) -> Scorer {
        let Counts { texts, length, having } = &self.counts;
        let texts = (*texts).max(1) as f64;
        let (mut weights, mut best) = (vec![0.0; self.terms.len()], 0.0);
        for form in &self.forms {
            let terms = [Some(form.term), form.loose].into_iter().flatten();
            let having: i64 = terms.map(|term| having.get(term as usize).unwrap_or(&0)).sum();
            let having = (having as f64).clamp(0.0, texts);
            let rarity = ((texts - having + 0.5) / (having + 0.5)).ln_1p() as f32;
            let weight = rarity * (K1 + 1.0) * form.weight;
            weights[form.term as usize] += weight;
            if let Some(loose) = form.loose {
                weights[loose as usize] += LOOSE_SHARE * weight;
            }
            best += weight;
        }
        let scale = FULL / weights.iter().sum::<f32>();
        let per_word = K1 * B * (texts / (*length).max(1) as f64) as f32;
        let weights = weights.into_iter().map(|it| Weight { most: it * scale, per_word }).collect();
        Scorer { statistics: self, weights, scale, perfect: best.into() }
    }
}

/// Scores one term.
#[derive(Clone, Copy)]
pub(super) struct Weight {
    most: f32,
    per_word: f32,
}

impl Weight {
    #[inline]
    fn score(self, count: u32, length: u32) -> u32 {
        let (count, length) = (count as i32 as f32, length as i32 as f32);
        (self.most * (count / (count + K1 * (1.0 - B) + self.per_word * length))) as i32 as u32 + 1
    }
}

/// A term's weight, and for each row one more than the length of its text.
impl Weigh for (Weight, &Array<4>) {
    type Score = u32;
    const LOWEST: u32 = 0;

    fn bound(&self, _peak: u32) -> u32 {
        self.0.most as u32 + 1
    }

    #[inline]
    fn score(&self, rows: &[u32], repeats: &[u32], scores: &mut [u32]) -> Result<()> {
        self.1.gather(rows, scores)?;
        for (score, repeats) in scores.iter_mut().zip(repeats) {
            *score = self.0.score(repeats + 1, score.saturating_sub(1));
        }
        Ok(())
    }
}

pub(crate) struct Scorer {
    statistics: Statistics,
    pub(super) weights: Vec<Weight>,
    scale: f32,
    /// What a text would score that had every word of the query very often.
    pub perfect: f64,
}

impl Scorer {
    /// What the index would give a text. It is 0 if that has none of the words.
    pub fn score(&mut self, text: &str) -> u32 {
        let length = self.statistics.read(text);
        self.statistics
            .met
            .chunk_by(u32::eq)
            .map(|same| self.weights[same[0] as usize].score(same.len() as u32, length))
            .sum()
    }

    pub fn unscaled(&self, score: u32) -> f64 {
        f64::from(score) / f64::from(self.scale)
    }
}
