//! A disk that reads from another and keeps all changes in memory.
//!
//! Opening a store cuts off torn tails, rebuilds journals and rewrites manifests. On an overlay it sees all that done,
//! and the real folder stays as it was, so it may be a backup or a read-only mount.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::disk::{Disk, DiskFile, Mapped};

pub struct Overlay {
    base: Arc<dyn Disk>,
    /// A path that is not here is what its nearest ancestor makes it.
    changes: Mutex<BTreeMap<PathBuf, Place>>,
}

#[derive(Clone)]
enum Place {
    Nowhere,
    /// At this path of the base, if anywhere.
    Base(PathBuf),
    File(Patched),
    NewFolder,
}

#[derive(Clone, Default)]
struct Patched(Arc<Mutex<Bytes>>);

/// The first `kept` bytes of a file of the base, and then `tail`.
#[derive(Default)]
struct Bytes {
    base: Option<Box<dyn DiskFile>>,
    kept: u64,
    tail: Vec<u8>,
}

impl Overlay {
    pub fn new(base: Arc<dyn Disk>) -> Self {
        Self { base, changes: Mutex::default() }
    }

    fn place(&self, path: &Path) -> Place {
        let changes = self.changes.lock();
        let nearest = path.ancestors().find_map(|ancestor| Some((changes.get(ancestor)?, ancestor)));
        match nearest {
            None => Place::Base(path.into()),
            Some((place, ancestor)) if ancestor == path => place.clone(),
            Some((Place::Base(folder), ancestor)) => {
                Place::Base(folder.join(path.strip_prefix(ancestor).unwrap_or(path)))
            }
            Some(_) => Place::Nowhere,
        }
    }

    fn set(&self, path: &Path, place: Place) {
        let mut changes = self.changes.lock();
        changes.retain(|changed, _| !changed.starts_with(path));
        changes.insert(path.into(), place);
    }
}

impl Disk for Overlay {
    fn create(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        let file = Patched::default();
        self.set(path, Place::File(file.clone()));
        Ok(Box::new(file))
    }

    fn open(&self, path: &Path, writable: bool) -> io::Result<Box<dyn DiskFile>> {
        match self.place(path) {
            Place::File(file) => Ok(Box::new(file)),
            Place::Base(real) if writable => {
                let base = self.base.open(&real, false)?;
                let file = Patched(Arc::new(Mutex::new(Bytes { kept: base.size()?, base: Some(base), tail: vec![] })));
                self.set(path, Place::File(file.clone()));
                Ok(Box::new(file))
            }
            Place::Base(real) => self.base.open(&real, false),
            Place::Nowhere | Place::NewFolder => Err(ErrorKind::NotFound.into()),
        }
    }

    fn map(&self, path: &Path) -> io::Result<Mapped> {
        if let Place::Base(real) = self.place(path) {
            return self.base.map(&real);
        }
        let file = self.open(path, false)?;
        let mut bytes = vec![0; file.size()? as usize];
        file.read_at(0, &mut bytes)?;
        Ok(Box::new(bytes))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.set(path, Place::Nowhere);
        Ok(())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.set(to, self.place(from));
        let changes = &mut *self.changes.lock();
        let inside = |(path, place): (&PathBuf, &Place)| Some((to.join(path.strip_prefix(from).ok()?), place.clone()));
        let moved = Vec::from_iter(changes.iter().filter(|(path, _)| *path != from).filter_map(inside));
        changes.retain(|path, _| !path.starts_with(from));
        changes.extend(moved.into_iter().chain([(from.into(), Place::Nowhere)]));
        Ok(())
    }

    fn link(&self, _from: &Path, _to: &Path) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    fn is_shared(&self, path: &Path) -> io::Result<bool> {
        if let Place::Base(real) = self.place(path) { self.base.is_shared(&real) } else { Ok(false) }
    }

    fn identity(&self, path: &Path) -> io::Result<u64> {
        if let Place::Base(real) = self.place(path) { self.base.identity(&real) } else { Ok(0) }
    }

    fn is_folder(&self, path: &Path) -> io::Result<bool> {
        match self.place(path) {
            Place::Base(real) => self.base.is_folder(&real),
            Place::Nowhere => Err(ErrorKind::NotFound.into()),
            place => Ok(matches!(place, Place::NewFolder)),
        }
    }

