//! How a query was answered.

use serde::{Deserialize, Serialize};

/// How a query was answered, and at what cost. It is for people to read, so its texts may change in any release.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Explanation {
    /// What was done.
    pub plan: Plan,
    /// What the planner expected.
    pub estimates: Estimates,
    /// The number of hits.
    pub hits: usize,
    /// The pages that the database read from disk meanwhile, for any thread.
    pub pages: u64,
    /// The time that it took.
    pub seconds: f64,
}

impl Explanation {
    /// All of it, for display.
    pub fn to_json(&self) -> serde_json::Value {
        serde_json::json!(self)
    }
}

/// The steps of a query, in order.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Plan {
    /// How each test of the filter was decided.
    pub filter: Vec<FilterStep>,
    /// Where the candidates came from.
    pub sources: Vec<SourceStep>,
    /// How the hits were chosen among them: `fusion`, `rrf`, `radius`, `rerank`, `groups`, `diversity`, `top`,
    /// `page` or `highlights`.
    pub collectors: Vec<String>,
    /// The rows outside the indexes that were measured one by one: a small collection's, a transaction's own, and
    /// those that have changed since a snapshot.
    pub unindexed_rows: usize,
    /// The records that were read.
    pub records: usize,
}

/// One test of a filter.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FilterStep {
    /// The field, `$id` or `$text`.
    pub field: String,
    /// `index` finds the rows in a tree, `postings` by their words, `column` tests each candidate in an array, and `records` reads each.
    pub method: String,
}

/// One search for candidates.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SourceStep {
    /// The vector's name, or nothing for words.
    pub vector: Option<String>,
    /// What ran last: `graph`, `lists`, `scan`, `partition scan`, `postings`, or `none` if nothing is indexed.
    pub method: String,
    /// The effort of a graph or lists: the one that was given, or that the recall takes.
    pub ef: Option<usize>,
    /// The estimated cost of each method that was considered, in codes scanned.
    pub costs: std::collections::BTreeMap<String, u64>,
    /// The candidates that it gave.
    pub candidates: usize,
    /// How often it ran. It runs again if too few of its candidates pass the filter or are visible.
    pub rounds: usize,
}

/// What a plan rests on.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Estimates {
    /// The rows in the indexes.
    pub rows: u64,
    /// Of those, the ones that may pass the filter.
    pub passing: u64,
    /// The cost of the chosen methods for the vectors, in codes scanned.
    pub cost: u64,
}
