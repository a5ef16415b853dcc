//! The scheduler: runs recurring background tasks at their deadlines, on a fixed set of threads.
//!
//! Tasks are sorted into *lanes*, each with its own threads. A task waits only for the tasks of its own lane, so a
//! compaction or an upload, which may sleep or run for minutes, never holds up a flush. A task runs on one thread at a
//! time, so in a lane of several threads no single task holds up the others.

use super::memory::collect_if_due;
use crate::sync::{Condvar, Mutex, MutexGuard};
use std::collections::{BTreeSet, HashMap};
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

/// The pause after a task has panicked.
const PAUSE_AFTER_PANIC: Duration = Duration::from_secs(1);

/// A kind of background work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Engine,
    Index,
    Compaction,
    Backup,
    Anomaly,
    Tenants,
}

impl Lane {
    const COUNT: usize = Self::Tenants as usize + 1;

    /// The name of the lane's threads, which log lines use too.
    pub fn name(self) -> &'static str {
        match self {
            Self::Engine => "engine",
            Self::Index => "index",
            Self::Compaction => "compaction",
            Self::Backup => "cold",
            Self::Anomaly => "anomaly",
            Self::Tenants => "tenants",
        }
    }
}

/// When a task wants to run next.
#[derive(Clone, Copy, Debug)]
pub struct NextRun {
    pub after: Duration,
    /// Whether a [`Wakeup`] may bring the run forward.
    pub is_wakeable: bool,
}

/// The lanes. Dropping the scheduler waits for the runs that are under way, and starts no further ones.
#[derive(Default)]
pub struct Scheduler {
    queues: [Arc<Queue>; Lane::COUNT],
    /// How many threads a lane has besides its first.
    further_threads: AtomicUsize,
}

#[derive(Default)]
struct Queue {
    state: Mutex<QueueState>,
    /// Wakes one of the lane's threads.
    changed: Condvar,
    /// Wakes those who wait for a run to end.
    finished: Condvar,
}

#[derive(Default)]
struct QueueState {
    tasks: HashMap<TaskId, Task>,
    /// The tasks that are not running, by deadline.
    deadlines: BTreeSet<(Instant, TaskId)>,
    last_id: u64,
    threads: Vec<JoinHandle<()>>,
    is_stopping: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct TaskId(u64);

struct Task {
    /// `None` while the task runs.
    work: Option<Box<dyn FnMut() -> NextRun + Send>>,
    deadline: Instant,
    is_wakeable: bool,
    /// Whether a wakeup has come since the last run began.
    is_woken: bool,
    is_cancelled: bool,
}

/// Keeps a task scheduled. Dropping the handle cancels the task, and waits for a run that is under way.
pub struct ScheduledTask {
    queue: Arc<Queue>,
    id: TaskId,
}

/// Brings a task's next run forward. Until a task is attached, waking does nothing.
#[derive(Default)]
pub struct Wakeup(OnceLock<(Arc<Queue>, TaskId)>);

impl Scheduler {
    /// Sets the number of threads in each lane, which is one by default. To be called before any task is scheduled.
    pub fn set_lane_threads(&self, threads: usize) {
        self.further_threads.store(threads - 1, Relaxed);
    }

