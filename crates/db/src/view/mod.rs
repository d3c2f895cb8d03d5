//! Reading as a snapshot or a transaction does: what is stored, with other versions laid over it.

mod changes;
mod collection;
mod overlay;
mod pending;
mod scan;
mod search_many;

pub(crate) use changes::{Changes, LARGE_DELETION};
pub(crate) use collection::CollectionView;
pub(crate) use overlay::Overlay;
pub(crate) use pending::{Pending, Read};
pub(crate) use scan::Scan;
pub(crate) use search_many::Queries;
