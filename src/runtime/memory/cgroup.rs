//! Reads the memory limit of this process's cgroup, in version 1 or 2, and the size of the machine.
//!
//! `/proc/self/cgroup` names the cgroup, and `/proc/self/mountinfo` says where its files are. The limit of every
//! ancestor applies too. A file that is missing or malformed sets no limit.

use std::fs;
use std::path::{Component, Path, PathBuf};

/// Version 1 shows the lack of a limit as a number near 2^63.
const UNLIMITED_FROM_BYTES: u64 = 1 << 60;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Version {
    One,
    Two,
}

/// A mounted hierarchy of cgroups that can limit memory.
struct Mount {
    version: Version,
    /// The cgroup that appears at the mount point. A container often sees only its own.
    cgroup: PathBuf,
    point: PathBuf,
}

/// The lowest limit of this process's cgroups and their ancestors. All files are read under `root`.
pub fn limit_bytes(root: &Path) -> Option<u64> {
    let memberships = read(&root.join("proc/self/cgroup"));
    let mounts = read(&root.join("proc/self/mountinfo"));
    let mut limits = Vec::new();
    for mount in mounts.lines().filter_map(Mount::parse) {
        let own = memberships.lines().filter_map(membership).filter(|&(version, _)| version == mount.version);
        for (_, cgroup) in own {
            let point = root.join(mount.point.strip_prefix("/").unwrap_or(&mount.point));
            // A cgroup outside the mounted part has no files here, so the mount point's own limit stands in.
            let below = cgroup.strip_prefix(&mount.cgroup).ok();
            let below = below.filter(|below| below.components().all(|part| matches!(part, Component::Normal(_))));
            for ancestor in below.unwrap_or(Path::new("")).ancestors() {
                limits.extend(limits_in(&point.join(ancestor), mount.version));
            }
        }
    }
    limits.into_iter().flatten().filter(|&bytes| bytes < UNLIMITED_FROM_BYTES).min()
}

/// The machine's memory, from the files under `root`.
pub fn machine_bytes(root: &Path) -> Option<u64> {
    field(&read(&root.join("proc/meminfo")), "MemTotal:")?.checked_mul(1024)
}

fn limits_in(folder: &Path, version: Version) -> [Option<u64>; 2] {
    let number = |name| read(&folder.join(name)).trim().parse().ok();
    match version {
        // The hierarchical limit covers the ancestors that are not mounted.
        Version::One => {
            [number("memory.limit_in_bytes"), field(&read(&folder.join("memory.stat")), "hierarchical_memory_limit")]
        }
        // Above `memory.high` the kernel slows a process almost to a halt.
        Version::Two => [number("memory.max"), number("memory.high")],
    }
}

/// Parses a line of `/proc/self/cgroup`, if its hierarchy can limit memory.
fn membership(line: &str) -> Option<(Version, &Path)> {
    let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
    let version =
        if controllers.is_empty() { Version::Two } else { has_memory(controllers).then_some(Version::One)? };
    Some((version, Path::new(path)))
}

impl Mount {
    /// Parses a line of `/proc/self/mountinfo`.
    fn parse(line: &str) -> Option<Self> {
        let (mount, file_system) = line.split_once(" - ")?;
        let version = match Vec::from_iter(file_system.split(' '))[..] {
            ["cgroup2", ..] => Version::Two,
            ["cgroup", _, options, ..] if has_memory(options) => Version::One,
            _ => return None,
        };
        let mut paths = mount.split(' ').skip(3).map(|path| path.replace(r"\040", " ").replace(r"\134", r"\").into());
        Some(Self { version, cgroup: paths.next()?, point: paths.next()? })
    }
}

fn has_memory(controllers: &str) -> bool {
    controllers.split(',').any(|controller| controller == "memory")
}

/// The number after `name`, in a text with a name and a number on each line.
fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok())
}

