//! HDF5, as the data sets of ann-benchmarks have it: matrices named `train`, `test` and `neighbors`.

use crate::error::{Problem, refuse};
use crate::input::Input;
use crate::row::{MAX_DIM, Part, ReadOptions, Row, Source};
use hdf5_reader::{
    Dataset, Datatype, FileStorage, H5Type, Hdf5File, OpenOptions, SliceInfo, SliceInfoElem,
};
use std::sync::Arc;

pub(crate) const MAGIC: &[u8] = b"\x89HDF\r\n\x1a\n";
/// The numbers that are read together.
const TOGETHER: u64 = 1 << 19;
const CHUNK_CACHE: usize = 16 << 20;

fn unreadable(error: impl std::fmt::Display) -> Problem {
    Problem::Content(format!("it cannot be read as HDF5: {error}"))
}

struct Hdf5 {
    matrix: Dataset,
    metric: Option<&'static str>,
    rows: u64,
    dim: u64,
    /// The rows that have been read, and the numbers of those that are yet to be given.
    read: u64,
    numbers: std::vec::IntoIter<f64>,
}

pub(crate) fn open(input: &Input, options: &ReadOptions) -> Result<Box<dyn Source>, Problem> {
    let storage = FileStorage::from_file(input.seekable()?.try_clone()?).map_err(unreadable)?;
    let file = Hdf5File::from_storage_with_options(
        Arc::new(storage),
        OpenOptions::default().with_chunk_cache_bytes(CHUNK_CACHE),
    )
    .map_err(unreadable)?;
    let root = file.root_group().map_err(unreadable)?;
    let names: Vec<_> = root
        .datasets()
        .map_err(unreadable)?
        .iter()
        .map(|matrix| matrix.name().to_owned())
        .collect();
    let usual = match options.part {
        Part::Rows => "train",
        Part::Queries => "test",
        Part::Truth => "neighbors",
    };
    let name = match (&options.vector_columns, &names[..]) {
        (Some(name), _) | (None, [name]) => name,
        _ => usual,
    };
    let matrix =
        file.dataset(name).or_else(|error| match names.iter().any(|other| other == name) {
            true => Err(unreadable(error)),
            false => refuse!(
                "it has no matrix {name:?}: choose with --vector-columns among {}",
                names.join(", ")
            ),
        })?;
    let &[rows, dim] = matrix.shape() else {
        refuse!("{name:?} has the shape {:?}, and is no matrix", matrix.shape())
    };
    if !(1..=MAX_DIM as u64).contains(&dim) {
        refuse!("{name:?} has {dim} dimensions, and the limits are 1 and {MAX_DIM}");
    }
    let metric = match root
        .attribute("distance")
        .and_then(|distance| distance.read_string())
        .ok()
        .as_deref()
    {
        Some("angular" | "cosine") => Some("cosine"),
        Some("dot" | "ip") => Some("ip"),
        Some("euclidean") => Some("l2"),
        _ => None,
    };
    Ok(Box::new(Hdf5 { matrix, metric, rows, dim, read: 0, numbers: Vec::new().into_iter() }))
}

impl Hdf5 {
    fn next_rows<T: H5Type + Copy>(&mut self, widen: fn(T) -> f64) -> Result<Vec<f64>, Problem> {
        let (start, end) = (self.read, self.rows.min(self.read + TOGETHER / self.dim));
        let selections = [(start, end), (0, self.dim)]
            .map(|(start, end)| SliceInfoElem::Slice { start, end, step: 1 })
            .into();
        let numbers = self.matrix.read_slice::<T>(&SliceInfo { selections }).map_err(unreadable)?;
        self.read = end;
        Ok(numbers.iter().map(|&number| widen(number)).collect())
    }
}

impl Source for Hdf5 {
    fn read(&mut self, row: &mut Row) -> Result<bool, Problem> {
        if self.numbers.len() == 0 && self.read < self.rows {
            let numbers = match *self.matrix.dtype() {
                Datatype::FloatingPoint { size: 4, .. } => self.next_rows::<f32>(f64::from),
                Datatype::FloatingPoint { size: 8, .. } => self.next_rows::<f64>(f64::from),
                Datatype::FixedPoint { size: 1, signed: false, .. } => {
                    self.next_rows::<u8>(f64::from)
                }
                Datatype::FixedPoint { size: 1, .. } => self.next_rows::<i8>(f64::from),
                Datatype::FixedPoint { size: 2, signed: false, .. } => {
                    self.next_rows::<u16>(f64::from)
                }
                Datatype::FixedPoint { size: 2, .. } => self.next_rows::<i16>(f64::from),
                Datatype::FixedPoint { size: 4, signed: false, .. } => {
                    self.next_rows::<u32>(f64::from)
                }
                Datatype::FixedPoint { size: 4, .. } => self.next_rows::<i32>(f64::from),
                Datatype::FixedPoint { size: 8, signed: false, .. } => {
                    self.next_rows::<u64>(|number| number as f64)
                }
                Datatype::FixedPoint { size: 8, .. } => {
                    self.next_rows::<i64>(|number| number as f64)
                }
                _ => refuse!(
                    "{:?} holds no integers, and no floats of 32 or 64 bits",
                    self.matrix.name()
                ),
            };
            self.numbers = numbers?.into_iter();
        }
        row.values.extend(self.numbers.by_ref().take(self.dim as usize));
        Ok(!row.values.is_empty())
    }

    fn metric(&self) -> Option<&'static str> {
        self.metric
    }

    fn describe(&self) -> Option<String> {
        Some(format!(
            "vectors: {}; metric: {}",
            self.matrix.name(),
            self.metric.unwrap_or("not named")
        ))
    }
}
