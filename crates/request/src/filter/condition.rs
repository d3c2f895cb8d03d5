//! A compiled filter, which is tested on a row or on the terms of the index.
#![allow(missing_docs, reason = "the names say it")]

use super::path::{Path, PathTest};
use super::terms::{self, CUT};
use crate::id::{Id, IdType};
use serde_json::{Map, Value};
use std::ops::Range;

type TermRange = Range<Vec<u8>>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Condition {
    Has(Wanted),
    Id(WantedIds),
    Text(WantedText),
    Path(Path, PathTest),
    /// The row has the vector of that name.
    Vector(String),
    AtLeast(usize, Vec<Condition>),
    Not(Box<Condition>),
    All(Vec<Condition>),
    Any(Vec<Condition>),
}

/// The values that are looked for in one field: those of one type, or all.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Wanted {
    pub field: String,
    /// Of terms with whole strings. They are in order, and do not overlap.
    pub(super) ranges: Vec<TermRange>,
    /// What a string must contain, as a term would spell it.
    pub(super) part: Option<Vec<u8>>,
    /// Whether the field must be something other than null, `""` and `[]`.
    pub(super) filled: bool,
    /// Whether each range is one value.
    pub is_listed: bool,
}

/// The ids that are looked for.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum WantedIds {
    /// In order, each once.
    Listed(Vec<Id>),
    /// Those in a range of typed keys that also contain `part`.
    Within { keys: TermRange, part: String },
}

/// What is looked for in a row's text.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct WantedText {
    pub test: TextTest,
    pub text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum TextTest {
    Phrase,
    All,
    Any,
    Contains,
}

/// A row that is being tested.
pub trait Subject {
    /// A free row number has none.
    fn id(&self) -> Option<&Id>;
    fn metadata(&self) -> &Value;
    fn has_text(&self, wanted: &WantedText) -> bool;
    fn has_vector(&self, name: &str) -> bool;
}

/// A row without a text or vectors.
impl Subject for (Option<&Id>, &Value) {
    fn id(&self) -> Option<&Id> {
        self.0
    }

    fn metadata(&self) -> &Value {
        self.1
    }

    fn has_text(&self, _: &WantedText) -> bool {
        false
    }

    fn has_vector(&self, _: &str) -> bool {
        false
    }
}

/// An id's key behind a byte for its type, so that ids of the other type are outside a range.
pub(super) fn typed_key(id: &Id) -> Vec<u8> {
    [&[u8::from(matches!(id, Id::Str(_)))], &id.to_key(IdType::Int)[..]].concat()
}

impl Condition {
    pub fn holds(&self, row: &impl Subject) -> bool {
        match self {
            Self::Has(wanted) => wanted.is_in(row.metadata()),
            Self::Id(wanted) => row.id().is_some_and(|id| wanted.takes(id)),
            Self::Text(wanted) => row.has_text(wanted),
            Self::Path(path, test) => test.holds(path, row.metadata()),
            Self::Vector(name) => row.has_vector(name),
            Self::AtLeast(count, of) => of.iter().filter(|it| it.holds(row)).count() >= *count,
            Self::Not(condition) => !condition.holds(row),
            Self::All(conditions) => conditions.iter().all(|condition| condition.holds(row)),
            Self::Any(conditions) => conditions.iter().any(|condition| condition.holds(row)),
        }
    }

    /// Calls `visit` with each of its tests of the text, and with whether that is negated.
    pub fn for_each_text<'c>(
        &'c self,
        negated: bool,
        visit: &mut impl FnMut(&'c WantedText, bool),
    ) {
        match self {
            Self::Has(_) | Self::Id(_) | Self::Path(..) | Self::Vector(_) => {}
            Self::Text(wanted) => visit(wanted, negated),
            Self::Not(condition) => condition.for_each_text(!negated, visit),
            Self::All(conditions) | Self::Any(conditions) | Self::AtLeast(_, conditions) => {
                conditions.iter().for_each(|condition| condition.for_each_text(negated, visit))
            }
        }
    }

