//! From a text to the words that are indexed. What this gives is stored, and so is part of the format.
//!
//! Text is normalised (NFKC) and case-folded, and a word is a run of letters and digits. Scripts without spaces
//! between their words give each character, and each pair of neighbours. A query takes only the pairs, unless it
//! has a lone character.

use calico_request::Language;
use caseless::Caseless;
use foldhash::{HashMap, HashSet};
use rust_stemmers::Stemmer;
use std::borrow::Cow;
use std::sync::OnceLock;
use unicode_normalization::UnicodeNormalization;
use unicode_script::{Script, UnicodeScript};
use unicode_segmentation::UnicodeSegmentation;

/// Only the start of a longer word counts.
const MAX_WORD: usize = 128;
const MAX_FOLDED: usize = 1 << 20;
const SOFT_HYPHEN: char = '\u{ad}';

fn is_unspaced(letter: char) -> bool {
    use Script::*;
    letter == 'ー'
        || matches!(
            letter.script(),
            Han | Hiragana | Katakana | Hangul | Thai | Lao | Khmer | Myanmar
        )
}

fn fold(text: &str, language: Option<Language>) -> impl Iterator<Item = char> {
    let turkish = move |letter| match letter {
        'I' if language == Some(Language::Turkish) => 'ı',
        'İ' => 'i',
        other => other,
    };
    text.nfkc().filter(|&letter| letter != SOFT_HYPHEN).map(turkish).default_case_fold().nfc()
}

/// Splits text that is folded already.
fn split_folded(text: &str, is_query: bool, emit: &mut impl FnMut(&str)) {
    let kind = |letter: &str| {
        letter.chars().next().filter(|first| first.is_alphanumeric()).map(is_unspaced)
    };
    let mut letters = text
        .grapheme_indices(true)
        .map(|(at, letter)| (at, at + letter.len(), kind(letter)))
        .peekable();
    while let Some((start, mut end, kind)) = letters.next() {
        let Some(unspaced) = kind else { continue };
        let mut last = start;
        while let Some((next, next_end, _)) = letters.next_if(|letter| letter.2 == kind) {
            if unspaced {
                if !is_query {
                    emit(&text[last..end]);
                }
                emit(&text[last..next_end]);
                last = next;
            }
            end = next_end;
        }
        if last == start || !is_query {
            emit(&text[last..end]);
        }
    }
}

fn split(text: &str, language: Option<Language>, is_query: bool, mut emit: impl FnMut(&str)) {
    let (bytes, mut at, mut lower) = (text.as_bytes(), 0, String::new());
    while at < bytes.len() {
        let (start, mut upper, mut ascii) = (at, false, true);
        while let Some(&byte) =
            bytes.get(at).filter(|byte| byte.is_ascii_alphanumeric() || !byte.is_ascii())
        {
            (upper, ascii, at) =
                (upper | byte.is_ascii_uppercase(), ascii & byte.is_ascii(), at + 1);
        }
        let run = &text[start..at];
        at += 1;
        if !ascii || upper && language == Some(Language::Turkish) {
            // Folding can make one character eighteen, so it is not done for all of a long run at once.
            lower.clear();
            for letter in fold(run, language) {
                if lower.len() >= MAX_FOLDED && matches!(letter, ' ' | ',' | '、' | '。') {
                    split_folded(&lower, is_query, &mut emit);
                    lower.clear();
                }
                lower.push(letter);
            }
            split_folded(&lower, is_query, &mut emit);
        } else if upper {
            run.clone_into(&mut lower);
            lower.make_ascii_lowercase();
            emit(&lower);
        } else if !run.is_empty() {
            emit(run);
        }
    }
}

fn stop_words(language: Language) -> &'static HashSet<String> {
    static ALL: [OnceLock<HashSet<String>>; 32] = [const { OnceLock::new() }; 32];
    ALL[language as usize].get_or_init(|| {
        let words = stop_words::lookup(language.facts().1).unwrap_or_default();
        words.iter().map(|word| fold(word, Some(language)).collect()).collect()
    })
}

