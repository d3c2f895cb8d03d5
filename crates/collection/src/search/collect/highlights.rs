//! The parts of the hits' texts that a query's words or its filter match.

use crate::text::Matcher;
use calico_request::{Language, Match, Query, Result};
use std::ops::Range;

pub(super) fn mark(
    query: &Query<'_>,
    language: Option<Language>,
    hits: &mut [Match],
) -> Result<()> {
    let words = query.text.as_deref().map(|text| Matcher::of_query(text, language));
    let mut matchers = Vec::from_iter(words.transpose()?);
    if let Some(filter) = &query.filter {
        filter.condition().for_each_text(false, &mut |wanted, is_negated| {
            if !is_negated {
                matchers.push(Matcher::new(wanted, language));
            }
        });
    }
    for hit in hits {
        let (text, mut spans) =
            (hit.text.as_deref().unwrap_or_default(), Vec::<Range<usize>>::new());
        matchers.iter_mut().for_each(|matcher| matcher.mark(text, &mut spans));
        spans.sort_unstable_by_key(|span| span.start);
        spans.dedup_by(|next, last| {
            let overlaps = next.start < last.end;
            if overlaps {
                last.end = last.end.max(next.end);
            }
            overlaps
        });
        hit.highlights = Some(spans);
    }
    Ok(())
}
