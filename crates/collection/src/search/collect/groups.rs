//! The best rows of the best groups.
//!
//! Rows are taken in the order of their ranking. If they run out, the next round asks only for rows that some group
//! still has room for, so neither a huge group nor a tiny one makes it go deep.

use super::{Collector, Detail, Ranked};
use calico_request::filter::terms;
use calico_request::{Filter, Fusion, MAX_MATCHES, Result};
use foldhash::{HashMap, HashSet};
use serde_json::{Value, json};
use twox_hash::XxHash3_64;

/// The fewest records that are read in one round.
const LEAST_TOGETHER: usize = 8;

struct Group {
    /// `None` for the rows without a value.
    value: Option<Value>,
    rows: Vec<Ranked>,
}

struct Groups<'a> {
    field: &'a str,
    wanted: usize,
    size: usize,
    /// By the term of their value, which is empty for none.
    all: HashMap<Vec<u8>, Group>,
    taken: usize,
}

impl Groups<'_> {
    fn missing(&self) -> usize {
        self.wanted * self.size - self.taken
    }

    /// A row with several values joins the group of the first, unless that of any is full.
    fn place(&mut self, mut row: Ranked, metadata: &Value) {
        let values = terms::values(metadata, self.field);
        let mut terms = Vec::from_iter(values.iter().map(|value| terms::whole(self.field, value)));
        if terms.is_empty() {
            terms.push(Vec::new());
        }
        let is_full = |term| self.all.get(term).is_some_and(|group| group.rows.len() == self.size);
        if terms.iter().any(is_full)
            || self.all.len() == self.wanted && !self.all.contains_key(&terms[0])
        {
            return;
        }
        row.group = Some(XxHash3_64::oneshot(&terms[0]));
        let new = Group { value: values.into_iter().next(), rows: Vec::new() };
        self.all.entry(terms.swap_remove(0)).or_insert(new).rows.push(row);
        self.taken += 1;
    }

    /// Passes the rows that have a value of a group that is full, or of one that is not.
    fn members(&self, are_full: bool) -> Value {
        let groups = self.all.values().filter(|group| (group.rows.len() == self.size) == are_full);
        let values = Vec::from_iter(groups.clone().filter_map(|group| group.value.as_ref()));
        let mut tests = vec![json!({self.field: {"$in": values}})];
        if groups.count() > values.len() {
            let any =
                [json!({"$in": [true, false]}), json!({"$gte": f64::MIN}), json!({"$prefix": ""})];
            tests.push(json!({"$not": {"$or": any.map(|test| json!({self.field: test}))}}));
        }
        json!({"$or": tests})
    }

    /// Passes the rows that may still be taken. There is none if a value is too long for a filter.
    fn narrowing(&self) -> Option<Filter> {
        let mut tests = vec![json!({"$not": self.members(true)})];
        tests.extend((self.all.len() == self.wanted).then(|| self.members(false)));
        Filter::new(&json!({"$and": tests})).ok()
    }
}

impl Collector<'_> {
    pub(super) fn groups(&self, field: &str, wanted: usize) -> Result<Vec<Ranked>> {
        let size = self.query.per_group;
        let mut groups = Groups { field, wanted, size, all: HashMap::default(), taken: 0 };
        let (mut seen, mut narrowing) = (HashSet::default(), None);
        let mut most = 2 * wanted * size;
        loop {
            let (mut ranked, before) = (self.ranked(most, narrowing.as_ref())?, groups.taken);
            let has_ended = ranked.len() < most;
            ranked.retain(|one| seen.insert(one.key.clone()));
            let mut rest = &ranked[..];
            while groups.missing() > 0 && !rest.is_empty() {
                let count =
                    groups.missing().clamp(LEAST_TOGETHER, crate::READ_AHEAD).min(rest.len());
                let some = rest.split_off(..count).unwrap_or_default();
                let keys = Vec::from_iter(some.iter().map(|one| one.key.clone()));
                for (one, row) in some.iter().zip(self.sources.rows(&keys, Detail::Metadata)?) {
                    row.inspect(|row| groups.place(one.clone(), &row.metadata));
                }
            }
            if groups.missing() == 0 || has_ended || most == MAX_MATCHES && groups.taken == before {
                break;
            }
            // Ranks among fewer rows would not compare with those so far.
            if self.query.fusion != Fusion::Rrf || self.finders == 1 {
                narrowing = groups.narrowing().or(narrowing);
            }
            most = (2 * most).min(MAX_MATCHES);
        }
        self.sources.note("groups");
        let mut all = Vec::from_iter(groups.all.into_values().map(|group| group.rows));
        all.iter_mut().for_each(|rows| rows.sort_by(|a, b| a.cost.total_cmp(&b.cost)));
        all.sort_by(|a, b| a[0].cost.total_cmp(&b[0].cost));
        let ties = all.chunk_by_mut(|a, b| a[0].cost == b[0].cost).filter(|ties| ties.len() > 1);
        self.sort_by_id(ties.collect(), |rows| &rows[0].key)?;
        Ok(all.concat())
    }
}
