//! The numbers that trade the graph's speed against its recall. Unless one says otherwise, it was chosen by the `hnsw`
//! benchmark on all its sets, as the fastest at recalls of 0.95 and 0.99. None is part of the format.

// Searching.

/// A walk costs about as much for each candidate that it keeps as scanning this many codes does.
pub(super) const COST_OF_A_CANDIDATE: usize = 24;
/// A hop costs as much as measuring this many nodes.
pub(super) const HOP_COST: usize = 6;
/// Out of memory, the lists of this many of the best candidates are read at once. More would hide
/// more latency, but read more lists that turn out not to be needed.
pub(super) const READS_IN_FLIGHT: usize = 4;
/// The next candidate is expanded while this many of the last one's neighbours are still to be
/// measured, so that the processor never waits for memory with nothing to do.
pub(super) const OVERLAP: usize = 12;
/// The descents that are tried after a greedy one: how many candidates each keeps, and the gap (see
/// `distance_if_lost`) that calls for it.
pub(super) const WIDE_DESCENTS: [(usize, f32); 2] = [(32, 4.0), (128, 8.0)];
/// The walk then starts from this many of them.
pub(super) const STARTS: usize = 8;
/// Candidates are about as far as the nearest up to this factor.
pub(super) const ABOUT_AS_FAR: f32 = 1.3;

// Choosing links.

/// In ranking spare links, how much more it counts that a firm link is near than that the node is far.
pub(super) const COVER_WEIGHT: f32 = 8.0;
/// A candidate that is this many times nearer to a firm link than to the node is not measured again.
pub(super) const HOPELESS: f32 = 1.5;

// Building many rows at once.

/// The nodes that a cell should have.
pub(super) const CELL: usize = 128;
pub(super) const ROUNDS: usize = 4;
pub(super) const MAX_PARTS: usize = 64;
pub(super) const SAMPLES_PER_PART: usize = 24;
/// How many cells count as around a cell, and how many of those a node visits at an `ef_construction` of 100.
pub(super) const AROUND: usize = 192;
pub(super) const VISITS: usize = 24;
pub(super) const SAMPLES: u64 = 500;
/// All nodes search if more than one in so many of the sample cannot be found.
pub(super) const ONE_IN: usize = 64;
