//! Streaming readers and writers of vector files, as people have them.
//!
//! A file gives the same rows however it was saved.

// Each of these uses only those that come before it.
mod element;
mod error;

mod format;

mod folder;
mod input;

mod source;

mod matrix;

mod archive;
mod batches;
mod hdf5;
mod text;

mod reader;
mod writer;

pub use error::{Error, Result};
pub use folder::{Listing, Shard};
pub use format::Format;
pub use input::Input;
pub use reader::Reader;
pub use source::{Part, Place, ReadOptions};
pub use writer::{Outline, Writer};

/// Rows longer than this are refused before any memory is set aside for them.
const MAX_DIM: usize = 16_384;
