//! The record that lets a walk take a step with one read: a node's code, and the codes of its edges.
//!
//! ```text
//! anchor | for each 32 edges: signs, as a block of FastScan | 32 factors: u32 | 32 links: u32 | 32 tilts: u16
//! ```
//!
//! The *anchor* is the [code](crate::codec::code) of the node's rotated vector. As in SymphonyQG (Gou et al.), an
//! edge keeps one bit for each component of the way from the anchor to the anchor of its link. Here the
//! part of that way along the anchor is taken out first, since a hop knows the query's exactly. Between
//! embeddings that is a third of the error. The distance to the link is then about
//!
//! ```text
//! distance to the anchor + offset + tilt * (query . anchor / anchor . anchor - 1) + scale * (signs . query)
//! ```
//!
//! `offset`, `scale` and `tilt` are floats without their low 16 bits. A factor has the first two as its
//! high and low halves. A link is a slot plus one, or 0 in an empty lane.

use crate::codec::code;
use crate::codec::rotation::Rotation;
use crate::config::{Config, Metric};
use crate::kernels::Kernels;
use crate::kernels::bits::{BLOCK, BitKernels, EDGE_HEADS, LANES, place};
use calico_pool::View;

const LINE: usize = 64;
/// Edges keep a multiple of this many signs.
const SIGN_STEP: usize = 16;
/// Fewer signs than this, of many more components, say too little.
const MIN_SIGNS: usize = 240;

pub(crate) struct Layout {
    pub rotation: Rotation,
    metric: Metric,
    /// The signs that an edge keeps.
    pub signs: usize,
    blocks: usize,
    /// The bytes that are in use, and those from one record to the next.
    pub size: usize,
    pub stride: usize,
}

/// Edges that are yet to be given lanes.
#[derive(Default)]
pub(crate) struct NewEdges {
    /// The factor, the link and the tilt of each, as they are stored.
    heads: Vec<[u32; 3]>,
    signs: Vec<u8>,
}

fn first_block(dim: usize) -> usize {
    code::size(dim.next_multiple_of(LANES)).next_multiple_of(LANES)
}

impl Layout {
    /// How many signs an edge should keep, or 0 if a useful number of them does not fit a page.
    pub fn signs_for(config: &Config, payload: usize) -> usize {
        let (dim, blocks) = (config.dim.next_multiple_of(LANES), (2 * config.m).div_ceil(BLOCK));
        let fitting = |per_page: usize| {
            let room = (payload / per_page).saturating_sub(first_block(dim)) / blocks;
            (room.saturating_sub(EDGE_HEADS) / 4 / SIGN_STEP * SIGN_STEP).min(dim)
        };
        let enough = |&signs: &usize| signs >= dim.min(MIN_SIGNS);
        Some(fitting(2))
            .filter(|signs| 3 * signs >= 2 * dim && enough(signs))
            .or(Some(fitting(1)))
            .filter(enough)
            .unwrap_or(0)
    }

    /// Nothing unless so many `signs` make sense, and a record fits a page.
    pub fn new(config: &Config, signs: usize, payload: usize) -> Option<Self> {
        let (rotation, blocks) = (Rotation::new(config.dim), (2 * config.m).div_ceil(BLOCK));
        let size = first_block(config.dim) + blocks * (4 * signs + EDGE_HEADS);
        let aligned = size.next_multiple_of(LINE);
        let stride = if payload / aligned == payload / size { aligned } else { size };
        let sound = (1..=rotation.dim()).contains(&signs) && signs.is_multiple_of(SIGN_STEP);
        (sound && size <= payload).then_some(Self {
            rotation,
            metric: config.metric,
            signs,
            blocks,
            size,
            stride,
        })
    }

    pub fn anchor_size(&self) -> usize {
        code::size(self.rotation.dim())
    }

    pub fn lanes(&self) -> usize {
        self.blocks * BLOCK
    }

    /// The offset and the length of each block.
    #[inline]
    pub fn blocks(&self) -> impl Iterator<Item = (usize, usize)> {
        (0..self.blocks).map(|block| (self.block_of(block * BLOCK), (4 * self.signs + EDGE_HEADS)))
    }

    #[inline]
    fn block_of(&self, lane: usize) -> usize {
        self.size - (self.blocks - lane / BLOCK) * (4 * self.signs + EDGE_HEADS)
    }

    fn factor_at(&self, lane: usize) -> usize {
        self.block_of(lane) + 4 * (self.signs + lane % BLOCK)
    }

    pub fn link(&self, record: View<'_>, lane: usize) -> Option<u32> {
        record.u32(self.factor_at(lane) + 4 * BLOCK).checked_sub(1)
    }

    fn set(&self, record: &mut [u8], lane: usize, [factor, link, tilt]: [u32; 3]) {
        let at = self.factor_at(lane);
        record[at..][..4].copy_from_slice(&factor.to_le_bytes());
        record[at + 4 * BLOCK..][..4].copy_from_slice(&link.to_le_bytes());
        record[at + 8 * BLOCK - 2 * (lane % BLOCK)..][..2]
            .copy_from_slice(&(tilt as u16).to_le_bytes());
    }

