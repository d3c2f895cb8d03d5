//! What one cell of a column is, as JSON or as a vector.
//!
//! Arrow's C interface vouches for nothing, so no string is taken on trust. Each is read as bytes, within its
//! buffer's bounds, and checked to be UTF-8. Checking whole arrays instead would read a shared buffer again for each
//! batch that is a slice of it.

use super::pandas;
use crate::columns::Shape;
use crate::row::{Row, excerpt};
use arrow_array::cast::AsArray;
use arrow_array::types::*;
use arrow_array::{
    Array, ArrayRef, GenericByteArray, GenericByteViewArray, downcast_dictionary_array,
    downcast_temporal_array,
};
use arrow_schema::{DataType, Field, TimeUnit};
use chrono::Timelike;
use half::f16;
use serde_json::{Number, Value};

/// Past the database's own limit, and far short of the stack's.
const MAX_DEPTH: usize = 64;
/// A view holds a string of up to this many bytes itself.
const INLINE: usize = 12;
const PERIOD: &str = "pandas.period";
const BOOL8: &str = "arrow.bool8";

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

/// The field of the items, if it is a type of lists.
fn item_field(of: &DataType) -> Option<&Field> {
    use DataType::*;
    match of {
        List(item)
        | LargeList(item)
        | ListView(item)
        | LargeListView(item)
        | FixedSizeList(item, _) => Some(item),
        _ => None,
    }
}

pub(super) fn shape(field: &Field) -> Shape {
    fn of_type(of: &DataType) -> Shape {
        match (of, item_field(of).map(Field::data_type)) {
            (_, Some(item)) if item.is_floating() => Shape::Floats,
            (_, Some(item)) if item.is_numeric() => Shape::Integers,
            (DataType::Dictionary(_, values), _) => of_type(values),
            (DataType::Null, _) => Shape::Empty,
            (DataType::Boolean, _) => Shape::Truth,
            (DataType::Duration(_), _) => Shape::Number,
            _ if of.is_numeric() => Shape::Number,
            _ if of.is_nested() => Shape::Nested,
            _ => Shape::Text,
        }
    }
    match field.extension_type_name() {
        Some(PERIOD) => Shape::Text,
        Some(BOOL8) => Shape::Truth,
        _ => of_type(field.data_type()),
    }
}

/// Appends a cell's numbers to the row's vector, if they are of a usual type and have no gaps.
pub(super) fn push_numbers(column: &dyn Array, at: usize, row: &mut Row) -> bool {
    let list = items(column, at);
    let (numbers, range) =
        list.as_deref().map_or((column, at..at + 1), |list| (list, 0..list.len()));
    if column.is_null(at) || list.as_ref().is_some_and(|list| list.null_count() > 0) {
        return false;
    }
    macro_rules! extend {
        ($kind:ty) => {
            row.extend(numbers.as_primitive::<$kind>().values()[range].iter().copied())
        };
    }
    match numbers.data_type() {
        DataType::Float16 => extend!(Float16Type),
        DataType::Float32 => extend!(Float32Type),
        DataType::Float64 => extend!(Float64Type),
        DataType::Int8 => extend!(Int8Type),
        DataType::UInt8 => extend!(UInt8Type),
        _ => return false,
    }
    true
}

/// NaN is a gap, as it is in pandas.
pub(crate) fn float(number: f64) -> Result<Value, String> {
    if number.is_infinite() {
        Err(format!("JSON cannot hold {number}: make it null"))
    } else {
        Ok(number.into())
    }
}

/// The shortest decimal that rounds to `number`. Widening 0.7 would give 0.699999988, which no filter for 0.7 finds.
pub(crate) fn single(number: f32) -> Result<Value, String> {
    float(number.to_string().parse().unwrap_or(number.into()))
}

/// The same for 16 bits, which never need more than five digits.
pub(crate) fn half(number: f16) -> Result<Value, String> {
    let wide = f64::from(number);
    let mut spellings = (0..5).filter_map(|digits| format!("{wide:.digits$e}").parse().ok());
    float(spellings.find(|&short| f16::from_f64(short) == number).unwrap_or(wide))
}

/// A decimal as a number, unless that would lose digits, and so make different decimals equal.
fn decimal(spelled: String) -> Result<Value, String> {
    let digits = match spelled.contains('.') {
        true => spelled.trim_end_matches('0').trim_end_matches('.'),
        false => &spelled,
    };
    let is_kept = |number: &Number| {
        !number.is_f64() || number.as_f64().is_some_and(|float| float.to_string() == digits)
    };
    digits.parse().ok().filter(is_kept).map(Value::Number).ok_or_else(|| {
        format!("{digits} has more digits than a number keeps: make it a string or a float")
    })
}

fn text(bytes: Option<&[u8]>) -> Result<Value, String> {
    let bytes = bytes.ok_or("its offsets lie outside its buffer: make the table anew")?;
    str::from_utf8(bytes).map(Value::from).map_err(|_| {
        let start = excerpt(&String::from_utf8_lossy(&bytes[..bytes.len().min(200)]));
        format!("{start} is not UTF-8: decode it as what it is")
    })
}

