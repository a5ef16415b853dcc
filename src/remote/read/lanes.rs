//! Encodes the series of a query on several threads, and hands on their bytes in order.
//!
//! A read starts alone, which is all that a small one needs, and learns how long its series are. The rest are dealt
//! out in groups of neighbours to a few lanes in turn. Each lane has a short queue, so none runs far ahead.

use std::sync::LazyLock;
use std::sync::mpsc::{self, SyncSender};
use std::thread;

use super::{Sink, abandoned};
use crate::store::Error;

/// Large enough that passing it between threads costs little beside filling it.
const PIECE_BYTES: usize = 256 << 10;
/// Several times the cost of starting a thread, and few enough to fit a lane's queue.
const GROUP_SAMPLES: usize = 32 << 10;
/// Looking up a series costs about as much as encoding this many samples.
const SERIES_COST_SAMPLES: usize = 128;
const QUEUED_PIECES: usize = 4;
/// Beyond four, the client's own decoding is the limit, and other requests want cores too.
const MAX_LANES: usize = 4;
static CORES: LazyLock<usize> = LazyLock::new(crate::system::cores);

/// Gathers bytes into pieces of bounded size.
pub struct Output<'a, 's> {
    piece: Vec<u8>,
    /// Pieces tend to be alike, and growing one by steps would copy it twice over.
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

/// What a lane sends: a piece, or `None` at the end of a group.
type Message = Result<Option<Vec<u8>>, Error>;

/// Calls `encode` for each item, with scratch space that belongs to the thread. It returns how many samples it wrote.
pub fn encode_in_order<T: Sync, S: Default>(
    items: &[T],
    encode: impl Fn(&T, &mut S, &mut Output<'_, '_>) -> Result<usize, Error> + Sync,
    sink: &mut Sink<'_>,
) -> Result<(), Error> {
    encode_on(*CORES, items, encode, sink)
}

fn encode_on<T: Sync, S: Default>(
    cores: usize,
    items: &[T],
    encode: impl Fn(&T, &mut S, &mut Output<'_, '_>) -> Result<usize, Error> + Sync,
    sink: &mut Sink<'_>,
) -> Result<(), Error> {
    let (mut scratch, mut output) = (S::default(), Output::new(sink));
    let (mut done, mut cost) = (0, 0);
    while done < items.len() && (cost < GROUP_SAMPLES || cores == 1 || items.len() - done <= done) {
        cost += SERIES_COST_SAMPLES + encode(&items[done], &mut scratch, &mut output)?;
        done += 1;
    }
    output.flush()?;
    drop(scratch);
    if done == items.len() {
        return Ok(());
    }
    let groups = items[done..].chunks(done);
    let lanes = groups.len().min(cores).min(MAX_LANES);
    thread::scope(|scope| {
        let mut queues = Vec::new();
        for lane in 0..lanes {
            let (sender, queue) = mpsc::sync_channel(QUEUED_PIECES);
            let (groups, encode) = (groups.clone().skip(lane).step_by(lanes), &encode);
            let work = move || run_lane(groups, encode, &sender).or_else(|error| sender.send(Err(error)));
            let started = thread::Builder::new().name("read-lane".into()).spawn_scoped(scope, work);
            started.map_err(|error| Error::unavailable(format!("cannot start a thread: {error}")))?;
            queues.push(queue);
        }
        // A return drops the queues, which ends the lanes. A lane's panic closes its queue, and the scope passes it on.
        for queue in queues.iter().cycle().take(groups.len()) {
            while let Some(piece) = queue.recv().unwrap_or_else(|_| Err(abandoned()))? {
                sink(piece)?;
            }
        }
        Ok(())
    })
}

fn run_lane<'a, T: 'a, S: Default>(
    groups: impl Iterator<Item = &'a [T]>,
    encode: &impl Fn(&T, &mut S, &mut Output<'_, '_>) -> Result<usize, Error>,
    sender: &SyncSender<Message>,
) -> Result<(), Error> {
    let send = |piece| sender.send(Ok(piece)).map_err(|_| abandoned());
    let mut sink = |piece| send(Some(piece));
    let (mut scratch, mut output) = (S::default(), Output::new(&mut sink));
    for group in groups {
        for item in group {
            encode(item, &mut scratch, &mut output)?;
        }
        output.flush()?;
        send(None)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use super::*;

    #[test]
    fn bytes_keep_their_order_in_bounded_pieces() {
        for count in [0, 1, 7, 300] {
            let items = Vec::from_iter((0..count).map(|at| vec![at as u8; [9000, 0, 3, PIECE_BYTES][at % 4]]));
            let mut pieces = Vec::new();
            let encode = |item: &Vec<u8>, _: &mut (), out: &mut Output<'_, '_>| out.write(item).map(|()| item.len());
            let mut sink = |piece| {
                pieces.push(piece);
                Ok(())
            };
            encode_in_order(&items, encode, &mut sink).unwrap();
            assert!(pieces.concat() == items.concat(), "{count}");
            assert!(pieces.iter().all(|piece| (1..=PIECE_BYTES).contains(&piece.len())));
        }
    }

    #[test]
    fn there_is_a_lane_for_each_core_up_to_four() {
        let threads = |cores| {
            let ids = parking_lot::Mutex::new(std::collections::HashSet::new());
            let encode = |&item: &usize, _: &mut (), _: &mut Output<'_, '_>| {
                // The first is encoded before any lane starts.
                ids.lock().extend((item > 0).then(|| thread::current().id()));
                Ok(GROUP_SAMPLES)
            };
            encode_on(cores, &Vec::from_iter(0..100), encode, &mut |_| Ok(())).unwrap();
            ids.into_inner().len()
        };
        assert_eq!([1, 2, 4, 5, 64].map(threads), [1, 2, 4, 4, 4]);
    }

    #[test]
    fn an_error_on_either_side_ends_all_lanes_early() {
        let items = Vec::from_iter(0..10_000);
        for (bad_item, bad_piece, expected) in [(20, usize::MAX, "item"), (usize::MAX, 20, "piece")] {
            let (encoded, mut pieces) = (AtomicUsize::new(0), 0);
            let encode = |&item: &usize, _: &mut (), out: &mut Output<'_, '_>| {
                encoded.fetch_add(1, Relaxed);
                out.write(&[0; PIECE_BYTES])?;
                if item == bad_item { Err(Error::invalid("item")) } else { Ok(GROUP_SAMPLES) }
            };
            let mut sink = |_| {
                pieces += 1;
                if pieces == bad_piece { Err(Error::invalid("piece")) } else { Ok(()) }
            };
            assert_eq!(encode_in_order(&items, encode, &mut sink).unwrap_err().to_string(), expected);
            assert!(encoded.into_inner() < 50);
        }
    }
}
