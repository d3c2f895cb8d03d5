//! The forms in which a vector is stored, and the scorers that measure them.
//!
//! | form | in | for |
//! |---|---|---|
//! | exact | `row` | the distances that a search returns |
//! | code, a byte a component | `code` | walks, scans and clustering |
//! | node: a rotated code, and a bit a component for each link | `node` | the fastest walks |
//!
//! Lists code each row against its centroid, in `lists/entry.rs`.

pub(crate) mod code;
pub(crate) mod node;
pub(crate) mod rotation;
pub(crate) mod row;
pub(crate) mod scorer;

use crate::config::Metric;

/// Which records a scorer measures.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Form {
    Exact,
    Code,
    Node,
}

/// A vector to measure from.
pub(crate) struct Origin<'a> {
    pub metric: Metric,
    pub vector: &'a [f32],
    /// See [`code::prepare`].
    pub prepared: Vec<f32>,
    /// The same as nodes have it, or nothing if they are not to be used.
    pub rotated: Vec<f32>,
}

/// A vector in all the forms that are stored. Those that are not are empty.
pub(crate) struct Encoded<'a> {
    pub origin: Origin<'a>,
    pub code: Vec<u8>,
    pub anchor: Vec<u8>,
}
