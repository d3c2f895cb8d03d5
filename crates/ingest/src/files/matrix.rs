//! Files of one matrix: `.npy`, the TEXMEX `vecs` formats and the `bin` formats of big-ann-benchmarks.

use super::MAX_DIM;
use super::element::Element;
use super::error::{Problem, refuse};
use super::input::Input;
use super::source::{Out, Part, ReadOptions, Source};
use crate::{Role, Shape, Summary};
use std::fs::File;
use std::io::{self, BufReader, Read};

pub(super) const NPY_MAGIC: &[u8] = b"\x93NUMPY";
const BUFFER: usize = 1 << 20;
/// The header of any plain array fits in this many bytes.
const NPY_HEADER: u64 = 4096;

/// Reads until `buffer` holds `len` bytes or the input ends.
fn fill(input: &mut impl Read, buffer: &mut Vec<u8>, len: usize) -> io::Result<usize> {
    buffer.clear();
    input.take(len as u64).read_to_end(buffer)
}

/// Refuses options that name columns, for a file that has only vectors.
pub(super) fn check_no_columns(options: &ReadOptions) -> Result<(), Problem> {
    let columns = &options.columns;
    for (option, is_given) in [
        ("--id-column", columns.id.is_some()),
        ("--text-column", columns.text.is_some()),
        ("--vector-columns", columns.vector.is_some()),
        ("--vector", !columns.named.is_empty()),
        ("--no-vectors", columns.no_vectors),
        ("--skip-columns", !columns.skip.is_empty()),
    ] {
        if is_given {
            refuse!("{option} needs a file with columns, such as CSV, JSON or Parquet");
        }
    }
    Ok(())
}

pub(super) fn describe_plain(summary: &mut Summary) {
    summary.note("all numbers", Role::Vector, Shape::Floats);
}

/// Each row starts with its length.
struct Vecs(Element);

pub(super) fn vecs(element: Element, options: &ReadOptions) -> Result<Box<dyn Source>, Problem> {
    check_no_columns(options)?;
    Ok(Box::new(Vecs(element)))
}

impl Source for Vecs {
    fn scan(&mut self, input: &Input, out: &mut Out<'_>) -> Result<(), Problem> {
        let mut input = BufReader::with_capacity(BUFFER, input.bytes()?);
        let (mut bytes, mut first) = (Vec::new(), None);
        loop {
            let number = out.count;
            fill(&mut input, &mut bytes, 4)?;
            let dim = match bytes[..] {
                [] => return Ok(()),
                [a, b, c, d] => u32::from_le_bytes([a, b, c, d]) as usize,
                _ => refuse!("row {number} is truncated: the file ends inside its length"),
            };
            let first = *first.get_or_insert(dim);
            if dim != first {
                refuse!("row {number}: it has {dim} dimensions, and the first row has {first}");
            } else if dim > MAX_DIM {
                refuse!("row {number} claims {dim} dimensions: the limit is {MAX_DIM}");
            }
            let wanted = dim * self.0.size();
            let found = fill(&mut input, &mut bytes, wanted)?;
            if found < wanted {
                refuse!(
                    "row {number} is truncated: its {dim} dimensions need {wanted} bytes, and the file has {found} more"
                );
            }
            out.give(None, |row| self.0.decode(&bytes, row))?;
        }
    }

    fn describe(&self, summary: &mut Summary) {
        describe_plain(summary);
    }
}

/// What a header says of the values after it.
#[derive(Clone, Copy)]
pub(super) struct Array {
    pub rows: u64,
    /// The values in each row. An array with one axis has none.
    pub dim: Option<u64>,
    pub element: Element,
    pub is_big_endian: bool,
    pub is_column_major: bool,
    /// Where the values start.
    pub offset: u64,
}

impl Array {
    /// Little-endian, and row by row.
    pub fn plain(rows: u64, dim: Option<u64>, element: Element, offset: u64) -> Self {
        Self { rows, dim, element, is_big_endian: false, is_column_major: false, offset }
    }

    fn row_bytes(self) -> u128 {
        u128::from(self.dim.unwrap_or(1)) * self.element.size() as u128
    }

