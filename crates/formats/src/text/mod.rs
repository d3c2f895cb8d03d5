//! Text files.

mod cells;
mod columns;
mod detect;
mod json;
mod kinds;
mod lines;
mod records;
mod table;
mod words;

pub(crate) use cells::protect;
pub(crate) use detect::open;
pub(crate) use lines::is_text;
