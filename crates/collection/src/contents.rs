//! A collection as it is stored.
//!
//! It starts *small*: its rows lie whole in its [head](crate::head), and every query goes through them all. When
//! they outgrow that, it is [copied](Contents::with_indexes) to one that has indexes.

use crate::dense::Dense;
use crate::head::{HEAD, Head};
use crate::host::{Host, Parts, Tree};
use crate::indexed::{Added, Deferred, Indexed};
use crate::rows::Extent;
use calico_pool::{File, Pages};
use calico_request::filter::terms;
use calico_request::{EncodedRow, IdType, Result, Row, Schema, expiry_of, integer};
use roaring::RoaringBitmap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// The most rows and bytes of a small collection. Going through them takes about as long as a search of an index,
/// and they take no more room than its 16 empty files.
const SMALL_ROWS: usize = 32;
const SMALL_BYTES: usize = 64 << 10;
/// The vectors from which a new index takes its centre.
const SAMPLE: usize = 256;

pub struct Contents {
    /// With the kinds of index that the vectors have now.
    pub schema: Schema,
    pub(crate) host: Arc<Host>,
    pub(crate) head: Head,
    pub(crate) indexed: Option<Indexed>,
    /// The rows in the head, and their bytes.
    small: Arc<[AtomicUsize; 2]>,
}

impl Contents {
    /// An empty one, which is small.
    pub fn create(host: &Arc<Host>, schema: &Schema, parts: Parts<'_>) -> Result<Self> {
        let head = Head::create(parts(HEAD)?)?;
        head.set_settings(schema, false)?;
        Ok(Self::new(host, head, schema, None))
    }

    pub fn open(host: &Arc<Host>, parts: Parts<'_>) -> Result<Self> {
        let head = Head::open(parts(HEAD)?);
        let (schema, is_indexed) = head.settings()?;
        if !is_indexed {
            let contents = Self::new(host, head, &schema, None);
            contents.head.for_each_row(|row| {
                contents.resize(None, Some(row.to_bytes().len()));
                Ok(())
            })?;
            return Ok(contents);
        }
        let mut indexed = Indexed::open(host, &head, &schema, parts)?;
        for (_, vector) in schema.vectors() {
            indexed.attach(host, vector, false, parts)?;
        }
        Ok(Self::new(host, head, &schema, Some(indexed)))
    }

    pub(crate) fn new(
        host: &Arc<Host>,
        head: Head,
        schema: &Schema,
        indexed: Option<Indexed>,
    ) -> Self {
        let mut own = schema.clone();
        for (name, vector) in schema.vectors() {
            if let Some(dense) = indexed.as_ref().and_then(|indexed| indexed.dense(vector.number()))
            {
                own = own.with_vector(name, dense.settings.clone());
            }
        }
        Self { schema: own, host: host.clone(), head, indexed, small: Arc::default() }
    }

    /// The same rows under another revision of the schema. With `parts`, that is stored and new vectors get their
    /// indexes. Without, nothing is written, and they have none.
    pub fn with_schema(&self, schema: &Schema, parts: Option<Parts<'_>>) -> Result<Self> {
        // The partitions are a matter of these files, and a logged schema may be of others.
        let mut schema = schema.clone();
        schema.partition_by.clone_from(&self.schema.partition_by);
        let (schema, mut indexed) = (&schema, self.indexed.clone());
        if let Some(indexed) = &mut indexed {
            indexed.vectors.retain(|dense| schema.numbered(dense.settings.number()).is_some());
            indexed.trees.retain(|tree| schema.numbered(tree.settings.number()).is_some());
            for (_, vector) in schema.vectors() {
                let number = vector.number();
                let is_new = indexed.dense(number).is_none() && indexed.tree(number).is_none();
                if let Some(parts) = parts.filter(|_| is_new) {
                    indexed.attach(&self.host, vector, true, parts)?;
                }
            }
        }
        if parts.is_some() {
            self.head.set_settings(schema, indexed.is_some())?;
        }
        Ok(Self {
            small: self.small.clone(),
            ..Self::new(&self.host, self.head.clone(), schema, indexed)
        })
    }

