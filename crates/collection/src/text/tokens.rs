//! Finding the tokens of a text. No token reaches across white space.

use std::ops::Range;
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;
use unicode_script::{Script, UnicodeScript};
use unicode_segmentation::UnicodeSegmentation;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// A run of letters and digits, perhaps with the `++` or `#` of a name.
    Word,
    /// One of several characters of a script that has no spaces between its words, and two such neighbours.
    Letter,
    Pair,
    /// So many words with their underscores, or numbers with their dots. It comes after those words.
    Compound(u32),
}

#[derive(Clone, Debug)]
pub(super) struct Token {
    pub kind: Kind,
    pub span: Range<usize>,
}

#[derive(PartialEq)]
enum Class {
    Spaced,
    Unspaced,
    /// It belongs to the letter before it.
    Mark,
    /// It stands for a word of its own, as ™ does.
    Symbol,
    Gap,
}

fn is_unspaced(letter: char) -> bool {
    use Script::*;
    matches!(letter, 'ー' | 'ｰ')
        || matches!(
            letter.script(),
            Han | Hiragana | Katakana | Hangul | Thai | Lao | Khmer | Myanmar
        )
}

fn class(letter: char) -> Class {
    if letter.is_ascii() {
        return if letter.is_ascii_alphanumeric() { Class::Spaced } else { Class::Gap };
    } else if is_combining_mark(letter) || matches!(letter, '\u{ad}' | '\u{200c}' | '\u{200d}') {
        return Class::Mark;
    } else if letter.is_alphanumeric() {
        return if is_unspaced(letter) { Class::Unspaced } else { Class::Spaced };
    }
    match [letter].into_iter().nfkc().find(|it| it.is_alphanumeric()) {
        Some(spelled) if is_unspaced(spelled) => Class::Unspaced,
        Some(_) => Class::Symbol,
        None => Class::Gap,
    }
}

fn class_at(text: &str, at: usize) -> Class {
    text[at..].chars().next().map_or(Class::Gap, class)
}

/// Emits the run of unspaced characters at `start`, and gives its end.
fn split_unspaced(text: &str, start: usize, emit: &mut impl FnMut(Token)) -> usize {
    let (mut last, mut end) = (start, start);
    for letter in text[start..].graphemes(true) {
        if class_at(letter, 0) != Class::Unspaced {
            break;
        } else if end > start {
            emit(Token { kind: Kind::Letter, span: last..end });
            emit(Token { kind: Kind::Pair, span: last..end + letter.len() });
        }
        last = end;
        end += letter.len();
    }
    emit(Token { kind: if last == start { Kind::Word } else { Kind::Letter }, span: last..end });
    end
}

/// The length of the `++`, `+` or `#` that ends a name at `at`.
fn signs_at(text: &str, at: usize) -> usize {
    let len = match text.as_bytes()[at..] {
        [b'+', b'+', ..] => 2,
        [b'+' | b'#', ..] => 1,
        _ => return 0,
    };
    let ends_name = text.as_bytes()[at - 1].is_ascii_alphabetic()
        && (len == 2 || class_at(text, at + len) != Class::Spaced);
    if ends_name { len } else { 0 }
}

#[inline]
pub(super) fn split(text: &str, mut emit: impl FnMut(Token)) {
    let (bytes, mut at) = (text.as_bytes(), 0);
    // Where the compound under way starts, and its words so far.
    let mut compound: Option<(usize, u32)> = None;
    while let Some(&first) = bytes.get(at) {
        let start = at;
        if first.is_ascii() && !first.is_ascii_alphanumeric() {
            at += 1;
            continue;
        } else if !first.is_ascii() {
            match class_at(text, start) {
                Class::Spaced => {}
                Class::Unspaced => {
                    at = split_unspaced(text, start, &mut emit);
                    continue;
                }
                other => {
                    at = text.ceil_char_boundary(start + 1);
                    if other == Class::Symbol {
                        emit(Token { kind: Kind::Word, span: start..at });
                    }
                    continue;
                }
            }
        }
        while bytes.get(at).is_some_and(u8::is_ascii_alphanumeric) {
            at += 1;
        }
        let follows_underscore = start > 0 && bytes[start - 1] == b'_';
        if bytes.get(at) == Some(&b' ') && !follows_underscore && compound.is_none() {
            emit(Token { kind: Kind::Word, span: start..at });
            at += 1;
            continue;
        }
        let is_gap = |letter| !matches!(class(letter), Class::Spaced | Class::Mark);
        at = text[at..].find(is_gap).map_or(text.len(), |len| at + len);
        at += signs_at(text, at);
        emit(Token { kind: Kind::Word, span: start..at });

        let end = text.len() - text[at..].trim_start_matches('_').len();
        let is_dotted = matches!(bytes[at - 1..], [b'0'..=b'9', b'.', b'0'..=b'9', ..]);
        if compound.is_none() && (follows_underscore || is_dotted || end > at) {
            compound = Some((text[..start].trim_end_matches('_').len(), 0));
        }
        if let Some((first, words)) = compound.take() {
            if is_dotted || end > at && class_at(text, end) == Class::Spaced {
                compound = Some((first, words + 1));
            } else {
                emit(Token { kind: Kind::Compound(words + 1), span: first..end });
            }
        }
    }
}

/// The parts of a name such as `parseHTTPHeader`. An ordinary word has none.
pub(super) fn camel_parts(word: &str) -> Vec<&str> {
    let mut parts = Vec::new();
    if !word.chars().skip(1).any(char::is_uppercase) {
        return parts;
    }
    let (letters, mut start) = (Vec::from_iter(word.char_indices()), 0);
    let is_lower = |at: usize| letters.get(at).is_some_and(|(_, letter)| letter.is_lowercase());
    for (at, &(offset, letter)) in letters.iter().enumerate().skip(1) {
        // One small letter after capitals is a plural, as in PDFs.
        if letter.is_uppercase() && (is_lower(at - 1) || is_lower(at + 1) && is_lower(at + 2)) {
            parts.push(&word[start..offset]);
            start = offset;
        }
    }
    if start > 0 {
        parts.push(&word[start..]);
    }
    parts
}
