//! Testing a filter on one row.

use crate::indexed::Indexed;
use crate::rows::{Extent, Record};
use crate::text::Matcher;
use calico_request::filter::{Subject, WantedText};
use calico_request::{EncodedRow, Filter, Id, Result, Row, Schema, parse_metadata};
use serde_json::Value;
use std::cell::{OnceCell, RefCell};

pub(super) struct Judge<'a> {
    pub filter: Option<&'a Filter>,
    schema: &'a Schema,
    /// Each test of the text that has been needed.
    matchers: RefCell<Vec<(WantedText, Matcher)>>,
    extent: OnceCell<Extent>,
    /// The names of those that it asks about.
    pub vectors: Vec<&'a str>,
}

/// Its parts are decoded only if a test needs them.
struct Tested<'a, 'j> {
    judge: &'a Judge<'j>,
    key: &'a [u8],
    id: OnceCell<Id>,
    json: &'a [u8],
    metadata: OnceCell<Value>,
    text: Option<&'a str>,
    has_vector: &'a dyn Fn(&str) -> bool,
}

impl Subject for Tested<'_, '_> {
    fn id(&self) -> Option<&Id> {
        Some(self.id.get_or_init(|| Id::from_key(self.key, self.judge.schema.id_type)))
    }

    fn metadata(&self) -> &Value {
        self.metadata.get_or_init(|| parse_metadata(self.json).unwrap_or_default())
    }

    fn has_text(&self, wanted: &WantedText) -> bool {
        let mut matchers = self.judge.matchers.borrow_mut();
        let at = matchers.iter().position(|(known, _)| known == wanted).unwrap_or_else(|| {
            matchers.push((wanted.clone(), Matcher::new(wanted, self.judge.schema.language)));
            matchers.len() - 1
        });
        self.text.is_some_and(|text| matchers[at].1.matches(text))
    }

    fn has_vector(&self, name: &str) -> bool {
        (self.has_vector)(name)
    }
}

impl<'a> Judge<'a> {
    pub fn new(filter: Option<&'a Filter>, schema: &'a Schema) -> Self {
        let vectors = filter.map_or(Vec::new(), |it| it.condition().vectors());
        Self { filter, schema, matchers: RefCell::default(), extent: OnceCell::new(), vectors }
    }

    /// How much of a record it needs.
    pub fn extent(&self) -> Extent {
        *self.extent.get_or_init(|| {
            let mut extent = Extent::IdAndMetadata;
            if let Some(filter) = self.filter {
                filter.condition().for_each_text(false, &mut |_, _| extent = Extent::Whole);
            }
            extent
        })
    }

    fn holds(
        &self,
        key: &[u8],
        json: &[u8],
        metadata: OnceCell<Value>,
        text: Option<&str>,
        has_vector: &dyn Fn(&str) -> bool,
    ) -> bool {
        let row =
            Tested { judge: self, key, id: OnceCell::new(), json, metadata, text, has_vector };
        self.filter.is_none_or(|filter| filter.condition().holds(&row))
    }

    pub fn passes(&self, row: EncodedRow<'_>) -> bool {
        let has = |name: &str| {
            self.schema.vector(name).is_some_and(|it| row.vector(it.number()).is_some())
        };
        self.holds(row.id, row.metadata, OnceCell::new(), row.text, &has)
    }

    /// For the stored row with that number.
    pub fn passes_record(&self, indexed: &Indexed, row: u32, record: &Record) -> Result<bool> {
        let mut present = Vec::new();
        for &name in &self.vectors {
            if let Some(vector) = self.schema.vector(name)
                && indexed.has_vector(row, record.id(), vector.number())?
            {
                present.push(name);
            }
        }
        let text = record.text_in(self.extent())?;
        Ok(self.holds(record.id(), record.json(), OnceCell::new(), text, &|name| {
            present.contains(&name)
        }))
    }

    /// The row must have been read with its vectors, if [any](Self::vectors) is asked about.
    pub fn passes_row(&self, row: &Row) -> bool {
        let (key, has) =
            (|| row.id.to_key(self.schema.id_type), |name: &str| row.value(name).is_some());
        self.filter.is_none()
            || self.holds(&key(), &[], row.metadata.clone().into(), row.text.as_deref(), &has)
    }
}
