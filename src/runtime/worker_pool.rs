//! Thread pools that lend their idle threads to a caller.
//!
//! The calling thread always works, and takes only those threads of the pool that are idle. So work never queues behind
//! other work: a long query slows a short one only by sharing the processor.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rayon_core::{ThreadPool, ThreadPoolBuilder};

use super::memory::collect_for_this_thread;
use crate::error::Error;
use crate::sync::Mutex;

/// The stack that a thread needs to parse, print and evaluate the highest PromQL trees, even unoptimised. Only the part
/// that is used takes memory.
pub const STACK_BYTES: usize = 8 << 20;
/// [`WorkerPool::map`] hands out tasks in about this many chunks for each thread, so that the threads end together.
const CHUNKS_PER_THREAD: usize = 64;
/// How long a caller stays awake for the last tasks of its helpers. Sleeping and waking would take about as long.
const MAX_BUSY_WAIT: Duration = Duration::from_micros(200);

/// A fixed number of threads, which start on first use.
pub struct WorkerPool {
    name: &'static str,
    size: usize,
    /// `None` if the threads could not be started. Callers then do all the work themselves.
    threads: OnceLock<Option<ThreadPool>>,
    idle: AtomicUsize,
    /// How often [`Self::collect_if_resting`] has been called since a thread was last lent.
    rests: AtomicUsize,
}

/// The right to one thread of a pool. Dropping the permit, even in a panic, makes the thread idle again.
struct Permit<'a>(&'a WorkerPool);

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.0.rests.store(0, Relaxed);
        self.0.idle.fetch_add(1, Relaxed);
    }
}

/// Threads of a pool that are set aside for one caller.
pub struct Helpers<'a> {
    pool: &'a WorkerPool,
    permits: Vec<Permit<'a>>,
}

impl WorkerPool {
    pub fn new(name: &'static str, size: usize) -> Self {
        Self { name, size, threads: OnceLock::new(), idle: size.into(), rests: 0.into() }
    }

    /// The most threads that work for one caller, the caller's own included.
    pub fn max_workers(&self) -> usize {
        self.size + 1
    }

    fn threads(&self) -> Option<&ThreadPool> {
        let name = self.name;
        let start = || {
            let builder = ThreadPoolBuilder::new().num_threads(self.size).stack_size(STACK_BYTES);
            (self.size > 0).then(|| builder.thread_name(move |_| name.into()).build().ok())?
        };
        self.threads.get_or_init(start).as_ref()
    }

    fn try_acquire(&self) -> Option<Permit<'_>> {
        self.threads()?;
        self.idle.fetch_update(Relaxed, Relaxed, |idle| idle.checked_sub(1)).ok().map(|_| Permit(self))
    }

    /// Has the threads return the memory that they no longer use, once they have rested from one call to the next.
    /// Returns whether they were asked to.
    pub fn collect_if_resting(&self) -> bool {
        let has_just_rested = self.rests.fetch_add(1, Relaxed) == 1;
        let threads = self.threads.get().and_then(Option::as_ref).filter(|_| has_just_rested);
        threads.inspect(|threads| threads.spawn_broadcast(|_| collect_for_this_thread())).is_some()
    }

    /// Sets aside up to `wanted` threads: as many as are idle.
    pub fn reserve(&self, wanted: usize) -> Helpers<'_> {
        Helpers { pool: self, permits: (0..wanted).map_while(|_| self.try_acquire()).collect() }
    }

    /// The results of the tasks numbered up to `count`, in order, or the error of the first that fails. Threads that
    /// become idle join in at any time.
    pub fn map<T: Send>(&self, count: usize, task: impl Fn(usize) -> Result<T, Error> + Sync) -> Result<Vec<T>, Error> {
        // A thread of the pool that waited for helpers would take on other callers' tasks meanwhile.
        let threads = if count > 1 { self.threads() } else { None }.filter(|all| all.current_thread_index().is_none());
        let Some(threads) = threads else { return (0..count).map(task).collect() };
        let chunk_len = count.div_ceil((self.size + 1) * CHUNKS_PER_THREAD);
        let next = AtomicUsize::new(0);
        let helping = &AtomicUsize::new(0);
        let chunks: Mutex<_> = Mutex::new(Vec::new());
        // Returns whether tasks are left.
        let run_chunk = &|| {
            let start = next.fetch_add(chunk_len, Relaxed);
            let results = (start..count.min(start + chunk_len)).map(&task).collect::<Result<Vec<T>, Error>>();
            if results.is_err() {
                next.fetch_max(count, Relaxed);
            }
            chunks.lock().push((start, results));
            next.load(Relaxed) < count
        };
        threads.in_place_scope(|scope| {
            let mut wanted = count - 1;
            loop {
                while wanted > 0
                    && let Some(permit) = self.try_acquire()
                {
                    wanted -= 1;
                    helping.fetch_add(1, Relaxed);
                    scope.spawn(move |_| {
                        while run_chunk() {}
                        drop(permit);
                        helping.fetch_sub(1, Relaxed);
                    });
                }
                if !run_chunk() {
                    break;
                }
            }
            let since = Instant::now();
            while helping.load(Relaxed) > 0 && since.elapsed() < MAX_BUSY_WAIT {
                std::thread::yield_now();
            }
        });
        let mut chunks = chunks.into_inner();
        chunks.sort_unstable_by_key(|&(start, _)| start);
        let mut all = Vec::with_capacity(count);
        for (_, results) in chunks {
            all.extend(results?);
        }
        Ok(all)
    }
}

