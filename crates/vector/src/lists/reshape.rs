//! Giving a list's rows new centroids: two if it has grown, one if its rows have changed, and none
//! if it has dwindled. As in SPFresh (Xu et al.), rows near the new borders then change sides,
//! which keeps the lists close to those that training on all the data would give.
//!
//! A row that could stay moves only to a list that has room. So one split never causes another.

use super::change::{Member, longest};
use super::directory::{List, Owner};
use super::entry;
use super::parts::{Lists, WriterState};
use super::planes::{blocks, each_row, rows_within};
use super::probe::Aim;
use super::router::Wanted;
use super::tuning::{DONORS, NEIGHBOURS};
use crate::codec::code;
use crate::codec::code::Mean;
use crate::codec::row::State;
use crate::config::Metric;
use crate::kernels::bits::{BLOCK, BitKernels, Scores};
use crate::kernels::squared_length;
use crate::kmeans::{self, Code};
use crate::records::Loaded;
use crate::store::Store;
use calico_pool::{Pages, Result};

/// A list that takes rows: a new one, or a neighbour.
struct Cell {
    /// Only a neighbour has these yet.
    list: Option<(u32, List)>,
    rows: usize,
    arrivals: Vec<Member>,
}

/// What becomes of a list. Working this out changes nothing.
pub(super) struct Reshaping {
    number: u32,
    /// The new lists, and then the neighbours, nearest first.
    cells: Vec<Cell>,
    centroids: Vec<Code>,
    /// The neighbours' rows that are among the arrivals.
    taken: Vec<(u32, Owner)>,
}

impl<P: Pages> Lists<P> {
    /// `dissolve` hands all rows to the neighbours, if there are any.
    pub(super) fn plan_reshaping(
        &self,
        store: &Store<P>,
        number: u32,
        dissolve: bool,
    ) -> Result<Reshaping> {
        let (list, most) = (self.directory.list(number)?, longest(self.list_size(store.stored())));
        let slots = self.slots_of(&list)?;
        let vectors = self.rotated_rows(store, &slots)?;
        let codes: Vec<_> =
            vectors.iter().map(|vector| code::encode(vector, State::Live)).collect();
        let points: Vec<_> = codes.iter().map(Vec::as_slice).collect();

        let middle = if points.is_empty() {
            self.router.centroid(number)?
        } else {
            Mean::of(points[0].len(), points.iter().copied())
        };
        let groups = self.shape.read().groups;
        let mut neighbours = self.router.find(
            &kmeans::scorer_at(&middle),
            groups,
            Wanted::nearest(NEIGHBOURS + 1),
        )?;
        neighbours.retain(|&other| other != number);
        let keeps = !(points.is_empty() || dissolve && !neighbours.is_empty());
        let parts = if keeps { kmeans::partition(&points, most) } else { Vec::new() };

        let mut plan =
            Reshaping { number, cells: Vec::new(), centroids: Vec::new(), taken: Vec::new() };
        let mut homes = vec![None; points.len()];
        for (cell, part) in parts.iter().enumerate() {
            part.iter().for_each(|&at| homes[at] = Some(cell));
            plan.centroids.push(Mean::of(middle.len(), part.iter().map(|&at| points[at])));
            plan.cells.push(Cell { list: None, rows: part.len(), arrivals: Vec::new() });
        }
        for other in neighbours {
            let list = self.directory.list(other)?;
            plan.centroids.push(self.router.centroid(other)?);
            plan.cells.push(Cell {
                list: Some((other, list)),
                rows: list.rows(),
                arrivals: Vec::new(),
            });
        }
        for (at, nearest) in kmeans::assign(&points, &plan.centroids).into_iter().enumerate() {
            let stays = |&home: &usize| {
                plan.centroids[home] == plan.centroids[nearest]
                    || plan.cells[nearest].rows >= most
                    || plan.cells[home].rows <= most / 4
            };
            let cell = homes[at].filter(stays).unwrap_or(nearest);
            homes[at].inspect(|&home| plan.cells[home].rows -= 1);
            plan.cells[cell].rows += 1;
            plan.cells[cell]
                .arrivals
                .push((self.layout.encode(slots[at], &vectors[at], &plan.centroids[cell]), None));
        }
        self.take_from_neighbours(store, &mut plan, parts.len(), most).map(|()| plan)
    }

