//! Keeping the postings in step with the texts, and asking them.
//!
//! The empty key holds the number of texts and of all their words, as two u64.

use super::bm25::{Scorer, Statistics, Weight};
use super::inversion::{Inversion, NewText, portions};
use super::matcher::{Clause, Matcher};
use super::words::is_counted;
use crate::array::Array;
use crate::budget::Share;
use crate::host::{Host, Parts, RowSet, Tree, tree};
use crate::postings::{self, Among, Editor, Head, Heads, List, Posting, block_key, head_key};
use crate::scalar::spend;
use calico_btree::Change;
use calico_pool::{File, Pages, Priority, View};
use calico_request::filter::TextTest;
use calico_request::{Language, Result};
use parking_lot::Mutex;
use roaring::RoaringBitmap;
use std::collections::HashMap;
use std::sync::{Arc, Weak};
use twox_hash::XxHash3_64;

const TOTALS: &[u8] = &[];
/// The part of the memory that the postings of common words ask for.
const MEMORY_SHARE: u64 = 8;
/// The least and the most bytes of text that are indexed together. That takes a few times as much memory.
const TEXT_TOGETHER: (usize, usize) = (64 << 10, 4 << 20);
/// The words whose heads are read together before they are changed.
const READ_AHEAD: usize = 256;
/// A filter's budget counts keys of a tree, each as dear as this many postings. Seeking a row is as dear as so many.
const POSTINGS_PER_KEY: u64 = 16;
const POSTINGS_PER_SEEK: u64 = 8;

pub(crate) struct TextIndex {
    words: Tree,
    /// For each row, one more than the number of words in its text. It is 0 if it has none, or none that is indexed yet.
    lengths: Array<4>,
    share: Share,
    memory: usize,
    pub language: Option<Language>,
    /// Held to change anything. It has those who want to know what the texts were.
    writing: Mutex<Vec<Weak<Past>>>,
    /// Held with a large inversion, so that many writers do not each hold one. It is taken outside any operation.
    inverting: Mutex<()>,
}

/// For each id whose text has changed since some statistics were read: the text that they counted, if any.
#[derive(Default)]
pub(crate) struct Past(Mutex<HashMap<Vec<u8>, Option<String>>>);

impl Past {
    /// What the text was, given that it was just read as `now`.
    pub fn of(&self, id: &[u8], now: Option<String>) -> Option<String> {
        self.0.lock().get(id).cloned().unwrap_or(now)
    }
}

/// Before texts change: tells the `pasts` what they are.
fn tell<'a>(
    pasts: &mut Vec<Weak<Past>>,
    texts: impl Iterator<Item = (&'a [u8], Option<&'a str>)> + Clone,
) {
    pasts.retain(|past| past.strong_count() > 0);
    for past in pasts.iter().filter_map(Weak::upgrade) {
        let mut known = past.0.lock();
        texts.clone().for_each(|(id, text)| {
            _ = known.entry(id.to_vec()).or_insert_with(|| text.map(str::to_owned))
        });
    }
}

impl TextIndex {
    pub fn open(host: &Host, language: Option<Language>, parts: Parts<'_>) -> Result<Self> {
        let (words, lengths) = (tree(parts("words")?)?, Array::new(parts("lengths")?));
        lengths.file.set_priority(Priority::High);
        let (share, memory) = (host.share(), host.memory());
        Ok(Self {
            words,
            lengths,
            share,
            memory,
            language,
            writing: Mutex::default(),
            inverting: Mutex::new(()),
        })
    }

    pub fn files(&self) -> [File; 2] {
        [self.words.pages().clone(), self.lengths.file.clone()]
    }

    /// Whether the words of the row's text are indexed.
    pub fn has(&self, row: u32) -> Result<bool> {
        Ok(self.lengths.get(row)? > 0)
    }

    fn totals(value: Option<&[u8]>) -> [i64; 2] {
        [0, 8].map(|at| View::from(value.unwrap_or_default()).u64(at) as i64)
    }

