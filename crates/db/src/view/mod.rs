//! Reading as a snapshot or a transaction does: what is stored, with other versions laid over it.

mod changes;
mod keywords;
mod overlay;
mod passing;
mod pending;
mod query;
mod rows;
mod scan;
mod search_many;

pub(crate) use changes::Changes;
pub(crate) use overlay::Overlay;
pub(crate) use passing::Passing;
pub(crate) use pending::{Pending, Read};
pub(crate) use rows::Shown;
pub(crate) use scan::Scan;
pub(crate) use search_many::Queries;