    fn bytes(self) -> u128 {
        self.row_bytes().saturating_mul(self.rows.into())
    }

    /// Compares the header's claim with the bytes of values that there are, if that is known.
    fn check(self, found: Option<u64>) -> Result<(), Problem> {
        let (rows, dim, wanted) = (self.rows, self.dim.unwrap_or(1), self.bytes());
        let claim =
            format!("the header claims {rows} rows of {dim} dimensions, which is {wanted} bytes");
        match found.map(u128::from) {
            Some(found) if found < wanted => refuse!(
                "{claim}, and the file holds {found}: it is truncated at row {}",
                found / self.row_bytes()
            ),
            Some(found) if found > wanted => refuse!("{claim}, and the file holds {found}"),
            _ if rows > 0 && !(1..=MAX_DIM as u64).contains(&dim) => {
                refuse!("{claim}: the dimension must be 1 to {MAX_DIM}")
            }
            _ => Ok(()),
        }
    }

    /// Starts to read its rows.
    pub fn open(self, input: &Input) -> Result<ArrayRows, Problem> {
        self.check(None)?;
        let input: Box<dyn Read> = if self.is_column_major {
            let file = input.seekable()?;
            self.check(Some(file.metadata()?.len().saturating_sub(self.offset)))?;
            Box::new(Transposed { file, array: self, next_row: 0, block: io::Cursor::default() })
        } else {
            Box::new(BufReader::with_capacity(BUFFER / 4, input.bytes_from(self.offset)?))
        };
        Ok(ArrayRows { array: self, input, row: 0, bytes: Vec::new() })
    }
}

pub(super) struct ArrayRows {
    pub array: Array,
    input: Box<dyn Read>,
    row: u64,
    /// The last row, little-endian.
    pub bytes: Vec<u8>,
}

impl ArrayRows {
    pub fn advance(&mut self) -> Result<(), Problem> {
        let wanted = self.array.row_bytes() as usize;
        let found = fill(&mut self.input, &mut self.bytes, wanted)?;
        if found < wanted {
            self.array.check(Some(self.row * wanted as u64 + found as u64))?;
        } else if self.array.is_big_endian {
            for word in self.bytes.chunks_mut(self.array.element.word()) {
                word.reverse();
            }
        }
        self.row += 1;
        Ok(())
    }
}

struct Matrix {
    array: Array,
    /// A distance for each value may follow them all, as in big-ann-benchmarks' files of true neighbours.
    may_have_distances: bool,
}

impl Matrix {
    fn open(self, input: &Input, options: &ReadOptions) -> Result<Box<dyn Source>, Problem> {
        check_no_columns(options)?;
        self.check(input.known_size().map(|size| size.saturating_sub(self.array.offset)))?;
        Ok(Box::new(self))
    }

    fn check(&self, found: Option<u64>) -> Result<(), Problem> {
        let has_distances = |&found: &u64| {
            self.may_have_distances && u128::from(found) == self.array.bytes().saturating_mul(2)
        };
        self.array.check(found.filter(|found| !has_distances(found)))
    }
}

impl Source for Matrix {
    fn scan(&mut self, input: &Input, out: &mut Out<'_>) -> Result<(), Problem> {
        let mut rows = self.array.open(input)?;
        for _ in 0..self.array.rows {
            rows.advance()?;
            out.give(None, |row| self.array.element.decode(&rows.bytes, row))?;
        }
        let rest = io::copy(&mut rows.input, &mut io::sink())?;
        self.check(Some(self.array.bytes() as u64 + rest))
    }

    fn describe(&self, summary: &mut Summary) {
        describe_plain(summary);
    }
}

pub(super) fn bin(
    input: &Input,
    element: Element,
    options: &ReadOptions,
) -> Result<Box<dyn Source>, Problem> {
    let mut header = Vec::new();
    fill(&mut input.bytes()?, &mut header, 8)?;
    let (&[rows, dim], []) = header.as_chunks() else {
        refuse!("it is truncated: the header needs 8 bytes, and there are {}", header.len())
    };
    let [rows, dim] = [rows, dim].map(|word| u32::from_le_bytes(word).into());
    let array = Array::plain(rows, Some(dim), element, 8);
    Matrix { array, may_have_distances: options.part == Part::Truth }.open(input, options)
}

