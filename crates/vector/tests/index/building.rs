//! Indexing many rows at once.

use calico_pool::{File, Pool, Priority, Result};
use calico_vector::{Config, Index, JobRunner, Kind, Part};
use std::ops::Range;

/// Runs the jobs in order, and `between` after each.
pub struct Alone<F>(pub F);

impl<F: FnMut()> JobRunner for Alone<F> {
    fn run(
        &mut self,
        _: Range<f32>,
        count: usize,
        job: &(dyn Fn(usize) -> Result<()> + Sync),
    ) -> Result<()> {
        (0..count).try_for_each(|number| job(number).map(|()| self.0()))
    }

    fn threads(&self) -> usize {
        1
    }
}

pub fn rebuilt(pool: &Pool, old: &Index<File>, between: impl FnMut()) -> Index<File> {
    rebuilt_as(pool, old, old.config().kind, between)
}

pub fn rebuilt_as(
    pool: &Pool,
    old: &Index<File>,
    kind: Kind,
    between: impl FnMut(),
) -> Index<File> {
    let mut config = *old.config();
    config.kind = kind;
    let part = |part: Part| {
        let file = if part == Part::ROWS {
            pool.file(part.name()).unwrap()
        } else {
            pool.create_file(&format!("new {}", part.name()))?
        };
        file.set_priority(if part.is_hot() { Priority::High } else { Priority::Normal });
        Ok(file)
    };
    let mut rebuild = old.rebuild(config, part).unwrap();
    let mut scratch = std::collections::BTreeSet::new();
    let mut by_name = |name: &str| {
        scratch.insert(name.to_owned());
        pool.file(name).map_or_else(|| pool.create_file(name), Ok)
    };
    rebuild.run(&mut by_name, &mut Alone(between)).unwrap();
    let new = rebuild.finish(&mut by_name, &mut Alone(|| {})).unwrap();
    scratch.iter().for_each(|name| pool.drop_file(name).unwrap());
    new.ghosts.iter().for_each(|ghost| new.index.release(ghost).unwrap());
    new.index.check().unwrap();
    new.index
}

/// Rows that wait for their index. Each one's label and slot is its position.
pub fn unlisted(pool: &Pool, config: Config, vectors: &[Vec<f32>]) -> Index<File> {
    let rows = Index::create_unlisted(config, |part| pool.create_file(part.name())).unwrap();
    for (label, vector) in (0..).zip(vectors) {
        assert_eq!(u64::from(crate::insert(&rows, label, vector)), label);
    }
    rows
}
