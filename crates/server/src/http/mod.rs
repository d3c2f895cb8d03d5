//! Connections and requests: who may ask, and how much at once.

mod access;
mod load;
mod server;
mod service;

pub use server::{Server, Settings};
