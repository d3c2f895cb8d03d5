//! The inverted-file index: lists of small codes, each around a centroid. It is the index for data on disk.
//!
//! A search scans the first bit of every row in the nearest lists, narrows the survivors down with
//! the further bits that fit in memory, and reads the exact vectors of the rest in one round.
//!
//! From the bottom up:
//!
//! | files | job |
//! |---|---|
//! | `entry`, `probe` | coding a row against a centroid, and estimating distances from that |
//! | `router` | finding the nearest centroids |
//! | `planes`, `directory`, `space`, `parts` | how lists are stored |
//! | `plan`, `least`, `scan`, `search` | searching |
//! | `change`, `reshape`, `upkeep` | keeping lists in order while rows come and go |
//! | `buckets`, `training`, `build` | making lists for many rows at once |

mod buckets;
mod build;
mod change;
mod check;
mod directory;
mod entry;
mod least;
mod parts;
mod plan;
mod planes;
mod probe;
mod reshape;
mod router;
mod scan;
mod search;
mod space;
mod training;
mod tuning;
mod upkeep;

pub(crate) use parts::Lists;
pub(crate) use scan::Candidate;
