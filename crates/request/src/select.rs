//! Listing rows: which, in what order, and how many.

use crate::error::{Error, Result};
use crate::filter::terms::{self, INSTANT, ORDERED, SPELLING};
use crate::filter::{Filter, ID, check_field};
use crate::id::Id;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::cmp::Ordering;
use std::ops::Range;

/// The most rows that an ordered listing skips. It reads them all.
const MAX_ORDERED_OFFSET: usize = 100_000;

/// What `Collection::select` is to list.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[must_use]
pub struct Select {
    #[doc(hidden)]
    pub filter: Option<Filter>,
    order_by: Option<String>,
    #[doc(hidden)]
    pub limit: Option<usize>,
    #[doc(hidden)]
    pub offset: usize,
    #[doc(hidden)]
    pub without_vectors: bool,
}

impl Select {
    /// All rows with their vectors, in the order of their ids.
    pub fn new() -> Self {
        Self::default()
    }

    /// Only the rows that pass `filter`.
    pub fn filter(self, filter: Filter) -> Self {
        Self { filter: Some(filter), ..self }
    }

    /// Orders them by a field of their metadata, or by `$id`. A `-` before it puts the greatest first, and a `+`
    /// does nothing. Ties are in the order of their ids, and rows without a value come last.
    pub fn order_by(self, field: &str) -> Self {
        Self { order_by: Some(field.to_owned()), ..self }
    }

    /// The most rows to give.
    pub fn limit(self, limit: usize) -> Self {
        Self { limit: Some(limit), ..self }
    }

    /// Skips so many. With [`order_by`](Self::order_by) the limit is 100,000.
    pub fn offset(self, offset: usize) -> Self {
        Self { offset, ..self }
    }

    /// Whether the rows come with their vectors.
    pub fn vectors(self, vectors: bool) -> Self {
        Self { without_vectors: !vectors, ..self }
    }
}

#[doc(hidden)]
impl Select {
    /// The rows up to the last that it gives.
    pub fn end(&self) -> usize {
        self.offset.saturating_add(self.limit.unwrap_or(usize::MAX))
    }

    /// Checks it, and gives its order.
    pub fn order(&self) -> Result<Order> {
        let given = self.order_by.as_deref().unwrap_or(ID);
        let field = given.strip_prefix(['-', '+']).unwrap_or(given);
        let mut order = Order {
            field: field.into(),
            is_descending: given.starts_with('-'),
            ranges: Vec::new(),
        };
        if self.offset > MAX_ORDERED_OFFSET && !order.is_plain() {
            return Err(Error::invalid(format!(
                "with order_by, the limit for offset is {MAX_ORDERED_OFFSET}, not {}: filter by the \
                 last value that you have seen",
                self.offset
            )));
        } else if field == ID {
            return Ok(order);
        }
        check_field("order_by", field)?;
        let whole = |kind: u8| terms::stem(field, kind)..terms::stem(field, kind + 1);
        let bounds = self.filter.as_ref().and_then(|filter| filter.condition().bounds(field));
        let mut ranges = Vec::new();
        for range in bounds.unwrap_or_else(|| ORDERED.map(whole).into()) {
            match terms::kind_of(&range.start) {
                SPELLING => ranges.push(whole(INSTANT)),
                kind if ORDERED.contains(&kind) => ranges.push(range),
                _ => {}
            }
        }
        ranges.sort_by(|a, b| a.start.cmp(&b.start));
        for range in ranges {
            match order.ranges.last_mut().filter(|last| last.end >= range.start) {
                Some(last) => last.end = range.end.max(std::mem::take(&mut last.end)),
                None => order.ranges.push(range),
            }
        }
        Ok(order)
    }
}

/// A row's place in an [`Order`]: the term of its value, if it has one, and its id.
#[doc(hidden)]
pub type Position = (Option<Vec<u8>>, Id);

/// An order of rows.
#[doc(hidden)]
pub struct Order {
    pub field: String,
    pub is_descending: bool,
    /// The terms that count, in ascending order: those within the filter's bounds. There are none for `$id`.
    pub ranges: Vec<Range<Vec<u8>>>,
}

impl Order {
    /// Whether it is that of the ids.
    pub fn is_plain(&self) -> bool {
        self.field == ID && !self.is_descending
    }

    pub fn reverses_ids(&self) -> bool {
        self.field == ID && self.is_descending
    }

    /// A row with several values is placed by the one that comes first.
    pub fn position(&self, id: Id, metadata: &Value) -> Position {
        let counts = |term: &Vec<u8>| {
            let at = self.ranges.partition_point(|range| range.end <= *term);
            self.ranges.get(at).is_some_and(|range| range.start <= *term)
        };
        let values = terms::values(metadata, &self.field);
        let terms = values.iter().map(|value| terms::whole(&self.field, value)).filter(counts);
        (if self.is_descending { terms.max() } else { terms.min() }, id)
    }

    pub fn compare(&self, a: &Position, b: &Position) -> Ordering {
        let by_value = match (&a.0, &b.0) {
            (Some(a), Some(b)) if self.is_descending => b.cmp(a),
            (Some(a), Some(b)) => a.cmp(b),
            (a, b) => a.is_none().cmp(&b.is_none()),
        };
        by_value.then_with(|| if self.reverses_ids() { b.1.cmp(&a.1) } else { a.1.cmp(&b.1) })
    }
}

/// Checks the arguments of `facets`.
#[doc(hidden)]
pub fn check_facets(field: &str, limit: usize) -> Result<()> {
    check_field("facets", field)?;
    match limit {
        ..=crate::MAX_MATCHES => Ok(()),
        _ => Err(Error::invalid(format!(
            "the limit for facets is {} values, not {limit}",
            crate::MAX_MATCHES
        ))),
    }
}
