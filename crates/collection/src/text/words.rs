//! From a token's spelling to the terms that are indexed. What this gives is stored, and so is part of the format.
//!
//! A spelling is normalised (NFKC) and case-folded. Its *exact* term is then its stem. It may have other terms, which
//! end in a byte that no word has, and which do not count towards a text's length:
//!
//! | ending | the term is |
//! |---|---|
//! | `STOP` | a stop word, in place of its stem |
//! | `LOOSE` | the word without its accents, or a part of it: `header` of `parseHeader`, `c` of `C++` |
//! | `WHOLE` | a spelling that ranks first when it is asked for: `10.0.1.2`, `O_NONBLOCK`, `IT` |

use super::tokens::{Kind, Token, camel_parts, split};
use calico_request::Language;
use caseless::Caseless;
use foldhash::{HashMap, HashSet};
use rust_stemmers::Stemmer;
use std::sync::OnceLock;
use unicode_normalization::UnicodeNormalization;

/// Only the start of a longer word counts.
const MAX_WORD: usize = 128;
/// A longer word is no name, and has no parts.
const MAX_NAME: usize = 64;
const STOP: char = '\u{1}';
const LOOSE: char = '\u{2}';
const WHOLE: char = '\u{3}';

fn fold(spelling: &str, language: Option<Language>) -> String {
    let is_turkish = language == Some(Language::Turkish);
    let letters = |letter| match letter {
        '\u{ad}' => None,
        'I' if is_turkish => Some('ı'),
        'İ' => Some('i'),
        other => Some(other),
    };
    let mut folded = match spelling.is_ascii() && !is_turkish {
        true => spelling.to_ascii_lowercase(),
        false => spelling.nfkc().filter_map(letters).default_case_fold().nfc().collect(),
    };
    folded.truncate(folded.floor_char_boundary(MAX_WORD));
    folded
}

/// The letters that a language tells from those without their marks.
fn own_letters(language: Option<Language>) -> &'static str {
    match language {
        Some(Language::Danish | Language::Norwegian) => "æøå",
        Some(Language::Finnish | Language::Swedish) => "åäö",
        Some(Language::German) => "äöü",
        Some(Language::Hungarian) => "áéíóöőúüű",
        Some(Language::Romanian) => "ăâîșțşţ",
        Some(Language::Spanish) => "ñ",
        Some(Language::Turkish) => "çğöşü",
        _ => "",
    }
}

/// Drops the accents of Latin, Greek and Cyrillic, and the vowel points of Hebrew and Arabic.
fn without_accents(folded: &str, language: Option<Language>) -> String {
    let is_accent = |mark: &char| matches!(mark, '\u{300}'..='\u{36f}' | '\u{591}'..='\u{5c7}' | '\u{640}' | '\u{64b}'..='\u{65f}' | '\u{670}');
    let mut bare = String::with_capacity(folded.len());
    for letter in folded.chars() {
        match letter {
            'й' | 'ї' | 'ў' => bare.push(letter),
            _ if own_letters(language).contains(letter) => bare.push(letter),
            'æ' => bare.push_str("ae"),
            'œ' => bare.push_str("oe"),
            'ø' => bare.push('o'),
            'ł' => bare.push('l'),
            'đ' => bare.push('d'),
            _ => bare.extend([letter].into_iter().nfd().filter(|it| !is_accent(it)).nfc()),
        }
    }
    if bare.is_empty() { folded.to_owned() } else { bare }
}

fn stop_words(language: Language) -> &'static HashSet<String> {
    static ALL: [OnceLock<HashSet<String>>; 32] = [const { OnceLock::new() }; 32];
    ALL[language as usize].get_or_init(|| {
        let words = stop_words::lookup(language.facts().1).unwrap_or_default();
        words.iter().map(|word| fold(word, Some(language))).collect()
    })
}

fn term_of(mut folded: String, language: Option<Language>) -> String {
    let Some(language) = language else { return folded };
    if stop_words(language).contains(&folded) {
        folded.push(STOP);
        return folded;
    }
    // The Greek stemmer panics on a few words, and the text is in the log by now.
    let stem = || Stemmer::create(language.facts().2).stem(&folded).into_owned();
    std::panic::catch_unwind(stem).ok().filter(|stem| !stem.is_empty()).unwrap_or(folded)
}

/// The term of a word that has this exact term only as a part, or without its accents.
pub(super) fn loose(term: &str) -> String {
    format!("{}{LOOSE}", term.trim_end_matches(STOP))
}

pub(super) fn is_stop(term: &str) -> bool {
    term.ends_with(STOP)
}