    /// Empties the lanes of the links that are `gone`, and puts the `new` edges into empty lanes.
    pub fn replace(&self, record: &mut [u8], gone: &[u32], new: &NewEdges) {
        let mut new = new.heads.iter().zip(new.signs.chunks_exact(self.signs / 8));
        for (block, (at, _)) in self.blocks().enumerate() {
            let links: [u32; BLOCK] =
                bytemuck::pod_read_unaligned(&record[at + 4 * (self.signs + BLOCK)..][..4 * BLOCK]);
            for lane in
                (0..BLOCK).filter(|&lane| links[lane] == 0 || gone.contains(&(links[lane] - 1)))
            {
                let (head, signs) = new.next().unwrap_or((&[0; 3], &[]));
                let (byte, shift) = place(lane);
                for (two, signs) in record[at..].as_chunks_mut::<32>().0.iter_mut().zip(signs) {
                    two[byte] = two[byte] & !(15 << shift) | (signs & 15) << shift;
                    two[16 + byte] = two[16 + byte] & !(15 << shift) | (signs >> 4) << shift;
                }
                self.set(record, block * BLOCK + lane, *head);
            }
        }
    }

    /// Gives a record just these edges.
    pub fn fill(&self, record: &mut [u8], new: &NewEdges) {
        let width = self.signs / 8;
        for (block, (at, _)) in self.blocks().enumerate() {
            // For each byte of signs, that of every lane. A lane and the one 16 further on share their bytes.
            let mut columns = vec![[[0u8; 16]; 2]; width];
            for (lane, signs) in
                new.signs.chunks_exact(width).skip(block * BLOCK).take(BLOCK).enumerate()
            {
                columns
                    .iter_mut()
                    .zip(signs)
                    .for_each(|(column, &byte)| column[lane / 16][place(lane).0] = byte);
            }
            for (two, [low, high]) in record[at..].as_chunks_mut::<32>().0.iter_mut().zip(columns) {
                let halves: [[u8; 16]; 2] = [
                    std::array::from_fn(|n| low[n] & 15 | high[n] << 4),
                    std::array::from_fn(|n| low[n] >> 4 | high[n] & 0xf0),
                ];
                *two = bytemuck::cast(halves);
            }
        }
        (0..self.lanes()).for_each(|lane| {
            self.set(record, lane, new.heads.get(lane).copied().unwrap_or_default())
        });
    }

    /// Adds the edge from an anchor to `link`, whose anchor is `to`.
    pub fn code(&self, from: &Start, link: u32, to: &[u8], edges: &mut NewEdges) {
        let (first, step, levels) = (edges.signs.len(), code::step(to.into()), &to[code::HEADER..]);
        edges.signs.resize(first + self.signs / 8, 0);
        let dot = f64::from(Kernels::best().code_dot(&from.levels, levels.into()))
            * f64::from(from.step)
            * f64::from(step);
        // The way is `lean` times the start, and the rest.
        let lean =
            if from.square > 0.0 { (dot / from.square - 1.0).clamp(-2.0, 2.0) as f32 } else { 0.0 };
        let rest = BitKernels::best().way(
            (&from.vector, 1.0 + lean),
            (bytemuck::cast_slice(levels), step),
            &mut edges.signs[first..],
        );
        // `signs` times this has the same component along the rest as the rest itself.
        let length = if rest.magnitude > 0.0 { rest.square / rest.magnitude } else { 0.0 };
        let along = lean * from.square as f32 + rest.along_start;
        let square = rest.square + lean * (along + rest.along_start);
        let (weight, at_start) = match self.metric {
            Metric::L2 => (2.0, square),
            Metric::Cosine => (1.0, square / 2.0),
            Metric::InnerProduct => (1.0, -along),
        };
        let scale = shorten(-weight * length);
        let signed = f32::from_bits(scale) * rest.signed_start;
        let (offset, tilt) = (shorten(at_start - signed), shorten(-weight * along - signed));
        edges.heads.push([offset | scale >> 16, link + 1, tilt >> 16]);
    }
}

/// An anchor in the forms that coding its edges wants.
pub(crate) struct Start {
    vector: Vec<f32>,
    levels: Vec<i16>,
    step: f32,
    square: f64,
}

impl Start {
    pub fn new(anchor: &[u8]) -> Self {
        let levels = anchor[code::HEADER..].iter().map(|&level| i16::from(level as i8)).collect();
        Self {
            vector: code::decode(anchor),
            levels,
            step: code::step(anchor.into()),
            square: code::square(anchor.into()).into(),
        }
    }
}

/// The bits of the nearest finite float whose low 16 are zero.
fn shorten(value: f32) -> u32 {
    (value.clamp(-1e38, 1e38).to_bits().wrapping_add(1 << 15)) & !0xffff
}
