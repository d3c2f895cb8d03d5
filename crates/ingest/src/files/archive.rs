//! Files of named arrays: `.npz` and `.safetensors`. The arrays that are as long as the vectors' are the columns of
//! a table.

use super::element::Element;
use super::error::{Problem, refuse};
use super::input::Input;
use super::matrix::{Array, ArrayRows, npy_header, rows_and_dim};
use super::source::{Out, ReadOptions, Source};
use crate::{Cells, Column, Origin, Plan, Role, Row, Shape, Summary};
use safetensors::tensor::{Dtype, Metadata};
use serde_json::Value;
use std::io::Read;

/// The format's own limit on the length of its header.
const MAX_HEADER: u64 = 100_000_000;

/// Where an array is, or why it cannot be read. That matters only if it is wanted.
type Member = Result<(Input, Array), String>;

struct Archive {
    plan: Plan,
    members: Vec<Member>,
    rows: u64,
}

fn unreadable(format: &str, error: impl std::fmt::Display) -> Problem {
    Problem::Content(format!("it cannot be read as {format}: {error}"))
}

pub(super) fn npz(input: &Input, options: &ReadOptions) -> Result<Box<dyn Source>, Problem> {
    let failed = |error| unreadable("NumPy's .npz", error);
    let mut zip = zip::ZipArchive::new(input.seekable()?).map_err(failed)?;
    let mut members = Vec::new();
    for at in 0..zip.len() {
        let entry = zip.by_index(at).map_err(failed)?;
        let file_name = String::from_utf8_lossy(entry.name_raw()).into_owned();
        let Some(name) = file_name.strip_suffix(".npy") else {
            refuse!(
                "it is a zip archive with {file_name:?} in it, and no .npz: unpack it, or save it as CSV"
            )
        };
        let copy = Input::saved(&file_name, entry)?;
        let member = match npy_header(&copy) {
            // One value says something about the whole file, and belongs to no row.
            Ok(None) => continue,
            Ok(Some(array)) => Ok((copy, array)),
            Err(problem) => Err(problem.to_string()),
        };
        members.push((name.to_owned(), member));
    }
    table(members, options)
}

pub(super) fn safetensors(
    input: &Input,
    options: &ReadOptions,
) -> Result<Box<dyn Source>, Problem> {
    let (mut bytes, mut len) = (input.bytes()?, [0; 8]);
    bytes.read_exact(&mut len).map_err(|error| unreadable("safetensors", error))?;
    let len = u64::from_le_bytes(len);
    let header = std::io::BufReader::new(bytes.take(len.min(MAX_HEADER)));
    let header: Metadata =
        serde_json::from_reader(header).map_err(|error| unreadable("safetensors", error))?;
    let mut members = Vec::new();
    for name in header.offset_keys() {
        let Some(tensor) = header.info(&name).filter(|it| !it.shape.is_empty()) else { continue };
        let shape = Vec::from_iter(tensor.shape.iter().map(|&len| len as u64));
        let offset = len.saturating_add(8).saturating_add(tensor.data_offsets.0 as u64);
        let member = match (element(tensor.dtype), rows_and_dim(&shape)) {
            (Some(element), Ok((rows, dim))) => {
                Ok((input.clone(), Array::plain(rows, dim, element, offset)))
            }
            (None, _) => Err(format!("its type {} cannot be read: convert it", tensor.dtype)),
            (_, Err(problem)) => Err(problem.to_string()),
        };
        members.push((name, member));
    }
    table(members, options)
}

fn element(dtype: Dtype) -> Option<Element> {
    Some(match dtype {
        Dtype::BOOL => Element::Bool,
        Dtype::U8 => Element::U8,
        Dtype::U16 => Element::U16,
        Dtype::U32 => Element::U32,
        Dtype::U64 => Element::U64,
        Dtype::I8 => Element::I8,
        Dtype::I16 => Element::I16,
        Dtype::I32 => Element::I32,
        Dtype::I64 => Element::I64,
        Dtype::F16 => Element::F16,
        Dtype::BF16 => Element::BF16,
        Dtype::F32 => Element::F32,
        Dtype::F64 => Element::F64,
        _ => return None,
    })
}

fn table(
    members: Vec<(String, Member)>,
    options: &ReadOptions,
) -> Result<Box<dyn Source>, Problem> {
    let wanted = options.columns_among(members.iter().map(|(name, _)| name));
    let column = |(name, member): &(String, Member)| {
        let shape =
            member.as_ref().map_or(Shape::Nested, |(_, it)| it.element.shape(it.dim.is_some()));
        // Arrays tend to have plural names.
        Column { is_index: name == "ids", ..Column::new(name, shape) }
    };
    let about = |name: &str, problem: &str| {
        Problem::Content(format!("array {name:?}: {problem}, or leave it out with --skip-columns"))
    };
    if let [(name, Err(problem))] = &members[..] {
        refuse!("array {name:?}: {problem}");
    }
    let mut plan = Plan::new(members.iter().map(column).collect(), Origin::File, &wanted)?;
    let rows_of = |wanted: &Role| {
        let mut roles = plan.roles.of.iter().zip(&members);
        roles.find_map(|(role, (_, it))| Some(it.as_ref().ok().filter(|_| role == wanted)?.1.rows))
    };
    let rows = [Role::Vector, Role::Id, Role::Text].iter().find_map(rows_of).unwrap_or(0);
    for (role, (name, member)) in plan.roles.of.iter_mut().zip(&members) {
        match (*role, member) {
            (Role::Skipped, _) => {}
            (_, Err(problem)) => return Err(about(name, problem)),
            (_, Ok((_, array))) if array.rows == rows => {}
            (Role::Field, _) => *role = Role::Skipped,
            (_, Ok((_, array))) => {
                let problem =
                    format!("it has {} rows, and the vectors {rows}: mend it", array.rows);
                return Err(about(name, &problem));
            }
        }
    }
    let members = members.into_iter().map(|(_, member)| member).collect();
    Ok(Box::new(Archive { plan, members, rows }))
}

/// The arrays that are not skipped.
struct Readers(Vec<Option<ArrayRows>>);

impl Cells for Readers {
    fn value(&mut self, column: usize) -> Result<Option<Value>, String> {
        let Some(ArrayRows { array, bytes, .. }) = &self.0[column] else { return Ok(None) };
        let mut values = bytes.chunks(array.element.size()).map(|bytes| array.element.value(bytes));
        match array.dim {
            Some(_) => values.collect::<Result<_, _>>().map(Some),
            None => values.next().transpose(),
        }
    }

    fn numbers(&mut self, column: usize, row: &mut Row) -> Result<(), String> {
        let rows = self.0[column].as_ref();
        rows.map_or(Ok(()), |rows| rows.array.element.decode(&rows.bytes, row))
    }
}

impl Source for Archive {
    fn scan(&mut self, _: &Input, out: &mut Out<'_>) -> Result<(), Problem> {
        let mut readers = Readers(Vec::new());
        for (member, &role) in self.members.iter().zip(&self.plan.roles.of) {
            let member = member.as_ref().ok().filter(|_| role != Role::Skipped);
            readers.0.push(member.map(|(input, array)| array.open(input)).transpose()?);
        }
        for _ in 0..self.rows {
            readers.0.iter_mut().flatten().try_for_each(ArrayRows::advance)?;
            out.give(None, |row| self.plan.fill(&mut readers, row))?;
        }
        Ok(())
    }

    fn describe(&self, summary: &mut Summary) {
        self.plan.describe(summary);
    }
}