/// What every ASCII word with this term starts with, in lower case, and whether that is all of the word.
pub(super) fn start_of(term: &str, language: Option<Language>) -> (&[u8], bool) {
    let word = term.trim_end_matches(STOP).as_bytes();
    let is_whole = language.is_none() || is_stop(term);
    let kept = match language {
        _ if is_whole => word.len(),
        // Its stemmer rewrites at most two letters, as in "dying" to "die".
        Some(Language::English) => word.len().saturating_sub(2).max(1),
        _ => 1,
    };
    let ascii = word.iter().take(kept).take_while(|it| it.is_ascii()).count();
    (&word[..ascii], is_whole && ascii == word.len() && ascii < MAX_WORD)
}

/// Whether a term counts towards the length of a text.
pub(super) fn is_counted(term: &[u8]) -> bool {
    term.last().is_some_and(|&last| last > WHOLE as u8)
}

/// What a spelling stands for.
#[derive(Default)]
pub(super) struct Analysis {
    pub exact: String,
    /// The exact term that it would have without its accents, if that is another.
    pub plain: Option<String>,
    /// The exact terms of its parts.
    pub parts: Vec<String>,
    pub whole: Option<String>,
}

impl Analysis {
    pub fn of(text: &str, token: &Token, language: Option<Language>) -> Self {
        let spelling = spelling(text, token);
        let folded = fold(spelling, language);
        if matches!(token.kind, Kind::Compound(_)) {
            return Self { exact: format!("{folded}{WHOLE}"), ..Self::default() };
        }
        let bare = (!folded.is_ascii()).then(|| without_accents(&folded, language));
        let bare = bare.filter(|bare| *bare != folded);
        let accented = bare.as_ref().map(|_| format!("{folded}{WHOLE}"));
        let exact = term_of(folded, language);
        let plain = bare.map(|bare| term_of(bare, language)).filter(|plain| *plain != exact);
        let is_acronym = spelling.len() > 1 && spelling.bytes().all(|it| it.is_ascii_uppercase());
        let whole = match is_acronym && is_stop(&exact) {
            true => Some(format!("{spelling}{WHOLE}")),
            false => accented.filter(|_| plain.is_none()),
        };
        let name = spelling.trim_end_matches(['+', '#']);
        let mut parts = if name.len() <= MAX_NAME { camel_parts(name) } else { Vec::new() };
        parts.extend((name.len() < spelling.len()).then_some(name));
        let term = |part| term_of(without_accents(&fold(part, language), language), language);
        Self { exact, plain, parts: parts.into_iter().map(term).collect(), whole }
    }
}

#[inline]
fn spelling<'t>(text: &'t str, token: &Token) -> &'t str {
    let spelling = &text[token.span.clone()];
    &spelling[..spelling.floor_char_boundary(4 * MAX_WORD)]
}

/// The numbers of a spelling's terms.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub exact: u32,
    /// Words that differ only in case, accents and endings have the same. The text need not have this term.
    pub plain: u32,
    pub is_counted: bool,
    /// Where its other terms are.
    others: [u32; 2],
}

/// Numbers the terms of some texts. Each spelling is analysed once.
pub(super) struct Vocabulary {
    pub language: Option<Language>,
    spellings: HashMap<Box<str>, Entry>,
    numbers: HashMap<Box<str>, u32>,
    others: Vec<u32>,
}

impl Vocabulary {
    pub fn new(language: Option<Language>) -> Self {
        let (spellings, numbers) = Default::default();
        Self { language, spellings, numbers, others: Vec::new() }
    }

    /// New terms get the next numbers, from 0.
    pub fn number(&mut self, term: String) -> u32 {
        let next = self.numbers.len() as u32;
        *self.numbers.entry(term.into()).or_insert(next)
    }

    #[inline]
    pub fn look_up(&mut self, text: &str, token: &Token) -> Entry {
        self.spellings
            .get(spelling(text, token))
            .copied()
            .unwrap_or_else(|| self.learn(text, token))
    }

    fn learn(&mut self, text: &str, token: &Token) -> Entry {
        let Analysis { exact, plain, parts, whole } = Analysis::of(text, token, self.language);
        let (is_counted, first) = (is_counted(exact.as_bytes()), self.others.len() as u32);
        for term in plain.iter().chain(&parts).map(|term| loose(term)).chain(whole) {
            let number = self.number(term);
            self.others.push(number);
        }
        let exact = self.number(exact);
        let plain = plain.map_or(exact, |plain| self.number(plain));
        let entry = Entry { exact, plain, is_counted, others: [first, self.others.len() as u32] };
        self.spellings.insert(spelling(text, token).into(), entry);
        entry
    }

    /// The terms that a text gets for a spelling.
    #[inline]
    pub fn terms_of(&self, entry: Entry) -> impl Iterator<Item = u32> {
        let [start, end] = entry.others.map(|at| at as usize);
        [entry.exact].into_iter().chain(self.others[start..end].iter().copied())
    }

