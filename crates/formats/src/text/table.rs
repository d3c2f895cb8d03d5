//! CSV, TSV and other delimited text.

use super::cells::{self, Marks};
use super::columns::{Columns, Role};
use super::kinds::{Kind, Kinds};
use super::lines::{SAMPLE_BYTES, SAMPLE_LINES, Text};
use super::records::{Records, detect_delimiter};
use crate::error::{Problem, excerpt, refuse};
use crate::input::Input;
use crate::row::{ReadOptions, Row, Source};
use encoding_rs::Encoding;
use serde_json::{Map, Value};

struct Table {
    encoding: Option<&'static Encoding>,
    delimiter: u8,
    records: Records,
    columns: Columns,
    kinds: Kinds,
    marks: Marks,
    line: u64,
}

/// The records after the first `skip`.
fn records_of(text: &Text<'_>, delimiter: u8, skip: usize) -> Result<Records, Problem> {
    let mut records = Records::new(text.lines(), delimiter);
    (0..skip).try_for_each(|_| records.next().map(drop)).map(|()| records)
}

pub(super) fn open(
    text: &Text<'_>,
    lines: &[String],
    options: &ReadOptions,
) -> Result<Box<dyn Source>, Problem> {
    let delimiter = detect_delimiter(lines);
    let (mut records, mut sample, mut bytes) = (records_of(text, delimiter, 0)?, Vec::new(), 0);
    while sample.len() < SAMPLE_LINES
        && bytes < SAMPLE_BYTES
        && let Some(record) = records.next()?
    {
        bytes += record.cells.iter().map(|cell| cell.len() + 24).sum::<usize>()
            * usize::from(sample.len() > 4);
        sample.push(record);
    }
    let columns = Columns::infer(&sample, options)?;
    let start = || records_of(text, delimiter, columns.skip);
    let kinds = Kinds::survey(start()?, &columns, options, delimiter)?;
    let (records, marks) = (start()?, Marks::new(kinds.mark));
    Ok(Box::new(Table {
        encoding: text.encoding,
        delimiter,
        records,
        columns,
        kinds,
        marks,
        line: 0,
    }))
}

impl Table {
    fn take(
        &mut self,
        column: usize,
        cell: &str,
        row: &mut Row,
        metadata: &mut Map<String, Value>,
    ) -> Result<(), String> {
        let name = &self.columns.names[column];
        match self.columns.roles[column] {
            Role::Id => {
                let cell = cells::whole_part(cell).filter(|_| self.kinds.whole_ids).unwrap_or(cell);
                row.id = Some(cells::id(cell).ok_or("the id is missing")?)
            }
            Role::Component => row.values.push(self.marks.parse(cell)?),
            Role::List => {
                for item in cells::list(cell).or_else(|| cells::bare_list(cell))
                    .ok_or_else(|| format!("{} is not a list of numbers: mend it, or name another column with --vector-columns", excerpt(cell)))?
                {
                    row.values.push(self.marks.parse(item)?);
                }
            }
            _ if cell.trim().is_empty() => {}
            Role::Text => row.text = Some(cells::unprotected(cell).unwrap_or(cell.trim()).to_owned()),
            Role::Unused => {
                return Err(format!(
                    "{} is in a column that the first rows leave blank",
                    excerpt(cell)
                ));
            }
            _ if name == "metadata"
                && let Ok(Value::Object(fields)) = serde_json::from_str(cell) =>
            {
                metadata.extend(fields);
                row.metadata = Map::new().into();
            }
            Role::Field => metadata.extend(self.kinds.of[column].value(cell.trim()).map(|value| (name.clone(), value))),
        }
        Ok(())
    }
}

impl Source for Table {
    fn read(&mut self, row: &mut Row) -> Result<bool, Problem> {
        let Some(record) = self.records.next()? else { return Ok(false) };
        let (line, width, mut metadata) = (record.line, self.columns.width, Map::new());
        self.line = line;
        let needed = self
            .columns
            .roles
            .iter()
            .rposition(|role| matches!(role, Role::Id | Role::Component | Role::List));
        if record.width() > width || needed >= Some(record.cells.len()) {
            refuse!("line {line} has {} cells, and the first row has {width}", record.width());
        }
        for column in 0..width {
            if let Err(problem) = self.take(column, record.cell(column), row, &mut metadata) {
                refuse!("line {line}, column {}: {problem}", column + 1);
            }
        }
        if !metadata.is_empty() {
            row.metadata = metadata.into();
        }
        Ok(true)
    }

    fn line(&self) -> Option<u64> {
        Some(self.line)
    }

    fn restart(&mut self, input: &Input) -> Result<bool, Problem> {
        self.records = records_of(
            &Text { input, encoding: self.encoding },
            self.delimiter,
            self.columns.skip,
        )?;
        Ok(true)
    }

    fn describe(&self) -> Option<String> {
        Some(self.columns.describe(|column| match self.kinds.of[column] {
            Kind::Truth => "true or false",
            Kind::Number(_) => "number",
            Kind::Text => "text",
        }))
    }
}
