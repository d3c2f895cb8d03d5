//! Testing a filter on one row.

use crate::rows::{Extent, Record};
use crate::text::Matcher;
use calico_request::filter::{Subject, WantedText};
use calico_request::{EncodedRow, Filter, Id, IdType, Language, Result, Row, parse_metadata};
use serde_json::Value;
use std::cell::{OnceCell, RefCell};

pub(super) struct Judge<'a> {
    pub filter: Option<&'a Filter>,
    id_type: IdType,
    language: Option<Language>,
    /// Each test of the text that has been needed.
    matchers: RefCell<Vec<(WantedText, Matcher)>>,
    extent: OnceCell<Extent>,
}

/// Its parts are decoded only if a test needs them.
struct Tested<'a> {
    judge: &'a Judge<'a>,
    key: &'a [u8],
    id: OnceCell<Id>,
    json: &'a [u8],
    metadata: OnceCell<Value>,
    text: Option<&'a str>,
}

impl Subject for Tested<'_> {
    fn id(&self) -> Option<&Id> {
        Some(self.id.get_or_init(|| Id::from_key(self.key, self.judge.id_type)))
    }

    fn metadata(&self) -> &Value {
        self.metadata.get_or_init(|| parse_metadata(self.json).unwrap_or_default())
    }

    fn has_text(&self, wanted: &WantedText) -> bool {
        let mut matchers = self.judge.matchers.borrow_mut();
        let at = matchers.iter().position(|(known, _)| known == wanted).unwrap_or_else(|| {
            matchers.push((wanted.clone(), Matcher::new(wanted, self.judge.language)));
            matchers.len() - 1
        });
        self.text.is_some_and(|text| matchers[at].1.matches(text))
    }
}

impl<'a> Judge<'a> {
    pub fn new(filter: Option<&'a Filter>, id_type: IdType, language: Option<Language>) -> Self {
        Self { filter, id_type, language, matchers: RefCell::default(), extent: OnceCell::new() }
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
    ) -> bool {
        let row = Tested { judge: self, key, id: OnceCell::new(), json, metadata, text };
        self.filter.is_none_or(|filter| filter.condition().holds(&row))
    }

    pub fn passes(&self, row: EncodedRow<'_>) -> bool {
        self.holds(row.id, row.metadata, OnceCell::new(), row.text)
    }

    pub fn passes_record(&self, record: &Record) -> Result<bool> {
        Ok(self.holds(record.id(), record.json(), OnceCell::new(), record.text_in(self.extent())?))
    }

    pub fn passes_row(&self, row: &Row) -> bool {
        self.filter.is_none()
            || self.holds(&row.id.to_key(), &[], row.metadata.clone().into(), row.text.as_deref())
    }
}
