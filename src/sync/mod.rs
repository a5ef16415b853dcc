//! Locks that know their rank in the lock order: parking_lot's, wrapped so that debug builds check that order.
//!
//! A lock that names no rank is a *leaf*, under which no other lock may be taken.

mod order;

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::time::{Duration, Instant};

use order::Held;
#[cfg(test)]
pub use order::as_another_thread;
pub use order::{Rank, rank};

/// A mutual exclusion lock of the rank `R`.
pub struct Mutex<T, R = rank::Leaf>(parking_lot::Mutex<T>, PhantomData<fn() -> R>);

/// A reader-writer lock of the rank `R`. Reading counts like writing, since a waiting writer blocks new readers.
pub struct RwLock<T, R = rank::Leaf>(parking_lot::RwLock<T>, PhantomData<fn() -> R>);

/// A held lock.
pub struct Guard<G> {
    inner: G,
    held: Held,
}

pub type MutexGuard<'a, T> = Guard<parking_lot::MutexGuard<'a, T>>;
pub type RwLockReadGuard<'a, T> = Guard<parking_lot::RwLockReadGuard<'a, T>>;
pub type RwLockWriteGuard<'a, T> = Guard<parking_lot::RwLockWriteGuard<'a, T>>;
pub type RwLockUpgradableReadGuard<'a, T> = Guard<parking_lot::RwLockUpgradableReadGuard<'a, T>>;
pub type MappedRwLockReadGuard<'a, T> = Guard<parking_lot::MappedRwLockReadGuard<'a, T>>;

impl<G> Guard<G> {
    #[inline]
    #[track_caller]
    fn acquire<R: Rank>(lock: impl FnOnce() -> G) -> Self {
        let held = Held::acquire(R::LEVEL);
        Self { inner: lock(), held }
    }

    #[inline]
    fn convert<H>(self, convert: impl FnOnce(G) -> H) -> Guard<H> {
        Guard { inner: convert(self.inner), held: self.held }
    }
}

impl<G: Deref> Deref for Guard<G> {
    type Target = G::Target;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.inner
    }
}

impl<G: DerefMut> DerefMut for Guard<G> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.inner
    }
}

impl<T, R: Rank> Mutex<T, R> {
    pub fn new(value: T) -> Self {
        Self(parking_lot::Mutex::new(value), PhantomData)
    }

    #[inline]
    #[track_caller]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        Guard::acquire::<R>(|| self.0.lock())
    }

    pub fn get_mut(&mut self) -> &mut T {
        self.0.get_mut()
    }

    pub fn into_inner(self) -> T {
        self.0.into_inner()
    }
}

impl<T: Default, R: Rank> Default for Mutex<T, R> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> MutexGuard<'_, T> {
    /// Runs `work` with the lock released.
    pub fn unlocked<U>(guard: &mut Self, work: impl FnOnce() -> U) -> U {
        parking_lot::MutexGuard::unlocked(&mut guard.inner, || guard.held.suspend(work))
    }

    /// Hands the lock to a waiting thread, if there is one.
    pub fn unlock_fair(guard: Self) {
        parking_lot::MutexGuard::unlock_fair(guard.inner);
    }
}

impl<T, R: Rank> RwLock<T, R> {
    pub fn new(value: T) -> Self {
        Self(parking_lot::RwLock::new(value), PhantomData)
    }

    #[inline]
    #[track_caller]
    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        Guard::acquire::<R>(|| self.0.read())
    }

    #[inline]
    #[track_caller]
    pub fn write(&self) -> RwLockWriteGuard<'_, T> {
        Guard::acquire::<R>(|| self.0.write())
    }

    #[track_caller]
    pub fn upgradable_read(&self) -> RwLockUpgradableReadGuard<'_, T> {
        Guard::acquire::<R>(|| self.0.upgradable_read())
    }

    pub fn try_write(&self) -> Option<RwLockWriteGuard<'_, T>> {
        self.0.try_write().map(|inner| Guard { inner, held: Held::unchecked(R::LEVEL) })
    }
}

impl<T: Default, R: Rank> Default for RwLock<T, R> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<'a, T> RwLockReadGuard<'a, T> {
    pub fn map<U>(guard: Self, part: impl FnOnce(&T) -> &U) -> MappedRwLockReadGuard<'a, U> {
        guard.convert(|inner| parking_lot::RwLockReadGuard::map(inner, part))
    }
}

impl<'a, T> RwLockWriteGuard<'a, T> {
    pub fn downgrade(guard: Self) -> RwLockReadGuard<'a, T> {
        guard.convert(parking_lot::RwLockWriteGuard::downgrade)
    }
}

impl<'a, T> RwLockUpgradableReadGuard<'a, T> {
    pub fn upgrade(guard: Self) -> RwLockWriteGuard<'a, T> {
        guard.convert(parking_lot::RwLockUpgradableReadGuard::upgrade)
    }
}

/// A condition variable for a [`Mutex`].
#[derive(Default)]
pub struct Condvar(parking_lot::Condvar);

impl Condvar {
    pub fn notify_one(&self) {
        self.0.notify_one();
    }

    pub fn notify_all(&self) {
        self.0.notify_all();
    }

    pub fn wait<T>(&self, guard: &mut MutexGuard<'_, T>) {
        self.0.wait(&mut guard.inner);
    }

    pub fn wait_until<T>(&self, guard: &mut MutexGuard<'_, T>, deadline: Instant) {
        self.0.wait_until(&mut guard.inner, deadline);
    }

    pub fn wait_while<T>(&self, guard: &mut MutexGuard<'_, T>, condition: impl FnMut(&mut T) -> bool) {
        self.0.wait_while(&mut guard.inner, condition);
    }

    /// Waits while `condition` holds, for at most `timeout`. Returns whether the wait has timed out.
    pub fn wait_while_for<T>(
        &self,
        guard: &mut MutexGuard<'_, T>,
        condition: impl FnMut(&mut T) -> bool,
        timeout: Duration,
    ) -> bool {
        self.0.wait_while_for(&mut guard.inner, condition, timeout).timed_out()
    }
}
