//! A persistent, concurrent map from `u64` to `u64`, built on the pool without `unsafe`.
//!
//! The first pages are buckets. Each page is a count, the number of the next page in its chain (or
//! 0), and then pairs. Run it twice: `cargo run -p calico-pool --example hash_map -- /tmp/map`.

use calico_pool::{File, Options, Pages, Pool, Result, Snapshot, View};

const BUCKETS: u32 = 256;
const PAIRS_AT: usize = 8;

struct HashMap {
    pool: Pool,
    file: File,
}

/// Where `key` is among the page's pairs. The count may be garbage, so it is bounded.
fn find(page: View<'_>, key: u64) -> Option<usize> {
    let count = (page.u32(0) as usize).min(page.len() / 16);
    (0..count).map(|slot| PAIRS_AT + 16 * slot).find(|&at| page.u64(at) == key)
}

fn bucket(key: u64) -> u32 {
    (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32 % BUCKETS
}

impl HashMap {
    fn open(pool: Pool) -> Result<Self> {
        let file = pool.file("map").map_or_else(|| pool.create_file("map"), Ok)?;
        while file.page_count() < u64::from(BUCKETS) {
            file.allocate()?;
        }
        Ok(Self { pool, file })
    }

    fn get(&self, key: u64) -> Result<Option<u64>> {
        let mut page = bucket(key);
        loop {
            let look = |view: View<'_>| (find(view, key).map(|at| view.u64(at + 8)), view.u32(4));
            match self.file.read(page, look)? {
                (None, next @ 1..) => page = next,
                (value, _) => return Ok(value),
            }
        }
    }

    /// Group prefetch overlaps the cache misses and the disk reads of all the keys.
    fn get_many(&self, keys: &[u64]) -> Result<Vec<Option<u64>>> {
        let buckets: Vec<_> = keys.iter().map(|&key| (bucket(key), 0)).collect();
        self.file.prefetch_group(&buckets, 256);
        keys.iter().map(|&key| self.get(key)).collect()
    }

    fn insert(&self, key: u64, value: u64) -> Result<()> {
        // Growing a chain changes two pages, and no checkpoint may fall between them.
        let _operation = self.pool.operation();
        let mut page = bucket(key);
        loop {
            let snapshot = self.file.optimistic(page)?;
            let view = snapshot.view();
            let (found, count, next) = (find(view, key), view.u32(0), view.u32(4));
            if found.is_none() && next != 0 {
                // Nothing that was read may be acted on before it is validated.
                page = if snapshot.validate() { next } else { page };
                continue;
            }
            let Some(mut bytes) = snapshot.upgrade()? else { continue };
            let at = found.unwrap_or(PAIRS_AT + 16 * count as usize);
            if at + 16 > bytes.len() {
                let (overflow, _) = self.file.allocate()?;
                bytes[4..8].copy_from_slice(&overflow.to_le_bytes());
                continue;
            }
            bytes[..4].copy_from_slice(&(count + u32::from(found.is_none())).to_le_bytes());
            bytes[at..at + 8].copy_from_slice(&key.to_le_bytes());
            bytes[at + 8..at + 16].copy_from_slice(&value.to_le_bytes());
            return Ok(());
        }
    }
}

/// Counts a run in each of 100,000 keys, and returns the number of runs so far.
fn run(directory: &std::path::Path) -> Result<u64> {
    let map = HashMap::open(Pool::open(directory, Options::new().memory(4 << 20))?)?;
    let runs = map.get(0)?.unwrap_or(0) + 1;
    std::thread::scope(|scope| {
        let fill =
            |first| (first..100_000).step_by(2).try_for_each(|key| map.insert(key, key + runs));
        let odd = scope.spawn(move || fill(1));
        fill(0).and(odd.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })?;
    map.pool.checkpoint()?;
    assert_eq!(map.get_many(&[7, 99_998, 100_000])?, [Some(7 + runs), Some(99_998 + runs), None]);
    Ok(runs)
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let directory = std::env::args_os().nth(1).ok_or("usage: hash_map DIRECTORY")?;
    println!("this is run {}", run(directory.as_ref())?);
    Ok(())
}

#[test]
fn a_second_run_finds_the_first() {
    let directory = tempfile::tempdir().unwrap();
    assert_eq!([run(directory.path()).unwrap(), run(directory.path()).unwrap()], [1, 2]);
}
