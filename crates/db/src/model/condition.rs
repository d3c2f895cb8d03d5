//! A compiled filter, which is tested on a row's metadata or on the terms of the index.

use super::terms::{self, CUT};
use serde_json::Value;
use std::ops::Range;

#[derive(Debug, PartialEq)]
pub(crate) enum Condition {
    Has(Wanted),
    Not(Box<Condition>),
    All(Vec<Condition>),
    Any(Vec<Condition>),
}

/// The values that are looked for in one field.
#[derive(Debug, PartialEq)]
pub(crate) struct Wanted {
    pub(super) field: String,
    /// Of terms with whole strings. They are in order, and do not overlap.
    pub(super) ranges: Vec<Range<Vec<u8>>>,
    /// What a string must contain, as a term would spell it.
    pub(super) part: Option<Vec<u8>>,
    /// Whether only a deep index has all of these terms.
    pub deep: bool,
}

impl Condition {
    pub fn holds(&self, metadata: &Value) -> bool {
        match self {
            Self::Has(wanted) => wanted.is_in(metadata),
            Self::Not(condition) => !condition.holds(metadata),
            Self::All(conditions) => conditions.iter().all(|condition| condition.holds(metadata)),
            Self::Any(conditions) => conditions.iter().any(|condition| condition.holds(metadata)),
        }
    }

    /// Whether it names no field.
    pub fn is_blank(&self) -> bool {
        match self {
            Self::Has(_) => false,
            Self::Not(condition) => condition.is_blank(),
            Self::All(conditions) | Self::Any(conditions) => conditions.iter().all(Self::is_blank),
        }
    }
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

    fn is_in(&self, metadata: &Value) -> bool {
        let enters =
            |path: &str| self.field.strip_prefix(path).is_some_and(|rest| rest.starts_with('.'));
        let mut found = false;
        terms::walk(metadata, &enters, &mut |path, value| {
            found = found || path == self.field && self.takes(&terms::term(path, value, usize::MAX))
        });
        found
    }

    /// The stretches of the index to read. Each comes with a test of the terms in it, which gives nothing
    /// if the row has to decide, since the index has only the start of its string.
    pub fn stretches(
        &self,
    ) -> impl Iterator<Item = (Range<Vec<u8>>, impl Fn(&[u8]) -> Option<bool>)> {
        let sure = self.value_at() + CUT - 1;
        self.ranges.iter().map(move |Range { start, end }| {
            let exact = self.part.is_none() && start.len().max(end.len()) <= sure;
            let judge = move |term: &[u8]| match exact {
                true => Some(true),
                false => (term.len() <= sure + 2).then(|| self.takes(term)),
            };
            let end =
                if end.len() > sure { [&end[..sure], &[0xff; 2]].concat() } else { end.clone() };
            (start[..start.len().min(sure)].to_vec()..end, judge)
        })
    }
}