    /// Runs `work` at `first_run`, and then whenever the last run asks for. Fails if the lane's thread cannot start.
    pub fn schedule(
        &self,
        lane: Lane,
        first_run: NextRun,
        work: impl FnMut() -> NextRun + Send + 'static,
    ) -> io::Result<ScheduledTask> {
        let queue = self.queues[lane as usize].clone();
        let mut state = queue.state.lock();
        while state.threads.len() <= self.further_threads.load(Relaxed) {
            let own = queue.clone();
            state.threads.push(std::thread::Builder::new().name(lane.name().into()).spawn(move || own.serve())?);
        }
        state.last_id += 1;
        let id = TaskId(state.last_id);
        let deadline = Instant::now() + first_run.after;
        let is_wakeable = first_run.is_wakeable;
        let task = Task { work: Some(Box::new(work)), deadline, is_wakeable, is_woken: false, is_cancelled: false };
        state.tasks.insert(id, task);
        state.deadlines.insert((deadline, id));
        drop(state);
        queue.changed.notify_one();
        Ok(ScheduledTask { queue, id })
    }
}

impl Drop for Scheduler {
    fn drop(&mut self) {
        for queue in &self.queues {
            let mut state = queue.state.lock();
            state.is_stopping = true;
            let threads = std::mem::take(&mut state.threads);
            drop(state);
            queue.changed.notify_all();
            for thread in threads {
                // The thread catches its tasks' panics, so there is no error to handle.
                _ = thread.join();
            }
        }
    }
}

impl Queue {
    fn serve(&self) {
        let mut state = self.state.lock();
        while !state.is_stopping {
            match state.deadlines.first().copied() {
                None => self.changed.wait(&mut state),
                Some((deadline, _)) if deadline > Instant::now() => self.changed.wait_until(&mut state, deadline),
                Some((_, id)) => {
                    state.deadlines.pop_first();
                    // Another thread takes over the wait for the next deadline, in case this run is long.
                    if !state.deadlines.is_empty() {
                        self.changed.notify_one();
                    }
                    self.run(&mut state, id);
                    MutexGuard::unlocked(&mut state, collect_if_due);
                }
            }
        }
    }

    fn run(&self, state: &mut MutexGuard<'_, QueueState>, id: TaskId) {
        let task = state.task(id);
        task.is_woken = false;
        let mut work = task.work.take().expect("a task with a deadline is not running");
        let outcome = MutexGuard::unlocked(state, || catch_unwind(AssertUnwindSafe(&mut work)));
        let next = outcome.unwrap_or(NextRun { after: PAUSE_AFTER_PANIC, is_wakeable: false });

        let task = state.task(id);
        let pause = if task.is_woken && next.is_wakeable { Duration::ZERO } else { next.after };
        let deadline = Instant::now() + pause;
        task.work = Some(work);
        task.is_wakeable = next.is_wakeable;
        task.deadline = deadline;
        if !task.is_cancelled {
            state.deadlines.insert((deadline, id));
        }
        self.finished.notify_all();
    }
}

impl QueueState {
    fn task(&mut self, id: TaskId) -> &mut Task {
        self.tasks.get_mut(&id).expect("a task stays until its handle is dropped and its run has ended")
    }
}

impl Drop for ScheduledTask {
    fn drop(&mut self) {
        let mut state = self.queue.state.lock();
        let task = state.task(self.id);
        task.is_cancelled = true;
        let deadline = task.deadline;
        state.deadlines.remove(&(deadline, self.id));
        self.queue.finished.wait_while(&mut state, |state| state.task(self.id).work.is_none());
        let task = state.tasks.remove(&self.id);
        // The task may own a whole store, which must not be dropped under the lock.
        drop(state);
        drop(task);
    }
}

impl Wakeup {
    /// Connects the wakeup to a task, once.
    pub fn attach(&self, task: &ScheduledTask) {
        self.0.get_or_init(|| (task.queue.clone(), task.id));
    }

    pub fn is_attached(&self) -> bool {
        self.0.get().is_some()
    }

