//! Several processes that write. The one with the folder's lock is the *holder*, and runs the calls of the others, its
//! *clients*. When it leaves, the next client that makes a call takes its place.

// Each of these uses only those that come before it.
mod site;
mod wire;

mod admission;
mod guest;
mod holding;
mod host;

mod client;
mod link;
mod numbering;

#[cfg(test)]
#[cfg(unix)]
mod tests;

pub(crate) use holding::Share;
pub(crate) use link::{Lease, Opening, Request};
