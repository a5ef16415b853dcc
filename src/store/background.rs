//! The threads that do a store's upkeep: one for the engine and the log, and one each for the registry and for
//! compaction, so that their long work never holds up a flush. The anomaly detector and the cold store have their own.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::{Core, Error, Store};

/// The pause between turns, unless a writer asks for one sooner.
const TURN_INTERVAL: Duration = Duration::from_secs(1);
/// The further pause after a failed compaction, which has most often wasted a whole file's work.
const COMPACTION_BACKOFF: Duration = Duration::from_mins(5);
/// A fault that lasts is logged this often, and not at every turn.
const REPEAT_LOG_INTERVAL: Duration = Duration::from_mins(1);

/// How writers and the background threads wake each other.
#[derive(Default)]
pub struct Signals {
    flags: Mutex<Flags>,
    to_threads: Condvar,
    to_writers: Condvar,
}

#[derive(Default)]
struct Flags {
    stopping: bool,
    /// Whether the engine's next turn is wanted at once.
    hurry: bool,
}

impl Signals {
    pub fn hurry(&self) {
        if !std::mem::replace(&mut self.flags.lock().hurry, true) {
            self.to_threads.notify_all();
        }
    }

    /// Tells waiting writers to look again.
    pub fn made_room(&self) {
        let _flags = self.flags.lock();
        self.to_writers.notify_all();
    }

    /// Waits until `has_room`, and says whether that came before the deadline.
    pub fn wait_for_room(&self, deadline: Instant, has_room: impl Fn() -> bool) -> bool {
        !self.to_writers.wait_while_until(&mut self.flags.lock(), |_| !has_room(), deadline).timed_out()
    }

    pub fn is_stopping(&self) -> bool {
        self.flags.lock().stopping
    }

    /// Sleeps, unless the store is closing.
    pub fn rest(&self, duration: Duration) {
        self.to_threads.wait_while_for(&mut self.flags.lock(), |flags| !flags.stopping, duration);
    }

    /// Waits for the next turn. False if there is none.
    fn pause(&self, may_hurry: bool) -> bool {
        let mut flags = self.flags.lock();
        self.to_threads.wait_while_for(
            &mut flags,
            |flags| !(flags.stopping || (may_hurry && flags.hurry)),
            TURN_INTERVAL,
        );
        flags.hurry &= !may_hurry;
        !flags.stopping
    }
}

#[derive(Default)]
pub struct Background {
    threads: Mutex<Vec<(Arc<Core>, JoinHandle<()>)>>,
}

/// What one thread does.
#[derive(Clone, Copy)]
struct Job {
    name: &'static str,
    turn: fn(&Store) -> Result<(), Error>,
    /// Whether writers may cut its pause short.
    may_hurry: bool,
    /// How much longer it pauses after a failure.
    backoff: Duration,
}

impl Job {
    fn new(name: &'static str, turn: fn(&Store) -> Result<(), Error>) -> Self {
        Self { name, turn, may_hurry: false, backoff: Duration::ZERO }
    }
}

impl Background {
    pub fn start(&self, core: &Arc<Core>) -> Result<(), Error> {
        let mut jobs = vec![
            Job { may_hurry: true, ..Job::new("engine", |store| Ok(store.core.turn()?)) },
            Job::new("registry", |store| Ok(store.core.registry.maintain()?)),
            Job { backoff: COMPACTION_BACKOFF, ..Job::new("compaction", |store| Ok(store.core.compact_if_due()?)) },
        ];
        if core.detector.is_some() {
            jobs.push(Job::new("anomaly", |store| store.core.detector.iter().try_for_each(|own| own.turn(store))));
        }
        if core.cold.is_some() {
            jobs.push(Job::new("cold", |store| Ok(store.core.tend_cold()?)));
        }
        for job in jobs {
            // A second door to the same data, which owns no threads.
            let own = Store { background: Self::default(), core: core.clone() };
            let thread = std::thread::Builder::new().name(job.name.into()).spawn(move || run(&own, job));
            let thread = thread.map_err(|error| Error::unavailable(format!("cannot start a thread: {error}")))?;
            self.threads.lock().push((core.clone(), thread));
        }
        Ok(())
    }

    /// Waits for the turns that are under way.
    pub fn stop(&self) {
        for (core, thread) in self.threads.lock().drain(..) {
            core.signals.flags.lock().stopping = true;
            core.signals.to_threads.notify_all();
            // A turn that panics has been caught and logged.
            let _ = thread.join();
        }
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.stop();
    }
}

fn run(store: &Store, Job { name, turn, may_hurry, backoff }: Job) {
    let mut failure_logged: Option<Instant> = None;
    // After a failure the full pause is kept, or writers would have a broken disk tried in a tight loop.
    while store.core.signals.pause(may_hurry && failure_logged.is_none()) {
        let failure = match catch_unwind(AssertUnwindSafe(|| turn(store))) {
            Ok(Ok(())) => {
                if failure_logged.take().is_some() {
                    tracing::info!("{name} upkeep works again");
                }
                continue;
            }
            Ok(Err(error)) => error.to_string(),
            Err(_panic) => "a bug in promtier".to_owned(),
        };
        metrics::counter!("promtier_maintenance_failures_total").increment(1);
        if failure_logged.is_none_or(|logged| logged.elapsed() >= REPEAT_LOG_INTERVAL) {
            tracing::error!("{name} upkeep failed, and will be tried again: {failure}");
            failure_logged = Some(Instant::now());
        }
        store.core.signals.rest(backoff);
    }
}
