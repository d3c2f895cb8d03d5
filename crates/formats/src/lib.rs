//! Streaming readers and writers of vector files, as people have them.
//!
//! A file gives the same rows however it was saved. Where it could mean two things, the error
//! names the line, the cause and the option that settles it.
//!
//! This crate is a part of `calico-cli`, and its API may change in any release.
#![forbid(unsafe_code)]

mod binary;
mod error;
mod format;
mod hdf5;
mod input;
mod number;
mod parquet;
mod reader;
mod row;
mod text;
mod writer;

pub use error::{Error, Result};
pub use format::Format;
pub use input::Input;
pub use reader::Reader;
pub use row::{Part, ReadOptions, Row, RowId};
pub use writer::{Outline, Writer};
