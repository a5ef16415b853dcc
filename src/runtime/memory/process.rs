//! The process's memory as the kernel sees it: which limits apply, and how much counts against them.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

// Links the function below, also into a program with another allocator.
use libmimalloc_sys as _;
use rustix::process::{Resource, getrlimit};

use super::cgroup;
use super::pool::ProcessMeter;

/// The least limit under which the server's fixed needs leave room for any work.
pub const MIN_LIMIT_BYTES: u64 = 64 << 20;
/// An rlimit counts a thread's whole stack from its start, and a burst of requests starts several threads at once.
const STACK_HEADROOM_BYTES: u64 = 32 << 20;
/// A thread's stack and its pages of the allocator map about 20 MiB. One thread for each this many bytes of an rlimit
/// keeps that to a sixth.
const RLIMIT_BYTES_PER_THREAD: u64 = 120 << 20;

unsafe extern "C" {
    fn mi_collect(force: bool);
}

/// The setting `--memory-limit`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum MemoryLimit {
    /// What the cgroup, the rlimits and the machine allow, less headroom.
    #[default]
    Auto,
    Bytes(u64),
}

/// The limit that is in force, and what has set it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ProcessLimit {
    pub bytes: u64,
    pub source: &'static str,
    /// What the cgroup or the machine has, if the setting is above that.
    pub exceeded_bytes: Option<u64>,
    rlimits: Rlimits,
}

/// The limits at which an allocation fails.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Rlimits {
    data_bytes: Option<u64>,
    address_space_bytes: Option<u64>,
}

impl Rlimits {
    fn of_this_process() -> Self {
        Self { data_bytes: getrlimit(Resource::Data).current, address_space_bytes: getrlimit(Resource::As).current }
    }

    fn less_headroom(self) -> Self {
        // A buffer counts with its whole capacity as soon as it grows, and the first failed allocation ends the
        // process.
        let usable = |bytes: u64| (bytes - bytes / 5).saturating_sub(STACK_HEADROOM_BYTES);
        Self { data_bytes: self.data_bytes.map(usable), address_space_bytes: self.address_space_bytes.map(usable) }
    }
}

impl ProcessLimit {
    pub fn find(setting: MemoryLimit) -> Self {
        Self::find_under(Path::new("/"), Rlimits::of_this_process(), setting)
    }

    fn find_under(root: &Path, rlimits: Rlimits, setting: MemoryLimit) -> Self {
        let rlimits = rlimits.less_headroom();
        let cgroup = cgroup::limit_bytes(root);
        let machine = cgroup::machine_bytes(root);
        let mut limits = vec![
            (rlimits.data_bytes, "the rlimit on data"),
            (rlimits.address_space_bytes, "the rlimit on address space"),
        ];
        match setting {
            MemoryLimit::Bytes(bytes) => limits.push((Some(bytes), "--memory-limit")),
            // A cgroup is also charged for the kernel's buffers and for the file cache. A machine runs other programs.
            MemoryLimit::Auto => limits.extend([
                (cgroup.map(|bytes| (bytes - bytes / 10).max(bytes.min(MIN_LIMIT_BYTES))), "the cgroup"),
                (machine.map(|bytes| bytes - bytes / 5), "the machine's memory"),
            ]),
        }
        let lowest = limits.into_iter().filter_map(|(bytes, source)| Some((bytes?, source))).min();
        let (bytes, source) = lowest.unwrap_or((super::pool::NO_LIMIT_BYTES, "the lack of any known limit"));
        let exceeded_bytes = cgroup.into_iter().chain(machine).min().filter(|&available| available < bytes);
        Self { bytes, source, exceeded_bytes, rlimits }
    }

    /// How many requests of one kind may work at once. An rlimit counts each one's thread in full.
    pub fn max_concurrency(&self) -> u32 {
        let rlimit_bytes = self.rlimits.data_bytes.into_iter().chain(self.rlimits.address_space_bytes).min();
        rlimit_bytes.map_or(u32::MAX, |bytes| (bytes / RLIMIT_BYTES_PER_THREAD).clamp(1, u32::MAX.into()) as u32)
    }

    /// A meter of this process against this limit. `None` without `/proc`.
    pub(super) fn meter(&self) -> Option<Box<dyn ProcessMeter>> {
        let statm = File::open("/proc/self/statm").ok()?;
        // SAFETY: the call takes and returns only numbers.
        let page_bytes = unsafe { libc::sysconf(libc::_SC_PAGESIZE) }.try_into().ok()?;
        Some(Box::new(KernelMeter { statm, page_bytes, limit: *self }))
    }

