//! The one file that every collection has. It is a tree of its settings, and of all the rows of a small one.
//!
//! ```text
//! id                  in a small collection: the whole row, as the log has it
//! 0xff | 0            whether the rows are indexed: u8 | the schema as JSON
//! 0xff | 1            one more than the highest integer id that was ever added: u64
//! 0xff | 2, 0xff | 3  the free row numbers, and each partition's count of rows: see `rows/numbers.rs`
//! ```
//!
//! No id starts with 0xff, which is neither in UTF-8 nor the top of an integer id.

use crate::host::Tree;
use calico_btree::{Change, Cursor};
use calico_pool::{File, Pages, View};
use calico_request::{EncodedRow, Result, Schema};

/// The name of the part.
pub const HEAD: &str = "head";
/// Every id is below this key.
pub const ROW_KEYS_END: &[u8] = &[0xff];
const SETTINGS: [u8; 2] = [0xff, 0];
const NEXT_ID: [u8; 2] = [0xff, 1];
pub(crate) const FREE_NUMBERS: [u8; 2] = [0xff, 2];
pub(crate) const PARTITION_SIZES: [u8; 2] = [0xff, 3];

#[derive(Clone)]
pub(crate) struct Head {
    pub tree: Tree,
}

impl Head {
    pub fn create(file: File) -> Result<Self> {
        Ok(Self { tree: Tree::create(file)? })
    }

    pub fn open(file: File) -> Self {
        Self { tree: Tree::open(file) }
    }

    /// The schema, and whether the rows are indexed. An index knows its own settings better.
    pub fn settings(&self) -> Result<(Schema, bool)> {
        let bytes = self.tree.get(&SETTINGS)?.unwrap_or_default();
        let found =
            bytes.split_first().and_then(|(&it, json)| Some((Schema::decode(json)?, it == 1)));
        Ok(found
            .ok_or_else(|| self.tree.pages().damaged(0, "it does not describe a collection"))?)
    }

    pub fn set_settings(&self, schema: &Schema, is_indexed: bool) -> Result<()> {
        Ok(self.tree.put(&SETTINGS, &[&[u8::from(is_indexed)], &schema.encode()[..]].concat())?)
    }

    pub fn next_id(&self) -> Result<u64> {
        Ok(View::from(&self.tree.get(&NEXT_ID)?.unwrap_or_default()[..]).u64(0))
    }

    pub fn raise_next_id(&self, next: u64) -> Result<()> {
        Ok(self.tree.update(&NEXT_ID, |old| match View::from(old.unwrap_or_default()).u64(0) {
            old if old < next => Change::Put(next.to_le_bytes().to_vec()),
            _ => Change::Keep,
        })?)
    }

    /// Calls `visit` with each row of a small collection.
    pub fn for_each_row(&self, mut visit: impl FnMut(EncodedRow<'_>) -> Result<()>) -> Result<()> {
        let mut cursor = Cursor::new(..ROW_KEYS_END, false);
        while let Some((_, row)) = cursor.next(&self.tree)? {
            visit(EncodedRow::decode(row)?)?;
        }
        Ok(())
    }
}
