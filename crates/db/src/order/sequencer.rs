//! Numbering commits, keeping apart those that meet, and opening snapshots between them.
//!
//! 1. Commits whose claims meet are logged, and applied, in the order of their numbers. Nothing is held
//!    across a sync, so even those share one.
//! 2. A commit becomes visible at one moment: when its ticket ends, or earlier if it is published.
//! 3. A commit *keeps* the values that it replaces if it is long, or if a snapshot that it concerns is open
//!    when it starts to apply them.
//! 4. A new snapshot hides the commits that keep or have yet to start. It waits for the others, and sees them.
//! 5. So no commit waits for a snapshot, and a snapshot waits only for brief commits that wait for nobody.
//! 6. A commit that a pause holds back has no number yet, so nobody waits for it in turn.

use super::claim::{Claim, ObjectId};
use super::sight::{Growth, Sight};
use super::sync::{Condvar, Mutex, MutexGuard, SPINS};
use smallvec::SmallVec;
use std::sync::Arc;

/// After a snapshot has waited for a large commit, so many of those keep their old values.
const PRECAUTIONS: u32 = 64;
/// With more commits than this under way, a turn is too far off to spin for.
const FEW_FLIGHTS: usize = 4;

/// How long a commit takes to apply.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Weight {
    /// One key of a table.
    Single,
    Small,
    /// A reader may wait for it now and then.
    Large,
    Long,
}

struct Flight {
    number: u64,
    logged: bool,
    published: bool,
    /// Its weight, once it is being applied without keeping.
    bare: Option<Weight>,
    claims: SmallVec<[Claim; 1]>,
}

impl Flight {
    fn concerns(&self, only: Option<ObjectId>) -> bool {
        writes_to(&self.claims, only)
    }

    /// A pause of all objects also stops the commits that create or drop one, which claim nothing.
    fn is_stopped_by(claims: &[Claim], paused: Option<ObjectId>) -> bool {
        paused.is_none() || writes_to(claims, paused)
    }
}

fn writes_to(claims: &[Claim], only: Option<ObjectId>) -> bool {
    claims.iter().any(|claim| only.is_none_or(|id| id == claim.object) && !claim.writes.is_empty())
}

#[derive(Default)]
struct Inner {
    last: u64,
    /// The commits under way, oldest first.
    flights: Vec<Flight>,
    sights: Vec<Arc<Sight>>,
    /// Commits that kept their old values and then failed. They stay hidden.
    failed: Vec<u64>,
    growth: Growth,
    /// The objects that take no commits for now. `None` stands for all.
    paused: Vec<Option<ObjectId>>,
    precautions: u32,
}

impl Inner {
    fn position(&self, number: u64) -> usize {
        self.flights.partition_point(|flight| flight.number < number)
    }

    /// Whether an earlier commit that meets this one is `such`.
    fn is_behind(&self, number: u64, such: impl Fn(&Flight) -> bool) -> bool {
        let (earlier, own) = self.flights.split_at(self.position(number));
        let meets =
            |other: &Flight| other.claims.iter().any(|a| own[0].claims.iter().any(|b| a.meets(b)));
        earlier.iter().any(|other| such(other) && meets(other))
    }

    fn sight(&self, only: Option<ObjectId>) -> Sight {
        let unfinished = self.flights.iter().filter(|flight| flight.bare.is_none());
        let hidden = unfinished.filter(|flight| !flight.published).map(|flight| flight.number);
        let hidden: SmallVec<_> = hidden.chain(self.failed.iter().copied()).collect();
        Sight {
            next: self.last + 1,
            floor: self.next_floor(),
            hidden,
            only,
            growth: self.growth.clone(),
        }
    }

    /// That of a snapshot which opens now.
    fn next_floor(&self) -> u64 {
        // A published commit may still be keeping versions, which must not be pruned under it.
        let unfinished =
            self.flights.iter().find(|flight| flight.bare.is_none()).map(|it| it.number);
        unfinished.iter().chain(&self.failed).copied().min().unwrap_or(self.last + 1)
    }

    fn floor(&self) -> u64 {
        self.sights.iter().map(|sight| sight.floor).fold(self.next_floor(), u64::min)
    }

