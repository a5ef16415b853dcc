//! The lock order, and the check of it in debug builds.
//!
//! Every lock has a rank. A thread may take a lock only if the lock's rank comes after the ranks of all locks that the
//! thread holds, which rules out deadlocks. "Locks" in `docs/architecture.md` says what each rank guards.

/// A position in the lock order. The types that have one are in [`rank`].
pub trait Rank {
    const LEVEL: Level;
}

macro_rules! ranks {
    ($($name:ident),* $(,)?) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Level {
            $($name),*
        }

        /// The ranks, as types.
        pub mod rank {
            $(
                pub struct $name;

                impl super::Rank for $name {
                    const LEVEL: super::Level = super::Level::$name;
                }
            )*
        }

        #[cfg(test)]
        const NAMES: &[&str] = &[$(stringify!($name)),*];
    };
}

// Outermost first.
ranks! {
    RosterFile,
    TenantTasks,
    AnomalyWork,
    Backup,
    Snapshots,
    Compactor,
    Maintenance,
    IndexMerge,
    WriteGate,
    WriteStall,
    IndexFreeze,
    IndexManifest,
    IndexLog,
    IndexCache,
    IndexState,
    IndexAdmission,
    LedgerFile,
    Ledger,
    MarkerLedger,
    Deltas,
    Grace,
    HeadShard,
    Wal,
    TierFetch,
    TierState,
    Prefetch,
    RetentionFilters,
    DatafileIndex,
    TierStubs,
    DatafileDamage,
    BlobCache,
    OverlayNames,
    OverlayFile,
    RelabelCache,
    StoreLeases,
    QueryLease,
    Leaf,
}

impl Level {
    /// Whether a thread may hold several locks of this rank. Shards are taken by rising number, and an overlay may lie
    /// on another overlay.
    fn may_nest(self) -> bool {
        matches!(self, Self::HeadShard | Self::OverlayNames | Self::OverlayFile)
    }
}

thread_local! {
    /// The ranks of the locks that this thread holds. Stays empty in release builds.
    static HELD: std::cell::RefCell<Vec<Level>> = const { std::cell::RefCell::new(Vec::new()) };
}

/// Records that this thread holds a lock, until it is dropped.
pub(super) struct Held(Level);

impl Held {
    /// To be called before a wait for a lock. Panics in a debug build if the wait is out of order.
    #[inline]
    #[track_caller]
    pub fn acquire(level: Level) -> Self {
        if cfg!(debug_assertions) {
            let innermost = HELD.with_borrow(|held| held.iter().copied().max());
            let is_in_order = innermost.is_none_or(|held| held < level || (held == level && level.may_nest()));
            assert!(is_in_order || std::thread::panicking(), "lock order: {level:?} is taken under {innermost:?}");
        }
        Self::unchecked(level)
    }

    /// For a lock that was taken without waiting, which cannot deadlock.
    #[inline]
    pub fn unchecked(level: Level) -> Self {
        if cfg!(debug_assertions) {
            HELD.with_borrow_mut(|held| held.push(level));
        }
        Self(level)
    }

    /// Runs `work` as if the lock were not held.
    #[inline]
    pub fn suspend<T>(&mut self, work: impl FnOnce() -> T) -> T {
        drop(Self(self.0));
        let outcome = work();
        std::mem::forget(Self::acquire(self.0));
        outcome
    }
}

impl Drop for Held {
    #[inline]
    fn drop(&mut self) {
        if cfg!(debug_assertions) {
            HELD.with_borrow_mut(|held| {
                if let Some(position) = held.iter().rposition(|&level| level == self.0) {
                    held.remove(position);
                }
            });
        }
    }
}

/// Runs `work` as if on a thread that holds no locks, for a test hook that plays another process.
#[cfg(test)]
pub fn as_another_thread<T>(work: impl FnOnce() -> T) -> T {
    let held = HELD.take();
    let outcome = work();
    HELD.set(held);
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sync::{Mutex, MutexGuard, RwLock};

    #[test]
    fn the_manual_lists_the_ranks_in_their_order() {
        let rows = include_str!("../../docs/architecture.md").lines().skip_while(|line| !line.starts_with("| Rank |"));
        let cells = rows.skip(2).map_while(|row| row.strip_prefix('|')?.split('|').next());
        let listed = Vec::from_iter(cells.flat_map(|cell| cell.split(',')).map(|name| name.trim().trim_matches('`')));
        assert_eq!(listed, NAMES);
    }

    #[test]
    fn locks_may_be_taken_in_order_and_released_in_any() {
        let outer = Mutex::<(), rank::Maintenance>::default();
        let inner = RwLock::<(), rank::TierState>::default();
        let first = outer.lock();
        let second = inner.read();
        drop(first);
        drop(second);
        let _first = outer.lock();
        let leaf = Mutex::<()>::default();
        MutexGuard::unlocked(&mut leaf.lock(), || drop(inner.write()));
    }

    #[test]
    #[cfg(debug_assertions)]
    #[should_panic(expected = "lock order: IndexMerge is taken under Some(WriteGate)")]
    fn a_writer_that_merges_index_segments_is_caught_without_a_deadlock() {
        let gate = RwLock::<(), rank::WriteGate>::default();
        let merge = Mutex::<(), rank::IndexMerge>::default();
        let _writing = gate.read();
        drop(merge.lock());
    }
}
