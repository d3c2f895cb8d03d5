//! The order of commits, and what each reader may see of them. Nothing here knows of pages or the log.

mod activity;
mod claim;
mod sequencer;
mod sight;
#[cfg_attr(shuttle, path = "../../model/sync.rs")]
mod sync;

pub(crate) use activity::Activity;
pub(crate) use claim::{Claim, ObjectId};
pub(crate) use sequencer::{Pause, Sequencer, Ticket, Weight};
pub(crate) use sight::Sight;