    /// The same rows with a successor for one vector.
    pub fn with_dense(&self, dense: Dense) -> Self {
        let (mut indexed, number) = (self.indexed.clone(), dense.settings.number());
        let mut vectors = indexed.iter_mut().flat_map(|indexed| &mut indexed.vectors);
        if let Some(old) = vectors.find(|old| old.settings.number() == number) {
            *old = dense.into();
        }
        Self::new(&self.host, self.head.clone(), &self.schema, indexed)
    }

    /// Its head's file comes first.
    pub fn files(&self) -> Vec<File> {
        let others = self.indexed.iter().flat_map(Indexed::files);
        [self.head.tree.pages().clone()].into_iter().chain(others).collect()
    }

    /// The tree whose keys are the rows' ids, below [`ROW_KEYS_END`](crate::ROW_KEYS_END).
    pub fn ids(&self) -> &Tree {
        self.indexed.as_ref().map_or(&self.head.tree, |indexed| &indexed.rows.ids)
    }

    /// The vectors that have indexes.
    pub fn vectors(&self) -> &[Arc<Dense>] {
        self.indexed.as_ref().map_or(&[], |indexed| &indexed.vectors)
    }

    pub fn dense(&self, number: u32) -> Option<&Arc<Dense>> {
        self.indexed.as_ref()?.dense(number)
    }

    pub fn is_small(&self) -> bool {
        self.indexed.is_none()
    }

    /// Whether it could take so many more rows and bytes as it is.
    pub fn has_room_for(&self, rows: usize, bytes: usize) -> bool {
        let [own_rows, own_bytes] = self.small.each_ref().map(|count| count.load(SeqCst));
        !self.is_small()
            || rows.saturating_add(own_rows) <= SMALL_ROWS && own_bytes + bytes <= SMALL_BYTES
    }

    #[expect(clippy::len_without_is_empty, reason = "nobody asks")]
    pub fn len(&self) -> usize {
        self.indexed.as_ref().map_or(self.small[0].load(SeqCst), |it| it.rows.len() as usize)
    }

    pub fn next_id(&self) -> Result<u64> {
        self.head.next_id()
    }

    pub fn contains(&self, id: &[u8]) -> Result<bool> {
        Ok(self.ids().get(id)?.is_some())
    }

    /// The numbers of those of `ids` that are there. A small collection has none.
    pub fn numbers_of(&self, ids: &[impl AsRef<[u8]>]) -> Result<RoaringBitmap> {
        let Some(indexed) = &self.indexed else { return Ok(RoaringBitmap::new()) };
        Ok(indexed.rows.find_many(ids)?.into_iter().collect())
    }

    /// The vectors that would lose so many with these rows that they should remove them in bulk.
    pub fn emptied_by(&self, ids: &[&[u8]]) -> Result<Vec<&Dense>> {
        let mut emptied = Vec::new();
        for dense in self.vectors().iter().filter(|it| it.index.suits_bulk_removal(ids.len())) {
            let mut held = RoaringBitmap::new();
            for some in ids.chunks(crate::READ_AHEAD) {
                for slot in dense.slots(&Vec::from_iter(self.numbers_of(some)?))? {
                    held.extend(dense.index.holds(slot)?.then_some(slot));
                }
            }
            emptied.extend(dense.index.suits_bulk_removal(held.len() as usize).then_some(&**dense));
        }
        Ok(emptied)
    }

    /// A row as the log would have it.
    pub fn encoded(&self, id: &[u8]) -> Result<Option<Vec<u8>>> {
        match &self.indexed {
            Some(indexed) => indexed.encoded(id),
            None => Ok(self.head.tree.get(id)?),
        }
    }

