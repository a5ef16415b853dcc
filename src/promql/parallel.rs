//! Spreads a list of tasks over the cores.
//!
//! The calling thread always works, and takes only those threads of the pool that are idle. So a long query never holds
//! up a short one beyond sharing the processor with it.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use rayon_core::{ThreadPool, ThreadPoolBuilder};

use super::{Result, STACK_BYTES};

/// Threads take several tasks at a time, but have about this many turns each, so that they end together.
const TURNS_PER_THREAD: usize = 64;

struct Workers {
    pool: ThreadPool,
    idle: AtomicUsize,
}

/// `None` on one core, or if no thread can be started.
static WORKERS: LazyLock<Option<Workers>> = LazyLock::new(|| {
    let count = Some(crate::system::cores() - 1).filter(|&count| count > 0)?;
    let pool = ThreadPoolBuilder::new()
        .num_threads(count)
        .stack_size(STACK_BYTES)
        .thread_name(|_| "query".into())
        .build()
        .ok()?;
    Some(Workers { pool, idle: count.into() })
});

/// A claim on one thread of the pool, given up even by a panic.
struct Claim<'a>(&'a Workers);

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.0.idle.fetch_add(1, Relaxed);
    }
}

/// The results of the tasks numbered up to `count`, in order, or the error of the first that fails.
pub fn map<T: Send>(count: usize, task: impl Fn(usize) -> Result<T> + Sync) -> Result<Vec<T>> {
    let Some(workers) = WORKERS.as_ref().filter(|_| count > 1) else { return (0..count).map(task).collect() };
    let turn_len = count.div_ceil((workers.pool.current_num_threads() + 1) * TURNS_PER_THREAD);
    let (next, turns) = (AtomicUsize::new(0), Mutex::new(Vec::new()));
    workers.run(count - 1, &|| {
        let start = next.fetch_add(turn_len, Relaxed);
        let results = (start..count.min(start + turn_len)).map(&task).collect::<Result<Vec<T>>>();
        if results.is_err() {
            next.fetch_max(count, Relaxed);
        }
        turns.lock().push((start, results));
        next.load(Relaxed) < count
    });
    let (mut turns, mut all) = (turns.into_inner(), Vec::with_capacity(count));
    turns.sort_unstable_by_key(|&(start, _)| start);
    for (_, results) in turns {
        all.extend(results?);
    }
    Ok(all)
}

impl Workers {
    /// Calls `turn` on this thread and on up to `wanted` others, on each until it says that nothing is left.
    fn run(&self, mut wanted: usize, turn: &(dyn Fn() -> bool + Sync)) {
        self.pool.in_place_scope(|scope| {
            loop {
                while wanted > 0 && self.idle.fetch_update(Relaxed, Relaxed, |idle| idle.checked_sub(1)).is_ok() {
                    let claim = Claim(self);
                    wanted -= 1;
                    scope.spawn(move |_| {
                        let _claim = claim;
                        while turn() {}
                    });
                }
                if !turn() {
                    break;
                }
            }
        });
    }
}
