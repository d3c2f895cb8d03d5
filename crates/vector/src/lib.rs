//! Vector indexes that live wholly on pages: HNSW, IVF and flat.
//!
//! Every vector has a *slot* number, from which arithmetic finds its parts: the exact vector, its
//! smaller forms, and its place in the index. A search measures the smaller forms, and then reads the
//! exact vectors of those that may be among the nearest. Distances returned are exact.
//!
//! This crate is a part of `calicodb`, and its API may change in any release.
//!
//! ```
//! use calico_pool::{Options, Pool};
//! use calico_vector::{Config, Index, Search};
//!
//! # let disk = std::sync::Arc::new(calico_pool::storage::SimDisk::new());
//! let pool = Pool::with_storage(disk, Options::new())?;
//! let index = Index::create(Config::new(2), |part| pool.create_file(part.name()))?;
//! index.insert(7, &[0.0, 1.0])?;
//! index.insert(8, &[5.0, 5.0])?;
//! let hits = index.search(&[0.0, 3.0], &Search::new(1), None)?;
//! assert_eq!((hits[0].label, hits[0].distance), (7, 4.0));
//! # Ok::<(), calico_pool::Error>(())
//! ```

#[cfg(target_endian = "big")]
compile_error!("vectors are stored and measured as little-endian floats");

mod aligned;
mod check;
mod codec;
mod config;
mod cost;
mod divisor;
mod estimator;
mod exact;
mod filter;
mod graph;
mod index;
mod jobs;
mod kernels;
mod keyed;
mod kmeans;
mod lists;
mod meta;
mod nearest;
mod part;
mod rebuild;
mod recall;
mod records;
mod search;
mod shortlist;
mod store;

pub use config::{
    BadVector, Config, DEFAULT_RECALL, Dtype, Kind, MAX_DIM, Metric, ParseError, Search, Walk,
};
pub use cost::{Costs, Demand};
pub use estimator::{Estimator, Gauge};
pub use filter::Filter;
pub use graph::BulkRemoval;
pub use index::Index;
pub use jobs::JobRunner;
pub use kernels::kernel_name;
pub use kernels::maxsim::MaxSim;
pub use keyed::KeyedCodes;
pub use part::Part;
pub use rebuild::{Rebuild, Successor};
pub use recall::RecallEstimate;
pub use search::{Estimate, Found, measurer};
pub use shortlist::{Hit, Prefetched};
