//! A simulated disk in memory, which tracks what has been fsynced and fails on demand.
//!
//! A power cut keeps what was fsynced. Of the rest, a power cut keeps a random part: any subset of the changes to each
//! folder's names, and of the writes to each file, which may also be torn or leave zeros. A failed sync forgets the
//! writes that it covered, though reads go on seeing them, as on Linux.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, MutexGuard};

use super::Folder;
use super::disk::{Disk, DiskFile, Mapped};

/// What happens when the countdown of `SimDisk::fail_after` ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// That one call fails.
    Once,
    /// That call and all later ones fail, until `heal` or `cut_power`.
    Lasting,
    /// That call finds the disk full, whatever it is. From then on the disk has no more room than is freed on it, until
    /// `heal`. It stays full through a power cut.
    Full,
}

/// A handle to a simulated disk. Clones share the disk.
#[derive(Clone)]
pub struct SimDisk(Arc<Mutex<State>>);

struct State {
    rng: fastrand::Rng,
    /// Node 0 is the root folder.
    nodes: Vec<Node>,
    locks: BTreeMap<PathBuf, Weak<()>>,
    /// The number of calls that still succeed, and the fault that follows them.
    fault: Option<(u64, Fault)>,
    /// The most bytes that all files together may have.
    capacity: Option<u64>,
    /// Whether `free_bytes` reports the capacity. Under a quota, a file system does not.
    shows_capacity: bool,
    /// Counts the power cuts. Handles from before the last one fail.
    boot: u64,
    open_files: usize,
    /// Whether the fault that is set has failed a call yet.
    has_struck: bool,
    crash_points: u64,
    /// Whether the calls that only read count towards a fault, and fail.
    fails_reads: bool,
    /// The syncs of paths that pass this test do nothing.
    ignores_sync: fn(&str) -> bool,
    before_sync: Option<Arc<dyn Fn() + Send + Sync>>,
}

/// A file or folder, both as readers see it and as it is durable.
#[derive(Default)]
struct Node {
    is_folder: bool,
    is_forbidden: bool,
    bytes: Vec<u8>,
    durable_bytes: Vec<u8>,
    unsynced_writes: Vec<FileChange>,
    unreadable_offsets: BTreeSet<u64>,
    names: BTreeMap<String, usize>,
    durable_names: BTreeMap<String, usize>,
    unsynced_names: Vec<NameChange>,
}

enum FileChange {
    At(usize, Vec<u8>),
    Truncate(usize),
}

/// An atomic change to a folder's names. A rename both removes and adds.
struct NameChange {
    remove: Option<String>,
    add: Option<(String, usize)>,
}

impl FileChange {
    fn apply(&self, bytes: &mut Vec<u8>) {
        match self {
            Self::Truncate(len) => bytes.resize(*len, 0),
            Self::At(offset, data) => {
                bytes.resize(bytes.len().max(offset + data.len()), 0);
                bytes[*offset..][..data.len()].copy_from_slice(data);
            }
        }
    }
}

impl NameChange {
    fn apply(&self, names: &mut BTreeMap<String, usize>) {
        if let Some(name) = &self.remove {
            names.remove(name);
        }
        names.extend(self.add.clone());
    }
}

impl SimDisk {
    pub fn new(seed: u64) -> Self {
        let nodes = vec![Node { is_folder: true, ..Node::default() }];
        let rng = fastrand::Rng::with_seed(seed);
        Self(Arc::new(Mutex::new(State {
            rng,
            nodes,
            locks: BTreeMap::new(),
            fault: None,
            capacity: None,
            shows_capacity: false,
            boot: 0,
            open_files: 0,
            has_struck: false,
            crash_points: 0,
            fails_reads: false,
            ignores_sync: |_| false,
            before_sync: None,
        })))
    }

    /// The root folder.
    pub fn folder(&self) -> Folder {
        Folder::new(Arc::new(self.clone()), "").unwrap()
    }

    /// Lets this many calls that change something succeed, then fails.
    pub fn fail_after(&self, calls: u64, fault: Fault) {
        let state = &mut *self.0.lock();
        state.fault = Some((calls, fault));
        state.has_struck = false;
    }

    /// Sets whether a fault may strike a call that only reads. Returns the previous setting.
    pub fn fail_reads(&self, fails_reads: bool) -> bool {
        std::mem::replace(&mut self.0.lock().fails_reads, fails_reads)
    }