    /// Makes the task due now, or right after the run that is under way.
    pub fn wake(&self) {
        let Some(&(ref queue, id)) = self.0.get() else { return };
        let state = &mut *queue.state.lock();
        let Some(task) = state.tasks.get_mut(&id) else { return };
        let was_woken = std::mem::replace(&mut task.is_woken, true);
        if !was_woken && task.is_wakeable && state.deadlines.remove(&(task.deadline, id)) {
            task.deadline = task.deadline.min(Instant::now());
            state.deadlines.insert((task.deadline, id));
            queue.changed.notify_one();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    /// Only ends a test that hangs.
    const TIMEOUT: Duration = Duration::from_mins(1);
    const NOW: NextRun = NextRun { after: Duration::ZERO, is_wakeable: false };
    const WHEN_WOKEN: NextRun = NextRun { after: Duration::from_hours(1), is_wakeable: true };

    /// A task that sends `name` at each run.
    fn announcing(name: char, sender: &mpsc::Sender<char>, next: NextRun) -> impl FnMut() -> NextRun + use<> {
        let sender = sender.clone();
        move || {
            _ = sender.send(name);
            next
        }
    }

    #[test]
    fn a_wakeup_runs_a_wakeable_task_ahead_of_its_deadline_and_no_other() {
        let scheduler = Scheduler::default();
        let (sender, runs) = mpsc::channel();
        let backing_off = NextRun { is_wakeable: false, ..WHEN_WOKEN };
        let tasks = [('a', backing_off), ('b', WHEN_WOKEN)]
            .map(|(name, next)| scheduler.schedule(Lane::Engine, next, announcing(name, &sender, next)).unwrap());
        let wakeups = [Wakeup::default(), Wakeup::default()];
        wakeups.iter().zip(&tasks).for_each(|(wakeup, task)| wakeup.attach(task));
        for _ in 0..3 {
            wakeups.iter().for_each(Wakeup::wake);
            assert_eq!(runs.recv_timeout(TIMEOUT), Ok('b'));
        }
    }

    #[test]
    fn a_blocked_lane_holds_up_no_other_and_cancelling_waits_for_the_run() {
        let scheduler = Scheduler::default();
        let (sender, runs) = mpsc::channel();
        let (release, released) = mpsc::channel::<()>();
        let own = sender.clone();
        let blocking = move || {
            _ = own.send('a');
            _ = released.recv();
            _ = own.send('z');
            WHEN_WOKEN
        };
        let blocked = scheduler.schedule(Lane::Compaction, NOW, blocking).unwrap();
        assert_eq!(runs.recv_timeout(TIMEOUT), Ok('a'));
        let _other = scheduler.schedule(Lane::Engine, NOW, announcing('b', &sender, WHEN_WOKEN)).unwrap();
        assert_eq!(runs.recv_timeout(TIMEOUT), Ok('b'));
        drop(release);
        drop(blocked);
        assert_eq!(runs.try_recv(), Ok('z'));
    }

    #[test]
    fn a_blocked_task_holds_up_no_other_in_a_lane_of_two_threads() {
        let scheduler = Scheduler::default();
        scheduler.set_lane_threads(2);
        let (sender, runs) = mpsc::channel();
        let (release, released) = mpsc::channel::<()>();
        let soon = NextRun { after: Duration::from_millis(1), ..NOW };
        let _blocked = scheduler.schedule(Lane::Engine, NOW, move || released.recv().map_or(WHEN_WOKEN, |()| NOW));
        let _other = scheduler.schedule(Lane::Engine, soon, announcing('a', &sender, soon)).unwrap();
        let seen = [(); 3].map(|()| runs.recv_timeout(TIMEOUT));
        drop(release);
        assert_eq!(seen, [Ok('a'); 3]);
    }

    #[test]
    fn a_task_that_is_always_due_or_panics_starves_no_other() {
        let scheduler = Scheduler::default();
        let (sender, runs) = mpsc::channel();
        let _busy = scheduler.schedule(Lane::Engine, NOW, || NOW).unwrap();
        let _broken = scheduler.schedule(Lane::Engine, NOW, || panic!("on purpose")).unwrap();
        let _other = scheduler.schedule(Lane::Engine, NOW, announcing('a', &sender, WHEN_WOKEN)).unwrap();
        assert_eq!(runs.recv_timeout(TIMEOUT), Ok('a'));
    }
}
