//! An open database: as its one writer, or as a reader that follows the writer's files.

mod apply;
mod backup;
mod commit;
mod follower;
mod keeper;
mod maintenance;
mod pace;
mod recovery;
mod reindex;
mod reserve;
mod role;
mod session;
mod sharing;
mod state;
mod writer;

#[cfg(test)]
pub(crate) use apply::Applier;
pub(crate) use apply::Watch;
pub(crate) use role::{At, Engine};
pub(crate) use session::{Moment, Session};
pub(crate) use sharing::Share;
pub(crate) use writer::Writer;