    /// Acts as if the program never synced these files or folders.
    pub fn ignore_syncs(&self, of: fn(&str) -> bool) {
        self.0.lock().ignores_sync = of;
    }

    /// Runs `hook` at the start of every sync, on the thread that syncs.
    pub fn before_sync(&self, hook: impl Fn() + Send + Sync + 'static) {
        self.0.lock().before_sync = Some(Arc::new(hook));
    }

    fn run_sync_hook(&self) {
        let hook = self.0.lock().before_sync.clone();
        if let Some(hook) = hook {
            hook();
        }
    }

    /// How many faults have struck a call. The failures that follow the first do not count.
    pub fn crash_points(&self) -> u64 {
        self.0.lock().crash_points
    }

    pub fn heal(&self) {
        let mut state = self.0.lock();
        state.fault = None;
        state.capacity = None;
        state.shows_capacity = false;
    }

    /// Makes the disk so small that this much of it is free, until `heal`.
    pub fn leave_free(&self, bytes: u64) {
        let mut state = self.0.lock();
        state.capacity = Some(state.used_bytes() + bytes);
        state.shows_capacity = true;
    }

    pub fn open_files(&self) -> usize {
        self.0.lock().open_files
    }

    /// Makes a folder the top of a new ext4 volume, with a `lost+found` that only root may read.
    pub fn mount(&self, path: &str) {
        let state = &mut *self.0.lock();
        state.find_or_add(Path::new(path), true).unwrap();
        let node = state.find_or_add(&Path::new(path).join("lost+found"), true).unwrap();
        state.nodes[node].is_forbidden = true;
    }

    /// Loses a random part of what was not synced, and starts afresh. Drop whatever used the disk first.
    pub fn cut_power(&self) {
        let state = &mut *self.0.lock();
        let rng = &mut state.rng;
        for node in &mut state.nodes {
            let keep_percent = [0, 50, 100][rng.usize(..3)];
            for mut write in node.unsynced_writes.drain(..) {
                if rng.u8(..100) >= keep_percent {
                    continue;
                }
                if let FileChange::At(_, data) = &mut write {
                    let a = rng.usize(..=data.len());
                    let b = rng.usize(..=data.len());
                    match rng.u8(..4) {
                        0 => data.truncate(a),
                        1 => data[a.min(b)..a.max(b)].fill(0),
                        _ => {}
                    }
                }
                write.apply(&mut node.durable_bytes);
            }
            for change in node.unsynced_names.drain(..) {
                if rng.u8(..100) < keep_percent {
                    change.apply(&mut node.durable_names);
                }
            }
            node.bytes.clone_from(&node.durable_bytes);
            node.names.clone_from(&node.durable_names);
        }
        state.fault = None;
        state.boot += 1;
        state.locks.clear();
        state.free_unreachable();
    }

    /// Changes a file's bytes behind the program's back, as a failing medium does.
    pub fn corrupt(&self, path: impl AsRef<Path>, change: impl FnOnce(&mut Vec<u8>)) {
        let state = &mut *self.0.lock();
        let node = state.find(path.as_ref()).unwrap();
        let node = &mut state.nodes[node];
        change(&mut node.bytes);
        node.durable_bytes.clone_from(&node.bytes);
        node.unsynced_writes.clear();
    }

    /// Makes every read of this byte of a file fail, as a bad sector does.
    pub fn break_sector(&self, path: impl AsRef<Path>, offset: u64) {
        let state = &mut *self.0.lock();
        let node = state.find(path.as_ref()).unwrap();
        state.nodes[node].unreadable_offsets.insert(offset);
    }

    fn handle(&self, state: &mut State, node: usize, path: &Path) -> Box<dyn DiskFile> {
        state.open_files += 1;
        let syncs = !(state.ignores_sync)(&path.to_string_lossy());
        Box::new(SimFile { disk: self.clone(), node, boot: state.boot, syncs })
    }
}

impl State {
    /// Counts a call that changes something, and fails it if the fault's countdown has ended.
    fn attempt(&mut self) -> io::Result<()> {
        match &mut self.fault {
            None => return Ok(()),
            Some((0, Fault::Lasting)) => {}
            Some((0, Fault::Once)) => self.fault = None,
            Some((0, Fault::Full)) => {
                self.fault = None;
                self.capacity = Some(self.used_bytes());
                self.crash_points += 1;
                return Err(io::ErrorKind::StorageFull.into());
            }
            Some((calls, _)) => {
                *calls -= 1;
                return Ok(());
            }
        }
        self.crash_points += u64::from(!std::mem::replace(&mut self.has_struck, true));
        Err(io::Error::other("simulated fault"))
    }

