//! The empty key of a collection's `docs`, which has its settings apart from those of the vector index.
//!
//! ```text
//! string ids: u8 | next unused integer id: u64 | deep index: u8 | the language's name
//! ```
//!
//! Format 1 ends after the second.

use crate::error::Result;
use crate::model::{IdType, Language, Schema};
use crate::store::names::Tree;
use calico_btree::Change;
use calico_pool::View;

const KEY: &[u8] = b"";

pub(super) struct Header {
    pub id_type: IdType,
    pub next_id: u64,
    /// Whether `fields` has nested fields too.
    pub deep: bool,
    pub language: Option<Language>,
}

impl Header {
    pub fn create(docs: &Tree, schema: &Schema) -> Result<()> {
        let language = schema.language.map(|language| language.to_string()).unwrap_or_default();
        let strings = u8::from(schema.id_type == IdType::Str);
        Ok(docs.put(KEY, &[&[strings][..], &[0; 8], &[1], language.as_bytes()].concat())?)
    }

    pub fn read(docs: &Tree) -> Result<Self> {
        let bytes = docs.get(KEY)?.unwrap_or_default();
        let (view, name) =
            (View::from(&bytes[..]), bytes.get(10..).filter(|name| !name.is_empty()));
        let language = name.map(|name| String::from_utf8_lossy(name).parse()).transpose();
        Ok(Self {
            id_type: if view.u8(0) == 0 { IdType::Int } else { IdType::Str },
            next_id: view.u64(1),
            deep: bytes.get(9) == Some(&1),
            language: language.map_err(|_| {
                calico_pool::Pages::damaged(
                    docs.pages(),
                    0,
                    "the collection has an unknown language",
                )
            })?,
        })
    }

    pub fn raise_next_id(docs: &Tree, next: u64) -> Result<()> {
        Ok(docs.update(KEY, |header| {
            match header.and_then(|header| header.split_at_checked(9)) {
                Some((start, rest)) if View::from(start).u64(1) < next => {
                    Change::Put([&start[..1], &next.to_le_bytes(), rest].concat())
                }
                _ => Change::Keep,
            }
        })?)
    }
}
