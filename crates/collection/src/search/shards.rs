//! Several collections with one schema, asked as if they were one.
//!
//! The collectors run where the question is asked. Each thing that they ask of their sources is a *message* to every
//! shard, whose replies are merged. Words are weighed by the counts of all shards together.

use super::collect::{Ask, Candidate, Collector, Cost, Detail, Key, Source, Sources};
use super::facets::Commonest;
use super::judge::Judge;
use super::query::Local;
use super::source::Run;
use super::view::View;
use super::words::no_texts;
use crate::text::{Counts, Statistics};
use calico_request::{Error, Filter, Id, Match, Query, Result, Row, Schema, Select, check_facets};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::borrow::Cow;
use std::cell::{OnceCell, RefCell};
use std::collections::{BTreeMap, HashMap};

/// Up to so many hits of a plain query come with the candidates, which saves a message.
const FEW_HITS: usize = 64;

#[derive(Serialize, Deserialize)]
enum Message<'a> {
    Counts(Cow<'a, str>),
    /// With a detail, the candidates' rows come too.
    Candidates(Cow<'a, Query<'a>>, Option<Counts>, Ask, Option<Detail>),
    Costs(Cow<'a, Query<'a>>, Option<Counts>, Cow<'a, [(usize, Vec<Key>)]>, bool),
    Rows(Cow<'a, [Key]>, Detail),
    Select(Cow<'a, Select>),
    Facets(Cow<'a, str>, Option<Filter>),
}

fn encode(value: impl Serialize) -> Result<Vec<u8>> {
    serde_json::to_vec(&value).map_err(|error| Error::invalid(error.to_string()))
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let error = |error| Error::invalid(format!("the shards run different releases: {error}"));
    serde_json::from_slice(bytes).map_err(error)
}

impl View<'_> {
    /// Replies to a message from [`Shards`].
    pub fn reply(&self, message: &[u8]) -> Result<Vec<u8>> {
        let (message, judge) = (decode(message)?, &self.judge(None));
        self.merging_if_needed(|merging| {
            let run =
                Run { view: *self, judge, selection: None, merging, by_id: true, trace: None };
            match &message {
                Message::Counts(text) => {
                    let counts = run.statistics(text)?.0.counts;
                    encode((counts.texts > 0 || run.sees_any_row()?, counts))
                }
                Message::Candidates(query, counts, ask, detail) => {
                    let asked = Source::all_of(query, &self.contents.schema)?;
                    let found = Local::new(run, query, &asked, counts.as_ref()).candidates(ask)?;
                    let keys = Vec::from_iter(found.iter().flatten().map(|one| one.key.clone()));
                    let rows = detail.map_or(Ok(Vec::new()), |detail| run.fetch(&keys, detail))?;
                    encode((found, rows))
                }
                Message::Costs(query, counts, keys, may_estimate) => {
                    let asked = Source::all_of(query, &self.contents.schema)?;
                    encode(
                        Local::new(run, query, &asked, counts.as_ref())
                            .costs(keys, *may_estimate)?,
                    )
                }
                Message::Rows(keys, detail) => encode(run.fetch(keys, *detail)?),
                Message::Select(select) => encode(self.select_from(select, 0)?),
                Message::Facets(field, filter) => {
                    encode(self.commonest(field, filter.as_ref(), usize::MAX)?.into_terms())
                }
            }
        })
    }
}

/// Gives each shard's [reply](View::reply) to a message.
type Broadcast<'a> = dyn Fn(&[u8]) -> Result<Vec<Vec<u8>>> + 'a;

#[derive(Clone, Copy)]
pub struct Shards<'a> {
    pub schema: &'a Schema,
    pub send: &'a Broadcast<'a>,
}

impl Shards<'_> {
    fn ask<T: DeserializeOwned>(&self, message: Message<'_>) -> Result<Vec<T>> {
        (self.send)(&encode(message)?)?.iter().map(|reply| decode(reply)).collect()
    }

    pub fn query(&self, query: &Query<'_>) -> Result<Vec<Match>> {
        query.validate(self.schema)?;
        let asked = Source::all_of(query, self.schema)?;
        let is_plain = asked.len() == 1 && query.group_by.is_none() && query.diversity == 0.0;
        let sources = Sharded {
            shards: *self,
            query,
            is_plain,
            counts: OnceCell::new(),
            rows: RefCell::default(),
        };
        Collector::new(query, self.schema, &asked, &sources).answer()
    }

    pub fn select(&self, select: &Select) -> Result<Vec<Row>> {
        let order = select.order()?;
        let rows =
            self.ask::<Vec<Row>>(Message::Select(Cow::Borrowed(select)))?.into_iter().flatten();
        let mut rows =
            Vec::from_iter(rows.map(|row| (order.position(row.id.clone(), &row.metadata), row)));
        rows.sort_by(|a, b| order.compare(&a.0, &b.0));
        Ok(rows.into_iter().take(select.end()).skip(select.offset).map(|(_, row)| row).collect())
    }

    pub fn facets(
        &self,
        field: &str,
        filter: Option<&Filter>,
        limit: usize,
    ) -> Result<Vec<(Value, u64)>> {
        check_facets(field, limit)?;
        let (mut counts, mut top) = (BTreeMap::<Vec<u8>, u64>::new(), Commonest::new(limit));
        let replies =
            self.ask::<Vec<(Vec<u8>, u64)>>(Message::Facets(field.into(), filter.cloned()))?;
        for (term, count) in replies.into_iter().flatten() {
            *counts.entry(term).or_default() += count;
        }
        counts.iter().for_each(|(term, &count)| top.offer(term, count));
        Ok(top.into_values())
    }
}

struct Sharded<'a> {
    shards: Shards<'a>,
    query: &'a Query<'a>,
    is_plain: bool,
    counts: OnceCell<Counts>,
    /// Those that came with the candidates.
    rows: RefCell<HashMap<Key, Row>>,
}

