//! The parts of the index, and who may change which.
//!
//! 1. Inserts and removals share `changing`, and take turns under `state`. They only append a
//!    pending row or mark one as gone, each with a single write that a search sees or does not.
//! 2. Upkeep holds `changing` alone. It prepares while searches go on, and then holds `shape` alone
//!    to move lists or centroids. A search shares `shape` until it has its finalists.
//! 3. Between two steps of upkeep the pages are consistent. What `state` holds follows from them,
//!    or may be forgotten.
//!
//! Locks are taken in this order: `changing`, `state`, `shape`.

use super::directory::Directory;
use super::entry::Layout;
use super::planes::Planes;
use super::router::Router;
use super::space::Space;
use crate::codec::rotation::Rotation;
use crate::codec::row::NONE;
use crate::part::Part;
use crate::store::Store;
use calico_pool::{Pages, Result, View};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard, RwLock};
use roaring::RoaringBitmap;

pub(crate) struct Lists<P> {
    pub(super) rotation: Rotation,
    pub(super) layout: Layout,
    pub(super) router: Router<P>,
    pub(super) directory: Directory<P>,
    pub(super) planes: Planes<P>,
    pub(super) changing: RwLock<()>,
    state: Mutex<Option<WriterState>>,
    pub(super) shape: RwLock<Shape>,
}

/// The counts that searches need.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    /// One more than the highest number that a list has had, and how many are in use.
    pub numbers: u32,
    pub lists: u32,
    pub groups: u32,
    /// One more than the highest position in use.
    pub positions: u32,
}

/// What only writers need. It is put together at the first write.
pub(super) struct WriterState {
    pub space: Space,
    pub unused_numbers: Vec<u32>,
    /// The records of the file of pending rows, and how many of them are still in a chain.
    pub appended: u32,
    pub pending: u32,
    pub vacant: u32,
    /// Lists that need new centroids, and lists that are too short.
    pub misshapen: RoaringBitmap,
    pub dwindled: RoaringBitmap,
    /// The lists that the running sweep has yet to rewrite, the next one last.
    pub sweep: Vec<u32>,
}

impl<P: Pages> Lists<P> {
    pub fn open(store: &Store<P>, mut parts: impl FnMut(Part) -> Result<P>) -> Result<Self> {
        let (rotation, meta) = (Rotation::new(store.config.dim), store.meta());
        let layout = Layout { plane: rotation.dim() / 8 };
        let shape = Shape {
            numbers: meta.list_numbers,
            lists: meta.lists,
            groups: meta.groups,
            positions: meta.positions,
        };
        Ok(Self {
            router: Router::open(rotation.dim(), &mut parts)?,
            directory: Directory::open(layout, &mut parts)?,
            planes: Planes::open(layout, parts)?,
            rotation,
            layout,
            changing: RwLock::default(),
            state: Mutex::default(),
            shape: shape.into(),
        })
    }

    /// The rows that a list should have, among so many. Longer lists are scanned more cheaply, and
    /// shorter ones are closer to the query. A list's exact vectors must fit in a few megabytes.
    pub(super) fn list_size(&self, rows: u32) -> usize {
        (rows.isqrt() as usize / 4).clamp(128, 256).min((1 << 19) / self.rotation.dim())
    }

    pub(super) fn state(&self, store: &Store<P>) -> Result<MappedMutexGuard<'_, WriterState>> {
        let mut guard = self.state.lock();
        if guard.is_none() {
            *guard = Some(self.read_state(store)?);
        }
        MutexGuard::try_map(guard, Option::as_mut).map_err(|_| self.damaged("they cannot be read"))
    }

    pub(super) fn read_state(&self, store: &Store<P>) -> Result<WriterState> {
        let (meta, mut used, mut unused_numbers) = (store.meta(), Vec::new(), Vec::new());
        let (mut pending, mut vacant) = (0, 0);
        self.directory.for_each_list(meta.list_numbers, |number, list| {
            unused_numbers.extend((list.group == NONE).then_some(number));
            (pending, vacant) = (pending + list.pending, vacant + list.vacant);
            used.push(list.positions());
            Ok(())
        })?;
        Ok(WriterState {
            space: Space::around(used).ok_or_else(|| self.damaged("two lists overlap"))?,
            unused_numbers,
            appended: meta.appended,
            pending,
            vacant,
            misshapen: RoaringBitmap::new(),
            dwindled: RoaringBitmap::new(),
            sweep: Vec::new(),
        })
    }

    /// Stores the counts, after a change.
    pub(super) fn save(
        &self,
        store: &Store<P>,
        shape: &mut Shape,
        state: &WriterState,
    ) -> Result<()> {
        shape.positions = state.space.end;
        shape.lists = shape.numbers - state.unused_numbers.len() as u32;
        store.change(|meta| {
            (meta.list_numbers, meta.lists, meta.groups) =
                (shape.numbers, shape.lists, shape.groups);
            (meta.positions, meta.appended) = (shape.positions, state.appended);
            Ok(())
        })
    }

    /// A vector as the lists see it.
    pub(super) fn rotated(&self, store: &Store<P>, vector: &[f32]) -> Vec<f32> {
        self.rotation.apply(store.prepare(vector).unwrap_or_default())
    }

    /// The same for each of `slots`, which are read together and for this one use.
    pub(super) fn rotated_rows(&self, store: &Store<P>, slots: &[u32]) -> Result<Vec<Vec<f32>>> {
        let (_loaded, mut vectors) =
            (store.rows.load_once(slots.iter().copied()), Vec::with_capacity(slots.len()));
        let read = |row: View<'_>| store.vector_of(row);
        store.rows.visit(slots, read, |_, vector| vectors.push(self.rotated(store, &vector)))?;
        Ok(vectors)
    }

    pub(super) fn damaged(&self, problem: &str) -> calico_pool::Error {
        self.directory.lists.pages.damaged(0, &format!("in its lists, {problem}"))
    }
}
