//! A collection's texts, and the index of their words.
//!
//! They lie in the collection's `docs` and `fields` trees, under keys that nothing else there can have.
//!
//! 1. A text and its postings come and go in one operation of the pool, so every checkpoint has both or neither.
//! 2. The index is changed in place. It has no segments to merge and nothing dead in it, so its statistics are
//!    exact, and updates do not make it grow.
//! 3. One thread at a time changes it. Readers take no lock to read postings, and never miss one that stays.

mod block;
mod bm25;
mod index;
mod inversion;
mod lists;
mod pieces;
mod rank;

pub(crate) use bm25::Statistics;
pub(crate) use index::{Past, TextIndex};
pub(crate) use inversion::{Inversion, NewText};
pub(crate) use lists::WORDS;
pub(crate) use pieces::{TEXTS, first_key};
