//! The tables and collections as they lie on the pool's pages, and the other versions of their keys.

mod catalog;
pub(crate) mod collection;
mod identity;
mod names;
mod objects;
pub(crate) mod text;
mod undo;
mod unfinished;
mod versions;

pub(crate) use catalog::Catalog;
pub(crate) use identity::Identity;
pub(crate) use names::{Tree, check_name, collection_of, is_unfinished, is_versions, table_file};
pub(crate) use objects::{Object, StoredCollection, StoredTable, Target};
pub(crate) use undo::Undo;
pub(crate) use unfinished::{Workshop, drop_unfinished};
pub(crate) use versions::{Keeper, Versions};