    /// It may fail or mix two versions if the row changes meanwhile. It may lack its vectors unless they are asked for.
    pub(crate) fn get(&self, id: &[u8], with_vectors: bool) -> Result<Option<Row>> {
        let Some(indexed) = &self.indexed else {
            return self
                .encoded(id)?
                .map(|row| EncodedRow::decode(&row)?.to_row(&self.schema))
                .transpose();
        };
        let schema = with_vectors.then_some(&self.schema);
        indexed.rows.get(id)?.map(|(row, record)| indexed.to_row(row, &record, schema)).transpose()
    }

    /// Its parts, unless it is small beside the memory, so that reading ahead would gain nothing.
    fn on_disk(&self) -> Option<&Indexed> {
        let pages = |indexed: &Indexed| indexed.files().map(|file| file.page_count()).sum::<u64>();
        self.indexed
            .as_ref()
            .filter(|indexed| pages(indexed) * 4096 >= self.host.memory() as u64 / 2)
    }

    /// Starts reading what these rows are made of.
    pub fn load(&self, ids: &[impl AsRef<[u8]>], with_vectors: bool) -> Result<()> {
        let Some(indexed) = self.on_disk() else { return Ok(()) };
        let rows = indexed.rows.find_many(ids)?;
        indexed.rows.load(&rows)?;
        if with_vectors { indexed.load_vectors(&rows) } else { Ok(()) }
    }

    /// Starts reading what replacing or removing these rows will change.
    pub fn load_for_change(&self, ids: &[&[u8]]) -> Result<()> {
        let Some(indexed) = (ids.len() > 1).then(|| self.on_disk()).flatten() else {
            return Ok(());
        };
        let rows = indexed.rows.find_many(ids)?;
        indexed.rows.load(&rows)?;
        indexed
            .vectors
            .iter()
            .try_for_each(|dense| Ok(dense.index.load_for_removal(&dense.slots(&rows)?)?))
    }

    /// The same for putting them.
    pub fn load_for_put(&self, rows: &[EncodedRow<'_>]) -> Result<()> {
        self.load_for_change(&Vec::from_iter(rows.iter().map(|row| row.id)))?;
        let Some(indexed) = (rows.len() > 1).then(|| self.on_disk()).flatten() else {
            return Ok(());
        };
        let terms = rows.iter().filter_map(|row| terms::of(row.metadata)).flatten();
        indexed.scalars.load(terms, indexed.rows.end(), self.host.memory())
    }

    /// What is done once for a run of rows, before they are [put](Self::put).
    pub fn prepare_for(&self, rows: &[EncodedRow<'_>]) -> Result<()> {
        for dense in self.vectors() {
            let number = dense.settings.number();
            let having = || rows.iter().filter(|row| row.vector(number).is_some());
            let count = having().count();
            if count > 0 {
                dense.take_memory(0);
            }
            if count > 0 && dense.index.slots() == 0 {
                let sample =
                    having().step_by(count / SAMPLE + 1).filter_map(|row| row.floats(number));
                dense.index.prime(Vec::from_iter(sample).iter().map(Vec::as_slice))?;
            }
        }
        let highest = rows.iter().map(|row| integer(row.id)).max();
        match highest.filter(|_| self.schema.id_type == IdType::Int) {
            Some(highest) => self.head.raise_next_id(highest + 1),
            None => Ok(()),
        }
    }

    /// Inserts or replaces a row. A small collection takes one change at a time.
    pub fn put<'a>(&self, row: EncodedRow<'a>) -> Result<Added<'a>> {
        if let Some(indexed) = &self.indexed {
            return indexed.put(row);
        }
        let (old, new) = (self.head.tree.get(row.id)?, row.to_bytes());
        self.head.tree.put(row.id, &new)?;
        self.resize(old.as_ref().map(Vec::len), Some(new.len()));
        Ok(Added { replaced: old.is_some(), deferred: None })
    }

    /// Does what [`put`](Self::put) has left. `operation` runs each step that changes pages.
    pub fn finish(
        &self,
        rows: Vec<Deferred<'_>>,
        operation: impl Fn(&dyn Fn() -> Result<()>) -> Result<()>,
    ) -> Result<()> {
        self.indexed.as_ref().map_or(Ok(()), |indexed| indexed.finish(rows, operation))
    }

