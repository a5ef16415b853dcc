//! Group commit: a few threads fsync writes in groups, so that no write holds a thread or a permit while it waits.
//!
//! An fsync costs as much CPU as some hundred samples. The committer therefore delays it for a moment while few writes
//! wait and more are expected.
//!
//! A group has the writes to one store. Different stores sync side by side, and a store never takes a second thread, so
//! a slow disk holds up only its own stores.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use std::{io, thread};

use crate::error::Error;
use crate::store::{PendingWrite, Store, WriteReport};
use crate::sync::{Condvar, Mutex, MutexGuard};

/// The longest delay of an fsync: the time of a few usual requests, and far less than a sender would notice.
const MAX_DELAY: Duration = Duration::from_millis(2);
/// The number of writes at which a group is committed at once. Larger groups would save little more, and leave cores
/// idle while all of a sender's connections wait.
const FULL_GROUP: usize = 3;
/// The same two for the parts of requests, which are a third of the size or less. By default a Thanos router has
/// this many under way to one node.
const MAX_DELAY_OF_PARTS: Duration = Duration::from_millis(6);
const FULL_GROUP_OF_PARTS: usize = 5;
/// The most decoded bytes that may wait. A write beyond this limit fsyncs on its caller's thread, and so keeps its
/// permits meanwhile, which bounds the WAL's queue.
const MAX_WAITING_BYTES: usize = 64 << 20;

/// The owner of the commit threads, which serve any number of stores.
///
/// The committer belongs to the process's one [`Pipeline`](super::Pipeline), and not to `Resources`, which lies below the
/// stores and cannot know them. Grouping needs both the writes that the pipeline expects and the store of each write,
/// since only writes to the same store share an fsync. More stores still mean no more threads.
///
/// After the committer is dropped, the threads complete the writes that still wait, and end.
pub struct Committer {
    queue: Arc<CommitQueue>,
}

/// A write that its store has applied in memory, and that is not yet durable.
pub struct UnsyncedWrite {
    pub store: Arc<Store>,
    pub pending: PendingWrite,
    pub decoded_bytes: usize,
    /// Whether the write is one of several parts of a request, so that the others are likely to follow at once.
    pub is_part: bool,
    pub complete: Completion,
}

/// The callback that gets a write's outcome after the fsync.
pub type Completion = Box<dyn FnOnce(Result<WriteReport, Error>) + Send>;

/// A guard that counts a write as on its way to the committer, and so as a reason to delay the next fsync.
pub struct ExpectedWrite(Arc<AtomicUsize>);

impl Drop for ExpectedWrite {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Committer {
    pub fn start(threads: usize) -> io::Result<Self> {
        let committer = Self { queue: Arc::default() };
        for queue in std::iter::repeat_n(committer.queue.clone(), threads) {
            thread::Builder::new().name("commit".into()).spawn(move || {
                while let Some(group) = queue.next_group() {
                    queue.commit(group);
                }
            })?;
        }
        Ok(committer)
    }

    /// Announces a write that has yet to be decoded and applied.
    pub fn expect(&self) -> ExpectedWrite {
        self.queue.expect()
    }

    /// Adds a write to the next group. If too many bytes wait already, fsyncs and completes the write on this thread.
    pub fn submit(&self, write: UnsyncedWrite, expected: ExpectedWrite) {
        self.queue.submit(write, expected);
    }
}

impl Drop for Committer {
    fn drop(&mut self) {
        // Joining the threads could deadlock, since a completion may drop the committer's last owner.
        self.queue.state.lock().is_closed = true;
        self.queue.wake_leader.notify_one();
    }
}

/// The writes that wait for an fsync, and the rule by which they form groups.
///
/// One idle thread at a time is the *leader*, which watches for due writes. The other idle threads wait to be called.
#[derive(Default)]
struct CommitQueue {
    /// No other lock is taken while this one is held.
    state: Mutex<State>,
    wake_leader: Condvar,
    wake_follower: Condvar,
    /// The number of live [`ExpectedWrite`] guards.
    expected: Arc<AtomicUsize>,
}

/// A store's address, which tells it from the others while a write holds it.
type StoreKey = usize;

/// Writes to one store, in order.
struct Group {
    store: StoreKey,
    writes: Vec<UnsyncedWrite>,
}

#[derive(Default)]
struct State {
    waiting: Vec<UnsyncedWrite>,
    /// The groups that are due, and have no thread yet.
    ready: VecDeque<Group>,
    /// The decoded bytes of the writes in both.
    waiting_bytes: usize,
    /// The stores that have a group which is ready or being committed.
    busy: Vec<StoreKey>,
    has_leader: bool,
    /// Whether the leader sleeps without a deadline.
    is_idle: bool,
    is_closed: bool,
}

impl State {
    /// The number of waiting writes that could join a group now.
    fn free_writes(&self) -> usize {
        self.waiting.iter().filter(|write| !self.busy.contains(&write.store_key())).count()
    }