    fn grow(&mut self, object: ObjectId, rows: i64) {
        let growth = Arc::make_mut(&mut self.growth);
        match growth.binary_search_by_key(&object, |&(id, _)| id) {
            Ok(at) => growth[at].1 += rows,
            Err(at) => growth.insert(at, (object, rows)),
        }
    }
}

/// Every commit changes it, so it shares no cache line with what calls only read.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Sequencer {
    inner: Mutex<Inner>,
    changed: Condvar,
}

impl Sequencer {
    fn wait_while<'a>(
        &'a self,
        mut inner: MutexGuard<'a, Inner>,
        blocked: impl Fn(&Inner) -> bool,
    ) -> MutexGuard<'a, Inner> {
        let mut spins = 0;
        while blocked(&inner) {
            if spins < SPINS && inner.flights.len() <= FEW_FLIGHTS {
                drop(inner);
                (0..32).for_each(|_| std::hint::spin_loop());
                (inner, spins) = (self.inner.lock(), spins + 1);
            } else {
                self.changed.wait(&mut inner);
            }
        }
        inner
    }

    fn board(&self, claims: &[Claim]) -> (Ticket<'_>, MutexGuard<'_, Inner>) {
        let claims: SmallVec<_> = claims.into();
        let mut inner = self.wait_while(self.inner.lock(), |inner| {
            inner.paused.iter().any(|&paused| Flight::is_stopped_by(&claims, paused))
        });
        inner.last += 1;
        let number = inner.last;
        inner.flights.push(Flight { number, logged: false, published: false, bare: None, claims });
        (
            Ticket {
                order: self,
                number,
                keeps_for: None,
                floor: 0,
                growth: Vec::new(),
                failed: false,
            },
            inner,
        )
    }

    /// Gives a commit its number.
    pub fn enter(&self, claims: &[Claim]) -> Ticket<'_> {
        self.board(claims).0
    }

    /// The same, and waits until the earlier commits that meet this one are in the log.
    pub fn enter_after_logged(&self, claims: &[Claim]) -> Ticket<'_> {
        let (ticket, inner) = self.board(claims);
        drop(self.wait_while(inner, |inner| inner.is_behind(ticket.number, |other| !other.logged)));
        ticket
    }

    /// The same, but waits until those have ended. From then on, nothing else changes what this one has claimed.
    pub fn enter_in_turn(&self, claims: &[Claim]) -> Ticket<'_> {
        let (ticket, inner) = self.board(claims);
        drop(self.wait_while(inner, |inner| inner.is_behind(ticket.number, |_| true)));
        ticket
    }

    /// [`enter`](Self::enter) and [`start`](Ticket::start) in one step.
    #[inline]
    pub fn enter_and_start(&self, claims: &[Claim], weight: Weight) -> Ticket<'_> {
        let (mut ticket, inner) = self.board(claims);
        ticket.start_with(inner, weight);
        ticket
    }

    /// Opens a snapshot of one object, or of all. It counts until it is [closed](Self::close).
    pub fn open(&self, only: Option<ObjectId>) -> Arc<Sight> {
        let mut inner = self.inner.lock();
        let sight = Arc::new(inner.sight(only));
        inner.sights.push(sight.clone());
        let awaited = |flight: &Flight| {
            flight.number < sight.next && flight.bare.is_some() && flight.concerns(only)
        };
        if inner.flights.iter().any(|flight| awaited(flight) && flight.bare == Some(Weight::Large))
        {
            inner.precautions = PRECAUTIONS;
        }
        drop(self.wait_while(inner, |inner| inner.flights.iter().any(awaited)));
        sight
    }

    pub fn close(&self, sight: &Arc<Sight>) {
        let sights = &mut self.inner.lock().sights;
        if let Some(at) = sights.iter().rposition(|other| Arc::ptr_eq(other, sight)) {
            sights.swap_remove(at);
        }
    }

    #[cfg(not(shuttle))]
    pub fn is_locked(&self) -> bool {
        self.inner.is_locked()
    }

    pub fn has_sights(&self) -> bool {
        !self.inner.lock().sights.is_empty()
    }

    /// Forgets all snapshots, failed commits and growth.
    pub fn reset(&self) {
        let inner = &mut *self.inner.lock();
        (inner.sights, inner.failed, inner.growth) = Default::default();
    }

    /// The number of the next commit.
    pub fn next(&self) -> u64 {
        self.inner.lock().last + 1
    }

    /// Every snapshot, open or to come, sees all commits below this.
    pub fn floor(&self) -> u64 {
        self.inner.lock().floor()
    }

    /// The open snapshots, and a number below which every later one sees all commits.
    pub fn sights(&self) -> (Vec<Arc<Sight>>, u64) {
        let inner = self.inner.lock();
        (inner.sights.clone(), inner.next_floor())
    }

    /// Whether all commits below `number` have ended.
    pub fn have_ended(&self, number: u64) -> bool {
        self.inner.lock().position(number) == 0
    }

    /// Waits until they have.
    pub fn await_ended(&self, number: u64) {
        drop(self.wait_while(self.inner.lock(), |inner| inner.position(number) > 0));
    }

    /// Holds back new commits to one object, or to all, and waits for those that are under way.
    pub fn pause(&self, only: Option<ObjectId>) -> Pause<'_> {
        let mut inner = self.wait_while(self.inner.lock(), |inner| inner.paused.contains(&only));
        inner.paused.push(only);
        drop(self.wait_while(inner, |inner| {
            inner.flights.iter().any(|flight| Flight::is_stopped_by(&flight.claims, only))
        }));
        Pause { order: self, only }
    }
}

