//! A disk that reads from another and keeps all changes in memory.
//!
//! Opening a store cuts off torn tails, rebuilds journals and rewrites manifests. On an overlay the store sees those
//! repairs, while the real folder stays unchanged and so may be a backup or a read-only mount.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::disk::{Disk, DiskFile, Mapped};
use crate::sync::{Mutex, rank};

/// A copy-on-write [`Disk`] over a base disk that it never changes.
pub struct OverlayDisk {
    base: Arc<dyn Disk>,
    /// The changed paths. Any other path is resolved through its nearest changed ancestor, or else is the base's.
    changes: Mutex<BTreeMap<PathBuf, OverlayNode>, rank::OverlayNames>,
}

/// What a path of the overlay leads to.
#[derive(Clone)]
enum OverlayNode {
    Absent,
    /// Whatever the base has at this path, which may be nothing.
    Base(PathBuf),
    File(PatchedFile),
    NewFolder,
}

/// A file that was created or opened for writing. Clones share the bytes.
#[derive(Clone, Default)]
struct PatchedFile(Arc<Mutex<PatchedBytes, rank::OverlayFile>>);

/// The first `kept` bytes of a file of the base, and then `tail`.
#[derive(Default)]
struct PatchedBytes {
    base: Option<Box<dyn DiskFile>>,
    kept: u64,
    tail: Vec<u8>,
}

impl OverlayDisk {
    pub fn new(base: Arc<dyn Disk>) -> Self {
        Self { base, changes: Mutex::default() }
    }

    fn resolve(&self, path: &Path) -> OverlayNode {
        let changes = self.changes.lock();
        let nearest = path.ancestors().find_map(|ancestor| Some((changes.get(ancestor)?, ancestor)));
        match nearest {
            None => OverlayNode::Base(path.into()),
            Some((node, ancestor)) if ancestor == path => node.clone(),
            Some((OverlayNode::Base(folder), ancestor)) => {
                OverlayNode::Base(folder.join(path.strip_prefix(ancestor).unwrap_or(path)))
            }
            Some(_) => OverlayNode::Absent,
        }
    }

    fn set(&self, path: &Path, node: OverlayNode) {
        let mut changes = self.changes.lock();
        changes.retain(|changed, _| !changed.starts_with(path));
        changes.insert(path.into(), node);
    }
}

impl Disk for OverlayDisk {
    fn create(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        let file = PatchedFile::default();
        self.set(path, OverlayNode::File(file.clone()));
        Ok(Box::new(file))
    }

    fn open(&self, path: &Path, writable: bool) -> io::Result<Box<dyn DiskFile>> {
        match self.resolve(path) {
            OverlayNode::File(file) => Ok(Box::new(file)),
            OverlayNode::Base(real) if writable => {
                let base = self.base.open(&real, false)?;
                let file = PatchedFile(Arc::new(Mutex::new(PatchedBytes {
                    kept: base.size()?,
                    base: Some(base),
                    tail: vec![],
                })));
                self.set(path, OverlayNode::File(file.clone()));
                Ok(Box::new(file))
            }
            OverlayNode::Base(real) => self.base.open(&real, false),
            OverlayNode::Absent | OverlayNode::NewFolder => Err(ErrorKind::NotFound.into()),
        }
    }

    fn map(&self, path: &Path) -> io::Result<Mapped> {
        if let OverlayNode::Base(real) = self.resolve(path) {
            return self.base.map(&real);
        }
        let file = self.open(path, false)?;
        let mut bytes = vec![0; file.size()? as usize];
        file.read_at(0, &mut bytes)?;
        Ok(Box::new(bytes))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.set(path, OverlayNode::Absent);
        Ok(())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.set(to, self.resolve(from));
        let changes = &mut *self.changes.lock();
        let inside =
            |(path, node): (&PathBuf, &OverlayNode)| Some((to.join(path.strip_prefix(from).ok()?), node.clone()));
        let moved = Vec::from_iter(changes.iter().filter(|(path, _)| *path != from).filter_map(inside));
        changes.retain(|path, _| !path.starts_with(from));
        changes.extend(moved.into_iter().chain([(from.into(), OverlayNode::Absent)]));
        Ok(())
    }

    fn link(&self, _from: &Path, _to: &Path) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    fn is_shared(&self, path: &Path) -> io::Result<bool> {
        if let OverlayNode::Base(real) = self.resolve(path) { self.base.is_shared(&real) } else { Ok(false) }
    }

    fn identity(&self, path: &Path) -> io::Result<u64> {
        if let OverlayNode::Base(real) = self.resolve(path) { self.base.identity(&real) } else { Ok(0) }
    }

    fn is_folder(&self, path: &Path) -> io::Result<bool> {
        match self.resolve(path) {
            OverlayNode::Base(real) => self.base.is_folder(&real),
            OverlayNode::Absent => Err(ErrorKind::NotFound.into()),
            node => Ok(matches!(node, OverlayNode::NewFolder)),
        }
    }

    fn create_folder(&self, path: &Path) -> io::Result<()> {
        if self.list(path).is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            self.set(path, OverlayNode::NewFolder);
        }
        Ok(())
    }

    fn remove_folder(&self, path: &Path) -> io::Result<()> {
        self.remove(path)
    }

    fn list(&self, path: &Path) -> io::Result<Vec<String>> {
        let mut names = match self.resolve(path) {
            OverlayNode::Base(real) => BTreeSet::from_iter(self.base.list(&real)?),
            OverlayNode::NewFolder => BTreeSet::new(),
            OverlayNode::Absent | OverlayNode::File(_) => return Err(ErrorKind::NotFound.into()),
        };
        for (child, node) in self.changes.lock().iter().filter(|(child, _)| child.parent() == Some(path)) {
            let name = child.file_name().unwrap_or_default().to_string_lossy().into_owned();
            if matches!(node, OverlayNode::Absent) {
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

impl PatchedBytes {
    fn read_base(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.base.as_ref().filter(|_| !buffer.is_empty()).map_or(Ok(()), |base| base.read_at(offset, buffer))
    }
}

impl DiskFile for PatchedFile {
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
            bytes.kept = offset;
            bytes.tail = front;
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
    use crate::io::Folder;
    use crate::io::sim_disk::SimDisk;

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
    fn an_overlay_acts_like_a_separate_disk_and_leaves_the_base_unchanged() {
        for seed in 0..200 {
            let base = filled();
            let plain = filled().folder();
            let overlaid = Folder::new(Arc::new(OverlayDisk::new(Arc::new(base.clone()))), "").unwrap();
            let mut rng = fastrand::Rng::with_seed(seed);
            for _ in 0..12 {
                let [folder, other] = [0; 2].map(|_| rng.choice(["a", "b", "c"]).unwrap());
                let name = rng.choice(["x", "y"]).unwrap();
                let action = rng.u8(..6);
                let at = rng.u64(..24);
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