fn by_offsets<T: ByteArrayType>(column: &GenericByteArray<T>, at: usize) -> Result<Value, String>
where
    usize: TryFrom<T::Offset>,
{
    let [start, end] = [at, at + 1].map(|at| usize::try_from(column.value_offsets()[at]).ok());
    text(start.zip(end).and_then(|(start, end)| column.value_data().get(start..end)))
}

/// A view is four words: the length, the first bytes, a buffer and an offset in that.
fn by_view<T: ByteViewType>(column: &GenericByteViewArray<T>, at: usize) -> Result<Value, String> {
    let view = column.views()[at];
    let [len, _, buffer, start] = [0, 32, 64, 96].map(|shift| (view >> shift) as u32 as usize);
    if len <= INLINE {
        return text(view.to_le_bytes().get(4..4 + len));
    }
    text(column.data_buffers().get(buffer).and_then(|buffer| buffer.get(start..start + len)))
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

pub(super) fn value(field: &Field, column: &dyn Array, at: usize) -> Result<Value, String> {
    value_within(field, column, at, MAX_DEPTH)
}

fn value_within(
    field: &Field,
    column: &dyn Array,
    at: usize,
    depth: usize,
) -> Result<Value, String> {
    use DataType::*;
    macro_rules! cell {
        ($kind:ty) => {
            column.as_primitive::<$kind>().value(at)
        };
    }
    let depth = depth.checked_sub(1).ok_or("it is nested too deeply: flatten it")?;
    Ok(match column.data_type() {
        _ if at >= column.len() => return Err("it points past its values: make it anew".into()),
        _ if column.is_null(at) => Value::Null,
        Int64 if field.extension_type_name() == Some(PERIOD) => {
            pandas::period(field, cell!(Int64Type))
                .ok_or("it is a period of an unknown frequency: make it a string")?
                .into()
        }
        Int8 if field.extension_type_name() == Some(BOOL8) => (cell!(Int8Type) != 0).into(),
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
        Float16 => half(cell!(Float16Type))?,
        Float32 => single(cell!(Float32Type))?,
        Float64 => float(cell!(Float64Type))?,
        Decimal32(..) => decimal(column.as_primitive::<Decimal32Type>().value_as_string(at))?,
        Decimal64(..) => decimal(column.as_primitive::<Decimal64Type>().value_as_string(at))?,
        Decimal128(..) => decimal(column.as_primitive::<Decimal128Type>().value_as_string(at))?,
        Decimal256(..) => decimal(column.as_primitive::<Decimal256Type>().value_as_string(at))?,
        Utf8 => by_offsets(column.as_string::<i32>(), at)?,
        LargeUtf8 => by_offsets(column.as_string::<i64>(), at)?,
        Utf8View => by_view(column.as_string_view(), at)?,
        Binary => by_offsets(column.as_binary::<i32>(), at)?,
        LargeBinary => by_offsets(column.as_binary::<i64>(), at)?,
        BinaryView => by_view(column.as_binary_view(), at)?,
        FixedSizeBinary(16) => uuid(column.as_fixed_size_binary().value(at)),
        FixedSizeBinary(_) => text(Some(column.as_fixed_size_binary().value(at)))?,
        Duration(TimeUnit::Second) => (cell!(DurationSecondType) as f64).into(),
        Duration(TimeUnit::Millisecond) => (cell!(DurationMillisecondType) as f64 / 1e3).into(),
        Duration(TimeUnit::Microsecond) => (cell!(DurationMicrosecondType) as f64 / 1e6).into(),
        Duration(TimeUnit::Nanosecond) => (cell!(DurationNanosecondType) as f64 / 1e9).into(),
        Timestamp(..) | Date32 | Date64 | Time32(_) | Time64(_) => {
            moment(column, at).ok_or("the time is out of range: make it null")?
        }
        Dictionary(..) => downcast_dictionary_array!(
            column => match column.key(at) {
                Some(key) => value_within(field, column.values(), key, depth)?,
                None => Value::Null,
            },
            _ => Value::Null,
        ),
        Struct(fields) => {
            let mut object = serde_json::Map::new();
            for (field, inner) in fields.iter().zip(column.as_struct().columns()) {
                object.insert(field.name().clone(), value_within(field, inner, at, depth)?);
            }
            object.into()
        }
        Map(..) => {
            let entries = column.as_map().value(at);
            let part = |part: usize, at| {
                value_within(&entries.fields()[part], entries.column(part), at, depth)
            };
            let mut object = serde_json::Map::new();
            for at in 0..entries.len() {
                let Value::String(key) = part(0, at)? else {
                    return Err("the map's keys are not strings: convert them".into());
                };
                object.insert(key, part(1, at)?);
            }
            object.into()
        }
        other => {
            let (field, items) = item_field(other)
                .zip(items(column, at))
                .ok_or_else(|| format!("JSON lacks the type {other}: convert it"))?;
            let item = |at| value_within(field, &items, at, depth);
            (0..items.len()).map(item).collect::<Result<_, _>>()?
        }
    })
}
