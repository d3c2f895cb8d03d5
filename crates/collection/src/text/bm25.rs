//! BM25, with Lucene's constants and its inverse document frequency.
//!
//! A score is a sum of integers, so it does not depend on the order in which the words are added up.

use super::words::Vocabulary;
use crate::postings::Weight;
use calico_request::{Error, Language, Result};

const K1: f32 = 1.2;
const B: f32 = 0.75;
const MAX_WORDS: usize = 1024;
/// What the highest possible score is scaled to.
const FULL: f32 = (1 << 30) as f32;

/// A query's words, and how common they are among the rows that a reader sees.
pub(crate) struct Statistics {
    vocabulary: Vocabulary,
    /// Each word, and how often the query has it.
    pub(super) words: Vec<(String, u32)>,
    /// For each word, the texts that have it.
    pub(super) having: Vec<i64>,
    pub texts: i64,
    pub(super) length: i64,
    /// The words of the query in the last text that was read, in order and with repeats.
    met: Vec<u32>,
}

impl Statistics {
    pub fn new(query: &str, language: Option<Language>) -> Result<Self> {
        let (mut vocabulary, mut words) = (Vocabulary::new(language), Vec::new());
        vocabulary.read(query, true, |_, number| {
            words.resize(words.len().max(number as usize + 1), (String::new(), 0));
            words[number as usize].1 += 1;
        });
        if words.len() > MAX_WORDS {
            return Err(Error::invalid(format!(
                "the query's text has {} different words, and the limit is {MAX_WORDS}",
                words.len()
            )));
        }
        vocabulary
            .words()
            .for_each(|(word, number)| word.clone_into(&mut words[number as usize].0));
        Ok(Self {
            vocabulary,
            having: vec![0; words.len()],
            words,
            texts: 0,
            length: 0,
            met: Vec::new(),
        })
    }

    /// Gives the text's length.
    fn read(&mut self, text: &str) -> u32 {
        let mut length = 0;
        self.met.clear();
        self.vocabulary.read(text, false, |vocabulary, number| {
            vocabulary.trim(self.words.len());
            length += 1;
            self.met.extend(Some(number).filter(|&number| (number as usize) < self.words.len()));
        });
        self.met.sort_unstable();
        length
    }

    /// Counts a text that the index lacks, or with a `sign` of -1 leaves out one that it has.
    pub fn count(&mut self, text: &str, sign: i64) {
        self.length += sign * i64::from(self.read(text));
        self.texts += sign;
        self.met.chunk_by(u32::eq).for_each(|same| self.having[same[0] as usize] += sign);
    }

    pub fn into_scorer(self) -> Scorer {
        let texts = self.texts.max(1) as f64;
        let weight = |(&(_, repeats), &having): (&(String, u32), &i64)| {
            let having = (having as f64).clamp(0.0, texts);
            ((texts - having + 0.5) / (having + 0.5)).ln_1p() as f32 * (K1 + 1.0) * repeats as f32
        };
        let weights: Vec<_> = self.words.iter().zip(&self.having).map(weight).collect();
        let (scale, per_word) = (
            FULL / weights.iter().sum::<f32>(),
            K1 * B * (texts / self.length.max(1) as f64) as f32,
        );
        let weights = weights
            .into_iter()
            .map(|weight| Weight { most: weight * scale, base: K1 * (1.0 - B), per_word })
            .collect();
        Scorer { statistics: self, weights, scale }
    }
}

pub(crate) struct Scorer {
    pub(super) statistics: Statistics,
    pub(super) weights: Vec<Weight>,
    scale: f32,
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
