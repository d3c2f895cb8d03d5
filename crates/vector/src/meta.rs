//! The one record that describes an index: its settings, its counters, and then the centre.

use crate::codec::row::NONE;
use crate::config::{Config, Dtype, Kind, Metric};
use bytemuck::{Pod, Zeroable};
use calico_pool::{Pages, Result};

const MAGIC: [u8; 8] = *b"CalicoV1";

/// What an index has beside its rows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    /// A code for each slot: a graph, a flat index, or format 1's lists, which are searched as a flat
    /// index until they are rebuilt.
    Coded = 0,
    /// Nothing yet. A graph or lists will be built for the rows.
    Unlisted = 1,
    Listed = 2,
}

impl Stage {
    /// That of a whole index.
    pub fn of(kind: Kind) -> Self {
        if kind == Kind::Ivf { Self::Listed } else { Self::Coded }
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Meta {
    magic: [u8; 8],
    dim: u32,
    metric: u32,
    kind: u32,
    m: u32,
    ef_construction: u32,
    has_centre: u32,
    /// Every slot below this has all its records.
    pub slots: u32,
    pub stored: u32,
    pub first_free: u32,
    /// HNSW: the node where searches start.
    pub entry: u32,
    /// What only formats 1 and 2 used.
    retired: [u32; 5],
    // Format 1 has zeros from here on.
    dtype: u32,
    automatic: u32,
    stage: u32,
    /// Whether rows are laid out by [`Records::unsplit`](crate::records::Records::unsplit).
    pub unsplit_rows: u32,
    /// The vectors that were added while the index was too large for its budget.
    pub overgrown: u32,
    /// IVF: the numbers that lists have had, the lists, their groups, the end of their positions in
    /// the planes, and the records in the file of pending rows.
    pub list_numbers: u32,
    pub lists: u32,
    pub groups: u32,
    pub positions: u32,
    pub appended: u32,
    /// HNSW: the signs that an edge has in the nodes' records, or 0 if there never were any.
    pub signs: u32,
    /// Whether those records are kept in step, and the vectors that were added while they did not fit.
    pub keeps_nodes: u32,
    pub cramped: u32,
    /// Counts inserts and removals, and wraps around.
    pub changes: u32,
    /// HNSW: one more than the first slot that waits to be [linked again](crate::graph), or 0 if none does.
    pub unlinked: u32,
}

impl Meta {
    pub fn new(config: &Config, stage: Stage) -> Self {
        Self {
            magic: MAGIC,
            dim: config.dim as u32,
            metric: config.metric.number(),
            kind: config.kind.number(),
            m: config.m as u32,
            ef_construction: config.ef_construction as u32,
            first_free: NONE,
            entry: NONE,
            dtype: config.dtype.number(),
            automatic: config.automatic.into(),
            stage: stage as u32,
            // Reads matter more than room only to lists, and to what may become lists.
            unsplit_rows: u32::from(config.automatic || config.kind == Kind::Ivf),
            ..Self::zeroed()
        }
    }

    /// Makes a new graph keep the codes of its edges, if they fit pages of that size.
    pub fn with_nodes(self, config: &Config, payload: usize) -> Self {
        let wanted = config.kind == Kind::Hnsw && self.stage() == Stage::Coded;
        let signs =
            if wanted { crate::codec::node::Layout::signs_for(config, payload) as u32 } else { 0 };
        Self { signs, keeps_nodes: (signs > 0).into(), cramped: 0, ..self }
    }

    pub fn load(pages: &impl Pages) -> Result<(Self, Config)> {
        let meta: Self = bytemuck::pod_read_unaligned(&pages.shared(0)?[..size_of::<Self>()]);
        let config = meta.config();
        let config = config.filter(|config| meta.magic == MAGIC && config.validate().is_ok());
        Ok((meta, config.ok_or_else(|| pages.damaged(0, "it does not describe a vector index"))?))
    }

    fn config(&self) -> Option<Config> {
        Some(Config {
            dim: self.dim as usize,
            metric: Metric::from_number(self.metric)?,
            kind: Kind::from_number(self.kind)?,
            automatic: self.automatic != 0,
            dtype: Dtype::from_number(self.dtype)?,
            m: self.m as usize,
            ef_construction: self.ef_construction as usize,
        })
    }

    pub fn stage(&self) -> Stage {
        match self.stage {
            0 => Stage::Coded,
            1 => Stage::Unlisted,
            _ => Stage::Listed,
        }
    }

    pub fn save(&self, pages: &impl Pages) -> Result<()> {
        pages.exclusive(0)?[..size_of::<Self>()].copy_from_slice(bytemuck::bytes_of(self));
        Ok(())
    }

    pub fn load_centre(&self, pages: &impl Pages) -> Result<Option<Vec<f32>>> {
        if self.has_centre == 0 {
            return Ok(None);
        }
        let mut centre = vec![0.0; self.dim as usize];
        for (page, piece) in
            (1..).zip(bytemuck::cast_slice_mut(&mut centre).chunks_mut(pages.payload_size()))
        {
            pages.read(page, |view| view.copy_to(0, piece))?;
        }
        Ok(Some(centre))
    }

    pub fn save_centre(&mut self, pages: &impl Pages, centre: &[f32]) -> Result<()> {
        for (page, piece) in
            (1..).zip(bytemuck::cast_slice::<f32, u8>(centre).chunks(pages.payload_size()))
        {
            pages.create(page)?[..piece.len()].copy_from_slice(piece);
        }
        self.has_centre = 1;
        Ok(())
    }
}
