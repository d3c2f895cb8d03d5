//! An open database: as its one writer, or as a reader that follows the writer's files.

mod apply;
mod background;
mod backup;
mod calibration;
mod checkpoint;
mod commit;
mod compact;
mod erase;
mod expiry;
mod follower;
mod maintenance;
mod naming;
mod note;
mod pace;
mod quarantine;
mod receipts;
mod recovery;
mod reindex;
mod reserve;
mod role;
mod session;
mod state;
mod swap;
mod tally;
mod turnstile;
mod upgrade;
mod writer;

#[cfg(test)]
pub(crate) use apply::Applier;
pub(crate) use apply::Watch;
pub(crate) use background::start as start_background;
pub(crate) use backup::backup;
pub(crate) use naming::name_is_taken;
pub(crate) use role::{At, Engine};
pub(crate) use session::{Moment, Session, ended};
pub(crate) use state::{Pulse, closed, random};
pub(crate) use writer::Writer;
