//! The operations of YCSB, and how their keys are chosen.

use super::{GROUP, VALUE, consume};
use crate::kv::{Session, Txn};
use anyhow::Result;
use fastrand::Rng;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Ranks with Zipf's distribution at 0.99, by the method of Gray et al.
pub struct Zipf {
    count: f64,
    zeta: f64,
    eta: f64,
}

impl Zipf {
    const THETA: f64 = 0.99;

    pub fn new(count: u64) -> Self {
        let zeta =
            |count: u64| (1..=count).map(|rank| (rank as f64).powf(-Self::THETA)).sum::<f64>();
        let (zeta, two, count) = (zeta(count), zeta(2), count as f64);
        Self {
            count,
            zeta,
            eta: (1.0 - (2.0 / count).powf(1.0 - Self::THETA)) / (1.0 - two / zeta),
        }
    }

    fn rank(&self, rng: &mut Rng) -> u64 {
        match rng.f64() {
            draw if draw * self.zeta < 1.0 => 0,
            draw if draw * self.zeta < 1.0 + 0.5f64.powf(Self::THETA) => 1,
            draw => (self.count * (self.eta * draw - self.eta + 1.0).powi(100))
                .min(self.count - 1.0) as u64,
        }
    }
}

#[derive(Clone, Copy)]
pub enum Op {
    Read,
    ReadLatest,
    Scan,
    Update,
    Insert,
    ReadModifyWrite,
}

/// A workload's reads, their percentage, and its writes.
pub type Mix = (Op, u8, Op);

pub const A: Mix = (Op::Read, 50, Op::Update);
pub const B: Mix = (Op::Read, 95, Op::Update);
pub const C: Mix = (Op::Read, 100, Op::Update);
pub const D: Mix = (Op::ReadLatest, 95, Op::Insert);
pub const E: Mix = (Op::Scan, 95, Op::Insert);
pub const F: Mix = (Op::Read, 50, Op::ReadModifyWrite);

pub struct Client<'a> {
    pub rng: Rng,
    pub records: u64,
    pub zipf: Option<&'a Zipf>,
    pub next_key: &'a AtomicU64,
}

impl Client<'_> {
    fn apply(&mut self, txn: &mut dyn Txn, op: Op) -> Result<()> {
        let rank = self
            .zipf
            .map(|zipf| zipf.rank(&mut self.rng))
            .unwrap_or_else(|| self.rng.u64(..self.records));
        // A prime scatters the popular keys over the table.
        let key = (rank * 2_654_435_761 % self.records).to_be_bytes();
        match op {
            Op::Read => txn.get(0, &key, &mut consume),
            Op::ReadLatest => {
                txn.get(0, &(self.next_key.load(Relaxed) - 1 - rank).to_be_bytes(), &mut consume)
            }
            Op::Scan => scan(txn, &key, self.rng.u64(1..=100)).map(drop),
            Op::Update => txn.put(0, &key, &[self.rng.u8(..); VALUE]),
            Op::Insert => {
                txn.put(0, &self.next_key.fetch_add(1, Relaxed).to_be_bytes(), &[0; VALUE])
            }
            Op::ReadModifyWrite => {
                txn.update(0, &key, &mut |value| value[0] = value[0].wrapping_add(1))
            }
        }
    }

    /// A run of reads, and the write that ends it.
    pub fn step(&mut self, session: &mut dyn Session, (read, percent, write): Mix) -> Result<u64> {
        let reads = (0..GROUP).take_while(|_| self.rng.u8(..100) < percent).count() as u64;
        if reads > 0 {
            session.read(&mut |txn| (0..reads).try_for_each(|_| self.apply(txn, read)))?;
        }
        if reads < GROUP {
            session.write_one(&mut |txn| self.apply(txn, write))?;
        }
        Ok(GROUP.min(reads + 1))
    }
}

pub fn scan(txn: &mut dyn Txn, from: &[u8], limit: u64) -> Result<u64> {
    let mut seen = 0;
    txn.scan(0, from, &mut |_, value| {
        consume(value);
        seen += 1;
        seen < limit
    })?;
    Ok(seen)
}
