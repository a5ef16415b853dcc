//! Encodes the series of a query on several threads, and passes on the encoded bytes in order.
//!
//! A read starts on the caller's thread, which is enough for a small read and shows how long the series are. The
//! remaining series are cut into groups of neighbours, which are assigned round-robin to a few *workers*. A worker is a
//! pool thread with a short output queue, so no worker runs far ahead.

use std::slice::Chunks;
use std::sync::LazyLock;
use std::sync::mpsc::{self, SyncSender};

use super::Sink;
use crate::error::Error;
use crate::runtime::{Helpers, WorkerPool};

/// The largest piece of output. Passing a piece of this size between threads costs little compared with filling it.
const PIECE_BYTES: usize = 256 << 10;
/// The samples in a group. Encoding them costs many times as much as waking a thread, yet they fit a worker's queue.
const GROUP_SAMPLES: usize = 32 << 10;
/// Looking up a series costs about as much as encoding this many samples.
const SERIES_COST_SAMPLES: usize = 128;
/// The capacity of a worker's queue.
const QUEUED_PIECES: usize = 4;
/// Beyond four workers, the client's decoding is the bottleneck, and other requests want cores too.
const MAX_WORKERS: usize = 4;
static CORES: LazyLock<usize> = LazyLock::new(crate::io::cores);

/// Gathers bytes into pieces of bounded size.
pub struct Output<'a, 's> {
    piece: Vec<u8>,
    /// Sizes the next piece. Pieces tend to be alike, and growing a buffer gradually would copy its bytes about twice.
    last_piece_bytes: usize,
    sink: &'a mut Sink<'s>,
}

impl<'a, 's> Output<'a, 's> {
    pub fn new(sink: &'a mut Sink<'s>) -> Self {
        Self { piece: Vec::new(), last_piece_bytes: 0, sink }
    }

    pub fn write(&mut self, mut bytes: &[u8]) -> Result<(), Error> {
        if self.piece.capacity() == 0 {
            self.piece.reserve_exact(PIECE_BYTES.min(self.last_piece_bytes * 5 / 4));
        }
        while let Some(head) = bytes.split_off(..PIECE_BYTES - self.piece.len()) {
            self.piece.extend_from_slice(head);
            self.flush()?;
            self.piece.reserve_exact(PIECE_BYTES);
        }
        self.piece.extend_from_slice(bytes);
        Ok(())
    }

    pub fn flush(&mut self) -> Result<(), Error> {
        if self.piece.is_empty() {
            return Ok(());
        }
        self.last_piece_bytes = self.piece.len();
        (self.sink)(std::mem::take(&mut self.piece))
    }
}

/// What a worker sends.
enum WorkerMessage {
    Piece(Vec<u8>),
    /// The end of a group, with the number of its items that were encoded.
    End(usize),
    Failure(Error),
}

/// Calls `encode` for each item, with scratch space that belongs to the thread. `encode` returns how many samples it
/// wrote.
///
/// Returns how many items `sink` has got. That is all of them, unless `should_pause` has turned true, as it must then
/// stay.
pub fn encode_in_order<T: Sync, S: Default>(
    pool: &WorkerPool,
    items: &[T],
    encode: impl Fn(&T, &mut S, &mut Output<'_, '_>) -> Result<usize, Error> + Sync,
    should_pause: &(dyn Fn() -> bool + Sync),
    sink: &mut Sink<'_>,
) -> Result<usize, Error> {
    let mut scratch = S::default();
    let mut output = Output::new(sink);
    let mut done = 0;
    let mut cost = 0;
    let helpers = loop {
        let Some(item) = items.get(done).filter(|_| !should_pause()) else { return output.flush().map(|()| done) };
        if cost >= GROUP_SAMPLES && items.len() - done > done {
            let helpers = pool.reserve((items.len() - done).div_ceil(done).min(*CORES).min(MAX_WORKERS));
            // One worker would be no faster than this thread.
            if helpers.count() > 1 {
                break helpers;
            }
        }
        cost += SERIES_COST_SAMPLES + encode(item, &mut scratch, &mut output)?;
        done += 1;
    };
    output.flush()?;
    drop(scratch);
    Ok(done + encode_on(helpers, items[done..].chunks(done), &encode, should_pause, sink)?)
}

/// Assigns the groups to the helpers round-robin, and passes their pieces on in order.
fn encode_on<T: Sync, S: Default>(
    helpers: Helpers<'_>,
    groups: Chunks<'_, T>,
    encode: &(impl Fn(&T, &mut S, &mut Output<'_, '_>) -> Result<usize, Error> + Sync),
    should_pause: &(dyn Fn() -> bool + Sync),
    sink: &mut Sink<'_>,
) -> Result<usize, Error> {
    let workers = helpers.count();
    let (senders, queues): (Vec<_>, Vec<_>) = (0..workers).map(|_| mpsc::sync_channel(QUEUED_PIECES)).unzip();
    let all_groups = groups.clone();
    let tasks = senders.into_iter().enumerate().map(|(worker, sender)| {
        let groups = groups.clone().skip(worker).step_by(workers);
        move || {
            if let Err(error) = run_worker(groups, encode, should_pause, &sender) {
                // The receiver may have been dropped already.
                _ = sender.send(WorkerMessage::Failure(error));
            }
        }
    });
    // A return drops the queues, which ends the workers. A worker's panic closes its queue, and `run` passes the panic on.
    helpers.run(tasks, move || {
        let mut done = 0;
        for (group, queue) in all_groups.zip(queues.iter().cycle()) {
            let count = loop {
                match queue.recv().map_err(|_| disconnected())? {
                    WorkerMessage::Piece(piece) => sink(piece)?,
                    WorkerMessage::End(count) => break count,
                    WorkerMessage::Failure(error) => return Err(error),
                }
            };
            done += count;
            if count < group.len() || should_pause() {
                break;
            }
        }
        Ok(done)
    })
}

