//! HDF5, as the data sets of ann-benchmarks have it: matrices named `train`, `test` and `neighbors`.

use super::MAX_DIM;
use super::error::{Problem, refuse};
use super::input::Input;
use super::source::{Out, ReadOptions, Source};
use crate::{Column, Origin, Plan, Role, Shape, Summary, contain};
use hdf5_reader::messages::HdfMessage;
use hdf5_reader::messages::layout::{ChunkIndexing, DataLayout};
use hdf5_reader::{
    Dataset, Datatype, FileStorage, H5Type, Hdf5File, OpenOptions, SliceInfo, SliceInfoElem,
};
use serde_json::{Value, json};
use std::ops::Range;
use std::sync::Arc;

/// The numbers that are read together.
const TOGETHER: u64 = 1 << 19;
const CHUNK_CACHE: usize = 16 << 20;

/// Calls the decoder.
fn decode<T>(call: impl FnOnce() -> hdf5_reader::error::Result<T>) -> Result<T, Problem> {
    let outcome = contain(call).and_then(|outcome| outcome.map_err(|error| error.to_string()));
    outcome.or_else(|problem| refuse!("it cannot be read as HDF5: {problem}"))
}

struct Hdf5 {
    plan: Plan,
    /// The matrix of the vectors.
    name: String,
    metric: Option<String>,
}

fn file(input: &Input) -> Result<Hdf5File, Problem> {
    let file = input.seekable()?;
    let options = OpenOptions::default().with_chunk_cache_bytes(CHUNK_CACHE);
    decode(|| Hdf5File::from_storage_with_options(Arc::new(FileStorage::from_file(file)?), options))
}

pub(super) fn open(input: &Input, options: &ReadOptions) -> Result<Box<dyn Source>, Problem> {
    if options.columns.id.is_some() || options.columns.text.is_some() {
        refuse!("only vectors are read from HDF5: for ids and texts, save it as Parquet or .npz");
    }
    let file = file(input)?;
    let root = decode(|| file.root_group())?;
    let mut arrays = decode(|| root.datasets())?;
    let mut names = Vec::from_iter(arrays.iter().map(|array| array.name().to_owned()));
    // One that is inside a group is found only by its path.
    if let Some(path) = options.columns.vector.as_ref().filter(|path| path.contains('/')) {
        arrays.push(decode(|| file.dataset(path))?);
        names.push(path.clone());
    }
    let column = |(name, array): (&String, &Dataset)| {
        let shape = match (array.shape(), array.dtype()) {
            ([_, _], Datatype::FloatingPoint { .. }) => Shape::Floats,
            ([_, _], _) => Shape::Integers,
            _ => Shape::Nested,
        };
        Column::new(name, shape)
    };
    let columns = names.iter().zip(&arrays).map(column).collect();
    let mut plan = Plan::new(columns, Origin::File, &options.columns_among(names.iter()))?;
    let mut chosen = Vec::new();
    for (role, name) in plan.roles.of.iter_mut().zip(names) {
        match role {
            Role::Vector => chosen.push(name),
            _ => *role = Role::Skipped,
        }
    }
    let Ok([name]) = <[String; 1]>::try_from(chosen) else {
        refuse!("name one matrix with --vector-columns")
    };
    let distance = decode(|| root.attribute("distance")?.read_string()).ok();
    let metric = distance.map(|distance| match &*distance.to_lowercase() {
        "angular" => "cosine".to_owned(),
        "dot" => "ip".to_owned(),
        "euclidean" => "l2".to_owned(),
        other => other.to_owned(),
    });
    Ok(Box::new(Hdf5 { plan, name, metric }))
}

/// Some indexes number a matrix's chunks by the shape that it may grow to. The decoder numbers them by the shape that
/// it has, and so would put them in the wrong places.
fn has_misplaced_chunks(file: &Hdf5File, matrix: &Dataset) -> Result<bool, Problem> {
    let (Some(&[_, most]), &[_, dim]) = (matrix.max_dims(), matrix.shape()) else {
        return Ok(false);
    };
    let header = decode(|| file.get_or_parse_header(matrix.address()))?;
    Ok(header.messages.iter().any(|message| {
        let HdfMessage::DataLayout(message) = message else { return false };
        let DataLayout::Chunked { dims, chunk_indexing, .. } = &message.layout else {
            return false;
        };
        let width = dims.get(1).map_or(1, |&width| u64::from(width).max(1));
        matches!(chunk_indexing, Some(ChunkIndexing::FixedArray { .. } | ChunkIndexing::Implicit))
            && most.div_ceil(width) != dim.div_ceil(width)
    }))
}

fn numbers(matrix: &Dataset, rows: Range<u64>, dim: u64) -> Result<Vec<f64>, Problem> {
    fn read<T: H5Type + Copy>(
        (matrix, slice): (&Dataset, &SliceInfo),
        widen: fn(T) -> f64,
    ) -> Result<Vec<f64>, Problem> {
        Ok(decode(|| matrix.read_slice::<T>(slice))?.iter().copied().map(widen).collect())
    }
    let axis = |Range { start, end }| SliceInfoElem::Slice { start, end, step: 1 };
    let slice = (matrix, &SliceInfo { selections: vec![axis(rows), axis(0..dim)] });
    match *matrix.dtype() {
        Datatype::FloatingPoint { size: 4, .. } => read::<f32>(slice, f64::from),
        Datatype::FloatingPoint { size: 8, .. } => read::<f64>(slice, f64::from),
        Datatype::FixedPoint { size: size @ (1 | 2 | 4 | 8), signed, .. } => match (size, signed) {
            (1, false) => read::<u8>(slice, f64::from),
            (1, true) => read::<i8>(slice, f64::from),
            (2, false) => read::<u16>(slice, f64::from),
            (2, true) => read::<i16>(slice, f64::from),
            (4, false) => read::<u32>(slice, f64::from),
            (4, true) => read::<i32>(slice, f64::from),
            (_, false) => read::<u64>(slice, |number| number as f64),
            (_, true) => read::<i64>(slice, |number| number as f64),
        },
        _ => refuse!("{:?} holds no integers, and no floats of 32 or 64 bits", matrix.name()),
    }
}

impl Source for Hdf5 {
    fn scan(&mut self, input: &Input, out: &mut Out<'_>) -> Result<(), Problem> {
        let (file, name) = (file(input)?, &self.name);
        let matrix = decode(|| file.dataset(name))?;
        let &[rows, dim] = matrix.shape() else {
            refuse!("{name:?} has the shape {:?}, and is no matrix", matrix.shape())
        };
        if !(1..=MAX_DIM as u64).contains(&dim) {
            refuse!("{name:?} has {dim} dimensions, and the limits are 1 and {MAX_DIM}");
        } else if has_misplaced_chunks(&file, &matrix)? {
            refuse!(
                "{name:?} has a maxshape that is wider than its shape, which cannot be read in HDF5's \
                 latest format: save it without maxshape, or without libver=\"latest\""
            );
        }
        let step = TOGETHER / dim;
        for start in (0..rows).step_by(step as usize) {
            let numbers = numbers(&matrix, start..rows.min(start + step), dim)?;
            for vector in numbers.chunks(dim as usize) {
                out.give(None, |row| {
                    row.extend(vector.iter().copied());
                    Ok(())
                })?;
            }
        }
        Ok(())
    }

    fn describe(&self, summary: &mut Summary) {
        self.plan.describe(summary);
    }

    fn settings(&self) -> Value {
        self.metric.as_ref().map_or(Value::Null, |metric| json!({"metric": metric}))
    }
}
