//! Which folder is whose: those that the roster lacks, and those on a file system that ignores the case of names.

use std::any::Any;
use std::io;
use std::path::{Path, PathBuf};

use super::*;
use crate::error::ErrorKind;
use crate::io::{Disk, DiskFile, Folder, Mapped};

/// A disk on which a tenant's folder answers to its name in any case, and is listed as it was first spelled.
struct CaseBlind(SimDisk);

impl CaseBlind {
    fn find(&self, path: &Path) -> PathBuf {
        let mut parts = path.strip_prefix("tenants").into_iter().flatten();
        let Some(asked) = parts.next() else { return path.into() };
        let known = self.0.list(Path::new("tenants")).unwrap_or_default();
        let Some(name) = known.iter().find(|name| asked.eq_ignore_ascii_case(name)) else { return path.into() };
        ["tenants".as_ref(), name.as_ref()].into_iter().chain(parts).collect::<PathBuf>()
    }
}

macro_rules! pass_on {
    ($($name:ident($($path:ident),+ $(; $flag:ident)?) -> $outcome:ty;)+) => {
        $(fn $name(&self, $($path: &Path),+ $(, $flag: bool)?) -> $outcome {
            Disk::$name(&self.0, $(&self.find($path)),+ $(, $flag)?)
        })+
    };
}

impl Disk for CaseBlind {
    pass_on! {
        create(path) -> io::Result<Box<dyn DiskFile>>;
        open(path; writable) -> io::Result<Box<dyn DiskFile>>;
        map(path) -> io::Result<Mapped>;
        remove(path) -> io::Result<()>;
        rename(from, to) -> io::Result<()>;
        link(from, to) -> io::Result<()>;
        is_shared(path) -> io::Result<bool>;
        identity(path) -> io::Result<u64>;
        is_folder(path) -> io::Result<bool>;
        create_folder(path) -> io::Result<()>;
        remove_folder(path) -> io::Result<()>;
        list(path) -> io::Result<Vec<String>>;
        sync_folder(path) -> io::Result<()>;
        try_lock(path) -> io::Result<Option<Box<dyn Any + Send + Sync>>>;
        free_bytes(path) -> Option<u64>;
    }

    fn open_file_limit(&self) -> u64 {
        self.0.open_file_limit()
    }
}

#[test]
fn an_id_that_the_file_system_takes_for_another_neither_writes_to_that_tenant_nor_erases_it() {
    let mut rig = Rig::new(1);
    rig.options.grace_period = Duration::ZERO;
    let start = || {
        let disk = Arc::new(CaseBlind(rig.disk.clone()));
        let resources = Resources::on(disk.clone(), rig.clock.clone(), 1 << 20);
        Tenants::load(Folder::new(disk, "").unwrap(), rig.settings(), &resources, rig.max_open, false).unwrap()
    };
    let samples = [Sample::new(NOW, 1.0)];
    let mut tenants = start();
    write(&tenants, "team", &samples).unwrap();
    // The twin's store is open in the first round, and closed in the second.
    for _ in 0..2 {
        let error = write(&tenants, "Team", &[Sample::new(NOW, 2.0)]).unwrap_err();
        assert!(error.kind() == ErrorKind::Invalid && error.to_string().contains("from team only in case"), "{error}");
        assert_eq!(read(&tenants, "Team").unwrap(), []);
        tenants.remove(&id("Team")).unwrap();
        rig.pass(&tenants, MINUTE_MS).unwrap();
        assert_eq!((state(&tenants, "Team"), read(&tenants, "team").unwrap()), (None, samples.into()));
        tenants.stop().unwrap();
        drop(tenants);
        tenants = start();
    }
}

#[test]
fn a_start_finds_the_folders_that_the_roster_lacks_among_those_that_it_lists() {
    let rig = Rig::new(1);
    let samples = [Sample::new(NOW, 1.0)];
    let tenants = rig.start();
    ["b", "d", "dd"].iter().for_each(|tenant| write(&tenants, tenant, &samples).unwrap());
    tenants.tick().unwrap();
    ["B", "a", "c", "d.", "e"].iter().for_each(|tenant| write(&tenants, tenant, &samples).unwrap());
    rig.kill(tenants);
    let tenants = rig.start();
    assert_eq!(TenantId::join(&tenants.ids()), "B|a|anonymous|b|c|d|d.|dd|e");
    assert_eq!(read(&tenants, "d.").unwrap(), samples);
}
