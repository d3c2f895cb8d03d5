//! What a collection is made of.

mod change;
mod check;
mod contents;
mod growth;
mod header;
mod lookup;
mod matches;
mod postings;
mod rebuild;
mod search;
mod tally;

pub(crate) use contents::{Contents, READ_AHEAD, integer};
pub(crate) use growth::BULK_ROWS;
pub(crate) use rebuild::{Heir, PIECE, Parts, STORING};
pub(crate) use search::Sieve;
