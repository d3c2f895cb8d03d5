//! What a collection is made of.

mod check;
mod contents;
mod growth;
mod matches;
mod postings;
mod rebuild;
mod search;
mod tally;

pub(crate) use contents::{Contents, integer};
pub(crate) use growth::BULK_ROWS;
pub(crate) use rebuild::{Heir, PIECE, Parts, STORING};
