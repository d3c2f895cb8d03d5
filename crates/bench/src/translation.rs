//! The paper's analysis of translation: one thread, resident data, and little work on each page.

use crate::counters::Counters;
use crate::kv::ycsb::{VALUE, consume};
use crate::measure::{Bench, median};
use crate::rivals::{self, Job, PAGE, Running, System};
use anyhow::{Result, ensure};
use calico_btree::{BTree, Loader};
use calico_pool::{Pages, Priority, Snapshot, View};
use fastrand::Rng;
use std::hint::black_box;
use std::time::{Duration, Instant};

/// A page is a node of the graph, and also four rows of a table.
const NEIGHBOURS: usize = 44;
const COLUMNS: [usize; 4] = [0, 1024, 2048, 3072];
const LINKS_AT: usize = 8;
/// A scan prefetches the rows of the page this far ahead, and the entry twice as far.
const AHEAD: usize = 8;
/// The pages, keys or nodes between two looks at the clock.
const STEP: usize = 4096;

#[derive(Clone, Copy)]
enum Case {
    SequentialScan,
    RandomScan,
    PointLookup,
    Bfs,
}

const CASES: [(Case, &str, &str); 4] = [
    (Case::SequentialScan, "sequential scan", "page"),
    (Case::RandomScan, "random range scan", "page"),
    (Case::PointLookup, "point lookup", "key"),
    (Case::Bfs, "graph BFS", "node"),
];

/// Runs a case with or without group prefetch for some time, and gives the operations done.
type Runner = Box<dyn Fn(Case, bool, Duration) -> Result<u64>>;

struct Size {
    pages: u32,
    records: u64,
}

impl Job for Size {
    type Output = Runner;

    fn start<P: Pages + 'static>(
        &self,
        create: &dyn Fn(Priority) -> calico_pool::Result<P>,
    ) -> Result<Runner> {
        let (pages, mut rng) = (create(Priority::Normal)?, Rng::with_seed(1));
        for page in 0..self.pages {
            let mut bytes = pages.create(page)?;
            COLUMNS.iter().for_each(|&at| bytes[at] = 1);
            for link in bytes[LINKS_AT..].chunks_mut(4).take(NEIGHBOURS) {
                link.copy_from_slice(&rng.u32(..self.pages).to_le_bytes());
            }
        }
        let mut loader = Loader::new(create(Priority::Normal)?)?;
        (0..self.records).try_for_each(|key| loader.push(&key.to_be_bytes(), &[1; VALUE]))?;
        let (in_order, mut shuffled): (Vec<_>, Vec<_>) =
            (0..self.pages).map(|page| (page, page)).unzip();
        rng.shuffle(&mut shuffled);
        let data =
            Data { pages, in_order, shuffled, tree: loader.finish()?, records: self.records };
        Ok(Box::new(move |case, prefetch, length| data.run(case, prefetch, length)))
    }
}

struct Data<P> {
    pages: P,
    in_order: Vec<u32>,
    shuffled: Vec<u32>,
    tree: BTree<P>,
    records: u64,
}

impl<P: Pages> Data<P> {
    fn run(&self, case: Case, prefetch: bool, length: Duration) -> Result<u64> {
        let (start, mut rng, mut steps) = (Instant::now(), Rng::new(), 0);
        let (mut queue, mut seen) = (Vec::new(), Vec::new());
        let first = rng.usize(..self.in_order.len() / STEP);
        while steps == 0 || start.elapsed() < length {
            let at = (first + steps) % (self.in_order.len() / STEP) * STEP;
            match case {
                Case::SequentialScan => self.scan(&self.in_order[at..][..STEP], prefetch)?,
                Case::RandomScan => self.scan(&self.shuffled[at..][..STEP], prefetch)?,
                Case::PointLookup => self.look_up(&mut rng, prefetch)?,
                Case::Bfs => self.traverse(&mut queue, &mut seen, steps * STEP, prefetch)?,
            }
            steps += 1;
        }
        Ok((steps * STEP) as u64)
    }

    #[inline(never)]
    fn scan(&self, order: &[u32], prefetch: bool) -> Result<()> {
        let mut sum = 0;
        for (at, &page) in order.iter().enumerate() {
            if prefetch && let Some(&far) = order.get(at + 2 * AHEAD) {
                self.pages.prefetch_entry(far);
                if let Some(near) = self.pages.try_optimistic(order[at + AHEAD]) {
                    COLUMNS.iter().for_each(|&column| near.prefetch(column, 1));
                }
            }
            sum += self
                .pages
                .read(page, |rows| COLUMNS.iter().map(|&at| rows.u64(at)).sum::<u64>())?;
        }
        ensure!(sum == (COLUMNS.len() * order.len()) as u64, "the sum is wrong");
        Ok(())
    }

