//! What one cell of a column is, as JSON or as a vector.

use arrow_array::cast::AsArray;
use arrow_array::types::*;
use arrow_array::{Array, ArrayRef, downcast_dictionary_array, downcast_temporal_array};
use arrow_schema::{DataType, TimeUnit};
use chrono::Timelike;
use serde_json::Value;

/// Past the database's own limit, and far short of the stack's.
const MAX_DEPTH: usize = 64;

/// The items of a cell, if the column has lists.
fn items(column: &dyn Array, at: usize) -> Option<ArrayRef> {
    Some(match column.data_type() {
        DataType::List(_) => column.as_list::<i32>().value(at),
        DataType::LargeList(_) => column.as_list::<i64>().value(at),
        DataType::ListView(_) => column.as_list_view::<i32>().value(at),
        DataType::LargeListView(_) => column.as_list_view::<i64>().value(at),
        DataType::FixedSizeList(..) => column.as_fixed_size_list().value(at),
        _ => return None,
    })
}

/// The type of the items, if it is a type of lists.
pub fn item_type(of: &DataType) -> Option<&DataType> {
    use DataType::*;
    match of {
        List(item)
        | LargeList(item)
        | ListView(item)
        | LargeListView(item)
        | FixedSizeList(item, _) => Some(item.data_type()),
        _ => None,
    }
}

/// Appends a cell's list of numbers, or its one number.
pub fn push_numbers(column: &dyn Array, at: usize, out: &mut Vec<f32>) -> Result<(), String> {
    if column.is_null(at) {
        return Err("is missing".into());
    }
    let items = items(column, at).unwrap_or_else(|| column.slice(at, 1));
    match items.data_type() {
        _ if items.null_count() > 0 => return Err("has a gap".into()),
        DataType::Float32 => out.extend_from_slice(items.as_primitive::<Float32Type>().values()),
        DataType::Float64 => {
            out.extend(items.as_primitive::<Float64Type>().values().iter().map(|&item| item as f32))
        }
        DataType::Float16 => out
            .extend(items.as_primitive::<Float16Type>().values().iter().map(|item| item.to_f32())),
        _ => {
            for at in 0..items.len() {
                out.push(value(&items, at)?.as_f64().ok_or("is not a list of numbers")? as f32);
            }
        }
    }
    Ok(())
}

/// NaN is a gap, as it is in pandas.
fn float(number: f64) -> Result<Value, String> {
    if number.is_infinite() {
        Err(format!("is {number}, which JSON cannot hold: make it null"))
    } else {
        Ok(number.into())
    }
}

/// The fraction of a second, as Python's `isoformat` has it.
fn fraction(nanoseconds: u32) -> String {
    match nanoseconds {
        0 => String::new(),
        _ if nanoseconds.is_multiple_of(1000) => format!(".{:06}", nanoseconds / 1000),
        _ => format!(".{nanoseconds:09}"),
    }
}

/// ISO 8601, in UTC if there is a zone, so that texts order as their times do.
fn moment(column: &dyn Array, at: usize) -> Option<Value> {
    let (datetime, time) = downcast_temporal_array!(
        column => (column.value_as_datetime(at), column.value_as_time(at)),
        _ => return None,
    );
    let clock =
        time.map(|time| format!("{}{}", time.format("%H:%M:%S"), fraction(time.nanosecond())));
    Some(Value::String(match column.data_type() {
        DataType::Timestamp(_, zone) => {
            format!("{}T{}{}", datetime?.date(), clock?, zone.as_ref().map_or("", |_| "+00:00"))
        }
        DataType::Date32 | DataType::Date64 => datetime?.date().to_string(),
        _ => clock?,
    }))
}

fn uuid(bytes: &[u8]) -> Value {
    let hex = |range: std::ops::Range<usize>| {
        bytes[range].iter().map(|byte| format!("{byte:02x}")).collect::<String>()
    };
    [0..4, 4..6, 6..8, 8..10, 10..16].map(hex).join("-").into()
}