fn read(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into()
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    const V1_MOUNTS: &str = "37 36 0:33 / /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu\n\
                             40 36 0:36 / /sys/fs/cgroup/memory rw shared:9 - cgroup cgroup rw,memory\n\
                             46 36 0:42 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n";
    pub const V2_MOUNTS: &str = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n";
    const V1_UNLIMITED: &str = "9223372036854771712\n";

    /// A folder that stands in for the root of the file system. The names of `files` start at `/sys/fs/cgroup`.
    pub fn stand_in(memberships: &str, mounts: &str, files: &[(&str, &str)]) -> tempfile::TempDir {
        let root = tempfile::tempdir().unwrap();
        let proc = [("self/cgroup", memberships), ("self/mountinfo", mounts), ("meminfo", "MemTotal:  10485760 kB\n")];
        for (folder, files) in [("proc", &proc[..]), ("sys/fs/cgroup", files)] {
            for (name, text) in files {
                let path = root.path().join(folder).join(name);
                fs::create_dir_all(path.parent().unwrap()).unwrap();
                fs::write(path, text).unwrap();
            }
        }
        root
    }

    fn found(memberships: &str, mounts: &str, files: &[(&str, &str)]) -> Option<u64> {
        limit_bytes(stand_in(memberships, mounts, files).path())
    }

    #[test]
    fn the_lowest_limit_of_a_version_2_cgroup_and_its_ancestors_applies() {
        let nested = |pods, own, high| {
            let files = [
                ("pods/memory.max", pods),
                ("pods/a:b/memory.max", own),
                ("pods/a:b/memory.high", high),
                ("pods/sibling/memory.max", "1\n"),
                ("pods/a:b/child/memory.max", "2\n"),
            ];
            found("0::/pods/a:b\n", V2_MOUNTS, &files)
        };
        assert_eq!(nested("max\n", "max\n", "max\n"), None);
        assert_eq!(nested("900\n", "500\n", "max\n"), Some(500));
        assert_eq!(nested("400\n", "500\n", "max\n"), Some(400));
        assert_eq!(nested("max\n", "500\n", "300\n"), Some(300));
    }

    #[test]
    fn version_1_is_read_from_the_memory_controller_and_knows_hidden_ancestors() {
        let nested = |parent, own, stat| {
            let files = [
                ("memory/memory.limit_in_bytes", V1_UNLIMITED),
                ("memory/a/memory.limit_in_bytes", parent),
                ("memory/a/b/memory.limit_in_bytes", own),
                ("memory/a/b/memory.stat", stat),
                ("memory/other/memory.limit_in_bytes", "1\n"),
                ("cpu/a/b/memory.limit_in_bytes", "2\n"),
            ];
            found("4:blkio,memory:/a/b\n1:cpu:/other\n0::/other\n", V1_MOUNTS, &files)
        };
        assert_eq!(nested(V1_UNLIMITED, V1_UNLIMITED, ""), None);
        assert_eq!(nested(V1_UNLIMITED, "500\n", ""), Some(500));
        assert_eq!(nested("400\n", "500\n", ""), Some(400));
        assert_eq!(nested("400\n", "500\n", "cache 7\nhierarchical_memory_limit 300\n"), Some(300));
    }

    #[test]
    fn a_container_that_sees_only_its_own_cgroup_finds_its_limit() {
        let files = [("memory.max", "700\n"), ("inner/memory.max", "600\n"), ("../escaped/memory.max", "1\n")];
        assert_eq!(found("0::/\n", V2_MOUNTS, &files), Some(700));
        assert_eq!(found("0::/../escaped\n", V2_MOUNTS, &files), Some(700));
        let bound = r"30 23 0:26 /my\040pod/x\134x2dy /sys/fs/cgroup ro - cgroup2 cgroup2 rw";
        assert_eq!(found(r"0::/my pod/x\x2dy/inner", bound, &files), Some(600));
        assert_eq!(found("0::/elsewhere/inner", bound, &files), Some(700));
    }

    #[test]
    fn missing_and_malformed_files_set_no_limit() {
        assert_eq!(found("0::/\n", "", &[("memory.max", "700\n")]), None);
        assert_eq!(found("junk\n:\n", V2_MOUNTS, &[("memory.max", "700\n")]), None);
        assert_eq!(found("0::/\n", &format!(" - \n1 - cgroup2\n{V2_MOUNTS}"), &[("memory.max", "-1\n")]), None);
        let empty = tempfile::tempdir().unwrap();
        assert_eq!([limit_bytes(empty.path()), machine_bytes(empty.path())], [None, None]);
    }
}
