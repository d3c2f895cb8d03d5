//! Building a tree from sorted entries, bottom up, with full nodes and each page written once.

use crate::descent::range_prefix;
use crate::edit::Editor;
use crate::node::{OVERHEAD, SLOTS, Stored, separator};
use crate::{BTree, Cursor, ROOT, check_stored};
use calico_pool::{Error, Pages, Result};

/// Builds a new tree from keys in ascending order.
pub struct Loader<P> {
    tree: BTree<P>,
    /// For each level, the content of the node that is being filled.
    levels: Vec<Level>,
}

#[derive(Default)]
struct Level {
    items: Vec<Item>,
    /// Their size without a prefix.
    bytes: usize,
}

/// An entry of a leaf, or a child of an inner node.
struct Item {
    /// The key, or the start of the child's range.
    key: Vec<u8>,
    /// A node that began with this item would begin at this many bytes of `key`.
    boundary: usize,
    value: Vec<u8>,
    overflow: bool,
}

impl Item {
    fn boundary(&self) -> &[u8] {
        &self.key[..self.boundary]
    }

    fn size(&self) -> usize {
        OVERHEAD + self.key.len() + self.value.len()
    }

    fn stored(&self) -> Stored<'_> {
        Stored { overflow: self.overflow, ..Stored::inline(&self.value) }
    }
}

impl<P: Pages> Loader<P> {
    /// Starts a tree on `pages`, which must be empty.
    pub fn new(pages: P) -> Result<Self> {
        if pages.page_count() > 0 {
            return Err(Error::Invalid("a new tree needs pages that are empty".into()));
        }
        drop(pages.create(ROOT)?);
        Ok(Self { tree: BTree::open(pages), levels: vec![Level::default()] })
    }

    /// Adds an entry, whose key must be above all before it.
    pub fn push(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        check_stored(key, value)?;
        let boundary = match self.levels[0].items.last() {
            Some(last) if key <= &last.key[..] => {
                return Err(Error::Invalid("the keys of a bulk load must ascend".into()));
            }
            Some(last) => separator(&last.key, key).len(),
            None => 0,
        };
        let overflow = !self.tree.fits_inline(key, value);
        let value = if overflow {
            self.tree.write_chain(value)?.to_bytes().to_vec()
        } else {
            value.to_vec()
        };
        self.add(0, Item { key: key.to_vec(), boundary, value, overflow })
    }

    /// Writes what is left, and gives the tree.
    pub fn finish(mut self) -> Result<BTree<P>> {
        for level in 0.. {
            self.make_fit(level, None)?;
            let items = std::mem::take(&mut self.levels[level].items);
            if level + 1 == self.levels.len() {
                fill(&mut self.tree.pages.exclusive(ROOT)?, level, &items, None);
                break;
            }
            self.emit(level, items, None)?;
        }
        Ok(self.tree)
    }

    fn add(&mut self, level: usize, item: Item) -> Result<()> {
        if level == self.levels.len() {
            self.levels.push(Level::default());
        }
        self.make_fit(level, Some(item.boundary()))?;
        self.levels[level].bytes += item.size();
        self.levels[level].items.push(item);
        Ok(())
    }

    /// A node's prefix, and so its size, is known only with its upper fence. If the level's items
    /// would not fit below `upper`, all but the last are written: those fitted a step ago.
    fn make_fit(&mut self, level: usize, upper: Option<&[u8]>) -> Result<()> {
        let Level { items, bytes } = &mut self.levels[level];
        let saved = items
            .first()
            .map_or(0, |first| range_prefix(first.boundary(), upper).len() * (items.len() - 1));
        if SLOTS + *bytes - saved <= self.tree.pages.payload_size() {
            return Ok(());
        }
        let last = items.split_off(items.len() - 1);
        let (upper, full) = (last[0].boundary().to_vec(), std::mem::replace(items, last));
        *bytes = items[0].size();
        self.emit(level, full, Some(&upper))
    }

    fn emit(&mut self, level: usize, items: Vec<Item>, upper: Option<&[u8]>) -> Result<()> {
        let (page, mut bytes) = self.tree.pages.allocate()?;
        fill(&mut bytes, level, &items, upper);
        drop(bytes);
        let key = items[0].boundary().to_vec();
        self.add(
            level + 1,
            Item { boundary: key.len(), key, value: page.to_le_bytes().to_vec(), overflow: false },
        )
    }
}

impl<P: Pages> BTree<P> {
    /// A tree with the same content in full nodes, on the empty `pages`.
    pub fn copy(&self, pages: P) -> Result<Self> {
        let (mut loader, mut cursor) = (Loader::new(pages)?, Cursor::new(.., false));
        while let Some((key, value)) = cursor.next(self)? {
            loader.push(key, value)?;
        }
        loader.finish()
    }
}

fn fill(bytes: &mut [u8], level: usize, items: &[Item], upper: Option<&[u8]>) {
    let prefix = items.first().map_or(&[][..], |first| range_prefix(first.boundary(), upper));
    let last_child =
        items.last().filter(|_| level > 0).map_or(0, |last| last.stored().bytes.u32(0));
    let mut node = Editor::init(bytes, level as u8, prefix, last_child);
    match level {
        0 => items.iter().for_each(|item| node.push(&item.key, item.stored())),
        _ => items.windows(2).for_each(|pair| node.push(&pair[1].key, pair[0].stored())),
    }
    node.update_hints();
}
