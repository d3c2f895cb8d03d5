//! The numbers that trade the graph's speed against its recall. Unless one says otherwise, it was chosen by the `hnsw`
//! benchmark on all its sets, as the fastest at recalls of 0.95 and 0.99. None is part of the format.

// Searching.

/// The places in the frontier of a walk along edges. It then finds about as much as a beam of that `ef`.
pub(super) const FRONTIER_PER_EF: f32 = 2.0;
pub(super) const LEAST_FRONTIER: f32 = 8.0;
/// Gleaning does not pay if the hits are among so few of the nearest nodes.
pub(super) const FEW_HITS: f32 = 16.0;
/// The estimates that are gleaned. Several lead to each near node.
pub(super) const GLEANED_PER_EF: f32 = 4.0;
pub(super) const GLEANED_PER_HIT: f32 = 8.0;
/// If one row in `n` passes, the frontier and the gleaning grow by these powers of `n`. They were fitted at 2 and 10.
pub(super) const FRONTIER_POWER: f32 = 0.8;
pub(super) const GLEANED_POWER: f32 = 0.92;
/// A candidate's exact vector is read if it is within so many deviations of being a hit, and so many more for each
/// doubling of `ef` over `k`. Whoever asks for a wider walk wants fewer misses here too.
pub(super) const RERANK_DEVIATIONS: (f32, f32) = (0.9, 0.3);
pub(super) const LEAST_RERANK_DEVIATIONS: f32 = 1.3;
/// A beam costs about as much for each candidate that it keeps as scanning this many codes does.
pub(super) const COST_OF_A_CANDIDATE: usize = 24;
/// A place in the frontier costs as much as scanning this many codes, and a gleaned estimate as one.
pub(super) const HOP_COST: usize = 12;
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
/// A walk that has ended outside a crowd of near copies goes on with this width.
pub(super) const CROWD_WIDTH: usize = 256;
/// Candidates are about as far as the nearest up to this factor.
pub(super) const ABOUT_AS_FAR: f32 = 1.3;

// Choosing links.

/// An insert keeps this many times `ef_construction` candidates on the bottom layer. On `passages`, twice as many cost
/// half as much time again, and save a quarter of the misses.
pub(super) const INSERT_BREADTH: usize = 2;
/// In ranking spare links, how much more it counts that a firm link is near than that the node is far.
pub(super) const COVER_WEIGHT: f32 = 8.0;
/// A candidate that is this many times nearer to a firm link than to the node is not measured again.
pub(super) const HOPELESS: f32 = 1.5;
/// Candidates that are this many times nearer than the farthest are a crowd of near copies.
pub(super) const CROWD_GAP: f32 = 16.0;

// Building many rows at once.

/// The nodes that a cell should have.
pub(super) const CELL: usize = 128;
/// A cut makes up to so many parts, by so many rounds of k-means on so many nodes for each.
pub(super) const ROUNDS: usize = 4;
pub(super) const MAX_PARTS: usize = 64;
pub(super) const SAMPLES_PER_PART: usize = 24;
/// How many cells count as around a cell, and how many of those a node visits at an `ef_construction` of 100.
/// A quarter of these visits would halve the time of a build, and double the hops of queries that are unlike the rows.
pub(super) const AROUND: usize = 384;
pub(super) const VISITS: usize = 96;
/// So many nodes search for themselves. All search for better links if more than one in so many fails.
pub(super) const SAMPLES: u64 = 500;
pub(super) const ONE_IN: usize = 64;
/// A crowd that codes cannot tell apart is measured exactly if it lies in up to so many cells. In a larger one, each node
/// searches for its links.
pub(super) const CROWDED_CELLS: usize = 5;
/// Distances within so many deviations of one another count as the same.
pub(super) const TIE_DEVIATIONS: f32 = 4.0;
