//! Data sets, and exact answers.

use super::systems::Request;
use crate::measure::Bench;
use anyhow::{Context, Result};
use calico_ingest::files::{Input, Outline, Part, ReadOptions, Reader, Writer};
use calico_ingest::{Row, RowId};
use std::path::{Path, PathBuf};
use tempfile::TempDir;

pub const K: usize = 10;

pub struct Dataset {
    pub name: String,
    pub folder: PathBuf,
    pub dim: usize,
    pub base: Vec<f32>,
    pub queries: Vec<f32>,
    /// Each query's nearest `K`.
    pub truth: Vec<Vec<i64>>,
    generated: Option<TempDir>,
}

/// A number below 1,000 that has nothing to do with the row's vector. `peers.py` has it too.
pub fn bucket(row: usize) -> usize {
    row * 7919 % 1000
}

fn read(path: &Path, part: Part, mut visit: impl FnMut(&Row)) -> Result<()> {
    let input = Input::open(path)
        .context("make the data sets with crates/bench/python/make_dataset.py, or give --quick")?;
    Reader::new(input, &ReadOptions { part, ..ReadOptions::default() })?.for_each(|row, _| {
        visit(row);
        Ok(())
    })
}

/// The vectors one after another, and their dimension.
fn read_vectors(path: &Path) -> Result<(Vec<f32>, usize)> {
    let (mut values, mut dim) = (Vec::new(), 0);
    read(path, Part::Rows, |row| {
        values.extend(&row.vector);
        dim = row.vector.len();
    })?;
    Ok((values, dim))
}

fn write(path: &Path, vectors: &[f32], dim: usize) -> Result<()> {
    let format = "npy".parse().map_err(anyhow::Error::msg)?;
    let mut writer = Writer::create(
        path,
        format,
        &Outline::new((vectors.len() / dim) as u64, dim, serde_json::Value::Null),
    )?;
    vectors.chunks(dim).try_for_each(|vector| {
        writer.write(&RowId::Number(0), vector, &serde_json::Value::Null, None)
    })?;
    Ok(writer.finish()?)
}

pub fn read_truth(path: &Path) -> Result<Vec<Vec<i64>>> {
    let mut truth = Vec::new();
    read(path, Part::Truth, |row| {
        truth.push(row.unrounded.iter().flatten().take(K).map(|&id| id as i64).collect());
    })?;
    Ok(truth)
}

/// Vectors that vary in 16 directions.
pub fn generate(rows: usize, dim: usize, rng: &mut fastrand::Rng) -> Vec<f32> {
    let mut fixed = fastrand::Rng::with_seed(0);
    let (axes, mut vectors): (Vec<_>, _) =
        ((0..16 * dim).map(|_| fixed.f32() - 0.5).collect(), vec![0.0; rows * dim]);
    for vector in vectors.chunks_mut(dim) {
        for (axis, weight) in axes.chunks(dim).map(|axis| (axis, rng.f32())) {
            vector.iter_mut().zip(axis).for_each(|(value, along)| *value += weight * along);
        }
    }
    vectors
}

impl Dataset {
    pub fn load(bench: &Bench<'_>, name: &str) -> Result<Self> {
        let generated = bench.args.quick.then(|| bench.scratch()).transpose()?;
        let folder = generated
            .as_ref()
            .map_or_else(|| bench.args.data.join(name), |folder| folder.path().to_owned());
        for (file, rows) in
            [("base.npy", 20_000), ("queries.npy", 200)].into_iter().filter(|_| bench.args.quick)
        {
            write(
                &folder.join(file),
                &generate(rows, 64, &mut fastrand::Rng::with_seed(rows as u64)),
                64,
            )?;
        }
        let (base, dim) = read_vectors(&folder.join("base.npy"))?;
        let (queries, _) = read_vectors(&folder.join("queries.npy"))?;
        let mut data = Self {
            name: name.to_owned(),
            folder,
            dim,
            base,
            queries,
            truth: Vec::new(),
            generated,
        };
        data.truth = match bench.args.quick {
            true => data.exact(200, 1000),
            false => read_truth(&data.folder.join("truth.npy"))?,
        };
        Ok(data)
    }

    pub fn rows(&self) -> usize {
        self.base.len() / self.dim
    }

    /// The bytes of the vectors as 32-bit floats.
    pub fn raw_bytes(&self) -> usize {
        4 * self.base.len()
    }

    /// The same queries among other rows, whose nearest are in `truth`.
    pub fn with_rows(
        &self,
        bench: &Bench<'_>,
        name: &str,
        base: Vec<f32>,
        truth: Vec<Vec<i64>>,
    ) -> Result<Self> {
        let (folder, queries) = (bench.scratch()?, self.queries[..truth.len() * self.dim].to_vec());
        write(&folder.path().join("base.npy"), &base, self.dim)?;
        write(&folder.path().join("queries.npy"), &queries, self.dim)?;
        let (name, dim) = (name.to_owned(), self.dim);
        Ok(Self {
            name,
            folder: folder.path().to_owned(),
            dim,
            base,
            queries,
            truth,
            generated: Some(folder),
        })
    }

    /// Whether its index is far larger than the processor's caches and a pool's minimum. A quick
    /// run pretends so.
    pub fn is_large(&self) -> bool {
        self.rows() >= 500_000 || self.generated.is_some()
    }

    /// The queries of one timed run.
    pub fn request(&self) -> Request {
        Request::new(self.truth.len().min(3000))
    }

    /// By brute force, the nearest to the first `count` queries among the rows of buckets `below`.
    pub fn exact(&self, count: usize, below: usize) -> Vec<Vec<i64>> {
        let mut nearest = vec![vec![(f32::INFINITY, -1); K]; count];
        for (row, vector) in
            self.base.chunks(self.dim).enumerate().filter(|&(row, _)| bucket(row) < below)
        {
            for (query, nearest) in self.queries.chunks(self.dim).zip(&mut nearest) {
                let mut sums = [0.0; 16];
                let ((a, a_rest), (b, b_rest)) =
                    (query.as_chunks::<16>(), vector.as_chunks::<16>());
                a.iter().zip(b).for_each(|(a, b)| {
                    (0..16).for_each(|at| sums[at] += (a[at] - b[at]) * (a[at] - b[at]))
                });
                let distance = sums.iter().sum::<f32>()
                    + a_rest.iter().zip(b_rest).map(|(a, b)| (a - b) * (a - b)).sum::<f32>();
                if distance < nearest[K - 1].0 {
                    nearest[K - 1] = (distance, row as i64);
                    nearest.sort_by(|a, b| a.0.total_cmp(&b.0));
                }
            }
        }
        nearest
            .into_iter()
            .map(|nearest| nearest.into_iter().map(|(_, row)| row).collect())
            .collect()
    }
}

pub fn recall(found: &[Vec<i64>], truth: &[Vec<i64>]) -> f64 {
    let hits = found
        .iter()
        .zip(truth)
        .map(|(found, truth)| truth.iter().filter(|id| found.contains(id)).count());
    hits.sum::<usize>() as f64 / (K * found.len()) as f64
}
