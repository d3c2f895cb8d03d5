//! The index of the words in a collection's texts.
//!
//! 1. A row's length and its postings come and go in one operation of the pool, so every checkpoint has both or
//!    neither. Its record gets a new text earlier, and keeps an old one until its postings have gone.
//! 2. The index is changed in place. It has no segments to merge and nothing dead in it, so its statistics are
//!    exact, and updates do not make it grow.
//! 3. One thread at a time changes it. Readers take no lock to read postings, and never miss one that stays.

mod bm25;
mod index;
mod inversion;
mod matcher;
mod phrase;
mod tokens;
mod words;

pub(crate) use bm25::{Counts, Scorer, Statistics};
pub(crate) use index::TextIndex;
pub(crate) use inversion::NewText;
pub(crate) use matcher::Matcher;
