//! The numbers that trade the lists' speed against their recall. Unless one says otherwise, it was chosen by the `disk`
//! and `ivf` benchmarks on `sift` and `tokens`, as the fastest at a recall of 0.95. None is part of the format.

// Which lists a search scans.

/// The rows that one effort scans grow by this power of the hits over 10, and of the collection's size over so many rows.
/// It then finds about the same share of the neighbours.
pub(super) const EFFORT_POWER: f32 = 0.35;
pub(super) const LARGE_COLLECTION: f32 = 500_000.0;
/// The centroids that a search measures: so many, and so many more for each list that it wants.
pub(super) const BREADTH: usize = 448;
pub(super) const BREADTH_PER_LIST: usize = 5;
/// The lists that are scanned first, to find a bound for the others.
pub(super) const FIRST_LISTS: usize = 8;
/// With a share of the rows passing, the nearest lie in `share^-SPREAD` times as many lists.
pub(super) const SPREAD: f32 = 0.4;
/// What a filtered search pays, in codes scanned: for a list, to look up where a row is, and to score a single row.
/// These were fitted to the filters of the `application` benchmark on `sift` and `tokens`.
pub(super) const LIST_COST: u64 = 256;
pub(super) const LOOKUP_COST: u64 = 2;
pub(super) const SINGLE_ROW_COST: u64 = 24;
/// Reading a page takes as long as scanning so many bytes of codes.
pub(super) const BYTES_PER_READ: u64 = 64 << 10;
/// Of the rows that were looked up, at least so many are scored, and so many for each hit. Fewer would save little beside the hits' reads.
pub(super) const ENOUGH_ROWS: usize = 256;
pub(super) const ROWS_PER_HIT: usize = 16;

// Which rows stay in the running.

/// The margins of a plan at the usual effort. Each buys about as much recall for its cost as one
/// more list does, on SIFT descriptors and on embeddings of text.
pub(super) const SIGN_DEVIATIONS: f32 = 1.5;
pub(super) const PAGE_DEVIATIONS: f32 = 0.5;
pub(super) const DEVIATIONS: f32 = 1.1;
pub(super) const DEVIATIONS_IN_MEMORY: f32 = 1.8;
/// That effort, and what each doubling of it adds to the margins.
pub(super) const USUAL_EF: f32 = 64.0;
pub(super) const DEVIATIONS_PER_DOUBLING: f32 = 0.3;
/// The margins of a scan that leaves no list out, in the same order.
pub(super) const THOROUGH_DEVIATIONS: [f32; 3] = [3.0, 2.5, 3.5];
/// The hits and half as many again may be read exactly in any case, and at least so many more. The best estimate alone
/// is too often not the nearest row.
pub(super) const RUNNERS_UP: usize = 3;
/// Each further deviation makes a row this much less likely to be a hit, as a power of e.
pub(super) const ODDS_PER_DEVIATION: f32 = 2.0;
/// The least of many noisy estimates are too low. So in finding the `k`th, each is taken to be this
/// many deviations further: by the signs alone, and by more planes.
pub(super) const SIGN_CAUTION: f32 = 1.0;
pub(super) const CAUTION: f32 = 0.3;
/// A row is dropped early only this many deviations beyond where it would be dropped at the end.
pub(super) const SLACK: f32 = 1.5;
/// Of the rows that fail a filter, one in so many is refined all the same, to count the near ones.
pub(super) const REFUSED_SAMPLE: u32 = 8;
/// The bytes of signs that are prefetched ahead of the block in hand.
pub(super) const SIGNS_AHEAD: usize = 3072;

// Making and keeping lists.

/// The centroids that are measured to place a row. More make no better lists.
pub(super) const PLACING_BREADTH: usize = 320;
/// The rows that k-means samples: for each region, for each list, and for each list in the last round over them all.
pub(super) const SAMPLES_PER_REGION: usize = 128;
pub(super) const SAMPLES_PER_LIST: usize = 32;
pub(super) const SAMPLES_TO_MOVE: usize = 64;
/// The rounds of k-means.
pub(super) const ROUNDS: usize = 8;
/// The lists that a row may move to.
pub(super) const NEIGHBOURS: usize = 32;
/// The nearest of those, whose own rows may move to a new list.
pub(super) const DONORS: usize = 16;
/// A list takes up to this many times the rows that it should have, and is then split.
pub(super) const OVERFILL: usize = 4;