    /// The names of the vectors that it asks about.
    pub fn vectors(&self) -> Vec<&str> {
        match self {
            Self::Has(_) | Self::Id(_) | Self::Text(_) | Self::Path(..) => Vec::new(),
            Self::Vector(name) => vec![name],
            Self::Not(condition) => condition.vectors(),
            Self::All(conditions) | Self::Any(conditions) | Self::AtLeast(_, conditions) => {
                conditions.iter().flat_map(Self::vectors).collect()
            }
        }
    }

    /// If a row can pass only with a term of `field` in some ranges: those, each of one type.
    pub(crate) fn bounds(&self, field: &str) -> Option<Vec<TermRange>> {
        match self {
            Self::Has(wanted) if wanted.field == field => Some(wanted.plain_ranges()?.1.to_vec()),
            Self::All(conditions) => conditions.iter().find_map(|it| it.bounds(field)),
            Self::Any(conditions) => {
                let each = conditions.iter().map(|condition| condition.bounds(field));
                Some(each.collect::<Option<Vec<_>>>()?.concat())
            }
            _ => None,
        }
    }

    /// Whether it names no field, nor the id, the text or a vector.
    pub fn is_blank(&self) -> bool {
        match self {
            Self::Has(_) | Self::Id(_) | Self::Text(_) | Self::Path(..) | Self::Vector(_) => false,
            Self::Not(condition) => condition.is_blank(),
            Self::All(conditions) | Self::Any(conditions) | Self::AtLeast(_, conditions) => {
                conditions.iter().all(Self::is_blank)
            }
        }
    }

    /// About the memory that its filter takes.
    pub fn footprint(&self) -> usize {
        const PART: usize = 128;
        PART + match self {
            Self::Has(wanted) => {
                let part = wanted.part.as_ref().map_or(0, Vec::len);
                wanted.ranges.iter().map(|range| PART + 3 * (range.end.len() + part)).sum()
            }
            Self::Id(WantedIds::Listed(ids)) => {
                ids.iter().map(|id| PART + 2 * typed_key(id).len()).sum()
            }
            Self::Id(WantedIds::Within { keys, part }) => 3 * (keys.end.len() + part.len()),
            Self::Text(wanted) => 2 * wanted.text.len(),
            Self::Path(path, test) => PART * path.0.len() + test.footprint(PART),
            Self::Vector(name) => 2 * name.len(),
            Self::Not(condition) => condition.footprint(),
            Self::All(conditions) | Self::Any(conditions) | Self::AtLeast(_, conditions) => {
                conditions.iter().map(Self::footprint).sum()
            }
        }
    }

    /// Whether a row can pass only with one of some listed values in `field`.
    pub fn fixes(&self, field: &str) -> bool {
        match self {
            Self::Has(wanted) => wanted.field == field && wanted.is_listed,
            Self::All(conditions) => conditions.iter().any(|condition| condition.fixes(field)),
            Self::Any(conditions) => conditions.iter().all(|condition| condition.fixes(field)),
            _ => false,
        }
    }
}

impl WantedIds {
    pub fn takes(&self, id: &Id) -> bool {
        match self {
            Self::Listed(ids) => ids.binary_search(id).is_ok(),
            Self::Within { keys, part } => {
                let has_part = part.is_empty() || matches!(id, Id::Str(id) if id.contains(part));
                has_part && keys.contains(&typed_key(id))
            }
        }
    }

