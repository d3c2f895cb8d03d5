//! What pandas keeps in a schema's metadata, and not in the columns.

use arrow_schema::{Field, Schema};
use chrono::{DateTime, NaiveDateTime};
use serde_json::{Value, json};

pub(super) const KEY: &str = "pandas";
const WEEKDAYS: [&str; 7] = ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"];

/// An index of evenly spaced integers, for which pandas stores no column.
#[derive(Clone, Debug)]
pub(super) struct RangeIndex {
    pub name: String,
    start: i64,
    step: i64,
    pub len: u64,
}

impl RangeIndex {
    /// The table's, if it has a name that no column has.
    pub fn of(schema: &Schema) -> Option<Self> {
        let notes: Value = serde_json::from_str(schema.metadata().get(KEY)?).ok()?;
        let range = notes["index_columns"].as_array()?.iter().find(|it| it["kind"] == "range")?;
        let name = range["name"].as_str().filter(|name| schema.index_of(name).is_err())?;
        let (start, step) = (range["start"].as_i64()?, range["step"].as_i64()?);
        let span = i128::from(range["stop"].as_i64()?) - i128::from(start);
        let len = (span + i128::from(step - step.signum())).checked_div(step.into())?;
        Some(Self { name: name.to_owned(), start, step, len: len.max(0) as u64 })
    }

    pub fn at(&self, row: u64) -> Option<i64> {
        let value = i128::from(self.start) + i128::from(self.step) * i128::from(row);
        (row < self.len).then_some(value as i64)
    }
}

/// Whether pandas made up the name, for an index that had none.
pub(super) fn is_unnamed_index(name: &str) -> bool {
    name.starts_with("__index_level_") && name.ends_with("__")
}

/// Tells pandas to keep these columns as integers. Because of their gaps it would otherwise make them floats.
pub(super) fn nullable_integers(names: &[&str]) -> String {
    let columns = Vec::from_iter(names.iter().map(|name| {
        json!({
            "name": name, "field_name": name,
            "pandas_type": "int64", "numpy_type": "Int64", "metadata": null,
        })
    }));
    json!({"index_columns": [], "column_indexes": [], "columns": columns}).to_string()
}

/// A `Period` as pandas prints it. `ordinal` counts the field's units from 1970.
pub(super) fn period(field: &Field, ordinal: i64) -> Option<String> {
    let notes: Value = serde_json::from_str(field.extension_type_metadata()?).ok()?;
    let frequency = notes["freq"].as_str()?.trim_start_matches(|it: char| it.is_ascii_digit());
    let (unit, anchor) = frequency.split_once('-').unwrap_or((frequency, ""));
    let moment = |count: i64, seconds: i64| -> Option<NaiveDateTime> {
        Some(DateTime::from_timestamp(count.checked_mul(seconds)?, 0)?.naive_utc())
    };
    let day = |count: i64| Some(moment(count, 86_400)?.date());
    let year = |parts: i64| ordinal.div_euclid(parts).checked_add(1970);
    let with_fraction = |digits: u32| {
        let parts = 10i64.pow(digits);
        let (seconds, fraction) = (ordinal.div_euclid(parts), ordinal.rem_euclid(parts));
        Some(format!("{}.{fraction:01$}", moment(seconds, 1)?, digits as usize))
    };
    Some(match unit {
        "Y" | "A" => year(1)?.to_string(),
        "Q" => format!("{}Q{}", year(4)?, ordinal.rem_euclid(4) + 1),
        "M" => format!("{}-{:02}", year(12)?, ordinal.rem_euclid(12) + 1),
        "W" => {
            let weekday = WEEKDAYS.iter().position(|&name| name == anchor)? as i64;
            let last = ordinal.checked_mul(7)?.checked_add(weekday - 4)?;
            format!("{}/{}", day(last.checked_sub(6)?)?, day(last)?)
        }
        "D" => day(ordinal)?.to_string(),
        "h" | "H" => moment(ordinal, 3600)?.format("%F %H:%M").to_string(),
        "min" | "T" => moment(ordinal, 60)?.format("%F %H:%M").to_string(),
        "s" | "S" => moment(ordinal, 1)?.to_string(),
        "ms" | "L" => with_fraction(3)?,
        "us" | "U" => with_fraction(6)?,
        "ns" | "N" => with_fraction(9)?,
        _ => return None,
    })
}
