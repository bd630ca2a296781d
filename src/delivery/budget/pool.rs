//! One resource that all endpoints draw on.
//!
//! Nothing is taken back from a request once it has left, so room is kept free in advance: the more an
//! endpoint may be expected to hold on to, the emptier the pool must be for it to get more. Among equals
//! the tenant that holds least goes first.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::delivery::machine::LastRequest;

/// A tenant that holds nothing need not wait in line for this fraction of the pool, or less.
const TINY_SHARE: usize = 1024;
/// All that have passed the line may hold this fraction, so that the pool can still empty for those in it.
const PASSED_SHARE: usize = 8;

#[derive(Default)]
pub struct Pool {
    state: Mutex<State>,
    /// These two follow the state, so that they can be read without the lock.
    eighths_used: AtomicUsize,
    is_short: AtomicBool,
}

#[derive(Default)]
struct State {
    total: usize,
    used: usize,
    /// The part of `used` that did not wait in line.
    passed: usize,
    waiting: BTreeMap<Rank, Waiter>,
    /// Those that could give something back early, and are woken when a shortage begins.
    reclaimable: BTreeMap<u64, Arc<Holder>>,
    last_ticket: u64,
}

/// The least goes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    /// How many eighths of the pool may be in use once this is granted.
    eighths: Reverse<usize>,
    held_by_tenant: usize,
    ticket: u64,
}

struct Waiter {
    amount: usize,
    holder: Arc<Holder>,
}

/// The counts change only under the pool's lock.
struct Holder {
    held_by_tenant: Arc<AtomicUsize>,
    /// Granted, and not yet taken up.
    granted: AtomicUsize,
    wakeup: Arc<Notify>,
}

impl Pool {
    pub fn set_total(&self, total: usize) {
        self.change(|state| state.total = total);
    }

    /// What is used, and of how much.
    pub fn usage(&self) -> (usize, usize) {
        let state = self.state.lock();
        (state.used, state.total)
    }

    pub fn eighths_used(&self) -> usize {
        self.eighths_used.load(Relaxed)
    }

    /// Whether half of the pool is in use, or somebody waits.
    pub fn is_short(&self) -> bool {
        self.is_short.load(Relaxed)
    }

    /// Afterwards, serves those that wait.
    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state);
        while state.waiting.first_key_value().is_some_and(|(rank, waiter)| state.fits(*rank, waiter.amount))
            && let Some((_, Waiter { amount, holder })) = state.waiting.pop_first()
        {
            state.add(&holder, amount);
            holder.granted.fetch_add(amount, Relaxed);
            holder.wakeup.notify_one();
        }
        let eighths_used = 8 * state.used / state.total.max(1);
        self.eighths_used.store(eighths_used, Relaxed);
        let is_short = eighths_used >= 4 || !state.waiting.is_empty();
        if !self.is_short.swap(is_short, Relaxed) && is_short {
            state.reclaimable.values().for_each(|holder| holder.wakeup.notify_one());
        }
        result
    }
}

impl State {
    /// What is larger than half the pool counts as half, since it could otherwise never go.
    fn fits(&self, rank: Rank, amount: usize) -> bool {
        self.used + amount.min(self.total.div_ceil(2)) <= (self.total * rank.eighths.0).div_ceil(8)
    }

    fn add(&mut self, holder: &Holder, amount: usize) {
        self.used += amount;
        holder.held_by_tenant.fetch_add(amount, Relaxed);
    }

    fn remove(&mut self, holder: &Holder, amount: usize) {
        self.used -= amount;
        holder.held_by_tenant.fetch_sub(amount, Relaxed);
    }
}

/// One endpoint's part of a pool.
pub struct Account {
    pool: Arc<Pool>,
    holder: Arc<Holder>,
    used: usize,
    /// Its part of [`State::passed`].
    passed: usize,
    /// Where it stands among the waiters, unless it has been served since.
    place: Option<Rank>,
    was_refused: bool,
    /// Its key in [`State::reclaimable`], while it is there.
    reclaim_ticket: Option<u64>,
}

impl Account {
    /// `wakeup` rings when what was refused can be had, and when the pool wants something back.
    pub fn new(pool: Arc<Pool>, held_by_tenant: Arc<AtomicUsize>, wakeup: Arc<Notify>) -> Self {
        let holder = Arc::new(Holder { held_by_tenant, granted: AtomicUsize::new(0), wakeup });
        Self { pool, holder, used: 0, passed: 0, place: None, was_refused: false, reclaim_ticket: None }
    }

    pub fn used(&self) -> usize {
        self.used
    }

    pub fn is_waiting(&self) -> bool {
        self.place.is_some()
    }

