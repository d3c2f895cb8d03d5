//! Sharing one memory budget among all that would keep pages in it.
//!
//! The pool decides which pages stay. A share only tells an index how much to count on: how many planes lists use,
//! whether a graph walks its edges, and when it must become lists.
//!
//! What is in use gets what it needs, in equal parts if that is too much. What is left goes to its wants in the same
//! way. A share changes only by a good step, so the same query mostly gives the same hits.

use calico_vector::Demand;
use parking_lot::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Instant;

/// What has not been used for so many seconds gives up its share.
const IDLE: u64 = 60;
/// A change of less than this part of a share or of a demand is not worth making.
const STEP: u64 = 16;
/// Nor is a change of demand by less than this part of the memory, until the next second.
const TRIFLE: u64 = 256;

pub(crate) struct Budget {
    pub memory: u64,
    opened: Instant,
    /// The second in which the shares were last worked out.
    shared_at: AtomicU64,
    active: Mutex<Vec<Weak<Account>>>,
}

#[derive(Default)]
struct Account {
    needs: AtomicU64,
    wants: AtomicU64,
    granted: AtomicU64,
    used_at: AtomicU64,
    is_active: AtomicBool,
}

impl Budget {
    pub fn new(memory: u64) -> Arc<Self> {
        Arc::new(Self {
            memory,
            opened: Instant::now(),
            shared_at: 0.into(),
            active: Mutex::default(),
        })
    }

    fn share_out(&self, active: &mut Vec<Weak<Account>>, now: u64) {
        self.shared_at.store(now, Relaxed);
        let mut accounts: Vec<_> = active.iter().filter_map(Weak::upgrade).collect();
        accounts.retain(|account| {
            let is_active = now < account.used_at.load(Relaxed) + IDLE;
            account.is_active.store(is_active, Relaxed);
            is_active
        });
        *active = accounts.iter().map(Arc::downgrade).collect();

        let needs: Vec<_> = accounts.iter().map(|account| account.needs.load(Relaxed)).collect();
        let more = accounts.iter().zip(&needs);
        let more: Vec<_> =
            more.map(|(it, &needs)| it.wants.load(Relaxed).saturating_sub(needs)).collect();
        let mut left = self.memory;
        let (first, second) = (fill(&needs, &mut left), fill(&more, &mut left));
        for (at, account) in accounts.iter().enumerate() {
            let (old, new) = (account.granted.load(Relaxed), first[at] + second[at] + left);
            if old.abs_diff(new) > old / STEP || new == self.memory {
                account.granted.store(new, Relaxed);
            }
        }
    }
}

/// Max-min fairness: each gets what it asks, or an equal part of what the smaller ones leave.
fn fill(asked: &[u64], left: &mut u64) -> Vec<u64> {
    let mut order: Vec<_> = (0..asked.len()).collect();
    order.sort_unstable_by_key(|&at| std::cmp::Reverse(asked[at]));
    let mut given = vec![0; asked.len()];
    while let Some(at) = order.pop() {
        given[at] = asked[at].min(*left / (order.len() as u64 + 1));
        *left -= given[at];
    }
    given
}

/// One user's part of the budget. It takes none until it is used.
#[derive(Clone)]
pub(crate) struct Share {
    budget: Arc<Budget>,
    account: Arc<Account>,
}

impl Share {
    pub fn new(budget: &Arc<Budget>) -> Self {
        let account = Account { granted: budget.memory.into(), ..Account::default() };
        Self { budget: budget.clone(), account: account.into() }
    }

    /// Notes a use, and gives the bytes to count on.
    pub fn take(&self, Demand { needs, wants }: Demand) -> usize {
        let Self { budget, account } = self;
        let now = budget.opened.elapsed().as_secs();
        let stated = if account.is_active.load(Relaxed) { account.wants.load(Relaxed) } else { 0 };
        let is_news = stated.abs_diff(wants) > (stated / STEP).max(budget.memory / TRIFLE);
        if is_news || stated == 0 || account.used_at.load(Relaxed) != now {
            let mut active = budget.active.lock();
            account.needs.store(needs, Relaxed);
            account.wants.store(wants.max(1), Relaxed);
            account.used_at.store(now, Relaxed);
            if !account.is_active.swap(true, Relaxed) {
                active.push(Arc::downgrade(account));
            }
            if is_news || budget.shared_at.load(Relaxed) != now {
                budget.share_out(&mut active, now);
            }
        }
        account.granted.load(Relaxed) as usize
    }

    /// What it was last granted. This is no use.
    pub fn granted(&self) -> usize {
        self.account.granted.load(Relaxed) as usize
    }

    /// The same as [`take`](Self::take) for pages that are of use only if all of them stay.
    pub fn reserve(&self, pages: u64) {
        self.take(Demand { needs: pages * 4096, wants: pages * 4096 });
    }

    /// Gives the share up until its next use.
    pub fn release(&self) {
        let mut active = self.budget.active.lock();
        if self.account.is_active.swap(false, Relaxed) {
            active.retain(|other| other.as_ptr() != Arc::as_ptr(&self.account));
            self.budget.share_out(&mut active, self.budget.opened.elapsed().as_secs());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn needs_come_before_wants_and_a_share_that_is_given_up_returns() {
        let budget = Budget::new(1000);
        let [large, small, unused] = [(); 3].map(|()| Share::new(&budget));
        let (much, little) =
            (Demand { needs: 700, wants: 1500 }, Demand { needs: 200, wants: 400 });
        assert_eq!(large.take(much), 1000);
        assert_eq!((small.take(little), large.take(much)), (250, 750));
        assert_eq!((unused.take(much), small.take(little), large.take(much)), (400, 200, 400));
        small.release();
        unused.release();
        assert_eq!(large.take(much), 1000);
    }
}