    fn attempt_to_read(&mut self) -> io::Result<()> {
        if self.fails_reads && !matches!(self.fault, Some((_, Fault::Full))) { self.attempt() } else { Ok(()) }
    }

    fn used_bytes(&self) -> u64 {
        let named = BTreeSet::from_iter(self.nodes.iter().flat_map(|node| node.names.values().copied()));
        named.into_iter().map(|node| self.nodes[node].bytes.len() as u64).sum()
    }

    fn free_bytes(&self) -> u64 {
        self.capacity.map_or(u64::MAX, |capacity| capacity.saturating_sub(self.used_bytes()))
    }

    /// Like `attempt`, for a call that needs room. Even bytes that replace others do, as on a copy-on-write file
    /// system.
    fn attempt_to_add(&mut self, bytes: usize) -> io::Result<()> {
        self.attempt()?;
        if self.free_bytes() < bytes as u64 { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    fn find(&self, path: &Path) -> io::Result<usize> {
        let child = |node: usize, name: &std::ffi::OsStr| self.nodes[node].names.get(name.to_str()?).copied();
        path.iter().try_fold(0, child).ok_or(io::ErrorKind::NotFound.into())
    }

    fn find_to_read(&self, path: &Path) -> io::Result<usize> {
        let node = self.find(path)?;
        if self.nodes[node].is_forbidden { Err(io::ErrorKind::PermissionDenied.into()) } else { Ok(node) }
    }

    fn split(&self, path: &Path) -> io::Result<(usize, String)> {
        Ok((self.find(path.parent().unwrap())?, path.file_name().unwrap().to_string_lossy().into_owned()))
    }

    fn change_names(&mut self, folder: usize, change: NameChange) {
        change.apply(&mut self.nodes[folder].names);
        self.nodes[folder].unsynced_names.push(change);
    }

    fn write(&mut self, node: usize, write: FileChange) {
        write.apply(&mut self.nodes[node].bytes);
        self.nodes[node].unsynced_writes.push(write);
    }

    fn find_or_add(&mut self, path: &Path, is_folder: bool) -> io::Result<usize> {
        self.find(path).or_else(|_| {
            self.attempt_to_add(1)?;
            let (parent, name) = self.split(path)?;
            let node = self.nodes.len();
            self.nodes.push(Node { is_folder, ..Node::default() });
            self.change_names(parent, NameChange { remove: None, add: Some((name, node)) });
            Ok(node)
        })
    }

    fn free_unreachable(&mut self) {
        let named = BTreeSet::from_iter(self.nodes.iter().flat_map(|node| node.names.values().copied()));
        for (_, node) in self.nodes.iter_mut().enumerate().filter(|(at, node)| !node.is_folder && !named.contains(at)) {
            *node = Node::default();
        }
    }
}

impl Disk for SimDisk {
    fn create(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        let state = &mut *self.0.lock();
        state.attempt()?;
        let node = state.find_or_add(path, false)?;
        state.write(node, FileChange::Truncate(0));
        Ok(self.handle(state, node, path))
    }

    fn open(&self, path: &Path, _writable: bool) -> io::Result<Box<dyn DiskFile>> {
        let state = &mut *self.0.lock();
        let node = state.find_to_read(path)?;
        state.attempt_to_read()?;
        Ok(self.handle(state, node, path))
    }

    fn map(&self, path: &Path) -> io::Result<Mapped> {
        let mut state = self.0.lock();
        state.attempt_to_read()?;
        Ok(Box::new(state.nodes[state.find(path)?].bytes.clone()))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let state = &mut *self.0.lock();
        state.find(path)?;
        state.attempt()?;
        let (parent, name) = state.split(path)?;
        state.change_names(parent, NameChange { remove: Some(name), add: None });
        Ok(())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let state = &mut *self.0.lock();
        state.attempt()?;
        let node = state.find(from)?;
        let (parent, from) = state.split(from)?;
        let (to_parent, to) = state.split(to)?;
        assert_eq!(parent, to_parent, "renames stay within a folder");
        state.change_names(parent, NameChange { remove: Some(from), add: Some((to, node)) });
        Ok(())
    }

    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        let state = &mut *self.0.lock();
        let node = state.find(from)?;
        let (parent, name) = state.split(to)?;
        state.attempt()?;
        state.change_names(parent, NameChange { remove: None, add: Some((name, node)) });
        Ok(())
    }

    fn is_shared(&self, path: &Path) -> io::Result<bool> {
        let state = self.0.lock();
        let node = state.find(path)?;
        Ok(state.nodes.iter().flat_map(|folder| folder.names.values()).filter(|&&named| named == node).count() > 1)
    }

    fn identity(&self, path: &Path) -> io::Result<u64> {
        Ok(self.0.lock().find(path)? as u64)
    }

    fn is_folder(&self, path: &Path) -> io::Result<bool> {
        let state = self.0.lock();
        Ok(state.nodes[state.find(path)?].is_folder)
    }

    fn create_folder(&self, path: &Path) -> io::Result<()> {
        self.0.lock().find_or_add(path, true).map(drop)
    }

    fn remove_folder(&self, path: &Path) -> io::Result<()> {
        if self.0.lock().find(&path.join("lost+found")).is_ok() {
            return Err(io::ErrorKind::ResourceBusy.into());
        }
        self.remove(path)
    }

    fn list(&self, path: &Path) -> io::Result<Vec<String>> {
        let mut state = self.0.lock();
        state.attempt_to_read()?;
        Ok(state.nodes[state.find_to_read(path)?].names.keys().cloned().collect())
    }

    fn sync_folder(&self, path: &Path) -> io::Result<()> {
        self.run_sync_hook();
        let state = &mut *self.0.lock();
        if (state.ignores_sync)(&path.to_string_lossy()) {
            return Ok(());
        }
        state.attempt()?;
        let node = state.find(path)?;
        let node = &mut state.nodes[node];
        node.durable_names.clone_from(&node.names);
        node.unsynced_names.clear();
        Ok(())
    }

    fn try_lock(&self, path: &Path) -> io::Result<Option<Box<dyn Any + Send + Sync>>> {
        let mut state = self.0.lock();
        let holder = state.locks.entry(path.to_owned()).or_default();
        if holder.strong_count() > 0 {
            return Ok(None);
        }
        let guard = Arc::new(());
        *holder = Arc::downgrade(&guard);
        Ok(Some(Box::new(guard)))
    }

    fn free_bytes(&self, _path: &Path) -> Option<u64> {
        Some(self.0.lock()).filter(|state| state.shows_capacity).map(|state| state.free_bytes())
    }

    fn open_file_limit(&self) -> u64 {
        128
    }
}

struct SimFile {
    disk: SimDisk,
    node: usize,
    boot: u64,
    syncs: bool,
}

impl SimFile {
    fn state(&self) -> io::Result<MutexGuard<'_, State>> {
        Some(self.disk.0.lock()).filter(|state| state.boot == self.boot).ok_or(io::Error::other("the power was cut"))
    }
}

