//! HDF5, as the data sets of ann-benchmarks have it: matrices named `train`, `test` and `neighbors`.
//!
//! An array with one value for each vector is a further column.

use super::MAX_DIM;
use super::error::{Problem, refuse};
use super::input::Input;
use super::source::{Out, Part, ReadOptions, Source};
use crate::arrow::cells;
use crate::{Cells, Column, Origin, Plan, Role, Row, Shape, Summary, contain};
use hdf5_reader::messages::HdfMessage;
use hdf5_reader::messages::layout::{ChunkIndexing, DataLayout};
use hdf5_reader::{
    Dataset, Datatype, FileStorage, Hdf5File, OpenOptions, SliceInfo, SliceInfoElem,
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
            ([_], Datatype::FloatingPoint { .. } | Datatype::FixedPoint { .. }) => Shape::Number,
            ([_], _) if contain(|| array.read_strings().is_ok()) == Ok(true) => Shape::Text,
            _ => Shape::Nested,
        };
        Column { is_index: name == "ids", ..Column::new(name, shape) }
    };
    let columns = names.iter().zip(&arrays).map(column).collect();
    let mut plan = Plan::new(columns, Origin::File, &options.columns_among(names.iter()))?;
    let matrices = (0..names.len()).filter(|&at| plan.roles.of[at] == Role::Vector);
    let [vectors] = Vec::from_iter(matrices)[..] else {
        refuse!("HDF5 gives each row just one vector: name one matrix with --vector-columns")
    };
    let rows = arrays[vectors].shape().first();
    for ((role, column), array) in plan.roles.of.iter_mut().zip(&plan.columns).zip(&arrays) {
        let fits =
            matches!(column.shape, Shape::Number | Shape::Text) && array.shape().first() == rows;
        match role {
            Role::Vector | Role::Skipped => {}
            _ if fits => {}
            // The other arrays belong to the rows that are added, and not to the queries.
            _ if *role == Role::Field || options.part != Part::Rows => *role = Role::Skipped,
            _ => refuse!(
                "{:?} is not a number or a string for each vector: leave it out with --skip-columns",
                column.name
            ),
        }
    }
    let name = names.swap_remove(vectors);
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

/// The numbers of a slice, each converted from the widest type of its kind.
fn read<T>(
    array: &Dataset,
    axes: &[Range<u64>],
    convert: impl Fn(Number) -> T + Copy,
) -> Result<Vec<T>, Problem> {
    let axis = |&Range { start, end }| SliceInfoElem::Slice { start, end, step: 1 };
    let slice = SliceInfo { selections: axes.iter().map(axis).collect() };
    macro_rules! read {
        ($stored:ty, $kind:ident) => {{
            let numbers = decode(|| array.read_slice::<$stored>(&slice))?;
            Ok(numbers.iter().map(|&number| convert(Number::$kind(number.into()))).collect())
        }};
    }
    match *array.dtype() {
        Datatype::FloatingPoint { size: 4, .. } => read!(f32, Single),
        Datatype::FloatingPoint { size: 8, .. } => read!(f64, Double),
        Datatype::FixedPoint { size: size @ (1 | 2 | 4 | 8), signed, .. } => match (size, signed) {
            (1, false) => read!(u8, Unsigned),
            (1, true) => read!(i8, Signed),
            (2, false) => read!(u16, Unsigned),
            (2, true) => read!(i16, Signed),
            (4, false) => read!(u32, Unsigned),
            (4, true) => read!(i32, Signed),
            (_, false) => read!(u64, Unsigned),
            (_, true) => read!(i64, Signed),
        },
        _ => refuse!(
            "{:?} holds no integers, and no floats of 32 or 64 bits: convert it",
            array.name()
        ),
    }
}

#[derive(Clone, Copy)]
enum Number {
    Single(f32),
    Double(f64),
    Signed(i64),
    Unsigned(u64),
}

impl Number {
    fn to_f64(self) -> f64 {
        match self {
            Self::Single(number) => number.into(),
            Self::Double(number) => number,
            Self::Signed(number) => number as f64,
            Self::Unsigned(number) => number as f64,
        }
    }

    fn to_json(self) -> Result<Value, String> {
        match self {
            Self::Single(number) => cells::single(number),
            Self::Double(number) => cells::float(number),
            Self::Signed(number) => Ok(number.into()),
            Self::Unsigned(number) => Ok(number.into()),
        }
    }
}

/// The cells of a column that have been read and not yet given.
type Pending = std::vec::IntoIter<Result<Value, String>>;

struct Hdf5Row<'a> {
    vector: &'a [f64],
    others: &'a mut [Pending],
}

impl Cells for Hdf5Row<'_> {
    fn value(&mut self, column: usize) -> Result<Option<Value>, String> {
        self.others[column].next().transpose()
    }

    fn numbers(&mut self, _: usize, row: &mut Row) -> Result<(), String> {
        row.extend(self.vector.iter().copied());
        Ok(())
    }
}

impl Hdf5 {
    /// Reads these `rows` of the columns beside the vectors. The decoder reads strings only all at once.
    fn refill(
        &self,
        file: &Hdf5File,
        rows: Range<u64>,
        others: &mut [Pending],
    ) -> Result<(), Problem> {
        for ((column, role), pending) in
            self.plan.columns.iter().zip(&self.plan.roles.of).zip(others)
        {
            if !matches!(role, Role::Vector | Role::Skipped) && pending.len() == 0 {
                let array = decode(|| file.dataset(&column.name))?;
                let cells = match column.shape {
                    Shape::Text => decode(|| array.read_strings())?
                        .into_iter()
                        .map(|it| Ok(it.into()))
                        .collect(),
                    _ => read(&array, std::slice::from_ref(&rows), Number::to_json)?,
                };
                *pending = cells.into_iter();
            }
        }
        Ok(())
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
        } else if matrix
            .max_dims()
            .is_some_and(|most| most.iter().zip([rows, dim]).any(|(&most, len)| len > most))
        {
            refuse!("{name:?} is damaged: its shape ({rows}, {dim}) is beyond its own maximum");
        } else if has_misplaced_chunks(&file, &matrix)? {
            refuse!(
                "{name:?} has a maxshape that is wider than its shape, which cannot be read in HDF5's \
                 latest format: save it without maxshape, or without libver=\"latest\""
            );
        }
        let step = TOGETHER / dim;
        let mut others = vec![Pending::default(); self.plan.columns.len()];
        for start in (0..rows).step_by(step as usize) {
            let rows = start..rows.min(start + step);
            self.refill(&file, rows.clone(), &mut others)?;
            for vector in read(&matrix, &[rows, 0..dim], Number::to_f64)?.chunks(dim as usize) {
                let mut cells = Hdf5Row { vector, others: &mut others };
                out.give(None, |row| self.plan.fill(&mut cells, row))?;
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
