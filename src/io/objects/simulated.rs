//! An object store in memory, whose calls can fail in every way that a real one's do.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::{ColdStore, GetRequest, Objects};
use crate::io::CancelToken;

/// A way in which a call to the simulated store goes wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ObjectFault {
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

impl ObjectFault {
    pub const ALL: [Self; 6] =
        [Self::Outage, Self::Refused, Self::AnswerLost, Self::Delayed, Self::Repeated, Self::Garbled];
}

/// A write or a delete, which may be applied late or twice.
#[derive(Clone)]
enum Mutation {
    Put { name: String, bytes: Bytes, must_be_new: bool },
    Delete(String),
}

type Hook = Arc<dyn Fn(&str) -> io::Result<()> + Send + Sync>;

/// A handle to a simulated object store. Clones share the store.
#[derive(Clone)]
pub struct SimObjects(Arc<Mutex<State>>);

#[derive(Clone)]
struct State {
    rng: fastrand::Rng,
    part_bytes: u32,
    objects: BTreeMap<String, Bytes>,
    /// The number of calls that still succeed, and the fault that follows them.
    fault: Option<(u64, ObjectFault)>,
    /// The delayed and repeated changes that are still in flight.
    late: Vec<Mutation>,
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
        let rng = fastrand::Rng::with_seed(seed);
        let objects = BTreeMap::new();
        let late = Vec::new();
        Self(Arc::new(Mutex::new(State {
            rng,
            part_bytes,
            objects,
            fault: None,
            late,
            before_read: None,
            reads: 0,
            written_bytes: 0,
        })))
    }

    pub fn connect(&self, reporter: &crate::io::Reporter) -> Arc<ColdStore> {
        ColdStore::new("sim://cold", Arc::new(self.clone()), self.0.lock().part_bytes, reporter)
    }

    /// An independent copy of the store, without the pending fault and the read hook.
    pub fn fork(&self) -> Self {
        Self(Arc::new(Mutex::new(State { fault: None, before_read: None, ..self.0.lock().clone() })))
    }

    pub fn fail_after(&self, calls: u64, fault: ObjectFault) {
        self.0.lock().fault = Some((calls, fault));
    }

    /// Calls `hook` with the name of each object that is about to be read. An error from the hook fails the read.
    pub fn before_read(&self, hook: impl Fn(&str) -> io::Result<()> + Send + Sync + 'static) {
        self.0.lock().before_read = Some(Arc::new(hook));
    }

    /// Clears the pending fault, and returns it with its countdown.
    pub fn heal(&self) -> Option<(u64, ObjectFault)> {
        self.0.lock().fault.take()
    }

    /// Looks at the objects, or changes them behind the program's back.
    pub fn with_objects<T>(&self, visit: impl FnOnce(&mut BTreeMap<String, Bytes>) -> T) -> T {
        visit(&mut self.0.lock().objects)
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
    /// Begins a call: may apply a delayed change, and returns this call's fault, if any.
    fn begin(&mut self) -> Option<ObjectFault> {
        if !self.late.is_empty() && self.rng.u8(..12) == 0 {
            let change = self.late.swap_remove(self.rng.usize(..self.late.len()));
            _ = self.apply(change);
        }
        match self.fault? {
            (0, ObjectFault::Outage) => Some(ObjectFault::Outage),
            (0, _) => self.fault.take().map(|(_, fault)| fault),
            (calls, fault) => {
                self.fault = Some((calls - 1, fault));
                None
            }
        }
    }

    fn apply(&mut self, change: Mutation) -> io::Result<()> {
        match change {
            Mutation::Put { name, must_be_new: true, .. } if self.objects.contains_key(&name) => {
                return Err(ErrorKind::AlreadyExists.into());
            }
            Mutation::Put { name, bytes, .. } => self.objects.insert(name, bytes),
            Mutation::Delete(name) => self.objects.remove(&name),
        };
        Ok(())
    }

    fn change(&mut self, mut change: Mutation) -> io::Result<()> {
        let fault = self.begin();
        if let (Some(ObjectFault::Garbled), Mutation::Put { bytes, must_be_new: false, .. }) = (fault, &mut change) {
            *bytes = [&[!bytes[0]], &bytes[1..]].concat().into();
        }
        if let Some(ObjectFault::Delayed | ObjectFault::Repeated) = fault {
            self.late.push(change.clone());
        }
        match fault {
            None | Some(ObjectFault::Repeated | ObjectFault::Garbled) => self.apply(change),
            Some(ObjectFault::AnswerLost) => self.apply(change).and(Err(ErrorKind::TimedOut.into())),
            Some(ObjectFault::Outage | ObjectFault::Refused | ObjectFault::Delayed) => Err(ErrorKind::TimedOut.into()),
        }
    }

    fn begin_read(&mut self) -> io::Result<&BTreeMap<String, Bytes>> {
        if self.begin().is_some() { Err(ErrorKind::TimedOut.into()) } else { Ok(&self.objects) }
    }
}

impl Objects for SimObjects {
    fn put(&self, name: &str, bytes: Bytes, must_be_new: bool, cancel: CancelToken<'_>) -> io::Result<()> {
        if cancel.is_cancelled() {
            return Err(ErrorKind::Interrupted.into());
        }
        let state = &mut *self.0.lock();
        state.written_bytes += bytes.len() as u64;
        state.change(Mutation::Put { name: name.into(), bytes, must_be_new })
    }

    fn get(&self, requests: Vec<GetRequest>) -> io::Result<Vec<Bytes>> {
        let hook = self.0.lock().before_read.clone();
        if let Some(hook) = hook {
            requests.iter().try_for_each(|request| crate::sync::as_another_thread(|| hook(&request.name)))?;
        }
        let state = &mut *self.0.lock();
        state.reads += requests.len() as u64;
        let objects = state.begin_read()?;
        let respond = |GetRequest { name, range }| {
            let bytes = objects.get(&name).ok_or_else(|| io::Error::new(ErrorKind::NotFound, name + " is missing"))?;
            let [start, end] = range.map_or([0, u64::MAX], |range| [range.start, range.end]);
            Ok(bytes.slice(bytes.len().min(start as usize)..bytes.len().min(end as usize)))
        };
        requests.into_iter().map(respond).collect()
    }

    fn list(&self, folder: &str) -> io::Result<Vec<(String, u64)>> {
        let state = &mut *self.0.lock();
        let prefix = format!("{folder}/");
        let inside = state.begin_read()?.iter().filter(|(name, _)| name.starts_with(&prefix));
        Ok(inside.map(|(name, bytes)| (name.clone(), bytes.len() as u64)).collect())
    }

    fn folders(&self, folder: &str) -> io::Result<Vec<String>> {
        let first_below = |(name, _): (String, u64)| Some(name.get(folder.len() + 1..)?.split_once('/')?.0.to_owned());
        Ok(self.list(folder)?.into_iter().filter_map(first_below).collect())
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        self.0.lock().change(Mutation::Delete(name.into()))
    }

    fn nonce(&self) -> io::Result<u64> {
        Ok(self.0.lock().rng.u64(..))
    }
}