pub fn value(column: &dyn Array, at: usize) -> Result<Value, String> {
    value_within(column, at, MAX_DEPTH)
}

fn value_within(column: &dyn Array, at: usize, depth: usize) -> Result<Value, String> {
    use DataType::*;
    macro_rules! cell {
        ($kind:ty) => {
            column.as_primitive::<$kind>().value(at)
        };
    }
    let decimal = |digits: String| {
        digits
            .parse()
            .map(Value::Number)
            .map_err(|_| format!("is {digits}, which JSON cannot hold"))
    };
    let depth = depth.checked_sub(1).ok_or("is nested too deeply")?;
    Ok(match column.data_type() {
        _ if column.is_null(at) => Value::Null,
        Null => Value::Null,
        Boolean => column.as_boolean().value(at).into(),
        Int8 => cell!(Int8Type).into(),
        Int16 => cell!(Int16Type).into(),
        Int32 => cell!(Int32Type).into(),
        Int64 => cell!(Int64Type).into(),
        UInt8 => cell!(UInt8Type).into(),
        UInt16 => cell!(UInt16Type).into(),
        UInt32 => cell!(UInt32Type).into(),
        UInt64 => cell!(UInt64Type).into(),
        Float16 => float(cell!(Float16Type).into())?,
        Float32 => float(cell!(Float32Type).into())?,
        Float64 => float(cell!(Float64Type))?,
        Decimal32(..) => decimal(column.as_primitive::<Decimal32Type>().value_as_string(at))?,
        Decimal64(..) => decimal(column.as_primitive::<Decimal64Type>().value_as_string(at))?,
        Decimal128(..) => decimal(column.as_primitive::<Decimal128Type>().value_as_string(at))?,
        Decimal256(..) => decimal(column.as_primitive::<Decimal256Type>().value_as_string(at))?,
        Utf8 => column.as_string::<i32>().value(at).into(),
        LargeUtf8 => column.as_string::<i64>().value(at).into(),
        Utf8View => column.as_string_view().value(at).into(),
        FixedSizeBinary(16) => uuid(column.as_fixed_size_binary().value(at)),
        Duration(TimeUnit::Second) => (cell!(DurationSecondType) as f64).into(),
        Duration(TimeUnit::Millisecond) => (cell!(DurationMillisecondType) as f64 / 1e3).into(),
        Duration(TimeUnit::Microsecond) => (cell!(DurationMicrosecondType) as f64 / 1e6).into(),
        Duration(TimeUnit::Nanosecond) => (cell!(DurationNanosecondType) as f64 / 1e9).into(),
        Timestamp(..) | Date32 | Date64 | Time32(_) | Time64(_) => {
            moment(column, at).ok_or("is a time out of range")?
        }
        Dictionary(..) => downcast_dictionary_array!(
            column => column.key(at).map_or(Ok(Value::Null), |key| value_within(column.values(), key, depth))?,
            _ => Value::Null,
        ),
        Struct(fields) => {
            let named = fields.iter().zip(column.as_struct().columns());
            named
                .map(|(field, inner)| Ok((field.name().clone(), value_within(inner, at, depth)?)))
                .collect::<Result<serde_json::Map<_, _>, String>>()?
                .into()
        }
        Map(..) => {
            let entries = column.as_map().value(at);
            let entry = |at| match value_within(entries.column(0), at, depth)? {
                Value::String(key) => Ok((key, value_within(entries.column(1), at, depth)?)),
                _ => Err("is a map whose keys are not strings".to_owned()),
            };
            (0..entries.len()).map(entry).collect::<Result<serde_json::Map<_, _>, _>>()?.into()
        }
        other => {
            let items = items(column, at).ok_or_else(|| {
                format!("has the type {other}, which JSON lacks: convert it or leave it out")
            })?;
            (0..items.len()).map(|at| value_within(&items, at, depth)).collect::<Result<_, _>>()?
        }
    })
}
