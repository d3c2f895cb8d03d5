//! Text files.

mod cells;
mod columns;
mod detect;
mod json_lines;
mod lines;
mod table;
mod words;

pub(crate) use cells::protect;
pub(crate) use detect::open;
pub(crate) use lines::is_text;