impl Helpers<'_> {
    pub fn count(&self) -> usize {
        self.permits.len()
    }

    /// Runs one of `tasks` on each helper while this thread runs `own`, and waits for all. A task's panic is passed on.
    pub fn run<T>(self, tasks: impl IntoIterator<Item = impl FnOnce() + Send>, own: impl FnOnce() -> T) -> T {
        let threads = if self.permits.is_empty() { None } else { self.pool.threads() };
        let Some(threads) = threads else { return own() };
        threads.in_place_scope(|scope| {
            for (permit, task) in self.permits.into_iter().zip(tasks) {
                scope.spawn(move |_| {
                    let _permit = permit;
                    task();
                });
            }
            own()
        })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn map_keeps_the_order_and_gives_the_first_error_with_any_number_of_threads() {
        for size in [0, 1, 3] {
            let pool = WorkerPool::new("test", size);
            assert_eq!(pool.map(1000, Ok).unwrap(), Vec::from_iter(0..1000));
            let failing =
                |number: usize| if number % 300 == 299 { Err(Error::invalid(number.to_string())) } else { Ok(()) };
            assert_eq!(pool.map(1000, failing).unwrap_err().to_string(), "299");
        }
    }

    #[test]
    fn a_task_on_a_thread_of_the_pool_does_its_own_tasks_alone() {
        let pool = WorkerPool::new("test", 3);
        let inner = Mutex::<_>::new(Vec::new());
        let task = || {
            let own = std::thread::current().id();
            let is_here = |_| {
                std::thread::sleep(Duration::from_millis(1));
                Ok(std::thread::current().id() == own)
            };
            let results = pool.map(50, is_here).unwrap();
            *inner.lock() = results;
        };
        pool.reserve(1).run([task], || ());
        assert_eq!(inner.into_inner(), [true; 50]);
    }

    #[test]
    fn threads_collect_once_after_each_rest_and_are_not_started_for_that() {
        let pool = WorkerPool::new("test", 2);
        let rest = || [(); 3].map(|()| pool.collect_if_resting());
        assert_eq!(rest(), [false; 3]);
        for _ in 0..2 {
            pool.reserve(1).run([|| ()], || ());
            assert_eq!(rest(), [false, true, false]);
        }
    }

    #[test]
    fn reserved_threads_run_side_by_side_and_are_lent_to_nobody_else() {
        let pool = WorkerPool::new("test", 3);
        let helpers = pool.reserve(2);
        assert_eq!([helpers.count(), pool.reserve(5).count()], [2, 1]);
        let barrier = Barrier::new(3);
        helpers.run([|| _ = barrier.wait(); 2], || barrier.wait());
        assert_eq!(pool.reserve(5).count(), 3);
    }
}
