//! How a test of a path splits a string into words. A row's text has its own, richer rules.

use serde::Deserialize;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Tokenizer {
    /// Whether only white space ends a word, and not all else but letters and digits.
    whitespace: bool,
    keep_case: bool,
    /// Whether a wanted word may be just the start of another. It is then cut to `max`.
    prefix: bool,
    /// Shorter and longer words are left out. These count characters.
    min: usize,
    max: Option<usize>,
}

/// The words that are wanted.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Words {
    tokenizer: Tokenizer,
    pub(super) wanted: Vec<String>,
}

impl Tokenizer {
    fn split(&self, text: &str) -> Vec<String> {
        let ends =
            |it: char| if self.whitespace { it.is_whitespace() } else { !it.is_alphanumeric() };
        let max = self.max.unwrap_or(usize::MAX);
        let lengths = self.min.max(1)..=if self.prefix { usize::MAX } else { max };
        let words = text.split(ends).filter(|word| lengths.contains(&word.chars().count()));
        let words = words.map(|word| String::from_iter(word.chars().take(max)));
        words.map(|word| if self.keep_case { word } else { word.to_lowercase() }).collect()
    }
}

impl Words {
    pub(super) fn new(tokenizer: Tokenizer, text: &str) -> Self {
        Self { tokenizer, wanted: tokenizer.split(text) }
    }

    fn is_same(&self, word: &str, wanted: &str) -> bool {
        if self.tokenizer.prefix { word.starts_with(wanted) } else { word == wanted }
    }

    /// How many of them a text has.
    pub(super) fn count_in(&self, text: &str) -> usize {
        let has = self.tokenizer.split(text);
        self.wanted
            .iter()
            .filter(|wanted| has.iter().any(|word| self.is_same(word, wanted)))
            .count()
    }

    /// Whether it has them in a row. There must be some.
    pub(super) fn is_phrase_in(&self, text: &str) -> bool {
        let is_phrase = |run: &[String]| {
            run.iter().zip(&self.wanted).all(|(word, wanted)| self.is_same(word, wanted))
        };
        self.tokenizer.split(text).windows(self.wanted.len()).any(is_phrase)
    }
}