fn run_worker<'a, T: 'a, S: Default>(
    groups: impl Iterator<Item = &'a [T]>,
    encode: &impl Fn(&T, &mut S, &mut Output<'_, '_>) -> Result<usize, Error>,
    should_pause: &dyn Fn() -> bool,
    sender: &SyncSender<WorkerMessage>,
) -> Result<(), Error> {
    let send = |message| sender.send(message).map_err(|_| disconnected());
    let mut sink = |piece| send(WorkerMessage::Piece(piece));
    let mut scratch = S::default();
    let mut output = Output::new(&mut sink);
    for group in groups {
        let mut count = 0;
        for item in group.iter().take_while(|_| !should_pause()) {
            encode(item, &mut scratch, &mut output)?;
            count += 1;
        }
        output.flush()?;
        send(WorkerMessage::End(count))?;
    }
    Ok(())
}

fn disconnected() -> Error {
    Error::unavailable("another thread of the read has stopped")
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use super::*;

    #[test]
    fn bytes_keep_their_order_in_bounded_pieces_whatever_the_pauses() {
        for (count, turn_items) in [(0, 1), (1, 1), (7, 1), (300, 1), (300, 6), (300, 23), (300, usize::MAX)] {
            let items = Vec::from_iter((0..count).map(|at| vec![at as u8; [9000, 0, 3, PIECE_BYTES][at % 4]]));
            let mut pieces = Vec::new();
            let mut sink = |piece| {
                pieces.push(piece);
                Ok(())
            };
            let pool = WorkerPool::new("test", 4);
            let mut done = 0;
            while done < count {
                let encoded = AtomicUsize::new(0);
                let encode = |item: &Vec<u8>, _: &mut (), out: &mut Output<'_, '_>| {
                    encoded.fetch_add(1, Relaxed);
                    out.write(item).map(|()| item.len())
                };
                let should_pause = || encoded.load(Relaxed) >= turn_items;
                done += encode_in_order(&pool, &items[done..], encode, &should_pause, &mut sink).unwrap();
                assert!(encoded.into_inner().saturating_sub(turn_items) < MAX_WORKERS);
            }
            assert!(pieces.concat() == items.concat(), "{count}");
            assert!(pieces.iter().all(|piece| (1..=PIECE_BYTES).contains(&piece.len())));
        }
    }

    #[test]
    fn a_read_takes_only_idle_threads_and_works_alone_without_any() {
        let pool = WorkerPool::new("test", 8);
        let encoded_elsewhere = || {
            let caller = std::thread::current().id();
            let elsewhere = AtomicUsize::new(0);
            let encode = |_: &usize, _: &mut (), _: &mut Output<'_, '_>| {
                elsewhere.fetch_add(usize::from(std::thread::current().id() != caller), Relaxed);
                Ok(GROUP_SAMPLES)
            };
            encode_in_order(&pool, &Vec::from_iter(0..100), encode, &|| false, &mut |_| Ok(())).unwrap();
            elsewhere.into_inner()
        };
        // The first item is encoded before any worker starts.
        assert_eq!(encoded_elsewhere(), if *CORES > 1 { 99 } else { 0 });
        let _busy = pool.reserve(7);
        assert_eq!(encoded_elsewhere(), 0);
    }

    #[test]
    fn an_error_on_either_side_ends_all_workers_early() {
        let items = Vec::from_iter(0..10_000);
        for (bad_item, bad_piece, expected) in [(20, usize::MAX, "item"), (usize::MAX, 20, "piece")] {
            let encoded = AtomicUsize::new(0);
            let mut pieces = 0;
            let encode = |&item: &usize, _: &mut (), out: &mut Output<'_, '_>| {
                encoded.fetch_add(1, Relaxed);
                out.write(&[0; PIECE_BYTES])?;
                if item == bad_item { Err(Error::invalid("item")) } else { Ok(GROUP_SAMPLES) }
            };
            let mut sink = |_| {
                pieces += 1;
                if pieces == bad_piece { Err(Error::invalid("piece")) } else { Ok(()) }
            };
            assert_eq!(
                encode_in_order(&WorkerPool::new("test", 4), &items, encode, &|| false, &mut sink)
                    .unwrap_err()
                    .to_string(),
                expected
            );
            assert!(encoded.into_inner() < 50);
        }
    }
}