    /// If it says no, the account waits in line until [`Self::end_round`] finds it no longer asking.
    pub fn take(&mut self, amount: usize, last: LastRequest) -> bool {
        let (holder, place, used) = (&self.holder, self.place, self.used);
        self.place = self.pool.change(|state| {
            place.and_then(|rank| state.waiting.remove(&rank));
            let granted = holder.granted.load(Relaxed);
            if granted >= amount {
                holder.granted.store(0, Relaxed);
                state.remove(holder, granted - amount);
                return None;
            }
            let held_by_tenant = holder.held_by_tenant.load(Relaxed) - granted;
            let eighths = Reverse(match (held_by_tenant, last) {
                (0, LastRequest::Answered) => 8,
                (0, LastRequest::None) => 7,
                (0, LastRequest::Unanswered) | (_, LastRequest::Answered) => 6,
                _ if used == 0 => 5,
                _ => 4,
            });
            state.last_ticket += 1;
            let rank =
                Rank { eighths, held_by_tenant, ticket: place.map_or(state.last_ticket, |old| old.ticket) };
            let is_next = state.waiting.keys().next().is_none_or(|first| rank < *first);
            // One that waits for much of the pool may wait long. A quiet tenant may pass it, but a steady stream
            // of small amounts must not, or the pool would never empty.
            let is_tiny = held_by_tenant == 0
                && amount <= state.total / TINY_SHARE
                && state.passed + amount <= state.total / PASSED_SHARE;
            if (is_next || is_tiny) && state.fits(rank, amount) {
                if !is_next {
                    state.passed += amount;
                    self.passed += amount;
                }
                state.remove(holder, holder.granted.swap(0, Relaxed));
                state.add(holder, amount);
                return None;
            }
            state.waiting.insert(rank, Waiter { amount, holder: holder.clone() });
            Some(rank)
        });
        self.was_refused = self.place.is_some();
        if !self.was_refused {
            self.used += amount;
        }
        !self.was_refused
    }

    /// Says what is really in use, which gives the rest back.
    pub fn set_used(&mut self, used: usize) {
        if used != self.used {
            self.pool.change(|state| {
                state.remove(&self.holder, self.used);
                state.add(&self.holder, used);
                state.passed -= self.passed.saturating_sub(used);
                self.passed = self.passed.min(used);
            });
            self.used = used;
        }
    }

    pub fn is_reclaimable(&self) -> bool {
        self.reclaim_ticket.is_some()
    }

    /// Says whether the account would give something back if the pool were short.
    pub fn set_reclaimable(&mut self, is_reclaimable: bool) {
        if is_reclaimable == self.is_reclaimable() {
            return;
        }
        let mut state = self.pool.state.lock();
        if let Some(ticket) = self.reclaim_ticket.take() {
            state.reclaimable.remove(&ticket);
            return;
        }
        state.last_ticket += 1;
        let ticket = *self.reclaim_ticket.insert(state.last_ticket);
        state.reclaimable.insert(ticket, self.holder.clone());
        // The shortage may have begun since the machine last looked.
        if self.pool.is_short() {
            self.holder.wakeup.notify_one();
        }
    }

