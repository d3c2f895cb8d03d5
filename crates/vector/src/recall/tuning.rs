//! The numbers that trade the certainty of a recall against speed. They were chosen by the `recall` benchmark.

// When to calibrate.

/// Fewer vectors than this are scanned, which takes about as long as a search of their index.
pub(super) const FEW_VECTORS: usize = 1024;
/// A calibration is repeated after this many inserts and removals for each vector that it saw.
pub(super) const STALE_SHARE: f32 = 0.75;
/// It is of no use once there are this many times as many.
pub(super) const OUTGROWN: usize = 4;

// Stand-ins.

/// There is one for so many vectors, within these bounds. That keeps their cost under a tenth of the vectors' own.
pub(super) const VECTORS_PER_STAND_IN: usize = 160;
pub(super) const GRAPH_STAND_INS: std::ops::RangeInclusive<usize> = 192..=640;
pub(super) const LISTS_STAND_INS: std::ops::RangeInclusive<usize> = 192..=384;
/// So many show whether an effort is worth trying on the others. It is not if they miss more than this.
pub(super) const PILOTS: usize = 24;
pub(super) const HOPELESS_MISSES: f32 = 0.2;
/// Greater efforts are not tried once the misses are down to this.
pub(super) const NEGLIGIBLE_MISSES: f32 = 0.003;
/// A stand-in's near copies are those within this share of its 100th neighbour's distance. Up to so many are left
/// out with it. If there are more, real queries meet such crowds too.
pub(super) const NEAR_COPY: f32 = 0.02;
pub(super) const MAX_COPIES: usize = 8;

// Margins. One of 1.2 costs about a tenth of the speed.

/// The stand-ins have to miss less than is allowed, by one plus so many standard errors of the stand-ins' misses, within these bounds.
pub(super) const STANDARD_ERRORS: f32 = 1.5;
pub(super) const FIRST_MARGINS: std::ops::RangeInclusive<f32> = 1.2..=1.6;
/// It is this many times as much with less memory than the calibration had.
pub(super) const LESS_MEMORY_MARGIN: f32 = 1.4;
/// A stand-in leaves a hole in a graph, since links were pruned in its favour. So for ten hits it misses at least this
/// many times as much as a real query. Under the inner product there is no hole.
pub(super) const GRAPH_HOLE: f32 = 1.15;
/// A walk finds the nearest node more surely than the tenth, and gets this share of that effort.
pub(super) const GRAPH_FIRST_HIT: f32 = 0.7;
/// A filtered search gets this many times the effort, for each time that the filter thins the rows as the stand-ins' did.
pub(super) const FILTER_ALLOWANCE: f32 = 1.09;

// Drift.

/// The queries count as unlike the stand-ins while they are on average so many deviations further off.
pub(super) const DRIFT_SLACK: f32 = 0.75;
/// The sum of the excess that it takes to say so, and the most that one query adds. Queries like the stand-ins get there
/// once in tens of thousands.
pub(super) const DRIFT_ALARM: f32 = 6.5;
pub(super) const MOST_DEVIATIONS: f32 = 3.0;

// Audits.

/// Recalls between the same two of these share their audits. What one recall needs says little about a far one.
pub(super) const RECALL_BANDS: [f32; 3] = [0.8, 0.925, 0.98];
/// A search for fewer hits is audited by one for so many. Its own misses are too rare to count.
pub(super) const AUDITED_HITS: usize = 10;
/// An audit searches with up to so many times the effort, and at least twice.
pub(super) const AUDIT_EFFORT: f32 = 6.0;
/// The time that a query and its audit may take together.
pub(super) const AUDIT_SECONDS: f32 = 0.025;
/// Misses go as this power of the effort, and the size of their lumps as this power of `k`.
pub(super) const MISSES_POWER: f32 = -1.25;
pub(super) const LUMP_POWER: f32 = -0.55;
/// A change of effort aims for this share of the misses that are allowed.
pub(super) const AIM: f32 = 0.87;
/// The bounds of one change, and of all together.
pub(super) const STEP_FACTORS: std::ops::RangeInclusive<f32> = 0.8..=4.0;
pub(super) const FACTORS: std::ops::RangeInclusive<f32> = 0.3..=256.0;
/// Of queries that are unlike the stand-ins, the first so many are all audited.
pub(super) const FIRST_AUDITS: u32 = 96;
/// One query in so many is audited: while the effort may be too low, while there are few audits, and afterwards.
pub(super) const DOUBTFUL_INTERVAL: u32 = 16;
pub(super) const EARLY_INTERVAL: u32 = 80;
pub(super) const SETTLED_INTERVAL: u32 = 256;
/// So many audits are few.
pub(super) const FEW_AUDITS: f32 = 128.0;
/// Old audits fade once newer ones were allowed to miss so many lumps.
pub(super) const REMEMBERED_LUMPS: f32 = 120.0;