pub(crate) struct Pause<'a> {
    order: &'a Sequencer,
    only: Option<ObjectId>,
}

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        self.order.inner.lock().paused.retain(|&paused| paused != self.only);
        self.order.changed.notify_all();
    }
}

/// A commit's place in the order, until it is dropped.
pub(crate) struct Ticket<'a> {
    order: &'a Sequencer,
    pub number: u64,
    /// If it keeps old values: the snapshots that were open when it started. Those that come later see all
    /// that it waited for.
    pub keeps_for: Option<Vec<Arc<Sight>>>,
    /// If it keeps: the [floor](Sequencer::floor) when it started.
    pub floor: u64,
    /// The rows that it adds to collections.
    pub growth: Vec<(ObjectId, i64)>,
    /// It was applied in part.
    pub failed: bool,
}

impl<'a> Ticket<'a> {
    pub fn mark_logged(&self) {
        let mut inner = self.order.inner.lock();
        let at = inner.position(self.number);
        inner.flights[at].logged = true;
        drop(inner);
        self.order.changed.notify_all();
    }

    /// Makes new snapshots see a commit that keeps, and the `rows` that it adds, before it is applied. Its caller must
    /// see to it that they read its result.
    pub fn publish(&self, object: ObjectId, rows: i64) {
        let mut inner = self.order.inner.lock();
        let at = inner.position(self.number);
        inner.flights[at].published = true;
        inner.grow(object, rows);
    }

    /// Waits for its turn, and decides whether it keeps. It must wait for no other commit after this.
    pub fn start(&mut self, weight: Weight) {
        self.start_with(self.order.inner.lock(), weight);
    }

    #[inline]
    fn start_with(&mut self, inner: MutexGuard<'a, Inner>, weight: Weight) {
        let mut inner =
            self.order.wait_while(inner, |inner| inner.is_behind(self.number, |_| true));
        let at = inner.position(self.number);
        let cautious = weight == Weight::Large && inner.precautions > 0;
        inner.precautions -= u32::from(cautious);
        if weight == Weight::Long
            || cautious
            || inner.sights.iter().any(|sight| inner.flights[at].concerns(sight.only))
        {
            self.keeps_for = Some(inner.sights.clone());
            self.floor = inner.floor();
        } else {
            inner.flights[at].bare = Some(weight);
        }
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        let mut inner = self.order.inner.lock();
        let at = inner.position(self.number);
        let is_published = inner.flights.remove(at).published;
        if self.failed && self.keeps_for.is_some() && !is_published {
            inner.failed.push(self.number);
        }
        for &(object, rows) in self.growth.iter().filter(|_| !self.failed && !is_published) {
            inner.grow(object, rows);
        }
        drop(inner);
        self.order.changed.notify_all();
    }
}