    fn add_to_totals(&self, texts: i64, words: i64) -> Result<()> {
        Ok(self.words.update(TOTALS, |value| {
            let [all_texts, all_words] = Self::totals(value);
            Change::Put(
                [(all_texts + texts).to_le_bytes(), (all_words + words).to_le_bytes()].concat(),
            )
        })?)
    }

    /// Calls `change` with the key of each word's head, in order, and with what goes with it. `first_row` gives the
    /// first row that it will change, and how many postings it will add.
    fn edit<T>(
        &self,
        words: &[(Vec<u8>, T)],
        first_row: impl Fn(&T) -> (u32, usize),
        mut change: impl FnMut(&mut Editor<'_>, &[u8], &T) -> Result<()>,
    ) -> Result<()> {
        let (mut editor, mut blocks) = (Editor::new(&self.words), Vec::new());
        for words in words.chunks(READ_AHEAD) {
            blocks.clear();
            self.words.get_many(
                &Vec::from_iter(words.iter().map(|(key, _)| key)),
                |at, head| {
                    let (row, added) = first_row(&words[at].1);
                    blocks.extend(
                        Head::new(head)
                            .changed_block(row, added)
                            .map(|row| block_key(&words[at].0, row)),
                    );
                },
            )?;
            self.words.get_many(&blocks, |_, _| {})?;
            words.iter().try_for_each(|(key, with)| change(&mut editor, key, with))?;
        }
        Ok(())
    }

    /// Indexes texts for rows that have none indexed. `operation` runs each step that changes pages.
    pub fn insert(
        &self,
        mut texts: Vec<NewText<'_>>,
        operation: impl Fn(&dyn Fn() -> Result<()>) -> Result<()>,
    ) -> Result<()> {
        texts.sort_unstable_by_key(|new| new.row);
        let (most, mut rest) =
            ((self.memory / 16).clamp(TEXT_TOGETHER.0, TEXT_TOGETHER.1), &texts[..]);
        let is_large = texts.iter().map(|new| new.text.len()).sum::<usize>() > TEXT_TOGETHER.0;
        while let Some(first) = rest.first() {
            if first.is_long() {
                operation(&|| self.insert_long(first))?;
                rest = &rest[1..];
            } else {
                let _inverting = is_large.then(|| self.inverting.lock());
                let inversion = Inversion::new(rest, most, self.language);
                operation(&|| self.insert_short(&inversion))?;
                rest = &rest[inversion.len()..];
            }
        }
        Ok(())
    }

    fn insert_short(&self, inversion: &Inversion<'_>) -> Result<()> {
        let Inversion { texts, lengths, words, postings } = inversion;
        let mut writing = self.writing.lock();
        tell(&mut writing, texts.iter().map(|new| (new.id, None)));
        texts
            .iter()
            .zip(lengths)
            .try_for_each(|(new, length)| self.lengths.set(new.row, length + 1))?;
        let first_row = |own: &std::ops::Range<usize>| (postings[own.start].row, own.len());
        self.edit(words, first_row, |editor, key, own| editor.insert(key, &postings[own.clone()]))?;
        self.add_to_totals(texts.len() as i64, lengths.iter().copied().map(i64::from).sum())
    }

    fn insert_long(&self, new: &NewText<'_>) -> Result<()> {
        let mut writing = self.writing.lock();
        tell(&mut writing, [(new.id, None)].into_iter());
        let length = portions(new.text, self.language, |words| {
            self.edit(
                words,
                |_| (new.row, 1),
                |editor, key, count| {
                    let count = count + editor.remove(key, new.row)?;
                    editor.insert(key, &[Posting { row: new.row, count }])
                },
            )
        })?;
        self.lengths.set(new.row, length + 1)?;
        self.add_to_totals(1, length.into())
    }

    /// Takes the words of a row's `text` out, if they are indexed.
    pub fn remove(&self, id: &[u8], row: u32, text: &str) -> Result<()> {
        let Some(length) = self.lengths.get(row)?.checked_sub(1) else { return Ok(()) };
        let (mut writing, mut removed) = (self.writing.lock(), 0);
        tell(&mut writing, [(id, Some(text))].into_iter());
        portions(text, self.language, |words| {
            self.edit(
                words,
                |_| (row, 0),
                |editor, key, _| {
                    let count = editor.remove(key, row)?;
                    removed += if is_counted(&key[..key.len() - 1]) { count } else { 0 };
                    Ok(())
                },
            )
        })?;
        if removed != length {
            // It was indexed by a build with another version of Unicode or of a stemmer.
            Editor::new(&self.words).sweep(row)?;
        }
        self.lengths.set(row, 0)?;
        self.add_to_totals(-1, -i64::from(length))
    }

    /// The statistics between two changes, and a way to learn later which texts they counted.
    pub fn statistics_with_past(&self, query: &str) -> Result<(Statistics, Heads, Arc<Past>)> {
        let (past, mut pasts) = (Arc::default(), self.writing.lock());
        pasts.retain(|past| past.strong_count() > 0);
        pasts.push(Arc::downgrade(&past));
        self.statistics(query).map(|(statistics, heads)| (statistics, heads, past))
    }

    /// They may count part of a change that is under way.
    pub fn statistics(&self, query: &str) -> Result<(Statistics, Heads)> {
        let mut statistics = Statistics::new(query, self.language)?;
        let keys = statistics.terms.iter().map(|term| head_key(term.as_bytes()));
        let mut heads = Heads::read(&self.words, keys.chain([TOTALS.to_vec()]).collect())?;
        let counts = &mut statistics.counts;
        [counts.texts, counts.length] = Self::totals(heads.pop().as_deref());
        counts.having = (0..counts.having.len()).map(|term| heads.rows(term).into()).collect();
        Ok((statistics, heads))
    }

    fn terms<'a>(
        &'a self,
        heads: &'a Heads,
        scorer: &Scorer,
    ) -> Vec<(List<'a>, (Weight, &'a Array<4>))> {
        let common = self.words.pages().page_count().min(self.memory as u64 / 4096 / MEMORY_SHARE);
        self.share.reserve(self.lengths.page_count() + common);
        let weights = scorer.weights.iter().enumerate();
        weights
            .filter_map(|(at, &it)| Some((heads.list(&self.words, at)?, (it, &self.lengths))))
            .collect()
    }

    /// The scores and rows of the `k` best texts `among` some rows and of all that tie with the last, best first.
    pub fn best(
        &self,
        (heads, scorer): (&Heads, &Scorer),
        k: usize,
        end: u32,
        among: Among<'_>,
    ) -> Result<Vec<(u32, u32)>> {
        postings::best(self.terms(heads, scorer), k, end, among)
    }

    /// The score of each of `rows`, which ascend, unless it has none of the words.
    pub fn scores(&self, heads: &Heads, scorer: &Scorer, rows: &[u32]) -> Result<Vec<Option<u32>>> {
        postings::scores(self.terms(heads, scorer), rows)
    }

    /// The rows that pass a test, or `None` if finding them would cost more than `budget` has, or no word tells.
    pub fn look_up(&self, matcher: &Matcher, budget: &mut u64) -> Result<Option<RowSet>> {
        let keys = matcher.terms.iter().map(|term| head_key(term.as_bytes()));
        let (heads, mut found) = (Heads::read(&self.words, keys.collect())?, RoaringBitmap::new());
        let size = |clause: &&Clause| {
            clause.iter().map(|&it| u64::from(heads.rows(it as usize))).sum::<u64>()
        };
        for clauses in &matcher.alternatives {
            let mut clauses = Vec::from_iter(clauses);
            clauses.sort_by_key(size);
            let Some(seeks) = clauses.first().map(|it| size(it) * POSTINGS_PER_SEEK) else {
                return Ok(None);
            };
            let postings: u64 = clauses.iter().map(|clause| size(clause).min(seeks)).sum();
            if !spend(budget, postings / POSTINGS_PER_KEY) {
                return Ok(None);
            }
            let mut rows = None;
            for clause in clauses {
                rows = Some(self.rows_with(&heads, clause, rows.as_deref())?);
            }
            found |= RoaringBitmap::from_sorted_iter(rows.unwrap_or_default()).unwrap_or_default();
        }
        Ok(Some(match matcher.test {
            TextTest::All | TextTest::Any => RowSet { sure: found.into(), unsure: Arc::default() },
            _ => RowSet { sure: Arc::default(), unsure: found.into() },
        }))
    }

    /// The rows that meet a clause, in order: of all, or `among` some.
    fn rows_with(&self, heads: &Heads, clause: &Clause, among: Option<&[u32]>) -> Result<Vec<u32>> {
        let mut found = Vec::new();
        for mut list in clause.iter().filter_map(|&term| heads.list(&self.words, term as usize)) {
            let Some(among) = among else {
                list.for_each(0..u32::MAX, |rows, _| {
                    found.extend_from_slice(rows);
                    Ok(())
                })?;
                continue;
            };
            for &row in among {
                if list.seek(row)? == row {
                    found.push(row);
                }
            }
        }
        found.sort();
        found.dedup();
        Ok(found)
    }

    /// Whether the postings are sound, and account for all the words of just these rows.
    pub fn describes(&self, rows: &RoaringBitmap) -> Result<bool> {
        self.words.check()?;
        // Two sums over the rows, each weighted by its hash, agree only if they do for every row.
        let factor = |row: u32| XxHash3_64::oneshot(&row.to_le_bytes()) | 1;
        let (mut indexed, mut words, mut sum) = (RoaringBitmap::new(), 0, 0u64);
        self.lengths.for_each_page(|first, lengths| {
            for (row, &length) in (first..).zip(lengths) {
                if let Some(length) = u32::from_le_bytes(length).checked_sub(1) {
                    indexed.insert(row);
                    words += i64::from(length);
                    sum = sum.wrapping_add(factor(row).wrapping_mul(length.into()));
                }
            }
        })?;
        let mut has_strays = false;
        let is_ordered = postings::check(&self.words, |term, posting| {
            has_strays |= !indexed.contains(posting.row);
            if is_counted(term) {
                sum = sum.wrapping_sub(factor(posting.row).wrapping_mul(posting.count.into()));
            }
        })?;
        let totals = Self::totals(self.words.get(TOTALS)?.as_deref());
        Ok(is_ordered
            && !has_strays
            && sum == 0
            && indexed == *rows
            && totals == [rows.len() as i64, words])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use calico_pool::storage::SimDisk;
    use calico_pool::{Options, Pool};

    fn english() -> TextIndex {
        let pool = Pool::with_storage(Arc::new(SimDisk::new()), Options::new()).unwrap();
        let host = Host::new(&pool, 1 << 20, String::new());
        TextIndex::open(&host, Some(Language::English), &|part| pool.create_file(part)).unwrap()
    }

    #[test]
    fn a_long_text_counts_each_word_across_its_portions() {
        let (index, mut rng) = (english(), fastrand::Rng::with_seed(1));
        let text = String::from_iter((0..5000).map(|_| format!("the w{} runs ", rng.u32(..700))));
        let texts = [0, 1].map(|row| NewText { id: &[], row, text: &text });
        index.insert(texts.into(), |step| step()).unwrap();
        assert!(index.describes(&(0..2).collect()).unwrap());
        assert_eq!(index.lengths.get(1).unwrap(), 10_001);
        index.remove(&[], 0, &text).unwrap();
        assert!(index.describes(&(1..2).collect()).unwrap());
        assert_eq!(Editor::new(&index.words).remove(&head_key(b"run"), 1).unwrap(), 5000);
    }

    #[test]
    fn a_text_that_another_stemmer_indexed_leaves_nothing_behind() {
        let (index, text) = (english(), "the running dogs");
        let new: Vec<_> = (0..300).map(|row| NewText { id: &[], row, text }).collect();
        index.insert_short(&Inversion::new(&new, usize::MAX, None)).unwrap();
        assert!(index.describes(&(0..300).collect()).unwrap());
        for row in [0, 299] {
            index.remove(&[], row, text).unwrap();
        }
        assert!(index.describes(&(1..299).collect()).unwrap());
        Editor::new(&index.words).remove(&head_key(b"dogs"), 7).unwrap();
        assert!(!index.describes(&(1..299).collect()).unwrap());
    }
}