    #[inline(never)]
    fn look_up(&self, rng: &mut Rng, prefetch: bool) -> Result<()> {
        let keys: Vec<_> = (0..STEP).map(|_| rng.u64(..self.records).to_be_bytes()).collect();
        let (mut found, mut value) = (0, Vec::new());
        let mut count = |value: &[u8]| {
            consume(value);
            found += 1;
        };
        if prefetch {
            self.tree.get_many(&keys, |_, value| count(value))?;
        }
        for key in keys.iter().filter(|_| !prefetch) {
            self.tree.get_into(key, &mut value)?.then(|| count(&value));
        }
        ensure!(found == STEP, "a key is missing");
        Ok(())
    }

    /// Visits the next nodes in `queue`, of which `done` are behind, and probes all their neighbours.
    #[inline(never)]
    fn traverse(
        &self,
        queue: &mut Vec<u32>,
        seen: &mut Vec<u64>,
        done: usize,
        prefetch: bool,
    ) -> Result<()> {
        if queue.is_empty() {
            queue.push(fastrand::u32(..self.in_order.len() as u32));
            seen.resize(self.in_order.len().div_ceil(64), 0);
        }
        let links = |node: View<'_>| std::array::from_fn(|n| (node.u32(LINKS_AT + 4 * n), 0));
        for at in done..done + STEP {
            let (group, mut sum): ([_; NEIGHBOURS], _) =
                (self.pages.read(queue[at % queue.len()], links)?, 0);
            if prefetch {
                self.pages.prefetch_group(&group, 8);
            }
            for (node, offset) in group {
                sum += self.pages.read(node, |node| node.u64(offset))?;
            }
            for (node, _) in group {
                let (word, bit) = (&mut seen[node as usize / 64], 1 << (node % 64));
                queue.extend((std::mem::replace(word, *word | bit) & bit == 0).then_some(node));
            }
            black_box(sum);
        }
        Ok(())
    }
}

/// One case with or without prefetch: Calico's times, and each rival's ratio to the time beside it.
struct Row {
    case: Case,
    prefetch: bool,
    label: String,
    unit: &'static str,
    calico: Vec<f64>,
    rivals: Vec<(String, f64)>,
}

pub fn run(bench: &Bench<'_>) -> Result<()> {
    let size = bench.size(
        Size { pages: 1 << 20, records: 10_000_000 },
        Size { pages: 1 << 13, records: 50_000 },
    );
    let memory = (size.pages as usize * PAGE + 140 * size.records as usize) * 3 / 2;
    let length = Duration::from_millis(bench.size(80, 1));
    let mut rows: Vec<_> = (CASES.into_iter().flat_map(|case| [(case, false), (case, true)]))
        .map(|((case, name, unit), prefetch)| {
            let label = format!("{name}{}", if prefetch { ", prefetch" } else { "" });
            Row { case, prefetch, label, unit, calico: Vec::new(), rivals: Vec::new() }
        })
        .collect();
    let mut counters = Counters::open();
    let mut count = |name: &str, system: &Running<Runner>, row: &Row| {
        for (event, count) in
            counters.per_operation(|| (system.job)(row.case, row.prefetch, length))?
        {
            bench.report(name, &row.label, count, &format!("{event}/{}", row.unit));
        }
        anyhow::Ok(())
    };
    let time = |system: &Running<Runner>, row: &Row| {
        let start = Instant::now();
        let operations = (system.job)(row.case, row.prefetch, length)?;
        anyhow::Ok(start.elapsed().as_nanos() as f64 / operations as f64)
    };

    // There is memory for two at a time.
    let calico = rivals::start(bench, System::Calico, memory, &size)?;
    rows.iter().try_for_each(|row| count(calico.name, &calico, row))?;
    for system in System::RIVALS.into_iter().filter(|system| bench.args.wants_peer(system.name())) {
        let rival = rivals::start(bench, system, memory, &size)?;
        rival.meter.finish_loading()?;
        let unlocked = (system == System::Swiss).then(|| format!("{}, no locks", rival.name));
        for name in [rival.name.to_owned()].into_iter().chain(unlocked) {
            rows.iter().try_for_each(|row| count(&name, &rival, row))?;
            // A row's turns lie seconds apart, so that one disturbance spoils only one of them.
            let mut ratios = vec![Vec::new(); rows.len()];
            for _ in 0..bench.size(11, 1) {
                for (row, ratios) in rows.iter_mut().zip(&mut ratios) {
                    let own = time(&calico, row)?;
                    row.calico.push(own);
                    ratios.push(time(&rival, row)? / own);
                }
            }
            for (row, ratios) in rows.iter_mut().zip(ratios) {
                row.rivals.push((name.clone(), median(ratios)));
            }
            rival.meter.freeze();
        }
    }
    for Row { label, unit, calico: times, rivals, .. } in rows {
        let own = median(times);
        for (name, ratio) in [(calico.name.to_owned(), 1.0)].into_iter().chain(rivals) {
            bench.report(&name, &label, own * ratio, &format!("ns/{unit}"));
        }
    }
    Ok(())
}
