//! The tables and collections as they lie on the pool's pages, and the other versions of their keys.

mod catalog;
mod deletion;
mod generations;
mod identity;
mod names;
mod objects;
mod registry;
mod staging;
mod versions;

pub(crate) use calico_collection::Tree;
pub(crate) use catalog::Catalog;
pub(crate) use deletion::Deletion;
pub(crate) use generations::Generations;
pub(crate) use identity::Identity;
pub(crate) use names::{former_owner_of, is_transient, is_unfinished, owner_of, table_file};
pub(crate) use objects::{Object, StoredCollection, StoredTable, Target};
pub(crate) use staging::{RetiredFiles, StagedFiles, drop_unfinished};
pub(crate) use versions::{Keeper, Undo, Versions};