    /// Whether any row has an expiry, or may have.
    pub fn has_expiring(&self) -> bool {
        match &self.indexed {
            Some(indexed) => indexed.scalars.has_expiring(),
            None => !self.expired_ids(u64::MAX, 1).is_ok_and(|ids| ids.is_empty()),
        }
    }

    /// The ids of up to so many rows that have expired by `now`. Some may have changed meanwhile.
    pub fn expired_ids(&self, now: u64, most: usize) -> Result<Vec<Vec<u8>>> {
        let mut ids = Vec::new();
        let Some(indexed) = &self.indexed else {
            self.head.for_each_row(|row| {
                ids.extend(
                    expiry_of(row.metadata).filter(|&it| it <= now).map(|_| row.id.to_vec()),
                );
                Ok(())
            })?;
            return Ok(ids);
        };
        let rows = indexed.scalars.first_expired(now, most)?;
        for some in rows.chunks(crate::READ_AHEAD) {
            let records = indexed.rows.records(some, Extent::IdAndMetadata)?;
            ids.extend(records.iter().flatten().map(|record| record.id().to_vec()));
        }
        Ok(ids)
    }

    /// Whether that row is there, and has expired by `now`. Nothing may change it meanwhile.
    pub fn has_expired(&self, id: &[u8], now: u64) -> Result<bool> {
        Ok(self.get(id, false)?.is_some_and(|row| row.has_expired(now)))
    }

    /// Says whether the row was there.
    pub fn remove(&self, id: &[u8]) -> Result<bool> {
        if let Some(indexed) = &self.indexed {
            return indexed.remove(id);
        }
        let old = self.head.tree.get(id)?;
        self.resize(old.as_ref().map(Vec::len), None);
        Ok(self.head.tree.delete(id)?)
    }

    /// Counts a small collection's row, which had and has so many bytes.
    fn resize(&self, old: Option<usize>, new: Option<usize>) {
        let [rows, bytes] = &*self.small;
        rows.fetch_add(usize::from(new.is_some()).wrapping_sub(old.is_some().into()), SeqCst);
        bytes.fetch_add(new.unwrap_or(0).wrapping_sub(old.unwrap_or(0)), SeqCst);
    }

    /// The rows whose pages are [read together](Self::load_for_put). After them, each index wants
    /// [tending](calico_vector::Index::tend).
    pub fn rows_together(&self) -> usize {
        let fitting =
            if self.on_disk().is_some() { (self.host.memory() >> 16).max(32) } else { usize::MAX };
        self.vectors().iter().map(|dense| dense.changes_between_tending()).fold(fitting, usize::min)
    }

    /// Whether rows gain from being put on several threads. Those that are only stored do not, and keep their order.
    pub fn gains_from_threads(&self) -> bool {
        self.vectors().iter().any(|dense| !dense.index.is_unlisted())
    }

    /// Gives up the columns and the shares of memory, as far as `successor` does not go on with them.
    pub fn retire(&self, successor: Option<&Self>) {
        let (Some(old), new) = (&self.indexed, successor.and_then(|it| it.indexed.as_ref())) else {
            return;
        };
        if new.is_none_or(|new| !Arc::ptr_eq(&old.scalars, &new.scalars)) {
            old.scalars.drop_columns();
        }
        let is_gone = |dense: &&Arc<Dense>| {
            new.is_none_or(|new| new.dense(dense.settings.number()).is_none())
        };
        old.vectors.iter().filter(is_gone).for_each(|dense| dense.release_memory());
    }

    /// Checks each part, and that they all describe the same rows. Nothing may change them meanwhile. They are
    /// `whole` unless they are a checkpoint's, which may have cut through a commit.
    pub fn check(&self, is_whole: bool) -> Result<()> {
        self.head.tree.check()?;
        self.head.for_each_row(|row| row.to_row(&self.schema).map(drop))?;
        self.indexed.as_ref().map_or(Ok(()), |indexed| indexed.check(is_whole))
    }
}
