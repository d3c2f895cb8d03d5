//! The types of binary values.

use crate::arrow::cells;
use crate::{Row, Shape};
use extended::Extended;
use half::{bf16, f16};
use serde_json::Value;

/// The longest string of an array, in characters or bytes.
const MAX_STRING: usize = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Element {
    Bool,
    U8,
    U16,
    U32,
    U64,
    I8,
    I16,
    I32,
    I64,
    F16,
    BF16,
    F32,
    F64,
    /// NumPy's `longdouble` on x86: 80 bits, padded to 128.
    Extended,
    /// So many bytes, padded with zeros.
    Bytes(usize),
    /// So many characters of UTF-32, padded with zeros.
    Chars(usize),
}

/// The first bytes, of which the caller has enough.
fn first<const N: usize>(bytes: &[u8]) -> [u8; N] {
    bytes.first_chunk().copied().unwrap_or([0; N])
}

impl Element {
    /// From NumPy's code, such as `<f4`.
    pub fn from_numpy(code: &str) -> Option<Self> {
        let len = || code.get(2..)?.parse().ok().filter(|len| (1..=MAX_STRING).contains(len));
        Some(match code.get(1..)? {
            "b1" => Self::Bool,
            "u1" => Self::U8,
            "u2" => Self::U16,
            "u4" => Self::U32,
            "u8" => Self::U64,
            "i1" => Self::I8,
            "i2" => Self::I16,
            "i4" => Self::I32,
            "i8" => Self::I64,
            "f2" => Self::F16,
            // NumPy has no code for bfloat16. It saves that of ml_dtypes and JAX as two bytes of no type.
            "V2" => Self::BF16,
            "f4" => Self::F32,
            "f8" => Self::F64,
            // A file does not say which kind it has, so like NumPy this takes it for the machine's own.
            "f16" if cfg!(target_arch = "x86_64") => Self::Extended,
            kind if kind.starts_with('S') => Self::Bytes(len()?),
            kind if kind.starts_with('U') => Self::Chars(len()?),
            _ => return None,
        })
    }

    pub fn size(self) -> usize {
        use Element::*;
        match self {
            Bool | U8 | I8 => 1,
            U16 | I16 | F16 | BF16 => 2,
            U32 | I32 | F32 => 4,
            U64 | I64 | F64 => 8,
            Extended => 16,
            Bytes(len) => len,
            Chars(len) => 4 * len,
        }
    }

    /// The bytes that a byte order applies to.
    pub fn word(self) -> usize {
        match self {
            Self::Bytes(_) => 1,
            Self::Chars(_) => 4,
            number => number.size(),
        }
    }

    pub fn is_text(self) -> bool {
        matches!(self, Self::Bytes(_) | Self::Chars(_))
    }

    /// The shape of a column that has one of these in each row, or a list of them.
    pub fn shape(self, is_list: bool) -> Shape {
        use Element::*;
        match (self, is_list) {
            (Bytes(_) | Chars(_), true) => Shape::Nested,
            (F16 | BF16 | F32 | F64 | Extended, true) => Shape::Floats,
            (_, true) => Shape::Integers,
            (Bytes(_) | Chars(_), false) => Shape::Text,
            (Bool, false) => Shape::Truth,
            (_, false) => Shape::Number,
        }
    }

    /// Appends the little-endian numbers in `bytes` to the row's vector.
    pub fn decode(self, bytes: &[u8], row: &mut Row) -> Result<(), String> {
        fn each<const N: usize, T: Copy + Into<f64>>(
            bytes: &[u8],
            row: &mut Row,
            convert: impl Fn([u8; N]) -> T + Copy,
        ) {
            row.extend(bytes.as_chunks().0.iter().copied().map(convert));
        }
        match self {
            Self::Bool | Self::U8 => each(bytes, row, u8::from_le_bytes),
            Self::U16 => each(bytes, row, u16::from_le_bytes),
            Self::U32 => each(bytes, row, u32::from_le_bytes),
            Self::U64 => each(bytes, row, |number| u64::from_le_bytes(number) as f64),
            Self::I8 => each(bytes, row, i8::from_le_bytes),
            Self::I16 => each(bytes, row, i16::from_le_bytes),
            Self::I32 => each(bytes, row, i32::from_le_bytes),
            Self::I64 => each(bytes, row, |number| i64::from_le_bytes(number) as f64),
            Self::F16 => each(bytes, row, f16::from_le_bytes),
            Self::BF16 => each(bytes, row, bf16::from_le_bytes),
            Self::F32 => each(bytes, row, f32::from_le_bytes),
            Self::F64 => each(bytes, row, f64::from_le_bytes),
            Self::Extended => each(bytes, row, |padded: [u8; 16]| {
                Extended::from_le_bytes(first(&padded)).to_f64()
            }),
            Self::Bytes(_) | Self::Chars(_) => return Err("it holds strings, not numbers".into()),
        }
        Ok(())
    }

    /// One little-endian value as JSON.
    pub fn value(self, bytes: &[u8]) -> Result<Value, String> {
        let unpadded = |text: &str| text.trim_end_matches('\0').into();
        Ok(match self {
            Self::Bool => (bytes != [0]).into(),
            Self::U8 => u8::from_le_bytes(first(bytes)).into(),
            Self::U16 => u16::from_le_bytes(first(bytes)).into(),
            Self::U32 => u32::from_le_bytes(first(bytes)).into(),
            Self::U64 => u64::from_le_bytes(first(bytes)).into(),
            Self::I8 => i8::from_le_bytes(first(bytes)).into(),
            Self::I16 => i16::from_le_bytes(first(bytes)).into(),
            Self::I32 => i32::from_le_bytes(first(bytes)).into(),
            Self::I64 => i64::from_le_bytes(first(bytes)).into(),
            Self::F16 => cells::half(f16::from_le_bytes(first(bytes)))?,
            Self::BF16 => cells::single(bf16::from_le_bytes(first(bytes)).into())?,
            Self::F32 => cells::single(f32::from_le_bytes(first(bytes)))?,
            Self::F64 => cells::float(f64::from_le_bytes(first(bytes)))?,
            Self::Extended => cells::float(Extended::from_le_bytes(first(bytes)).to_f64())?,
            Self::Bytes(_) => {
                unpadded(str::from_utf8(bytes).map_err(|_| "it is not UTF-8: decode it")?)
            }
            Self::Chars(_) => {
                let words = bytes.as_chunks().0.iter().copied().map(u32::from_le_bytes);
                let text: Option<String> = words.map(char::from_u32).collect();
                unpadded(&text.ok_or("it is not Unicode: mend it")?)
            }
        })
    }

    /// Appends `value`, unless this type cannot hold it exactly.
    pub fn encode(self, value: f32, out: &mut Vec<u8>) -> bool {
        let integer = Some(value as i64).filter(|&integer| integer as f32 == value);
        match self {
            Self::F32 => Some(value).map(|value| out.extend(value.to_le_bytes())),
            Self::U8 => {
                integer.and_then(|integer| u8::try_from(integer).ok()).map(|byte| out.push(byte))
            }
            Self::I8 => integer
                .and_then(|integer| i8::try_from(integer).ok())
                .map(|byte| out.push(byte as u8)),
            Self::I32 => integer
                .and_then(|integer| i32::try_from(integer).ok())
                .map(|word| out.extend(word.to_le_bytes())),
            _ => None,
        }
        .is_some()
    }
}
