//! The files in a folder of shards.

use super::error::{Problem, Result, refuse};
use super::format::{Format, Layout};
use crate::{Role, Row, Shape, Summary};
use percent_encoding::percent_decode_str;
use serde_json::{Map, Value};
use std::path::{Path, PathBuf};
use walkdir::{DirEntry, WalkDir};

/// What Hive, Spark and pyarrow name the partition of the rows that have a null.
const NULL_PARTITION: &str = "__HIVE_DEFAULT_PARTITION__";

/// A file to read.
#[derive(Debug)]
pub struct Shard {
    /// Where it is.
    pub path: PathBuf,
    /// The fields that its folders give all its rows, by names such as `year=2024`.
    pub partition: Map<String, Value>,
}

impl Shard {
    /// Adds the fields of the partition that the row lacks.
    pub fn complete(&self, row: &mut Row) {
        for (name, value) in &self.partition {
            if row.metadata[name].is_null() {
                row.metadata[name] = value.clone();
            }
        }
    }

    /// Adds the fields of the partition to a summary.
    pub fn describe(&self, summary: &mut Summary) {
        for (name, value) in &self.partition {
            summary.note(name, Role::Field, Shape::of(value));
        }
    }
}

/// The files that some paths stand for.
#[derive(Debug, Default)]
pub struct Listing {
    /// Those to read, in order.
    pub shards: Vec<Shard>,
    /// Those in the folders that are taken not to have rows.
    pub others: Vec<PathBuf>,
}

/// Sorts `part-2` before `part-10`.
fn natural_key(entry: &DirEntry) -> Vec<(usize, Vec<u8>)> {
    let name = entry.file_name().as_encoded_bytes();
    let runs = name.chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    runs.map(|run| (if run[0].is_ascii_digit() { run.len() } else { 0 }, run.to_vec())).collect()
}

/// Writers keep their own notes and unfinished files under such names.
fn is_hidden(entry: &DirEntry) -> bool {
    let name = entry.file_name().as_encoded_bytes();
    entry.depth() > 0 && (name.starts_with(b".") || name.starts_with(b"_") && !name.contains(&b'='))
}

fn partition(within: &Path) -> Map<String, Value> {
    let field = |folder: &std::ffi::OsStr| {
        let (name, value) = folder.to_str()?.split_once('=')?;
        let [name, value] = [name, value].map(|part| percent_decode_str(part).decode_utf8().ok());
        let value = value?;
        let value = if value == NULL_PARTITION { Value::Null } else { value.into() };
        Some((name?.into_owned(), value))
    };
    within.parent().into_iter().flatten().filter_map(field).collect()
}

/// A partition's values become numbers or truth values only if all of them are such.
fn type_partitions(shards: &mut [Shard]) {
    let typed = |value: &Value| match value.as_str() {
        Some(text) => serde_json::from_str::<Value>(text).ok().filter(|typed| {
            (typed.is_number() || typed.is_boolean()) && *text == *typed.to_string()
        }),
        None => Some(value.clone()),
    };
    let fields = shards.iter().flat_map(|shard| &shard.partition);
    let texts: std::collections::HashSet<_> =
        fields.filter(|(_, value)| typed(value).is_none()).map(|(name, _)| name.clone()).collect();
    for (name, value) in shards.iter_mut().flat_map(|shard| &mut shard.partition) {
        if let Some(typed) = typed(value).filter(|_| !texts.contains(name)) {
            *value = typed;
        }
    }
}

impl Listing {
    /// A file stands for itself. A folder stands for the files of known formats under it, in the order of their
    /// names, or with a `format` only for those of that.
    pub fn of(paths: &[PathBuf], format: Option<Format>) -> Result<Self> {
        let mut listing = Self::default();
        for path in paths {
            if path.is_dir() {
                let added = listing.add_folder(path, format);
                added.map_err(|problem| problem.in_file(&path.display().to_string()))?;
            } else {
                listing.shards.push(Shard { path: path.clone(), partition: Map::new() });
            }
        }
        type_partitions(&mut listing.shards);
        Ok(listing)
    }

    fn add_folder(&mut self, folder: &Path, wanted: Option<Format>) -> Result<(), Problem> {
        let mut files = Vec::new();
        let walk = WalkDir::new(folder).follow_links(true).sort_by_key(natural_key);
        for entry in walk.into_iter().filter_entry(|entry| !is_hidden(entry)) {
            let entry = entry.map_err(std::io::Error::from)?;
            if entry.file_type().is_file() {
                files.push((Format::of_path(entry.path()), entry.into_path()));
            }
        }
        // Data sets come with descriptions, such as `dataset_info.json` and `LICENSE.txt`.
        let may_describe = |format: Format| matches!(format.0, Layout::Json | Layout::Text);
        let has_data = files.iter().any(|(format, _)| format.is_some_and(|it| !may_describe(it)));
        let has_wanted = files.iter().any(|(format, _)| *format == wanted);
        let before = self.shards.len();
        for (format, path) in files {
            let has_rows = match wanted {
                Some(_) => format == wanted || !has_wanted && format.is_none(),
                None => format.is_some_and(|format| !has_data || !may_describe(format)),
            };
            if has_rows {
                let partition = partition(path.strip_prefix(folder).unwrap_or(&path));
                self.shards.push(Shard { path, partition });
            } else {
                self.others.push(path);
            }
        }
        if self.shards.len() == before {
            refuse!("the folder has no file of a known format: name the files, or give --format");
        }
        Ok(())
    }
}
