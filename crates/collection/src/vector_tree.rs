//! A sparse vector or a multi-vector. Each row's value lies whole in a tree, under the row's number.
//!
//! A sparse vector also has [postings](crate::postings) for each index. A posting's count is the bits of its weight,
//! with the sign moved to the lowest, so a greater count is a greater magnitude. A row's value and its postings change
//! in one operation of the pool.

use crate::dense::part_name;
use crate::host::{Parts, Tree, tree};
use crate::postings::{self, Among, Editor, Heads, List, Posting, Weigh, head_key};
use calico_btree::Cursor;
use calico_pool::File;
use calico_request::{Result, SparseVector, VectorKind, VectorSchema};
use parking_lot::Mutex;
use roaring::RoaringBitmap;
use twox_hash::XxHash3_64;

/// The bytes of values that are changed in one step. Their postings take half as much again.
const STEP_BYTES: usize = 2 << 20;

pub(crate) struct VectorTree {
    pub settings: VectorSchema,
    values: Tree,
    postings: Option<Tree>,
    /// Held to change postings.
    writing: Mutex<()>,
}

/// Each index of a stored value with its posting.
fn postings_of(row: u32, value: &[u8]) -> Vec<(u32, Posting)> {
    let vector = SparseVector::from_bytes(value);
    let weights = vector.iter().filter(|&(_, weight)| weight != 0.0);
    weights
        .map(|(index, it)| (index, Posting { row, count: it.to_bits().rotate_left(1) }))
        .collect()
}

fn weight_of(count: u32) -> f64 {
    f32::from_bits(count.rotate_right(1)).into()
}

/// A query's weight for one index.
struct Weight(f64);

impl Weigh for Weight {
    type Score = f64;
    const LOWEST: f64 = f64::NEG_INFINITY;

    /// With room for [rounding](Self::round).
    fn bound(&self, peak: u32) -> f64 {
        (self.0 * weight_of(peak)).abs() * (1.0 + 1e-4)
    }

    #[inline]
    fn score(&self, _rows: &[u32], repeats: &[u32], scores: &mut [f64]) -> Result<()> {
        for (score, repeats) in scores.iter_mut().zip(repeats) {
            *score = self.0 * weight_of(repeats.wrapping_add(1));
        }
        Ok(())
    }

    #[inline]
    fn round(sum: f64) -> f64 {
        (sum as f32).into()
    }
}

/// What the postings give for a stored value, unless it shares no index with the query.
pub(crate) fn inner_product(query: &SparseVector, value: &[u8]) -> Option<f64> {
    let (mut asked, mut sum) = (query.iter().filter(|&(_, weight)| weight != 0.0).peekable(), None);
    for (index, weight) in SparseVector::from_bytes(value).iter().filter(|it| it.1 != 0.0) {
        while asked.next_if(|&(other, _)| other < index).is_some() {}
        if let Some((_, own)) = asked.next_if(|&(other, _)| other == index) {
            *sum.get_or_insert(0.0) += f64::from(own) * f64::from(weight);
        }
    }
    sum.map(Weight::round)
}

impl VectorTree {
    /// Files that are empty make an empty one.
    pub fn open(settings: &VectorSchema, parts: Parts<'_>) -> Result<Self> {
        let open = |part| tree(parts(&part_name(part, settings.number()))?);
        Ok(Self {
            settings: settings.clone(),
            values: open("values")?,
            postings: (settings.kind == VectorKind::Sparse).then(|| open("weights")).transpose()?,
            writing: Mutex::default(),
        })
    }

    pub fn files(&self) -> impl Iterator<Item = File> {
        [&self.values].into_iter().chain(&self.postings).map(|tree| tree.pages().clone())
    }

    pub fn get(&self, row: u32) -> Result<Option<Vec<u8>>> {
        Ok(self.values.get(&row.to_be_bytes())?)
    }

    /// Calls `visit` with the position and the value of each of `rows` that has one.
    pub fn get_many(&self, rows: &[u32], visit: impl FnMut(usize, &[u8])) -> Result<()> {
        Ok(self
            .values
            .get_many(&Vec::from_iter(rows.iter().map(|row| row.to_be_bytes())), visit)?)
    }

    /// Calls `visit` with each row that has a value, and with that.
    pub fn for_each(&self, mut visit: impl FnMut(u32, &[u8]) -> Result<()>) -> Result<()> {
        let mut cursor = Cursor::new(.., false);
        while let Some((key, value)) = cursor.next(&self.values)? {
            visit(key.first_chunk().map_or(0, |&row| u32::from_be_bytes(row)), value)?;
        }
        Ok(())
    }

