//! Keeping the texts and their words in step, and asking them.
//!
//! The key [`WORDS`] itself holds the number of texts and of all their words, as two u64.

use super::block::{Columns, Posting};
use super::bm25::{Scorer, Statistics};
use super::inversion::{Inversion, NewText, hash, portions};
use super::lists::{Editor, Head, WORDS, head_key, split_key};
use super::pieces::{self, TEXTS};
use super::rank::{self, List};
use crate::error::Result;
use crate::model::Language;
use crate::store::names::Tree;
use calico_btree::{Change, Cursor};
use calico_pool::View;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::{Arc, Weak};

/// The words whose heads are read together before they are changed.
const READ_AHEAD: usize = 64;

pub(crate) struct TextIndex {
    texts: Tree,
    words: Tree,
    language: Option<Language>,
    /// Held to change anything. It has those who want to know what the texts were.
    writing: Mutex<Vec<Weak<Past>>>,
}

/// What the index held for a query's words when it was asked.
pub(crate) struct Heads(Vec<(Vec<u8>, Vec<u8>)>);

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

/// What a text in that slot multiplies its digest by, in a sum over all texts.
fn factor(slot: u32, words: u32) -> u64 {
    hash(&(u64::from(slot) << 32 | u64::from(words)).to_le_bytes()) | 1
}

impl TextIndex {
    pub fn new(texts: &Tree, words: &Tree, language: Option<Language>) -> Self {
        Self { texts: texts.clone(), words: words.clone(), language, writing: Mutex::default() }
    }

    /// It may be anything while the text is being changed.
    pub fn get(&self, label: u64) -> Result<Option<String>> {
        Ok(pieces::get(&self.texts, label)?.map(|stored| stored.text))
    }

    pub fn is_empty(&self) -> Result<bool> {
        Ok(Cursor::prefix(&TEXTS, false).next(&self.texts)?.is_none())
    }

    fn totals(value: Option<&[u8]>) -> [i64; 2] {
        [0, 8].map(|at| View::from(value.unwrap_or_default()).u64(at) as i64)
    }

    fn add_to_totals(&self, texts: i64, words: i64) -> Result<()> {
        Ok(self.words.update(&WORDS, |value| {
            let [all_texts, all_words] = Self::totals(value);
            Change::Put(
                [(all_texts + texts).to_le_bytes(), (all_words + words).to_le_bytes()].concat(),
            )
        })?)
    }

