//! A tenant's background jobs: which ones there are, how often each runs, and what happens when one fails.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::Span;

use crate::anomaly::Detector;
use crate::error::Error;
use crate::runtime::{Lane, NextRun, Resources, ScheduledTask};
use crate::store::Store;

/// The pause between two ticks of a job, unless a writer asks for a tick sooner.
const TICK_INTERVAL: Duration = Duration::from_secs(1);
/// The further pause after a failed compaction, which has most often wasted a whole file's work.
const COMPACTION_BACKOFF: Duration = Duration::from_mins(5);
/// A fault that lasts is logged this often, and not at every tick.
const REPEAT_LOG_INTERVAL: Duration = Duration::from_mins(1);

/// Schedules the jobs of a store, whose log lines come within `span`. They run until the handles are dropped.
pub fn schedule(
    store: &Arc<Store>,
    detector: Option<&Arc<Detector>>,
    span: &Span,
) -> Result<Vec<ScheduledTask>, Error> {
    let engine = start(store, Lane::Engine, span, Store::tick_engine)?;
    store.engine_wakeup().attach(&engine);
    let mut tasks = vec![
        engine,
        start(store, Lane::Index, span, Store::tick_index)?,
        start(store, Lane::Compaction, span, Store::tick_compaction)?,
    ];
    if let Some(detector) = detector.cloned() {
        tasks.push(start(store, Lane::Anomaly, span, move |store| detector.tick(store))?);
    }
    if store.has_cold_store() {
        tasks.push(start(store, Lane::Backup, span, Store::tick_backup)?);
    }
    Ok(tasks)
}

fn start(
    store: &Arc<Store>,
    lane: Lane,
    span: &Span,
    tick: impl Fn(&Store) -> Result<(), Error> + Send + 'static,
) -> Result<ScheduledTask, Error> {
    let own = store.clone();
    let mut job = PeriodicJob { lane, span: span.clone(), failure_logged: None };
    schedule_in(store.resources(), lane, move || {
        // A closing tenant cancels its jobs one after another, and no job may begin a tick meanwhile.
        if own.is_shutting_down() {
            return NextRun { after: TICK_INTERVAL, is_wakeable: false };
        }
        job.run(|| own.check_folders().and_then(|()| tick(&own)))
    })
}

/// Schedules a job that belongs to no store.
pub fn repeat(
    resources: &Resources,
    lane: Lane,
    tick: impl Fn() -> Result<(), Error> + Send + 'static,
) -> Result<ScheduledTask, Error> {
    let mut job = PeriodicJob { lane, span: Span::none(), failure_logged: None };
    schedule_in(resources, lane, move || job.run(&tick))
}

fn schedule_in(
    resources: &Resources,
    lane: Lane,
    run: impl FnMut() -> NextRun + Send + 'static,
) -> Result<ScheduledTask, Error> {
    let scheduled = resources.scheduler.schedule(lane, AFTER_SUCCESS, run);
    scheduled.map_err(|error| Error::unavailable(format!("cannot start a thread: {error}")))
}

const AFTER_SUCCESS: NextRun = NextRun { after: TICK_INTERVAL, is_wakeable: true };

/// What one job remembers between two ticks.
struct PeriodicJob {
    lane: Lane,
    span: Span,
    /// When a failure was last logged, unless a tick has succeeded since.
    failure_logged: Option<Instant>,
}

impl PeriodicJob {
    fn run(&mut self, tick: impl FnOnce() -> Result<(), Error>) -> NextRun {
        let _span = self.span.enter();
        let name = self.lane.name();
        let failure = match catch_unwind(AssertUnwindSafe(tick)) {
            Ok(Ok(())) => {
                // A tenant whose visit has failed is passed over for a while, which is no recovery.
                if self.failure_logged.take().is_some() && self.lane != Lane::Tenants {
                    tracing::info!("{name} maintenance works again");
                }
                return AFTER_SUCCESS;
            }
            Ok(Err(error)) => error.to_string(),
            Err(_panic) => "a bug in promtier".to_owned(),
        };
        metrics::counter!("promtier_maintenance_failures_total").increment(1);
        if self.failure_logged.is_none_or(|logged| logged.elapsed() >= REPEAT_LOG_INTERVAL) {
            tracing::error!("{name} maintenance failed, and will be tried again: {failure}");
            self.failure_logged = Some(Instant::now());
        }
        let backoff = if self.lane == Lane::Compaction { COMPACTION_BACKOFF } else { Duration::ZERO };
        // Writers cannot cut this pause short, or they would have a broken disk tried in a tight loop.
        NextRun { after: TICK_INTERVAL + backoff, is_wakeable: false }
    }
}