/// For each position, what the shard that has the row says.
fn overlaid<T>(replies: impl IntoIterator<Item = Vec<Option<T>>>) -> Vec<Option<T>> {
    let either =
        |a: Vec<Option<T>>, b| a.into_iter().zip(b).map(|(a, b)| Option::or(a, b)).collect();
    replies.into_iter().reduce(either).unwrap_or_default()
}

impl Sharded<'_> {
    /// Nothing unless the query ranks by words.
    fn counts(&self) -> Result<Option<Counts>> {
        let is_due = |_: &&str| self.query.weight > 0.0 || !self.query.has_vectors();
        let Some(text) = self.query.text.as_deref().filter(is_due) else { return Ok(None) };
        if self.counts.get().is_none() {
            let (mut sum, mut has_rows) =
                (Statistics::new(text, self.shards.schema.language)?.counts, false);
            for (has_some, counts) in
                self.shards.ask::<(bool, Counts)>(Message::Counts(text.into()))?
            {
                has_rows |= has_some;
                sum.add(&counts);
            }
            if has_rows && sum.texts == 0 {
                return Err(no_texts());
            }
            self.counts.get_or_init(|| sum);
        }
        Ok(self.counts.get().cloned())
    }
}

impl Sources for Sharded<'_> {
    fn candidates(&self, ask: &Ask) -> Result<Vec<Vec<Candidate>>> {
        let detail = if self.query.vectors { Detail::Vectors } else { Detail::Text };
        let detail = Some(detail).filter(|_| self.is_plain && ask.k <= FEW_HITS);
        let message =
            Message::Candidates(Cow::Borrowed(self.query), self.counts()?, ask.clone(), detail);
        let mut merged = vec![Vec::new(); ask.sources.len()];
        for (found, rows) in self.shards.ask::<(Vec<Vec<Candidate>>, Vec<Option<Row>>)>(message)? {
            merged.iter_mut().zip(found).for_each(|(all, more)| all.extend(more));
            self.rows
                .borrow_mut()
                .extend(rows.into_iter().flatten().map(|it| (Key::Id(it.id.clone()), it)));
        }
        for all in &mut merged {
            all.sort_by(|a, b| {
                a.cost.value.total_cmp(&b.cost.value).then_with(|| a.key.cmp(&b.key))
            });
            all.truncate(ask.k);
        }
        Ok(merged)
    }

    fn costs(
        &self,
        asked: &[(usize, Vec<Key>)],
        may_estimate: bool,
    ) -> Result<Vec<Vec<Option<Cost>>>> {
        let message =
            Message::Costs(Cow::Borrowed(self.query), self.counts()?, asked.into(), may_estimate);
        let replies = self.shards.ask::<Vec<Vec<Option<Cost>>>>(message)?;
        let of = |at: usize| overlaid(replies.iter().filter_map(|reply| reply.get(at).cloned()));
        Ok((0..asked.len()).map(of).collect())
    }

    fn perfect_score(&self) -> Result<f64> {
        let text = self.query.text.as_deref().unwrap_or_default();
        let mut statistics = Statistics::new(text, self.shards.schema.language)?;
        statistics.counts = self.counts()?.unwrap_or_default();
        Ok(statistics.into_scorer().perfect)
    }

    fn ids(&self, keys: &[Key]) -> Result<Vec<Option<Id>>> {
        Ok(keys.iter().map(|key| key.id().cloned()).collect())
    }

    /// A row may have changed since it was found, and is then left out unless it still passes the filter.
    fn rows(&self, keys: &[Key], detail: Detail) -> Result<Vec<Option<Row>>> {
        let known: Option<Vec<_>> =
            keys.iter().map(|key| self.rows.borrow().get(key).cloned().map(Some)).collect();
        if let Some(known) = known {
            return Ok(known);
        }
        let rows = overlaid(self.shards.ask(Message::Rows(keys.into(), detail))?);
        let can_be_tested = |filter: &&Filter| {
            detail == Detail::Vectors
                || detail >= Detail::Text && filter.condition().vectors().is_empty()
        };
        let judge =
            Judge::new(self.query.filter.as_ref().filter(can_be_tested), self.shards.schema);
        Ok(rows.into_iter().map(|row| row.filter(|row| judge.passes_row(row))).collect())
    }
}
