//! `calico serve`: a database over HTTP, through Qdrant's REST API and one route of its own, and a console for browsers.
//!
//! This crate is a part of the `calico` command, and its API may change in any release.
#![forbid(unsafe_code)]

// Each of these uses only those that come before it.
mod failure;

mod encoded;
mod field;

mod console;
mod metrics;
mod native;
mod qdrant;

mod routes;

mod http;

pub use http::{Server, Settings};