pub(super) fn npy(input: &Input, options: &ReadOptions) -> Result<Box<dyn Source>, Problem> {
    let Some(mut array) = npy_header(input)? else { refuse!("it holds one value, not an array") };
    if array.element.is_text() {
        refuse!("it holds strings, not numbers");
    } else if array.dim.is_none() {
        // It is one vector.
        array = Array { rows: u64::from(array.rows > 0), dim: Some(array.rows), ..array };
    }
    Matrix { array, may_have_distances: false }.open(input, options)
}

/// `None` if the file holds a single value.
pub(super) fn npy_header(input: &Input) -> Result<Option<Array>, Problem> {
    let mut start = Vec::new();
    input.bytes()?.take(NPY_HEADER).read_to_end(&mut start)?;
    let len = match start.strip_prefix(NPY_MAGIC) {
        Some(&[1, _, a, b, ..]) => 10 + usize::from(u16::from_le_bytes([a, b])),
        Some(&[2 | 3, _, a, b, c, d, ..]) => 12 + u32::from_le_bytes([a, b, c, d]) as usize,
        _ => refuse!("it is not a NumPy .npy file"),
    };
    let Some(header) = start.get(..len) else {
        refuse!("it is truncated, or its header of {len} bytes is not a plain array's")
    };
    let text = String::from_utf8_lossy(&header[10..]);
    // The parser of Python literals is slow on deep nesting, and multiplies sizes unchecked.
    if text.matches(['(', '[', '{']).count() > 2 {
        refuse!("it holds records, not a plain array: save the field of the vectors by itself");
    } else if text.matches(|letter: char| letter.is_ascii_digit()).count() > 20 {
        refuse!("its header claims a size that no file has: {}", text.trim_end());
    } else if text.contains("'|O") {
        refuse!(
            "it holds pickled Python objects: save numpy.stack(rows), or strings with astype(str)"
        );
    }
    let header = npyz::NpyHeader::from_reader(header)
        .map_err(|error| Problem::Content(format!("its header is damaged: {error}")))?;
    if header.shape().is_empty() {
        return Ok(None);
    }
    let code = header.dtype().descr().replace('\'', "");
    let Some(element) = Element::from_numpy(&code) else {
        refuse!("its type {code} is not a real number that can be read: convert it with astype")
    };
    let (rows, dim) = rows_and_dim(header.shape())?;
    Ok(Some(Array {
        is_big_endian: code.starts_with('>'),
        is_column_major: header.order() == npyz::Order::Fortran && dim.is_some(),
        ..Array::plain(rows, dim, element, len as u64)
    }))
}

pub(super) fn rows_and_dim(shape: &[u64]) -> Result<(u64, Option<u64>), Problem> {
    match *shape {
        [rows] => Ok((rows, None)),
        [rows, dim] => Ok((rows, Some(dim))),
        _ => refuse!("its shape is {shape:?}, and must be (rows, dimensions)"),
    }
}

/// A column-major array in row-major order, a block of rows at a time.
struct Transposed {
    file: File,
    array: Array,
    next_row: u64,
    block: io::Cursor<Vec<u8>>,
}

impl Read for Transposed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let array = self.array;
        let (size, row_bytes) = (array.element.size(), array.row_bytes() as usize);
        let is_spent = self.block.position() == self.block.get_ref().len() as u64;
        if is_spent && self.next_row < array.rows {
            let fitting = (4 * BUFFER).div_ceil(row_bytes) as u64;
            let rows = fitting.min(array.rows - self.next_row) as usize;
            let (mut block, mut column) = (vec![0; rows * row_bytes], vec![0; rows * size]);
            for at in 0..array.dim.unwrap_or(1) {
                let offset = array.offset + (at * array.rows + self.next_row) * size as u64;
                calico_os::read_exact_at(&self.file, &mut column, offset)?;
                for (row, number) in block.chunks_mut(row_bytes).zip(column.chunks(size)) {
                    row[at as usize * size..][..size].copy_from_slice(number);
                }
            }
            self.block = io::Cursor::new(block);
            self.next_row += rows as u64;
        }
        self.block.read(buffer)
    }
}