    /// The keys that a range of typed keys spans in a collection with such ids.
    pub fn keys_of_type(typed: &TermRange, id_type: IdType) -> Range<&[u8]> {
        let tag = u8::from(id_type != IdType::Int);
        // No key starts with 0xff, which is neither in UTF-8 nor the top of an integer id.
        let [start, end] = [&typed.start, &typed.end].map(|bound| match bound.split_first() {
            Some((0, _)) if id_type == IdType::Mixed => bound,
            Some((1, key)) if id_type == IdType::Mixed => key.max(&[1]),
            Some((&first, key)) if first == tag => key,
            Some((&first, _)) if first > tag => &[0xff][..],
            _ => &[][..],
        });
        start..end
    }
}

/// What `$empty` takes for empty, besides a missing field.
fn empty_values() -> [Value; 3] {
    [Value::Null, Value::String(String::new()), Value::Array(Vec::new())]
}

/// Whether any of the nested fields at `path` is not empty.
fn is_filled_inside(fields: &Map<String, Value>, path: &str) -> bool {
    fields.iter().any(|(name, value)| match path.strip_prefix(name.as_str()) {
        Some("") => !empty_values().contains(value),
        Some(rest) if let Some(rest) = rest.strip_prefix('.') => {
            let items = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
            items.iter().filter_map(Value::as_object).any(|inner| is_filled_inside(inner, rest))
        }
        _ => false,
    })
}

impl Wanted {
    /// Where a term's value starts.
    fn value_at(&self) -> usize {
        self.field.len() + 2
    }

    fn takes(&self, term: &[u8]) -> bool {
        let at = self.ranges.partition_point(|range| range.end[..] <= *term);
        let contains = |part: &Vec<u8>| {
            let text = term.get(self.value_at()..term.len().saturating_sub(2));
            memchr::memmem::find(text.unwrap_or_default(), part).is_some()
        };
        self.ranges.get(at).is_some_and(|range| range.start[..] <= *term)
            && self.part.as_ref().is_none_or(contains)
    }

    fn is_filled_in(&self, metadata: &Value) -> bool {
        match metadata.get(&self.field) {
            Some(value) => !empty_values().contains(value),
            None => metadata.as_object().is_some_and(|top| is_filled_inside(top, &self.field)),
        }
    }

    fn is_in(&self, metadata: &Value) -> bool {
        if self.filled {
            return self.is_filled_in(metadata);
        }
        let mut found = false;
        terms::walk_field(metadata, &self.field, |value| {
            found =
                found || terms::all_of(&self.field, value, usize::MAX).any(|it| self.takes(&it));
        });
        found
    }

    /// If the terms of the index decide it by their order alone: their stem, and the ranges that pass.
    pub fn plain_ranges(&self) -> Option<(&[u8], &[TermRange])> {
        let is_short =
            |range: &TermRange| range.start.len().max(range.end.len()) < self.value_at() + CUT;
        let stem = self.ranges.first()?.start.get(..self.value_at())?;
        (self.part.is_none() && self.ranges.iter().all(is_short)).then_some((stem, &self.ranges))
    }

    /// The stretches of the index to read. Each comes with a test of the terms in it, which gives nothing
    /// if the row has to decide. The index has only the start of a string, and has the same terms for
    /// `""` and `[""]`, for null and `[null]`, and for `[]` and an object.
    pub fn stretches(&self) -> impl Iterator<Item = (TermRange, impl Fn(&[u8]) -> Option<bool>)> {
        let sure = self.value_at() + CUT - 1;
        self.ranges.iter().map(move |Range { start, end }| {
            let exact = self.part.is_none() && start.len().max(end.len()) <= sure;
            let blanks = self
                .filled
                .then(|| empty_values().map(|value| terms::term(&self.field, &value, CUT)));
            let judge = move |term: &[u8]| match &blanks {
                Some(blanks) => blanks.iter().all(|blank| blank != term).then_some(true),
                None if exact => Some(true),
                None => (term.len() <= sure + 2).then(|| self.takes(term)),
            };
            let end =
                if end.len() > sure { [&end[..sure], &[0xff; 2]].concat() } else { end.clone() };
            (start[..start.len().min(sure)].to_vec()..end, judge)
        })
    }
}