impl Drop for SimFile {
    fn drop(&mut self) {
        self.disk.0.lock().open_files -= 1;
    }
}

impl DiskFile for SimFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.state()?.nodes[self.node].bytes.len() as u64)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let mut state = self.state()?;
        state.attempt_to_read()?;
        if state.nodes[self.node].unreadable_offsets.range(offset..offset + buffer.len() as u64).next().is_some() {
            return Err(rustix::io::Errno::IO.into());
        }
        let bytes = state.nodes[self.node].bytes.get(offset as usize..offset as usize + buffer.len());
        buffer.copy_from_slice(bytes.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut state = self.state()?;
        let result = state.attempt_to_add(bytes.len());
        let room = state.free_bytes().min(bytes.len() as u64) as usize;
        let len = if result.is_ok() { bytes.len() } else { state.rng.usize(..=room) };
        state.write(self.node, FileChange::At(offset as usize, bytes[..len].to_vec()));
        result
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        let mut state = self.state()?;
        state.attempt()?;
        state.write(self.node, FileChange::Truncate(size as usize));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        if !self.syncs {
            return Ok(());
        }
        self.disk.run_sync_hook();
        let mut state = self.state()?;
        let result = state.attempt();
        let forgets = state.rng.bool();
        let node = &mut state.nodes[self.node];
        if result.is_ok() {
            node.unsynced_writes.drain(..).for_each(|write| write.apply(&mut node.durable_bytes));
        } else if forgets {
            node.unsynced_writes.retain(|write| matches!(write, FileChange::Truncate(_)));
        }
        result
    }

    fn uncache(&self, _offset: u64, _len: u64) {}
}
