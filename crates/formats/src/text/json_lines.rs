//! JSON Lines: an array of numbers on each line, or an object with one.

use super::lines::Lines;
use crate::error::{Problem, excerpt, refuse};
use crate::row::{ReadOptions, Row, RowId, Source};
use serde_json::Value;

const VECTOR_NAMES: [&str; 5] = ["vector", "embedding", "values", "vec", "emb"];

struct JsonLines {
    lines: Lines,
    id_field: Option<String>,
    vector_field: Option<String>,
}

pub(super) fn open(lines: Lines, options: &ReadOptions) -> Box<dyn Source> {
    Box::new(JsonLines {
        lines,
        id_field: options.id_column.clone(),
        vector_field: options.vector_columns.clone(),
    })
}

impl JsonLines {
    fn take(&self, value: Value, row: &mut Row) -> Result<(), String> {
        let vector = match value {
            Value::Object(mut fields) => {
                let vector = match &self.vector_field {
                    Some(name) => {
                        fields.remove(name).ok_or_else(|| format!("there is no field {name:?}"))?
                    }
                    None => VECTOR_NAMES
                        .iter()
                        .find_map(|&name| fields.remove(name))
                        .ok_or("there is no field \"vector\": name it with --vector-columns")?,
                };
                row.id =
                    match (fields.remove(self.id_field.as_deref().unwrap_or("id")), &self.id_field)
                    {
                        (Some(Value::String(text)), _) => Some(RowId::Text(text)),
                        (Some(Value::Number(number)), _)
                            if let Some(id @ 0..) = number.as_i64() =>
                        {
                            Some(RowId::Number(id as u64))
                        }
                        (Some(other), _) => {
                            return Err(format!(
                                "the id {} is no string, nor an integer from 0 to 2^63 - 1",
                                excerpt(&other.to_string())
                            ));
                        }
                        (None, Some(name)) => return Err(format!("there is no field {name:?}")),
                        (None, None) => None,
                    };
                let keep = fields.get("metadata").is_some_and(Value::is_object);
                match fields.remove("metadata") {
                    Some(Value::Object(inner)) => fields.extend(inner),
                    None | Some(Value::Null) => {}
                    Some(other) => drop(fields.insert("metadata".into(), other)),
                }
                if keep || !fields.is_empty() {
                    row.metadata = fields.into();
                }
                vector
            }
            other => other,
        };
        for item in vector.as_array().ok_or("the vector is not an array")? {
            row.values.push(
                item.as_f64()
                    .ok_or_else(|| format!("{} is not a number", excerpt(&item.to_string())))?,
            );
        }
        Ok(())
    }
}

impl Source for JsonLines {
    fn read(&mut self, row: &mut Row) -> Result<bool, Problem> {
        let Some(text) = self.lines.next_filled()? else { return Ok(false) };
        let parsed = serde_json::from_str(text).map_err(|error| {
            let near = text.get(error.column().saturating_sub(1)..).unwrap_or_default();
            format!("it is not JSON, at column {} near {}", error.column(), excerpt(near))
        });
        match parsed.and_then(|value| self.take(value, row)) {
            Ok(()) => Ok(true),
            Err(problem) => refuse!("line {}: {problem}", self.lines.number),
        }
    }

    fn line(&self) -> Option<u64> {
        Some(self.lines.number)
    }
}
