//! Making a vector's successor: with another index for the same slots, or as a copy without unused ones.

use super::{Dense, IndexParts, part_name};
use crate::host::{Parts, Staging};
use crate::parallel::Workers;
use calico_pool::File;
use calico_request::{Result, VectorSchema};
use calico_vector::{Index, Kind, Part, Rebuild};
use roaring::RoaringBitmap;

/// The share of a copy's work that storing the vectors is, if they are then indexed all at once.
pub const STORING: f32 = 0.3;
/// A graph of fewer vectors than this is made by inserting them.
const FEW_VECTORS: usize = 1000;
/// The bytes of vectors that a copy reads at a time.
const PIECE: usize = 1 << 20;

/// A vector that is ready to replace another.
pub struct Successor {
    pub dense: Dense,
    /// The slots to release once it has.
    pub ghosts: RoaringBitmap,
}

impl From<Dense> for Successor {
    fn from(dense: Dense) -> Self {
        Self { dense, ghosts: RoaringBitmap::new() }
    }
}

impl Dense {
    /// Whether it is a graph that keeps no edges, though the memory that it can count on has room for them.
    pub fn lacks_edges(&self) -> bool {
        self.take_memory(0);
        self.index.lacks_edges()
    }

    fn staged(&self, staging: &dyn Staging, part: &str) -> calico_pool::Result<File> {
        staging.part(&part_name(part, self.settings.number()))
    }

    /// Does nearly all the work of indexing the vectors, which may change meanwhile. Unless it is
    /// `indexed`, the successor only stores them.
    pub fn build_index(
        &self,
        settings: &VectorSchema,
        staging: &dyn Staging,
        indexed: bool,
        workers: &mut Workers<'_>,
    ) -> Result<Rebuild<'_, File>> {
        let exact = self.parts.iter().find(|(part, _)| *part == Part::ROWS).map(|(_, file)| file);
        let part = |part: Part| match exact {
            Some(file) if part == Part::ROWS => Ok(file.clone()),
            _ => self.staged(staging, part.name()),
        };
        let mut rebuild = match indexed {
            true => self.index.rebuild(settings.config(), part)?,
            false => self.index.unlist(settings.config(), part)?,
        };
        workers.directing(|runner| rebuild.run(&mut |name| staging.scratch(name), runner))?;
        Ok(rebuild)
    }

    /// The successor, which shares all but its index with this. Nothing may change the vectors from now on.
    pub fn succeed(
        &self,
        rebuild: Rebuild<'_, File>,
        staging: &dyn Staging,
        workers: &mut Workers<'_>,
    ) -> Result<Successor> {
        let calico_vector::Successor { index, parts, ghosts } = workers
            .directing(|runner| rebuild.finish(&mut |name| staging.scratch(name), runner))?;
        let (map, codes) = (self.map.clone(), self.codes.clone());
        let dense =
            Self::new(self.settings.number(), (index, parts), map, codes, self.share.clone());
        Ok(Successor { dense, ghosts })
    }

    /// The vectors of `rows` in new parts, indexed afresh, under the numbers that `renumber` gives those rows.
    /// Nothing may change them meanwhile.
    pub(crate) fn copy(
        &self,
        settings: &VectorSchema,
        is_partitioned: bool,
        rows: &RoaringBitmap,
        renumber: &(dyn Fn(u32) -> Result<u32> + Sync),
        staging: &dyn Staging,
        workers: &mut Workers<'_>,
    ) -> Result<Self> {
        let (config, number) = (settings.config(), self.settings.number());
        let bulk = config.kind == Kind::Ivf
            || config.kind == Kind::Hnsw && self.index.len() >= FEW_VECTORS;
        self.take_memory(0);
        // Of an index that only stores its vectors, only those outlast it.
        let create = |parts: IndexParts<'_>| match bulk {
            true => Index::create_unlisted(config, |part| match part {
                Part::ROWS => parts(part),
                _ => staging.scratch(&format!("unlisted {}", part.name())),
            }),
            false => Index::create(config, parts),
        };
        let parts: Parts<'_> = &|part| staging.part(part);
        let new = Self::assemble(self.share.clone(), number, is_partitioned, parts, create)?;
        let (mut rest, storing) = (rows.iter(), if bulk { STORING } else { 1.0 });
        let share = |left: usize| (1.0 - left as f32 / rows.len() as f32) * storing;
        while rest.len() > 0 {
            let begun = share(rest.len());
            let some = Vec::from_iter(rest.by_ref().take(PIECE / (64 + 4 * config.dim)));
            self.index.load(self.slots(&some)?.into_iter());
            let mut vectors = Vec::with_capacity(some.len());
            for row in some {
                if let Some(slot) = self.slot(row)? {
                    vectors
                        .extend(self.index.get(slot)?.map(|(label, vector)| (row, label, vector)));
                }
            }
            if new.index.slots() == 0 && !vectors.is_empty() {
                new.index.prime(vectors.iter().map(|(.., vector)| &vector[..]))?;
            }
            // Vectors that are only stored keep their order, and gain nothing from threads.
            let jobs = Vec::from_iter(vectors.chunks(if bulk { usize::MAX } else { 1 }));
            workers.for_each(begun..share(rest.len()), jobs.len(), &|at| {
                jobs[at].iter().try_for_each(|(row, label, vector)| {
                    new.link(renumber(*row)?, new.index.insert(*label, vector)?, vector)
                })
            })?;
        }
        if !bulk {
            return Ok(new);
        }
        workers.begin_at(STORING);
        let rebuild = new.build_index(settings, staging, true, workers)?;
        Ok(new.succeed(rebuild, staging, workers)?.dense)
    }
}