    /// Calls `visit` with each token's entry, and gives the text's length. `visit` is lent the vocabulary, so that it
    /// can keep that small.
    #[inline]
    pub fn read(&mut self, text: &str, mut visit: impl FnMut(&mut Self, Token, Entry)) -> u32 {
        let mut length = 0;
        split(text, |token| {
            let entry = self.look_up(text, &token);
            length += u32::from(entry.is_counted);
            visit(self, token, entry);
        });
        length
    }

    /// The terms and spellings that it remembers.
    pub fn len(&self) -> usize {
        self.spellings.len() + self.numbers.len()
    }

    /// How many terms have numbers.
    pub fn term_count(&self) -> usize {
        self.numbers.len()
    }

    /// Each term with its number, in no order.
    pub fn terms(&self) -> impl Iterator<Item = (&str, u32)> {
        self.numbers.iter().map(|(term, &number)| (&**term, number))
    }

    /// All terms, in the order of their numbers.
    pub fn to_terms(&self) -> Vec<String> {
        let mut terms = vec![String::new(); self.numbers.len()];
        self.terms().for_each(|(term, number)| term.clone_into(&mut terms[number as usize]));
        terms
    }

    /// Forgets all but the first `kept` terms, if the others have come to take much memory.
    #[inline]
    pub fn trim(&mut self, kept: usize) {
        if self.spellings.len().max(self.numbers.len()) > kept + (1 << 15) {
            self.spellings.clear();
            self.others.clear();
            self.numbers.retain(|_, &mut number| (number as usize) < kept);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A stop word ends in `!`, a loose term in `~` and a whole one in `=`.
    fn terms(text: &str, language: Option<Language>) -> String {
        let (mut vocabulary, mut numbers) = (Vocabulary::new(language), Vec::new());
        vocabulary.read(text, |vocabulary, _, entry| numbers.extend(vocabulary.terms_of(entry)));
        let terms = vocabulary.to_terms();
        let text = Vec::from_iter(numbers.iter().map(|&it| &*terms[it as usize])).join(" ");
        text.replace(STOP, "!").replace(LOOSE, "~").replace(WHOLE, "=")
    }

    /// A release that changes any of these no longer finds what earlier ones have indexed.
    #[test]
    fn stored_terms_stay_as_they_are() {
        let english = Some(Language::English);
        for (text, language, expected) in [
            ("ERR_DISK-full, l’homme 3.14.", None, "err disk err_disk= full l homme 3 14 3.14="),
            (
                "Straße ﬁn ＡＢ Cafe\u{301} co\u{ad}op ΟΔΟΣ",
                None,
                "strasse fin ab café cafe~ coop οδοσ",
            ),
            ("数据库db。ｶｰﾄﾞ 猫", None, "数 数据 据 据库 库 db カ カー ー ード ド 猫"),
            ("हिन्दी 🙂 x שָׁלוֹם ёж мой", None, "हिन्दी x שָׁלוֹם שלום~ ёж еж~ мой"),
            ("Zorbo™ C++, C# a+b 5+", None, "zorbo tm c++ c~ c# c~ a b 5"),
            ("parseHTTPHeader PDFs", None, "parsehttpheader parse~ http~ header~ pdfs"),
            ("__all__ IT a_é_", english, "all! __all__= it! IT= a! é e~ a_é_="),
            (
                "The user's skies are generously running",
                english,
                "the! user s! sky are! generous run",
            ),
            ("Die Häuser der Straßen", Some(Language::German), "die! haus der! strass"),
            ("chevaux continuaient café", Some(Language::French), "cheval continu caf café="),
            ("får", Some(Language::Swedish), "får"),
            ("и книгами", Some(Language::Russian), "и! книг"),
            ("αντιθετε ισαισαμε", Some(Language::Greek), "αντιθετε ισαισαμε"),
            ("IRMAK İZ", Some(Language::Turkish), "ırmak iz"),
        ] {
            assert_eq!(terms(text, language), expected);
        }
    }

    #[test]
    fn any_text_splits_into_tokens_that_lie_in_it() {
        let letters = Vec::from_iter("aB9._+# é\u{301}™数ｶﾞ\u{200d}\u{ad}ـ\0".chars());
        let (mut rng, mut vocabulary) = (fastrand::Rng::with_seed(1), Vocabulary::new(None));
        for _ in 0..20_000 {
            let text =
                String::from_iter((0..rng.usize(..9)).map(|_| letters[rng.usize(..letters.len())]));
            vocabulary.read(&text, |_, token, _| {
                assert!(
                    !token.span.is_empty() && !text[token.span].contains([' ', '\0']),
                    "{text:?}"
                );
            });
        }
        assert!(vocabulary.terms().all(|(term, _)| !term.is_empty() && !term.contains('\0')));
    }
}
