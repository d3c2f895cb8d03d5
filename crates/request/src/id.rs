//! The ids of rows.

use calico_btree::MAX_KEY;
use calico_vector::ParseError;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

/// What a collection's ids are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum IdType {
    /// Integers from 0 to 2^63 - 1.
    #[default]
    Int,
    /// Strings of up to 1,024 bytes.
    Str,
    /// Integers from 0 to 2^64 - 1, and after them UUIDs, in lower case and with hyphens.
    Mixed,
}

impl std::fmt::Display for IdType {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Int => "int",
            Self::Str => "str",
            Self::Mixed => "mixed",
        })
    }
}

impl std::str::FromStr for IdType {
    type Err = ParseError;

    fn from_str(name: &str) -> Result<Self, ParseError> {
        match name {
            "int" => Ok(Self::Int),
            "str" => Ok(Self::Str),
            "mixed" => Ok(Self::Mixed),
            _ => Err(ParseError::new("id type", &["int", "str", "mixed"], name)),
        }
    }
}

/// The id of a row.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Id {
    /// For a collection of [`IdType::Int`] or [`IdType::Mixed`].
    Int(u64),
    /// For a collection of [`IdType::Str`], or a UUID for one of [`IdType::Mixed`].
    Str(String),
}

/// An id in JSON, whose own types tell the two kinds apart.
#[derive(Serialize, Deserialize)]
#[serde(remote = "Id", untagged, expecting = "an id is an integer from 0 on, or a string")]
enum Untagged {
    Int(u64),
    Str(String),
}

/// An id in a binary format.
#[derive(Serialize, Deserialize)]
#[serde(remote = "Id")]
enum Tagged {
    Int(u64),
    Str(String),
}

impl Serialize for Id {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        if to.is_human_readable() {
            Untagged::serialize(self, to)
        } else {
            Tagged::serialize(self, to)
        }
    }
}

impl<'de> Deserialize<'de> for Id {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        if from.is_human_readable() {
            Untagged::deserialize(from)
        } else {
            Tagged::deserialize(from)
        }
    }
}

impl From<u64> for Id {
    fn from(id: u64) -> Self {
        Self::Int(id)
    }
}

impl From<&str> for Id {
    fn from(id: &str) -> Self {
        Self::Str(id.to_owned())
    }
}

impl From<String> for Id {
    fn from(id: String) -> Self {
        Self::Str(id)
    }
}

impl From<Id> for Value {
    fn from(id: Id) -> Self {
        match id {
            Id::Int(id) => id.into(),
            Id::Str(id) => id.into(),
        }
    }
}

impl std::fmt::Display for Id {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Int(id) => id.fmt(f),
            Self::Str(id) => id.fmt(f),
        }
    }
}

#[doc(hidden)]
impl Id {
    /// The length of its key, or what is wrong with it.
    pub fn check(&self, expected: IdType) -> Result<usize, String> {
        match (self, expected) {
            (Self::Int(id), IdType::Int) if i64::try_from(*id).is_ok() => Ok(8),
            (Self::Int(id), IdType::Int) => {
                Err(format!("has the id {id}, and the limit is {}", i64::MAX))
            }
            (Self::Str(id), IdType::Str) if id.len() <= MAX_KEY => Ok(id.len()),
            (Self::Str(id), IdType::Str) => {
                Err(format!("has an id of {} bytes, and the limit is {MAX_KEY}", id.len()))
            }
            (Self::Int(_), IdType::Mixed) => Ok(9),
            (Self::Str(id), IdType::Mixed) if is_uuid(id) => Ok(id.len()),
            (Self::Str(id), IdType::Mixed) => Err(format!(
                "has the id \"{id:.50}\", and the collection's ids are integers, or UUIDs in lower case and with hyphens"
            )),
            (Self::Int(_), _) => {
                Err("has an integer id, and the collection's ids are strings, since its id_type is \"str\"".into())
            }
            (Self::Str(_), _) => {
                Err("has a string id, and the collection's ids are integers: create it with the id_type \"str\"".into())
            }
        }
    }

    /// Keys order like their ids. Among mixed ids, a zero byte puts the integers first.
    pub fn to_key(&self, id_type: IdType) -> Vec<u8> {
        match self {
            Self::Int(id) if id_type == IdType::Mixed => [&[0], &id.to_be_bytes()[..]].concat(),
            Self::Int(id) => id.to_be_bytes().to_vec(),
            Self::Str(id) => id.as_bytes().to_vec(),
        }
    }

    pub fn from_key(key: &[u8], id_type: IdType) -> Self {
        let digits = match id_type {
            IdType::Int => Some(key),
            IdType::Mixed => key.strip_prefix(&[0]),
            IdType::Str => None,
        };
        match digits.map(TryInto::try_into) {
            Some(Ok(bytes)) => Self::Int(u64::from_be_bytes(bytes)),
            _ => Self::Str(String::from_utf8_lossy(key).into_owned()),
        }
    }

    /// The id that is written so where all ids are text. It may be none that the collection takes.
    pub fn from_text(text: String, id_type: IdType) -> Self {
        match text.parse() {
            Ok(number) if id_type == IdType::Mixed => Self::Int(number),
            _ if id_type == IdType::Mixed => Self::Str(text.to_ascii_lowercase()),
            _ => Self::Str(text),
        }
    }
}

fn is_uuid(text: &str) -> bool {
    let is_digit = |byte: u8| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
    text.split('-').map(str::len).eq([8, 4, 4, 4, 12])
        && text.bytes().all(|byte| byte == b'-' || is_digit(byte))
}

/// The integer id that has this key.
pub fn integer(key: &[u8]) -> u64 {
    calico_pool::View::from(key).u64(0).swap_bytes()
}
