//! Measuring the anchors of [nodes](crate::codec::node), and estimating where their edges lead.

use super::{CodeScorer, Formula, Measure, Scorer};
use crate::codec::code;
use crate::codec::{Encoded, Form, Origin};
use crate::kernels::bits::{BitKernels, Edges, Outlook, sum_to_dot};
use crate::kernels::round;
use crate::records::GROUP;
use calico_pool::View;

#[derive(Clone)]
pub(crate) struct NodeScorer(CodeScorer);

impl Scorer for NodeScorer {
    type Finer = CodeScorer;

    /// The tables that score edges are about five times as coarse as an anchor.
    const TOLERANCE: f32 = 0.2;

    const FORM: Form = Form::Node;

    fn new(origin: &Origin<'_>) -> Self {
        Self(CodeScorer::from_prepared(origin.metric, &origin.rotated))
    }

    fn aim(&mut self, record: &[u8]) {
        self.0.aim(record);
    }

    #[inline]
    fn measure(&self, record: View<'_>) -> Measure {
        self.0.measure(record)
    }

    #[inline]
    fn measure_group(&self, records: [View<'_>; GROUP]) -> [Measure; GROUP] {
        self.0.measure_group(records)
    }

    fn measure_new(&self, new: &Encoded<'_>) -> Measure {
        self.measure(new.anchor[..].into())
    }

    #[inline]
    fn noise(&self, measure: Measure) -> f32 {
        self.0.noise(measure)
    }

    fn edge_scorer<'a>(&self, signs: usize, tables: &'a mut Vec<u8>) -> EdgeScorer<'a> {
        EdgeScorer::new(
            &self.0.probe()[..signs.min(self.0.probe().len())],
            self.0.formula(),
            tables,
        )
    }
}

pub(crate) struct EdgeScorer<'a> {
    kernels: BitKernels,
    tables: &'a [u8],
    /// From a sum of table entries to the product of the query with the signs.
    slope: f32,
    shift: f32,
    formula: Formula,
}

impl<'a> EdgeScorer<'a> {
    /// For a query whose first components are the levels in `probe`.
    pub(super) fn new(probe: &[i16], formula: Formula, tables: &'a mut Vec<u8>) -> Self {
        let largest = probe.iter().fold(1, |largest, level| level.abs().max(largest));
        let (kernels, factor) = (BitKernels::best(), 127.0 / f32::from(largest));
        let bytes: Vec<_> =
            probe.iter().map(|&level| round(f32::from(level) * factor) as i8).collect();
        tables.resize(4 * probe.len(), 0);
        kernels.tabulate(&bytes, tables);
        let ((slope, shift), step) = (sum_to_dot(probe.len() / 4), formula.step / factor);
        Self { kernels, tables, slope: slope * step, shift: shift * step, formula }
    }

    /// What the edges of a `node` at this `distance` have in common.
    #[inline]
    pub fn outlook(&self, node: View<'_>, distance: f32, bound: f32) -> Outlook {
        let (square, Formula { bias, weight, .. }) = (code::square(node), self.formula);
        let dot = (bias + weight * square - distance) * if weight == 1.0 { 0.5 } else { 1.0 };
        let lean = if square > 0.0 { dot / square - 1.0 } else { 0.0 };
        Outlook { distance, lean, slope: self.slope, shift: self.shift, bound }
    }

    /// Estimates a block of edges, and gives a bit for each that leads nearer than the bound.
    #[inline]
    pub fn estimate(&self, block: View<'_>, outlook: &Outlook, edges: &mut Edges) -> u32 {
        self.kernels.score_edges(self.tables, block, outlook, edges)
    }
}
