//! The tables and collections as they lie on the pool's pages, and the other versions of their keys.

mod catalog;
pub(crate) mod collection;
mod identity;
mod names;
mod objects;
mod staging;
pub(crate) mod text;
mod versions;

pub(crate) use catalog::Catalog;
pub(crate) use identity::Identity;
pub(crate) use names::{Tree, former_owner_of, is_unfinished, is_versions, owner_of, table_file};
pub(crate) use objects::{Object, StoredCollection, StoredTable, Target};
pub(crate) use staging::{StagedFiles, drop_unfinished, files_of};
pub(crate) use versions::{Keeper, Undo, Versions};
