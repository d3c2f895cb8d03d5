//! Databases of each released format, which every later release must open.
//!
//! Neither their files nor the histories that wrote them may change. A new format gets a folder of its own.

mod format_1;
mod format_2;
mod format_3;
mod refused;
mod script;