    fn has_only_parts(&self) -> bool {
        !self.waiting.is_empty() && self.waiting.iter().all(|write| write.is_part)
    }

    fn form_groups(&mut self) {
        let Self { waiting, ready, busy, .. } = self;
        for write in waiting.extract_if(.., |write| !busy.contains(&write.store_key())) {
            match ready.iter_mut().find(|group| group.store == write.store_key()) {
                Some(group) => group.writes.push(write),
                None => ready.push_back(Group { store: write.store_key(), writes: vec![write] }),
            }
        }
        busy.extend(ready.iter().map(|group| group.store));
    }

    fn has_ended(&self) -> bool {
        self.is_closed && self.waiting.is_empty()
    }
}

impl CommitQueue {
    fn expect(&self) -> ExpectedWrite {
        self.expected.fetch_add(1, Relaxed);
        ExpectedWrite(self.expected.clone())
    }

    fn submit(&self, write: UnsyncedWrite, expected: ExpectedWrite) {
        let mut state = self.state.lock();
        drop(expected);
        if state.waiting_bytes + write.decoded_bytes > MAX_WAITING_BYTES {
            drop(state);
            return write.finish();
        }
        state.waiting_bytes += write.decoded_bytes;
        state.waiting.push(write);
        self.wake_leader_if_needed(state);
    }

    fn wake_leader_if_needed(&self, state: MutexGuard<'_, State>) {
        let must_wake = if state.is_idle { state.free_writes() > 0 } else { state.has_leader && self.is_due(&state) };
        drop(state);
        if must_wake {
            self.wake_leader.notify_one();
        }
    }

    /// Whether enough writes wait, or no further write is expected to join them.
    fn is_due(&self, state: &State) -> bool {
        let count = state.free_writes();
        if state.has_only_parts() {
            return count >= FULL_GROUP_OF_PARTS;
        }
        count >= FULL_GROUP || count > 0 && self.expected.load(Relaxed) == 0
    }

    /// Blocks until this thread has a group to commit. `None` once the queue is closed and empty.
    fn next_group(&self) -> Option<Group> {
        let mut state = self.state.lock();
        loop {
            if let Some(group) = state.ready.pop_front() {
                state.waiting_bytes -= group.writes.iter().map(|write| write.decoded_bytes).sum::<usize>();
                // Another thread takes the next group, or the lead.
                self.wake_follower.notify_one();
                return Some(group);
            } else if state.has_ended() {
                self.wake_follower.notify_one();
                return None;
            } else if state.has_leader {
                self.wake_follower.wait(&mut state);
            } else {
                self.lead(&mut state);
            }
        }
    }

    /// Waits until writes are due or have waited for the longest delay, and forms their groups.
    fn lead(&self, state: &mut MutexGuard<'_, State>) {
        state.has_leader = true;
        // Start with a deadline, so that under steady load a group's first write need not wake this thread to set one.
        self.wake_leader.wait_while_for(state, |state| !self.is_due(state), MAX_DELAY);
        if state.free_writes() == 0 {
            state.is_idle = true;
            self.wake_leader.wait_while(state, |state| state.free_writes() == 0 && !state.has_ended());
            state.is_idle = false;
            self.wake_leader.wait_while_for(state, |state| !self.is_due(state), MAX_DELAY);
        }
        let waits_for_parts = |state: &mut State| state.has_only_parts() && !self.is_due(state);
        self.wake_leader.wait_while_for(state, waits_for_parts, MAX_DELAY_OF_PARTS.saturating_sub(MAX_DELAY));
        state.has_leader = false;
        state.form_groups();
    }

    /// Finishes a group's writes in order. The first write fsyncs for the others too.
    fn commit(&self, Group { store, writes }: Group) {
        // A panic drops the remaining completions, which their requests report. The thread must survive for later writes.
        _ = catch_unwind(AssertUnwindSafe(|| writes.into_iter().for_each(UnsyncedWrite::finish)));
        let mut state = self.state.lock();
        state.busy.retain(|&other| other != store);
        self.wake_leader_if_needed(state);
    }
}

impl UnsyncedWrite {
    fn store_key(&self) -> StoreKey {
        Arc::as_ptr(&self.store).addr()
    }