    fn slots_of(&self, list: &List) -> Result<Vec<u32>> {
        let _loaded = self.planes.load_once(&[*list]);
        let mut slots: Vec<_> =
            self.members(0, list)?.iter().map(|(entry, _)| self.layout.slot(entry)).collect();
        slots.sort_unstable();
        Ok(slots)
    }

    /// Finds the neighbours' rows that are nearer to one of the `new` centroids than to their own.
    /// Their signs say which are worth reading.
    fn take_from_neighbours(
        &self,
        store: &Store<P>,
        plan: &mut Reshaping,
        new: usize,
        most: usize,
    ) -> Result<()> {
        let near: Vec<_> = (new..plan.cells.len())
            .filter_map(|cell| Some((cell, plan.cells[cell].list?)))
            .take(if new > 0 { DONORS } else { 0 })
            .collect();
        let pages =
            near.iter().flat_map(|(_, (_, list))| self.planes.sign_pages(&list.positions()));
        let _loaded = Loaded::start(&self.planes.signs.pages, pages);
        let (kernels, dim) = (BitKernels::best(), self.rotation.dim());
        let (mut probe, mut tables, mut scores) =
            (vec![0; dim], vec![0; 4 * dim], Scores::default());
        let mut suspects = Vec::new();
        for target in plan.centroids[..new].iter().map(|centroid| code::decode(centroid)) {
            for &(cell, (_, list)) in &near {
                let aim =
                    Aim::new(&kernels, Metric::L2, &target, &plan.centroids[cell], &mut probe);
                let (cut, positions) =
                    (aim.beyond_centroid().cut(list.base, 0.0, 0.0), list.positions());
                kernels.tabulate(&probe, &mut tables);
                for block in blocks(&positions) {
                    let rows = self.planes.score(&kernels, block, &tables, &cut, &mut scores)?
                        & rows_within(block, &positions);
                    suspects.extend(
                        each_row(rows).map(|row| (block * BLOCK as u32 + row as u32, cell)),
                    );
                }
            }
        }
        suspects.sort_unstable();
        suspects.dedup();
        suspects.truncate(most);

        let (positions, mut slots): (Vec<_>, _) =
            (suspects.iter().map(|&(position, _)| position).collect(), Vec::new());
        let _loaded = self.planes.refinements[0].load_once(positions.iter().copied());
        self.planes.refinements[0].visit(
            &positions,
            |record| record.u32(0),
            |_, slot| slots.push(slot),
        )?;
        for ((vector, &slot), (position, from)) in
            self.rotated_rows(store, &slots)?.iter().zip(&slots).zip(suspects)
        {
            let distance = |cell: usize| {
                (squared_length(&entry::residual(vector, &plan.centroids[cell])), cell)
            };
            let best = (0..new).map(distance).min_by(|a, b| a.0.total_cmp(&b.0));
            let better = best.filter(|&(found, to)| {
                found < distance(from).0
                    && plan.cells[to].rows < most
                    && plan.cells[from].rows > most / 4
            });
            if let Some(((_, to), (list, old))) = better.zip(plan.cells[from].list) {
                plan.taken.push((slot, Owner { list, offset: (position - old.start) as u16 }));
                plan.cells[to]
                    .arrivals
                    .push((self.layout.encode(slot, vector, &plan.centroids[to]), None));
                (plan.cells[to].rows, plan.cells[from].rows) =
                    (plan.cells[to].rows + 1, plan.cells[from].rows - 1);
            }
        }
        Ok(())
    }

    pub(super) fn reshape(
        &self,
        store: &Store<P>,
        state: &mut WriterState,
        plan: Reshaping,
    ) -> Result<()> {
        let shape = &mut *self.shape.write();
        for (slot, owner) in plan.taken {
            self.take_out(state, slot, owner)?;
        }
        self.drop_list(state, shape, plan.number)?;
        for (cell, centroid) in plan.cells.into_iter().zip(plan.centroids) {
            match cell.list {
                None => {
                    let number = self.add_list(state, shape, &centroid)?;
                    self.store_list(state, number, &cell.arrivals)?;
                }
                Some((number, _)) => cell
                    .arrivals
                    .iter()
                    .try_for_each(|(entry, _)| self.append(store, state, number, entry))?,
            }
        }
        self.save(store, shape, state)
    }
}