/// Numbers the words of some texts. Each spelling is stemmed once.
pub(crate) struct Vocabulary {
    language: Option<Language>,
    /// The number of each spelling, or nothing for a stop word. Without a language, `numbers` has them.
    spellings: HashMap<Box<str>, Option<u32>>,
    numbers: HashMap<Box<str>, u32>,
}

impl Vocabulary {
    pub fn new(language: Option<Language>) -> Self {
        Self { language, spellings: HashMap::default(), numbers: HashMap::default() }
    }

    fn number(&mut self, word: Cow<'_, str>) -> u32 {
        let next = self.numbers.len() as u32;
        self.numbers.get(&*word).copied().unwrap_or_else(|| {
            self.numbers.insert(word.into(), next);
            next
        })
    }

    fn look_up(&mut self, spelling: &str) -> Option<u32> {
        let spelling = &spelling[..spelling.floor_char_boundary(MAX_WORD)];
        let Some(language) = self.language else { return Some(self.number(spelling.into())) };
        self.spellings.get(spelling).copied().unwrap_or_else(|| {
            // The Greek stemmer panics on a few words, and the text is in the log by now.
            let stem = || {
                std::panic::catch_unwind(|| Stemmer::create(language.facts().2).stem(spelling))
                    .unwrap_or(spelling.into())
            };
            let stem = (!stop_words(language).contains(spelling)).then(stem);
            let number = stem.filter(|stem| !stem.is_empty()).map(|stem| self.number(stem));
            self.spellings.insert(spelling.into(), number);
            number
        })
    }

    /// Calls `emit` with the number of each word. New words get the next numbers, from 0. `emit` is lent the
    /// vocabulary, so that it can keep that small.
    pub fn read(&mut self, text: &str, is_query: bool, mut emit: impl FnMut(&mut Self, u32)) {
        split(text, self.language, is_query, |spelling| {
            if let Some(number) = self.look_up(spelling) {
                emit(self, number);
            }
        });
    }

    /// The words and spellings that it remembers.
    pub fn len(&self) -> usize {
        self.spellings.len() + self.numbers.len()
    }

    /// Each word with its number, in no order.
    pub fn words(&self) -> impl Iterator<Item = (&str, u32)> {
        self.numbers.iter().map(|(word, &number)| (&**word, number))
    }

    /// Forgets all but the first `kept` words, if the others have come to take much memory.
    pub fn trim(&mut self, kept: usize) {
        if self.spellings.len().max(self.numbers.len()) > kept + (1 << 15) {
            self.spellings.clear();
            self.numbers.retain(|_, &mut number| (number as usize) < kept);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn words(text: &str, language: Option<Language>, is_query: bool) -> String {
        let (mut vocabulary, mut numbers) = (Vocabulary::new(language), Vec::new());
        vocabulary.read(text, is_query, |_, number| numbers.push(number));
        let word = |number| vocabulary.words().find(|word| word.1 == number).unwrap().0;
        numbers.into_iter().map(word).collect::<Vec<_>>().join(" ")
    }

    /// A release that changes any of these no longer finds what earlier ones have indexed.
    #[test]
    fn stored_words_stay_as_they_are() {
        for (text, language, expected) in [
            ("ERR_DISK-full, l’homme 3.14", None, "err disk full l homme 3 14"),
            ("Straße ﬁn ＡＢ Cafe\u{301} co\u{ad}op ΟΔΟΣ", None, "strasse fin ab café coop οδοσ"),
            ("数据库db。ｶｰﾄﾞ", None, "数 数据 据 据库 库 db カ カー ー ード ド"),
            ("हिन्दी 🙂 x", None, "हिन्दी x"),
            (
                "The user's skies are generously running",
                Some(Language::English),
                "user sky generous run",
            ),
            ("Die Häuser der Straßen", Some(Language::German), "haus strass"),
            ("Les chevaux continuaient", Some(Language::French), "cheval continu"),
            ("и книгами", Some(Language::Russian), "книг"),
            ("αντιθετε ισαισαμε", Some(Language::Greek), "αντιθετε ισαισαμε"),
            ("IRMAK İZ", Some(Language::Turkish), "ırmak iz"),
        ] {
            assert_eq!(words(text, language, false), expected);
        }
        assert_eq!(words("数据库 猫", None, true), "数据 据库 猫");
    }
}
