//! Real processes on a real file system, killed at any moment. Each child is this program again.
#![cfg(test)]

mod child;
mod kills;
mod readers;
mod workload;
mod writers;