    /// Gives up a grant that was not taken, and the place in line unless the last answer was no.
    pub fn end_round(&mut self) {
        let keeps_waiting = std::mem::take(&mut self.was_refused);
        let Some(rank) = self.place else { return };
        self.pool.change(|state| {
            if !keeps_waiting {
                state.waiting.remove(&rank);
            }
            // One that has only just been served is about to be woken for it.
            if !keeps_waiting || state.waiting.contains_key(&rank) {
                state.remove(&self.holder, self.holder.granted.swap(0, Relaxed));
            }
        });
        self.place = self.place.filter(|_| keeps_waiting);
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.was_refused = false;
        self.end_round();
        self.set_reclaimable(false);
        self.set_used(0);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use proptest::prelude::*;

    use super::*;

    const ANSWERED: LastRequest = LastRequest::Answered;
    const UNTRIED: LastRequest = LastRequest::None;
    const UNANSWERED: LastRequest = LastRequest::Unanswered;

    fn pool(total: usize) -> Arc<Pool> {
        let pool = Arc::<Pool>::default();
        pool.set_total(total);
        pool
    }

    fn tenant(pool: &Arc<Pool>) -> Account {
        Account::new(pool.clone(), Arc::default(), Arc::default())
    }

    fn take_all(account: &mut Account, most: usize, last: LastRequest) -> usize {
        let taken = (0..most).take_while(|_| account.take(1, last)).count();
        account.end_round();
        taken
    }

    fn is_woken(account: &Account) -> bool {
        account.holder.wakeup.notified().now_or_never().is_some()
    }

    #[test]
    fn hanging_tenants_leave_room_for_a_newcomer_and_for_a_proven_one() {
        let pool = pool(4096);
        let mut hanging: Vec<_> = (0..1000).map(|_| tenant(&pool)).collect();
        assert!(hanging.iter_mut().all(|account| take_all(account, 32, UNTRIED) >= 1));
        assert_eq!(take_all(&mut tenant(&pool), 32, UNTRIED), 1);
        assert_eq!(take_all(&mut tenant(&pool), 32, ANSWERED), 32);

        let mut more: Vec<_> = (0..5000).map(|_| tenant(&pool)).collect();
        more.iter_mut().for_each(|account| _ = take_all(account, 32, UNTRIED));
        assert_eq!(take_all(&mut tenant(&pool), 32, ANSWERED), 1);
    }

    #[test]
    fn a_newcomer_passes_any_number_of_tenants_that_are_known_to_fail() {
        let pool = pool(64);
        let mut failing: Vec<_> = (0..500).map(|_| tenant(&pool)).collect();
        failing.iter_mut().for_each(|account| _ = take_all(account, 1, UNANSWERED));
        assert_eq!(take_all(&mut tenant(&pool), 1, UNTRIED), 1);
    }

    #[test]
    fn a_tenant_gains_nothing_from_many_endpoints() {
        let (pool, held) = (pool(80), Arc::<AtomicUsize>::default());
        let mut endpoints: Vec<_> =
            (0..500).map(|_| Account::new(pool.clone(), held.clone(), Arc::default())).collect();
        assert_eq!(endpoints.iter_mut().map(|account| take_all(account, 32, UNTRIED)).sum::<usize>(), 50);
    }

    #[test]
    fn what_comes_free_goes_to_the_tenant_that_holds_least() {
        let pool = pool(16);
        let [mut large, mut small] = [(); 2].map(|()| tenant(&pool));
        assert_eq!([take_all(&mut large, 99, ANSWERED), take_all(&mut small, 99, ANSWERED)], [12, 1]);
        large.set_used(10);
        assert!(is_woken(&small) && !is_woken(&large));
        assert!(small.take(1, ANSWERED) && !large.take(1, ANSWERED));
    }

    #[test]
    fn more_than_the_whole_pool_can_be_had_alone() {
        let pool = pool(100);
        let [mut first, mut second] = [(); 2].map(|()| tenant(&pool));
        assert!(first.take(500, UNTRIED) && !second.take(1, ANSWERED));
        drop(first);
        assert!(is_woken(&second) && second.take(1, ANSWERED));
    }

    #[test]
    fn a_tiny_amount_passes_one_that_waits_for_half_of_the_pool() {
        let pool = pool(4096);
        let [mut hanging, mut huge, mut quiet] = [(); 3].map(|()| tenant(&pool));
        assert!(hanging.take(2500, ANSWERED) && !huge.take(3000, ANSWERED));
        assert!(!tenant(&pool).take(5, ANSWERED) && quiet.take(4, ANSWERED) && !quiet.take(4, ANSWERED));
    }

    #[test]
    fn any_number_of_tiny_amounts_let_the_pool_empty_for_one_that_waits() {
        let pool = pool(4096);
        let [mut hanging, mut huge] = [(); 2].map(|()| tenant(&pool));
        assert!(hanging.take(2500, ANSWERED) && !huge.take(3000, ANSWERED));
        let mut crowd = Vec::from_iter((0..1000).map(|_| tenant(&pool)));
        crowd.retain_mut(|account| account.take(4, ANSWERED));
        assert_eq!(crowd.len(), 128);
        crowd.pop();
        assert!(tenant(&pool).take(4, ANSWERED));
        drop(hanging);
        assert!(is_woken(&huge) && huge.take(3000, ANSWERED));
    }

    #[test]
    fn one_that_can_give_back_is_woken_when_another_has_to_wait() {
        let pool = pool(100);
        let [mut idle, mut large] = [(); 2].map(|()| tenant(&pool));
        assert!(idle.take(45, ANSWERED));
        idle.set_reclaimable(true);
        assert!(!is_woken(&idle) && !pool.is_short());
        assert!(!large.take(50, UNTRIED) && is_woken(&idle) && pool.is_short());
    }

    proptest! {
        #![proptest_config(crate::basics::seeded(200))]

        #[test]
        fn the_total_holds_and_nothing_leaks(
            steps in prop::collection::vec((0..6usize, 0..4u8, 1..20usize, prop::sample::select(vec![ANSWERED, UNTRIED, UNANSWERED])), 1..200),
        ) {
            let (pool, tenants) = (pool(40), [(); 3].map(|()| Arc::<AtomicUsize>::default()));
            let mut accounts: Vec<_> =
                (0..6).map(|each| Account::new(pool.clone(), tenants[each % 3].clone(), Arc::default())).collect();
            for (who, action, amount, last) in steps {
                let account = &mut accounts[who];
                match action {
                    0 => account.set_used(account.used.saturating_sub(amount)),
                    1 => account.end_round(),
                    _ => _ = account.take(amount, last),
                }
                let held: usize = accounts.iter().map(|each| each.used + each.holder.granted.load(Relaxed)).sum();
                prop_assert!(pool.usage().0 == held && held <= 40);
            }
            drop(accounts);
            prop_assert!(pool.usage().0 == 0 && pool.state.lock().waiting.is_empty());
            prop_assert!(tenants.iter().all(|held| held.load(Relaxed) == 0));
        }
    }
}