    /// How much of the limit is used, by the text of `/proc/self/statm`.
    ///
    /// An rlimit also counts what is mapped but untouched. Whatever room an rlimit has beyond this limit is free of
    /// charge. `main.rs` makes the allocator unmap what is freed, so that those counts can fall again.
    fn used_bytes(&self, statm: &str, page_bytes: u64) -> Option<u64> {
        let mut fields = statm.split(' ').map(|pages| Some(pages.parse::<u64>().ok()? * page_bytes));
        let [address_space, resident, of_files, _, _, data] = std::array::from_fn(|_| fields.next().flatten());
        let charged = |used: u64, rlimit: Option<u64>| rlimit.map_or(0, |most| used.saturating_sub(most - self.bytes));
        let mapped =
            charged(data?, self.rlimits.data_bytes).max(charged(address_space?, self.rlimits.address_space_bytes));
        Some(resident?.saturating_sub(of_files?).max(mapped))
    }
}

/// Reads the kernel's figures, which takes a few microseconds.
struct KernelMeter {
    statm: File,
    page_bytes: u64,
    limit: ProcessLimit,
}

impl ProcessMeter for KernelMeter {
    fn used_bytes(&self) -> Option<u64> {
        let mut text = [0; 160];
        let len = self.statm.read_at(&mut text, 0).ok()?;
        self.limit.used_bytes(str::from_utf8(&text[..len]).ok()?, self.page_bytes)
    }

    fn release_freed(&self) {
        collect_for_this_thread();
    }

    fn is_under_rlimit(&self) -> bool {
        let ProcessLimit { bytes, rlimits, .. } = self.limit;
        [rlimits.data_bytes, rlimits.address_space_bytes].contains(&Some(bytes))
    }
}

/// Gathers the blocks of this thread that others have freed, and returns its empty pages to the kernel, with those that
/// other threads have given up. Without force, mimalloc would keep a page of each size that the thread has used.
pub fn collect_for_this_thread() {
    // SAFETY: any thread may call this at any time, and it touches only memory that has been freed.
    unsafe { mi_collect(true) };
}

#[cfg(test)]
mod tests {
    use super::cgroup::tests::{V2_MOUNTS, stand_in};
    use super::*;

    const MIB: u64 = 1 << 20;

    /// The limit on a machine of 10 GiB. The figures are in MiB.
    fn find(cgroup: Option<u64>, data: Option<u64>, address_space: Option<u64>, setting: Option<u64>) -> ProcessLimit {
        let bytes = |mib: Option<u64>| mib.map(|mib| mib * MIB);
        let text = bytes(cgroup).map_or("max".into(), |bytes| bytes.to_string());
        let root = stand_in("0::/\n", V2_MOUNTS, &[("memory.max", &text)]);
        let rlimits = Rlimits { data_bytes: bytes(data), address_space_bytes: bytes(address_space) };
        ProcessLimit::find_under(root.path(), rlimits, bytes(setting).map_or(MemoryLimit::Auto, MemoryLimit::Bytes))
    }

    #[test]
    fn auto_is_the_lowest_limit_less_headroom_and_a_setting_yields_only_to_rlimits() {
        for (limit, mib, source) in [
            (find(None, None, None, None), 8192, "the machine's memory"),
            (find(Some(20_000), None, None, None), 8192, "the machine's memory"),
            (find(Some(1000), Some(2000), None, None), 900, "the cgroup"),
            (find(Some(64), None, None, None), 64, "the cgroup"),
            (find(Some(1000), Some(600), Some(800), None), 448, "the rlimit on data"),
            (find(Some(1000), Some(800), Some(600), None), 448, "the rlimit on address space"),
            (find(Some(1000), None, None, Some(950)), 950, "--memory-limit"),
            (find(None, Some(600), None, Some(950)), 448, "the rlimit on data"),
        ] {
            assert_eq!((limit.bytes / MIB, limit.source, limit.exceeded_bytes), (mib, source, None));
        }
        let limits =
            [find(Some(100), None, None, None), find(None, Some(600), None, None), find(None, None, Some(120), None)];
        assert_eq!(limits.map(|limit| limit.max_concurrency()), [u32::MAX, 3, 1]);
        assert_eq!(find(Some(1000), None, None, Some(2000)).exceeded_bytes, Some(1000 * MIB));
    }

    #[test]
    fn mapped_files_are_free_of_charge_and_an_rlimit_counts_untouched_memory() {
        let used = |limit: ProcessLimit| limit.used_bytes("450 100 30 5 0 300 0\n", MIB).unwrap() / MIB;
        assert_eq!(used(find(None, None, None, None)), 70);
        assert_eq!(used(find(None, Some(600), None, None)), 300);
        assert_eq!(used(find(None, None, Some(600), None)), 450);
        assert_eq!(used(find(None, Some(600), None, Some(408))), 260);
        assert_eq!(used(find(None, Some(6000), None, Some(408))), 70);
        assert_eq!(find(None, None, None, None).used_bytes("450 junk", MIB), None);
    }
}
