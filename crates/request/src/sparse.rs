//! Sparse vectors.

use crate::error::{Error, Result};
use serde::{Deserialize, Serialize};

/// The most weights that a sparse vector may have.
pub const MAX_SPARSE: usize = 65_536;
/// No inner product of such weights overflows.
const MAX_WEIGHT: f32 = 1e15;

/// A weight for each of some indexes, such as those of a model's vocabulary. All other weights are 0.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(into = "Vec<(u32, f32)>", try_from = "Vec<(u32, f32)>")]
pub struct SparseVector(Vec<[u32; 2]>);

impl SparseVector {
    /// Takes up to [`MAX_SPARSE`] different indexes with their weights, in any order.
    pub fn new(weights: impl IntoIterator<Item = (u32, f32)>) -> Result<Self> {
        let given = weights.into_iter().take(MAX_SPARSE + 1);
        let mut vector = Self(given.map(|(index, weight)| [index, weight.to_bits()]).collect());
        vector.0.sort_unstable();
        vector.check().map_err(|problem| Error::invalid(format!("a sparse vector {problem}")))?;
        Ok(vector)
    }

    /// Each index with its weight, in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (u32, f32)> {
        self.0.iter().map(|&[index, bits]| (index, f32::from_bits(bits)))
    }

    /// The number of its weights.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether it has none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        let is_bad = |(_, weight): &(u32, f32)| !(0.0..=MAX_WEIGHT).contains(&weight.abs());
        if self.len() > MAX_SPARSE {
            Err(format!("has more than the limit of {MAX_SPARSE} weights"))
        } else if let Some(pair) = self.0.windows(2).find(|pair| pair[0][0] >= pair[1][0]) {
            Err(format!("has the index {} twice", pair[1][0]))
        } else if let Some((index, weight)) = self.iter().find(is_bad) {
            Err(format!("has {weight} at index {index}, which must be within ±{MAX_WEIGHT:e}"))
        } else {
            Ok(())
        }
    }
}

#[doc(hidden)]
impl SparseVector {
    /// As it is stored: each index and then its weight.
    pub fn as_bytes(&self) -> &[u8] {
        bytemuck::cast_slice(&self.0)
    }

    pub fn from_bytes(bytes: &[u8]) -> Self {
        Self(bytemuck::pod_collect_to_vec(bytes))
    }
}

impl From<SparseVector> for Vec<(u32, f32)> {
    fn from(vector: SparseVector) -> Self {
        vector.iter().collect()
    }
}

impl TryFrom<Vec<(u32, f32)>> for SparseVector {
    type Error = Error;

    fn try_from(weights: Vec<(u32, f32)>) -> Result<Self> {
        Self::new(weights)
    }
}