    /// Calls `change` with the key of each word's head, in order, and with what goes with it.
    fn edit<T>(
        &self,
        words: &[(Vec<u8>, T)],
        mut change: impl FnMut(&mut Editor<'_>, &[u8], &T) -> Result<()>,
    ) -> Result<()> {
        let mut editor = Editor::new(&self.words);
        for words in words.chunks(READ_AHEAD) {
            self.words.get_many(&Vec::from_iter(words.iter().map(|(key, _)| key)), |_, _| {})?;
            words.iter().try_for_each(|(key, with)| change(&mut editor, key, with))?;
        }
        Ok(())
    }

    /// Stores texts for rows that have none.
    pub fn insert(&self, inversion: &Inversion<'_>) -> Result<()> {
        let Inversion { texts, summaries, words, postings } = inversion;
        let mut writing = self.writing.lock();
        tell(&mut writing, texts.iter().map(|new| (new.id, None)));
        let mut by_label: Vec<_> = texts.iter().zip(summaries).collect();
        by_label.sort_by_key(|(new, _)| new.label);
        by_label.into_iter().try_for_each(|(new, &summary)| {
            pieces::put(&self.texts, new.label, summary, new.text)
        })?;
        self.edit(words, |editor, key, own| editor.insert(key, &postings[own.clone()]))?;
        self.add_to_totals(
            texts.len() as i64,
            summaries.iter().map(|summary| i64::from(summary.words)).sum(),
        )
    }

    /// The same for one long text.
    pub fn insert_long(&self, new: &NewText<'_>) -> Result<()> {
        // Every posting has the text's length.
        let summary = portions(new.text, self.language, |_| Ok(()))?;
        let mut writing = self.writing.lock();
        tell(&mut writing, [(new.id, None)].into_iter());
        pieces::put(&self.texts, new.label, summary, new.text)?;
        portions(new.text, self.language, |words| {
            self.edit(words, |editor, key, count| {
                let count = count + editor.remove(key, new.slot)?;
                editor.insert(key, &[Posting { slot: new.slot, count, length: summary.words }])
            })
        })?;
        self.add_to_totals(1, summary.words.into())
    }

    /// Removes a row's text, if it has one, unless it is `kept`. Says whether it was.
    pub fn remove(&self, id: &[u8], slot: u32, label: u64, kept: Option<&str>) -> Result<bool> {
        let Some(stored) = pieces::get(&self.texts, label)? else { return Ok(false) };
        if kept == Some(&stored.text) {
            return Ok(true);
        }
        let mut writing = self.writing.lock();
        tell(&mut writing, [(id, Some(&*stored.text))].into_iter());
        let removed = portions(&stored.text, self.language, |words| {
            self.edit(words, |editor, key, _| editor.remove(key, slot).map(drop))
        })?;
        if removed != stored.summary {
            // It was indexed by a build with another version of Unicode or of a stemmer.
            Editor::new(&self.words).sweep(slot)?;
        }
        self.add_to_totals(-1, -i64::from(stored.summary.words))?;
        pieces::remove(&self.texts, label, stored.pieces).map(|()| false)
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
        let keys: Vec<_> = statistics
            .words
            .iter()
            .map(|(word, _)| head_key(word))
            .chain([WORDS.to_vec()])
            .collect();
        let mut values = vec![Vec::new(); keys.len()];
        self.words.get_many(&keys, |at, value| values[at] = value.to_vec())?;
        [statistics.texts, statistics.length] = Self::totals(values.pop().as_deref());
        statistics.having = values.iter().map(|head| Head::new(head).texts.into()).collect();
        Ok((statistics, Heads(keys.into_iter().zip(values).collect())))
    }

    /// The scores and slots of the `k` best texts that `admit` lets in, in no order.
    pub fn best(
        &self,
        Heads(heads): &Heads,
        scorer: &Scorer,
        k: usize,
        admit: impl FnMut(u32) -> Result<bool>,
    ) -> Result<Vec<(u32, u32)>> {
        let known = heads.iter().zip(&scorer.weights).filter(|((_, head), _)| !head.is_empty());
        rank::best(
            known
                .map(|((key, head), &weight)| List::new(&self.words, key, Head::new(head), weight))
                .collect(),
            k,
            admit,
        )
    }

    /// Whether the index has the words of these rows' texts and no others. Each row is a slot and a label.
    pub fn describes(&self, rows: impl Iterator<Item = Result<(u32, u64)>>) -> Result<bool> {
        let (mut sum, mut totals, mut pieces, mut sound) = (0u64, [0; 2], 0, true);
        for row in rows {
            let (slot, label) = row?;
            let Some(stored) = pieces::get(&self.texts, label)? else { continue };
            sum = sum.wrapping_add(
                stored.summary.digest.wrapping_mul(factor(slot, stored.summary.words)),
            );
            totals = [totals[0] + 1, totals[1] + i64::from(stored.summary.words)];
            (pieces, sound) = (pieces + stored.pieces as i64, sound && stored.whole);
        }
        let mut cursor = Cursor::prefix(&TEXTS, false);
        while cursor.next(&self.texts)?.is_some() {
            pieces -= 1;
        }
        // What the current word's head has yet to account for, its border, and the lowest slot that may come next.
        let (mut cursor, mut columns, mut owed, mut border, mut next) =
            (Cursor::prefix(&WORDS, false), Columns::default(), 0, 0, 0);
        while let Some((key, value)) = cursor.next(&self.words)? {
            let (word, from) = split_key(key);
            let (block, mut slots) = match from {
                _ if word.is_empty() => continue,
                Some(from) => (value, from.max(next)..border),
                None => {
                    let head = Head::new(value);
                    (sound, owed, border) =
                        (sound && owed == 0, i64::from(head.texts), head.border);
                    (head.block, border..u32::MAX)
                }
            };
            let hash = hash(word);
            for posting in columns.of(block) {
                sum = sum.wrapping_sub(
                    hash.wrapping_mul(posting.count.into())
                        .wrapping_mul(factor(posting.slot, posting.length)),
                );
                (sound, owed, slots.start) = (
                    sound && slots.contains(&posting.slot),
                    owed - 1,
                    posting.slot.saturating_add(1),
                );
            }
            next = from.map_or(0, |_| slots.start);
        }
        Ok(sound
            && (sum, pieces, owed) == (0, 0, 0)
            && totals == Self::totals(self.words.get(&WORDS)?.as_deref()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use calico_pool::storage::SimDisk;
    use calico_pool::{Options, Pool};

    fn trees() -> [Tree; 2] {
        let pool = Pool::with_storage(std::sync::Arc::new(SimDisk::new()), Options::new()).unwrap();
        ["texts", "words"].map(|name| Tree::create(pool.create_file(name).unwrap()).unwrap())
    }

    #[test]
    fn a_long_text_counts_each_word_across_its_portions() {
        let ([texts, words], mut rng) = (trees(), fastrand::Rng::with_seed(1));
        let text = String::from_iter((0..5000).map(|_| format!("the w{} runs ", rng.u32(..700))));
        let index = TextIndex::new(&texts, &words, Some(Language::English));
        let rows = |slots: std::ops::Range<u32>| slots.map(|slot| Ok((slot, slot.into())));
        for slot in 0..2 {
            index.insert_long(&NewText { id: &[], slot, label: slot.into(), text: &text }).unwrap();
        }
        assert!(index.describes(rows(0..2)).unwrap());
        let runs = words.get(&head_key("run")).unwrap().unwrap();
        let postings: Vec<_> = Columns::default().of(Head::new(&runs).block).collect();
        assert_eq!(postings, [0, 1].map(|slot| Posting { slot, count: 5000, length: 10_000 }));
        index.remove(&[], 0, 0, None).unwrap();
        assert!(index.describes(rows(1..2)).unwrap());
    }

    #[test]
    fn a_text_that_another_stemmer_indexed_leaves_nothing_behind() {
        let [texts, words] = trees();
        let new: Vec<_> = (0..300)
            .map(|slot| NewText { id: &[], slot, label: slot.into(), text: "the running dogs" })
            .collect();
        let index = TextIndex::new(&texts, &words, Some(Language::English));
        index.insert(&Inversion::new(&new, usize::MAX, None)).unwrap();
        let rows = |range: std::ops::Range<u32>| range.map(|slot| Ok((slot, slot.into())));
        assert!(index.describes(rows(0..300)).unwrap());
        for slot in [0, 299] {
            index.remove(&[], slot, slot.into(), None).unwrap();
        }
        assert!(index.describes(rows(1..299)).unwrap());
        Editor::new(&words).remove(&head_key("dogs"), 7).unwrap();
        assert!(!index.describes(rows(1..299)).unwrap());
    }
}