    fn create_folder(&self, path: &Path) -> io::Result<()> {
        if self.list(path).is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            self.set(path, Place::NewFolder);
        }
        Ok(())
    }

    fn remove_folder(&self, path: &Path) -> io::Result<()> {
        self.remove(path)
    }

    fn list(&self, path: &Path) -> io::Result<Vec<String>> {
        let mut names = match self.place(path) {
            Place::Base(real) => BTreeSet::from_iter(self.base.list(&real)?),
            Place::NewFolder => BTreeSet::new(),
            Place::Nowhere | Place::File(_) => return Err(ErrorKind::NotFound.into()),
        };
        for (child, place) in self.changes.lock().iter().filter(|(child, _)| child.parent() == Some(path)) {
            let name = child.file_name().unwrap_or_default().to_string_lossy().into_owned();
            if matches!(place, Place::Nowhere) {
                names.remove(&name);
            } else {
                names.insert(name);
            }
        }
        Ok(names.into_iter().collect())
    }

    fn sync_folder(&self, _path: &Path) -> io::Result<()> {
        Ok(())
    }

    /// Without a lock file, no process has ever had the folder open.
    fn try_lock(&self, path: &Path) -> io::Result<Option<Box<dyn Any + Send + Sync>>> {
        match self.base.open(path, false) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Some(Box::new(()))),
            _ => self.base.try_lock(path),
        }
    }

    fn free_bytes(&self, _path: &Path) -> Option<u64> {
        None
    }

    fn open_file_limit(&self) -> u64 {
        self.base.open_file_limit()
    }
}

impl Bytes {
    fn read_base(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.base.as_ref().filter(|_| !buffer.is_empty()).map_or(Ok(()), |base| base.read_at(offset, buffer))
    }
}

impl DiskFile for Patched {
    fn size(&self) -> io::Result<u64> {
        let bytes = self.0.lock();
        Ok(bytes.kept + bytes.tail.len() as u64)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let bytes = self.0.lock();
        let (front, back) = buffer.split_at_mut(bytes.kept.saturating_sub(offset).min(buffer.len() as u64) as usize);
        let start = offset.saturating_sub(bytes.kept) as usize;
        back.copy_from_slice(bytes.tail.get(start..start + back.len()).ok_or(ErrorKind::UnexpectedEof)?);
        bytes.read_base(offset, front)
    }

    fn write_at(&self, offset: u64, new: &[u8]) -> io::Result<()> {
        let bytes = &mut *self.0.lock();
        if offset < bytes.kept {
            let mut front = vec![0; (bytes.kept - offset) as usize];
            bytes.read_base(offset, &mut front)?;
            front.append(&mut bytes.tail);
            (bytes.kept, bytes.tail) = (offset, front);
        }
        let start = (offset - bytes.kept) as usize;
        bytes.tail.resize(bytes.tail.len().max(start + new.len()), 0);
        bytes.tail[start..][..new.len()].copy_from_slice(new);
        Ok(())
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        let bytes = &mut *self.0.lock();
        bytes.kept = bytes.kept.min(size);
        bytes.tail.resize((size - bytes.kept) as usize, 0);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn uncache(&self, _offset: u64, _len: u64) {}
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::system::Folder;
    use crate::system::sim_disk::SimDisk;

    fn filled() -> SimDisk {
        let disk = SimDisk::new(0);
        for (folder, name) in [("a", "x"), ("a", "y"), ("b", "x")] {
            disk.folder().child(folder).unwrap().replace(name, [folder, name].concat().repeat(9).as_bytes()).unwrap();
        }
        disk
    }

    fn contents(root: &Folder) -> Vec<(String, String, Vec<u8>)> {
        let mut all = Vec::new();
        for folder in root.list().unwrap() {
            for name in root.existing(&folder).list().unwrap() {
                let bytes = (*root.existing(&folder).map(&name).unwrap()).as_ref().to_vec();
                all.push((folder.clone(), name, bytes));
            }
        }
        all
    }

    #[test]
    fn it_acts_like_a_disk_of_its_own_and_leaves_the_base_alone() {
        for seed in 0..200 {
            let (base, plain) = (filled(), filled().folder());
            let overlaid = Folder::new(Arc::new(Overlay::new(Arc::new(base.clone()))), "").unwrap();
            let mut dice = fastrand::Rng::with_seed(seed);
            for _ in 0..12 {
                let [folder, other] = [0; 2].map(|_| dice.choice(["a", "b", "c"]).unwrap());
                let (name, action, at) = (dice.choice(["x", "y"]).unwrap(), dice.u8(..6), dice.u64(..24));
                let act = |root: &Folder| match action {
                    0 => root.child(folder)?.replace(name, b"new"),
                    1 => root.child(folder)?.remove(name),
                    2 => root.child(folder)?.open_writable(name)?.write_at(at, b"patch"),
                    3 => root.child(folder)?.open_writable(name)?.truncate(at),
                    4 => root.child(folder).and_then(|_| root.remove_tree(folder)),
                    _ if root.child(folder).and(root.list())?.contains(&other.into()) => Ok(()),
                    _ => root.rename(folder, other),
                };
                assert_eq!(act(&overlaid).is_ok(), act(&plain).is_ok(), "seed {seed}");
                assert_eq!(contents(&overlaid), contents(&plain), "seed {seed}");
            }
            assert_eq!(contents(&base.folder()), contents(&filled().folder()));
        }
    }
}