    fn finish(self) {
        let outcome = self.store.appender().finish_write(self.pending);
        // Released first, so that a caller who has seen all its writes complete is the store's only owner.
        drop(self.store);
        (self.complete)(outcome);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::time::Instant;

    use super::*;
    use crate::error::ErrorKind;
    use crate::io::ManualClock;
    use crate::io::sim_disk::{Fault, SimDisk};
    use crate::model::{Labels, Sample};
    use crate::store::{Options, WriteBatch};

    fn open(disk: &SimDisk) -> Arc<Store> {
        Arc::new(Store::open_on(Arc::new(disk.clone()), ManualClock::new(9), "".as_ref(), &Options::default()).unwrap())
    }

    /// Submits one sample. The receiver gets the number of stored samples, or the kind of error.
    fn submit(
        queue: &CommitQueue,
        store: &Arc<Store>,
        time_ms: i64,
        decoded_bytes: usize,
    ) -> mpsc::Receiver<Result<u64, ErrorKind>> {
        let labels = Labels::new([("__name__", "m")]);
        let mut batch = WriteBatch::new();
        batch.add(&labels, [Sample::new(time_ms, 1.0)]);
        let pending = store.appender().begin_write(&batch).unwrap();
        let (sender, receiver) = mpsc::channel();
        let complete: Completion = Box::new(move |outcome| {
            sender.send(outcome.map(|report| report.stored_samples).map_err(|error| error.kind())).unwrap();
        });
        let write = UnsyncedWrite { store: store.clone(), pending, decoded_bytes, is_part: false, complete };
        queue.submit(write, queue.expect());
        receiver
    }

    #[test]
    fn writes_wait_for_the_group_fsync_up_to_a_limit_and_further_ones_fsync_themselves() {
        let disk = SimDisk::new(1);
        let store = open(&disk);
        let queue = CommitQueue::default();
        // An expected write that never comes only delays the others.
        let _slow = queue.expect();
        for (start_ms, fails) in [(0, false), (4, true)] {
            let first = submit(&queue, &store, start_ms, MAX_WAITING_BYTES - 1);
            let second = submit(&queue, &store, start_ms + 1, 1);
            assert!(first.try_recv().is_err() && second.try_recv().is_err());
            if fails {
                disk.fail_after(0, Fault::Lasting);
            } else {
                assert!(submit(&queue, &store, start_ms + 2, 1).try_recv().unwrap().is_ok());
            }
            queue.commit(queue.next_group().unwrap());
            for receiver in [first, second] {
                assert_eq!(receiver.try_recv().unwrap(), if fails { Err(ErrorKind::Unavailable) } else { Ok(1) });
            }
        }
    }

    #[test]
    fn parts_of_requests_are_due_only_as_a_full_group_or_with_a_write_that_expects_no_others() {
        let store = open(&SimDisk::new(1));
        for (are_parts, is_due) in
            [(&[false][..], true), (&[true; 4], false), (&[true, false], true), (&[true; 5], true)]
        {
            let queue = CommitQueue::default();
            for &is_part in are_parts {
                drop(submit(&queue, &store, 0, 1));
                queue.state.lock().waiting.last_mut().unwrap().is_part = is_part;
            }
            assert_eq!(queue.is_due(&queue.state.lock()), is_due, "{are_parts:?}");
        }
    }

    #[test]
    fn a_failed_fsync_fails_only_the_writes_to_its_own_store() {
        let disks = [1, 2].map(SimDisk::new);
        let queue = CommitQueue::default();
        let receivers = disks.each_ref().map(|disk| submit(&queue, &open(disk), 0, 1));
        disks[0].fail_after(0, Fault::Lasting);
        (0..2).for_each(|_| queue.commit(queue.next_group().unwrap()));
        assert_eq!(receivers.map(|receiver| receiver.try_recv().unwrap()), [Err(ErrorKind::Unavailable), Ok(1)]);
    }

    #[test]
    fn a_store_whose_fsync_hangs_takes_one_thread_and_holds_up_no_other() {
        let committer = Committer::start(2).unwrap();
        let (slow_disk, quick) = (SimDisk::new(1), open(&SimDisk::new(2)));
        let slow = open(&slow_disk);
        let patience = Duration::from_mins(1);
        assert_eq!(submit(&committer.queue, &slow, 0, 1).recv_timeout(patience), Ok(Ok(1)));
        let gate = Arc::new(std::sync::RwLock::new(()));
        let closed = gate.write().unwrap();
        let own_gate = gate.clone();
        slow_disk.before_sync(move || drop(own_gate.read()));
        let mut stuck = Vec::new();
        for time_ms in 1..5 {
            stuck.push(submit(&committer.queue, &slow, time_ms, 1));
            assert_eq!(submit(&committer.queue, &quick, time_ms, 1).recv_timeout(patience), Ok(Ok(1)));
        }
        assert!(stuck.iter().all(|receiver| receiver.try_recv().is_err()));
        drop(closed);
        assert!(stuck.iter().all(|receiver| receiver.recv_timeout(patience) == Ok(Ok(1))));
    }

    #[test]
    fn a_dropped_committer_completes_the_waiting_writes_and_ends_its_threads() {
        let committer = Committer::start(3).unwrap();
        let queue = Arc::downgrade(&committer.queue);
        let _slow = committer.expect();
        let receiver = submit(&committer.queue, &open(&SimDisk::new(1)), 0, 1);
        drop(committer);
        let deadline = Instant::now() + Duration::from_mins(1);
        while queue.strong_count() > 0 {
            assert!(Instant::now() < deadline, "the commit thread still runs");
            thread::sleep(MAX_DELAY);
        }
        assert_eq!(receiver.try_recv().unwrap(), Ok(1));
    }
}
