//! An object store in memory, whose calls can fail in every way that a real one's do.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::{ColdStore, Objects, Request};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mishap {
    /// This call and all later ones fail, and do nothing.
    Outage,
    /// One call fails, and does nothing.
    Refused,
    /// One call has its effect, and fails.
    AnswerLost,
    /// One call fails, and has its effect some calls later.
    Delayed,
    /// One call succeeds, and has its effect once more some calls later.
    Repeated,
    /// One upload succeeds with a wrong byte.
    Garbled,
}

impl Mishap {
    pub const ALL: [Self; 6] =
        [Self::Outage, Self::Refused, Self::AnswerLost, Self::Delayed, Self::Repeated, Self::Garbled];
}

#[derive(Clone)]
enum Change {
    Put { name: String, bytes: Bytes, must_be_new: bool },
    Delete(String),
}

type Hook = Arc<dyn Fn(&str) -> io::Result<()> + Send + Sync>;

#[derive(Clone)]
pub struct SimObjects(Arc<Mutex<State>>);

#[derive(Clone)]
struct State {
    dice: fastrand::Rng,
    part_bytes: u32,
    objects: BTreeMap<String, Bytes>,
    /// After so many calls.
    mishap: Option<(u64, Mishap)>,
    /// Changes that are still on their way.
    late: Vec<Change>,
    before_read: Option<Hook>,
    reads: u64,
    written_bytes: u64,
}

impl std::fmt::Debug for SimObjects {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("SimObjects")
    }
}

impl SimObjects {
    pub fn new(seed: u64, part_bytes: u32) -> Self {
        let (dice, objects, late) = (fastrand::Rng::with_seed(seed), BTreeMap::new(), Vec::new());
        Self(Arc::new(Mutex::new(State {
            dice,
            part_bytes,
            objects,
            mishap: None,
            late,
            before_read: None,
            reads: 0,
            written_bytes: 0,
        })))
    }

    pub fn connect(&self) -> Arc<ColdStore> {
        ColdStore::new("sim://cold", Box::new(self.clone()), self.0.lock().part_bytes)
    }

    /// Another store that holds the same, and is well.
    pub fn fork(&self) -> Self {
        Self(Arc::new(Mutex::new(State { mishap: None, before_read: None, ..self.0.lock().clone() })))
    }

    pub fn fail_after(&self, calls: u64, mishap: Mishap) {
        self.0.lock().mishap = Some((calls, mishap));
    }

    /// Calls `hook` with the name of each object that is about to be read. Its error is the read's.
    pub fn before_read(&self, hook: impl Fn(&str) -> io::Result<()> + Send + Sync + 'static) {
        self.0.lock().before_read = Some(Arc::new(hook));
    }

    /// Returns what was still to come.
    pub fn heal(&self) -> Option<(u64, Mishap)> {
        self.0.lock().mishap.take()
    }

    /// Looks at the objects, or changes them behind the program's back.
    pub fn with_objects<T>(&self, look: impl FnOnce(&mut BTreeMap<String, Bytes>) -> T) -> T {
        look(&mut self.0.lock().objects)
    }

    /// How many read requests there were since the last call.
    pub fn take_reads(&self) -> u64 {
        std::mem::take(&mut self.0.lock().reads)
    }

    /// How many bytes were sent since the last call.
    pub fn take_written_bytes(&self) -> u64 {
        std::mem::take(&mut self.0.lock().written_bytes)
    }
}

impl State {
    /// Begins a call: lets late changes arrive, and says what befalls this one.
    fn begin(&mut self) -> Option<Mishap> {
        if !self.late.is_empty() && self.dice.u8(..12) == 0 {
            let change = self.late.swap_remove(self.dice.usize(..self.late.len()));
            _ = self.apply(change);
        }
        match self.mishap? {
            (0, Mishap::Outage) => Some(Mishap::Outage),
            (0, _) => self.mishap.take().map(|(_, mishap)| mishap),
            (calls, mishap) => {
                self.mishap = Some((calls - 1, mishap));
                None
            }
        }
    }

    fn apply(&mut self, change: Change) -> io::Result<()> {
        match change {
            Change::Put { name, must_be_new: true, .. } if self.objects.contains_key(&name) => {
                return Err(ErrorKind::AlreadyExists.into());
            }
            Change::Put { name, bytes, .. } => self.objects.insert(name, bytes),
            Change::Delete(name) => self.objects.remove(&name),
        };
        Ok(())
    }

    fn change(&mut self, mut change: Change) -> io::Result<()> {
        let mishap = self.begin();
        if let (Some(Mishap::Garbled), Change::Put { bytes, must_be_new: false, .. }) = (mishap, &mut change) {
            *bytes = [&[!bytes[0]], &bytes[1..]].concat().into();
        }
        if let Some(Mishap::Delayed | Mishap::Repeated) = mishap {
            self.late.push(change.clone());
        }
        match mishap {
            None | Some(Mishap::Repeated | Mishap::Garbled) => self.apply(change),
            Some(Mishap::AnswerLost) => self.apply(change).and(Err(ErrorKind::TimedOut.into())),
            Some(Mishap::Outage | Mishap::Refused | Mishap::Delayed) => Err(ErrorKind::TimedOut.into()),
        }
    }

    fn look(&mut self) -> io::Result<&BTreeMap<String, Bytes>> {
        if self.begin().is_some() { Err(ErrorKind::TimedOut.into()) } else { Ok(&self.objects) }
    }
}

impl Objects for SimObjects {
    fn put(&self, name: &str, bytes: Bytes, must_be_new: bool, goes_on: &dyn Fn() -> bool) -> io::Result<()> {
        if !goes_on() {
            return Err(ErrorKind::Interrupted.into());
        }
        let state = &mut *self.0.lock();
        state.written_bytes += bytes.len() as u64;
        state.change(Change::Put { name: name.into(), bytes, must_be_new })
    }

    fn get(&self, requests: Vec<Request>) -> io::Result<Vec<Bytes>> {
        let hook = self.0.lock().before_read.clone();
        hook.map_or(Ok(()), |hook| requests.iter().try_for_each(|(name, _)| hook(name)))?;
        let state = &mut *self.0.lock();
        state.reads += requests.len() as u64;
        let objects = state.look()?;
        let answer = |(name, range): Request| {
            let bytes = objects.get(&name).ok_or_else(|| io::Error::new(ErrorKind::NotFound, name + " is missing"))?;
            let [start, end] = range.map_or([0, u64::MAX], |range| [range.start, range.end]);
            Ok(bytes.slice(bytes.len().min(start as usize)..bytes.len().min(end as usize)))
        };
        requests.into_iter().map(answer).collect()
    }

    fn list(&self, folder: &str) -> io::Result<Vec<(String, u64)>> {
        let (state, prefix) = (&mut *self.0.lock(), format!("{folder}/"));
        let inside = state.look()?.iter().filter(|(name, _)| name.starts_with(&prefix));
        Ok(inside.map(|(name, bytes)| (name.clone(), bytes.len() as u64)).collect())
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        self.0.lock().change(Change::Delete(name.into()))
    }

    fn nonce(&self) -> io::Result<u64> {
        Ok(self.0.lock().dice.u64(..))
    }
}