    /// Gives rows other values, or none. `operation` runs each step that changes pages.
    pub fn replace(
        &self,
        mut rows: &[(u32, Option<&[u8]>)],
        operation: impl Fn(&dyn Fn() -> Result<()>) -> Result<()>,
    ) -> Result<()> {
        while !rows.is_empty() {
            let mut bytes = 0;
            let fits = |(_, value): &&(u32, Option<&[u8]>)| {
                bytes += 64 + value.map_or(0, <[u8]>::len);
                bytes <= STEP_BYTES
            };
            let some = rows.split_off(..rows.iter().take_while(fits).count().max(1));
            operation(&|| self.replace_some(some.unwrap_or_default()))?;
        }
        Ok(())
    }

    fn replace_some(&self, rows: &[(u32, Option<&[u8]>)]) -> Result<()> {
        let _writing = self.writing.lock();
        let (mut editor, mut added) = (self.postings.as_ref().map(Editor::new), Vec::new());
        for &(row, new) in rows {
            let old = self.get(row)?;
            if old.as_deref() == new {
                continue;
            }
            if let Some(editor) = &mut editor {
                for (index, _) in postings_of(row, &old.unwrap_or_default()) {
                    editor.remove(&head_key(&index.to_be_bytes()), row)?;
                }
                added.extend(postings_of(row, new.unwrap_or_default()));
            }
            match new {
                Some(value) => self.values.put(&row.to_be_bytes(), value)?,
                None => _ = self.values.delete(&row.to_be_bytes())?,
            }
        }
        added.sort_unstable();
        for same in added.chunk_by(|a, b| a.0 == b.0) {
            let (key, postings) = (head_key(&same[0].0.to_be_bytes()), same.iter().map(|it| it.1));
            editor
                .iter_mut()
                .try_for_each(|it| it.insert(&key, &Vec::from_iter(postings.clone())))?;
        }
        Ok(())
    }

    fn with_terms<T: Default>(
        &self,
        query: &SparseVector,
        rank: impl FnOnce(Vec<(List<'_>, Weight)>) -> Result<T>,
    ) -> Result<T> {
        let Some(tree) = &self.postings else { return Ok(T::default()) };
        let keys = query.iter().map(|(index, _)| head_key(&index.to_be_bytes()));
        let heads = Heads::read(tree, keys.collect())?;
        let weights = query.iter().enumerate().filter(|(_, (_, weight))| *weight != 0.0);
        rank(
            weights
                .filter_map(|(at, (_, it))| Some((heads.list(tree, at)?, Weight(it.into()))))
                .collect(),
        )
    }

    /// The inner products and rows of the `k` best and of all that tie with the last, best first.
    pub fn best(
        &self,
        query: &SparseVector,
        k: usize,
        end: u32,
        among: Among<'_>,
    ) -> Result<Vec<(f64, u32)>> {
        self.with_terms(query, |terms| postings::best(terms, k, end, among))
    }

    /// The [`inner_product`] of each of `rows`, which ascend.
    pub fn inner_products(&self, query: &SparseVector, rows: &[u32]) -> Result<Vec<Option<f64>>> {
        self.with_terms(query, |terms| postings::scores(terms, rows))
    }

    /// Whether its values are sound and belong to some of these rows, and the postings are just theirs.
    pub fn describes(&self, rows: &RoaringBitmap) -> Result<bool> {
        let hash = |key: &[u8], posting: Posting| {
            XxHash3_64::oneshot_with_seed(
                u64::from(posting.row) << 32 | u64::from(posting.count),
                key,
            )
        };
        let (mut is_sound, mut sum) = (true, 0u64);
        self.values.check()?;
        self.for_each(|row, value| {
            is_sound &= rows.contains(row) && self.settings.check_stored(value).is_ok();
            for (index, posting) in self.postings.iter().flat_map(|_| postings_of(row, value)) {
                sum = sum.wrapping_add(hash(&index.to_be_bytes(), posting));
            }
            Ok(())
        })?;
        if let Some(tree) = &self.postings {
            tree.check()?;
            is_sound &= postings::check(tree, |term, it| sum = sum.wrapping_sub(hash(term, it)))?;
        }
        Ok(is_sound && sum == 0)
    }
}
