//! The types of binary numbers.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Element {
    U8,
    U16,
    U32,
    U64,
    I8,
    I16,
    I32,
    I64,
    F16,
    F32,
    F64,
    /// NumPy's `longdouble`, which is 80 bits on x86 and 128 elsewhere.
    LongDouble,
}

impl Element {
    /// From NumPy's code without its byte order, such as `f4`.
    pub fn from_numpy(code: &str) -> Option<Self> {
        use Element::*;
        let codes = ["b1", "u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f2", "f4", "f8", "f16"];
        let elements = [U8, U8, U16, U32, U64, I8, I16, I32, I64, F16, F32, F64, LongDouble];
        codes.iter().position(|&known| known == code).map(|at| elements[at])
    }

    pub fn size(self) -> usize {
        use Element::*;
        match self {
            U8 | I8 => 1,
            U16 | I16 | F16 => 2,
            U32 | I32 | F32 => 4,
            U64 | I64 | F64 => 8,
            LongDouble => 16,
        }
    }

    /// Appends the little-endian numbers in `bytes`.
    pub fn decode(self, bytes: &[u8], out: &mut Vec<f64>) {
        fn each<const N: usize>(
            bytes: &[u8],
            out: &mut Vec<f64>,
            convert: impl Fn([u8; N]) -> f64,
        ) {
            out.extend(bytes.as_chunks().0.iter().map(|&number| convert(number)));
        }
        match self {
            Self::U8 => each(bytes, out, |number| u8::from_le_bytes(number).into()),
            Self::U16 => each(bytes, out, |number| u16::from_le_bytes(number).into()),
            Self::U32 => each(bytes, out, |number| u32::from_le_bytes(number).into()),
            Self::U64 => each(bytes, out, |number| u64::from_le_bytes(number) as f64),
            Self::I8 => each(bytes, out, |number| i8::from_le_bytes(number).into()),
            Self::I16 => each(bytes, out, |number| i16::from_le_bytes(number).into()),
            Self::I32 => each(bytes, out, |number| i32::from_le_bytes(number).into()),
            Self::I64 => each(bytes, out, |number| i64::from_le_bytes(number) as f64),
            Self::F16 => each(bytes, out, |number| half::f16::from_le_bytes(number).into()),
            Self::F32 => each(bytes, out, |number| f32::from_le_bytes(number).into()),
            Self::F64 => each(bytes, out, f64::from_le_bytes),
            Self::LongDouble => each(bytes, out, |number| long_double(u128::from_le_bytes(number))),
        }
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

/// A file does not say which kind it has, so like NumPy this takes it for the machine's own.
fn long_double(bits: u128) -> f64 {
    let (top, significand) = match cfg!(target_arch = "x86_64") {
        true => ((bits >> 64) as u16, bits as u64),
        false => ((bits >> 112) as u16, 1 << 63 | (bits >> 49) as u64),
    };
    let magnitude =
        significand as f64 / 2f64.powi(63) * 2f64.powi(i32::from(top & 0x7fff) - 16_383);
    if top >> 15 == 1 { -magnitude } else { magnitude }
}
