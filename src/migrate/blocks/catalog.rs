//! Finds the blocks in a folder or a bucket, and reads their `meta.json`.
//!
//! A block is a folder that is named by a ULID. Prometheus and Thanos keep blocks at the top, and Mimir and Cortex in a
//! folder for each tenant. `meta.json` is written last, so a block without it is unfinished.

use std::collections::{BTreeMap, HashSet};

use super::file_reader::FileReader;
use super::meta::Meta;
use super::store::{Fault, Files, join};
use super::{Omissions, Sink};
use crate::model::TimeRange;

const ULID_LEN: usize = 26;
/// The limit on a `meta.json`. That of a large block lists some thousand sources.
const MAX_META_BYTES: u64 = 16 << 20;
/// How many blocks are looked at together, since each takes two requests to a bucket.
const BLOCKS_AT_ONCE: usize = 16;
/// How many tenants an error names.
const TENANTS_SHOWN: usize = 10;
/// The folder at the top of a volume, which only root may list.
const LOST_AND_FOUND: &str = "lost+found";
const DELETION_MARK: &str = "deletion-mark.json";

/// A finished block that is not marked for deletion.
pub struct Block {
    /// The block's folder in the store. ULIDs start with a time, so a block that was written later sorts later.
    pub folder: String,
    pub meta: Meta,
    /// The size of each file, by its name inside the folder.
    sizes: BTreeMap<String, u64>,
}

impl Block {
    pub fn has_file(&self, name: &str) -> bool {
        self.sizes.contains_key(name)
    }

    pub fn open<'a>(&self, files: Files<'a>, name: &str) -> Result<FileReader<'a>, Fault> {
        let path = join(&self.folder, name);
        let &size_bytes = self.sizes.get(name).ok_or_else(|| files.damage(&path, "it is missing"))?;
        Ok(FileReader::new(files, path, size_bytes))
    }
}

/// What a block's folder holds.
enum Finding {
    Block(Block),
    Unfinished,
    MarkedForDeletion,
}

/// Returns the blocks, sorted by name, and tells `sink` of all that it skips.
pub fn find_blocks(files: Files<'_>, sink: &mut impl Sink, omissions: &mut Omissions) -> Result<Vec<Block>, String> {
    let (parent, names) = find_parent(files)?;
    let has_folder = |wanted: &str| names.iter().any(|name| name == wanted);
    let in_parent = |name: &String| join(&parent, name);
    let mut folders = Vec::from_iter(names.iter().filter(|name| is_block_name(name)).map(in_parent));
    if folders.is_empty() {
        folders.push(parent.clone());
    }
    let marked = if has_folder("markers") { marked_in_markers(files, &parent)? } else { HashSet::new() };
    let (mut blocks, mut unfinished) = (Vec::new(), Vec::new());
    sort_folders(files, &folders, &marked, &mut blocks, &mut unfinished, sink)?;
    // A compactor may have written a block since the listing, and marked or removed those that it replaces.
    let mut late = files.folders(&parent).map_err(Fault::into_message)?;
    late.retain(|name| is_block_name(name) && names.binary_search(name).is_err());
    sort_folders(files, &Vec::from_iter(late.iter().map(in_parent)), &marked, &mut blocks, &mut unfinished, sink)?;
    blocks.sort_by(|a, b| a.folder.cmp(&b.folder));

    // A tenant's name may look like a block's.
    let others = names.iter().filter(|name| !is_block_name(name) && *name != LOST_AND_FOUND).map(in_parent);
    let others = Vec::from_iter(others.chain(unfinished.iter().filter(|folder| !folder.contains(".tmp")).cloned()));
    if let count @ 1.. = count_other_tenants(files, &others, sink)? {
        omissions.history.push(format!("{count} folder(s) beside the blocks"));
    }
    if let count @ 1.. = unfinished.len() {
        omissions.remarks.push(format!("skipped {count} unfinished block(s)"));
    }
    if has_folder("wal") {
        let newest_ms = blocks.iter().map(|block| block.meta.range.end_ms).max();
        sink.note(&wal_warning(&files.store.locate(&parent), newest_ms));
        omissions.remarks.push("did not read the WAL".into());
    }
    Ok(blocks)
}

/// Adds each folder to `blocks` or to `unfinished`, unless it is marked for deletion or damaged.
fn sort_folders(
    files: Files<'_>,
    folders: &[String],
    marked: &HashSet<String>,
    blocks: &mut Vec<Block>,
    unfinished: &mut Vec<String>,
    sink: &mut impl Sink,
) -> Result<(), String> {
    for batch in folders.chunks(BLOCKS_AT_ONCE) {
        for (folder, finding) in batch.iter().zip(inspect_all(files, batch, marked)?) {
            let location = files.store.locate(folder);
            match finding {
                Ok(Finding::Block(block)) => blocks.push(block),
                Ok(Finding::Unfinished) => {
                    sink.note(&format!("note: {location} is skipped, as it is unfinished"));
                    unfinished.push(folder.clone());
                }
                Ok(Finding::MarkedForDeletion) => {
                    sink.note(&format!("note: {location} is skipped, as it is marked for deletion"))
                }
                Err(Fault::Outage(message)) => return Err(message),
                Err(fault) => sink.damaged_block(&fault.into_message()),
            }
        }
    }
    Ok(())
}

/// Whether a folder with these folders in it belongs to a TSDB.
fn has_history(names: &[String]) -> bool {
    names.iter().any(|name| is_block_name(name) || name == "wal")
}

/// Names those of `folders` that have blocks of their own, as another tenant's has, and returns their number.
fn count_other_tenants(files: Files<'_>, folders: &[String], sink: &mut impl Sink) -> Result<usize, String> {
    let mut count = 0;
    for folder in folders {
        let warning = match files.folders(folder) {
            Ok(inside) if !has_history(&inside) => continue,
            Ok(_) => format!("{} has blocks of its own, so import it by itself", files.store.locate(folder)),
            Err(Fault::Outage(message)) => return Err(message),
            Err(fault) => format!("{}; it may have blocks", fault.into_message()),
        };
        sink.note(&format!("warning: {warning}"));
        count += 1;
    }
    Ok(count)
}

fn wal_warning(location: &str, newest_ms: Option<i64>) -> String {
    let which = newest_ms.map_or("all".into(), |time_ms| format!("those after {}", TimeRange::print_time(time_ms)));
    format!(
        "warning: {location} has a WAL, whose samples are left out: {which}, and any that came late. To get them, \
         import a snapshot, or from the running Prometheus"
    )
}

/// A ULID, with the suffix of a block that Prometheus is writing or removing if there is one.
fn is_block_name(name: &str) -> bool {
    let ulid = name.split_once(".tmp").map_or(name, |(ulid, _)| ulid);
    ulid.len() == ULID_LEN && ulid.bytes().all(|byte| byte.is_ascii_alphanumeric())
}

/// The folder that has the blocks, or is itself a block, and the names of the folders in it.
fn find_parent(files: Files<'_>) -> Result<(String, Vec<String>), String> {
    let retrier = &files.retrier.for_first_contact();
    let top = Files { retrier, ..files }.folders("").map_err(Fault::into_message)?;
    if top.iter().any(|name| is_block_name(name) || name == "chunks") {
        return Ok((String::new(), top));
    }
    let location = files.store.locate("");
    let only_wal = |location| {
        format!("{location} has a WAL but no blocks; import a snapshot of Prometheus, or from the running server")
    };
    if top.iter().any(|name| name == "wal") {
        return Err(only_wal(location));
    }
    let mut parents = Vec::new();
    for name in top {
        match files.folders(&name) {
            Ok(inside) if has_history(&inside) => parents.push((name, inside)),
            Ok(_) => {}
            Err(_) if name == LOST_AND_FOUND => {}
            Err(fault) => return Err(fault.into_message()),
        }
    }
    match &parents[..] {
        [] => Err(format!("{location} has no TSDB blocks")),
        [(name, inside)] if !inside.iter().any(|name| is_block_name(name)) => Err(only_wal(files.store.locate(name))),
        [_] => Ok(parents.remove(0)),
        // Mixing tenants could not be undone.
        [(first, _), ..] => {
            let names = Vec::from_iter(parents.iter().take(TENANTS_SHOWN).map(|(name, _)| name.as_str())).join(", ");
            Err(format!(
                "{location} has blocks in {} folders, such as {names}; import each by itself, as with --from \
                 {location}/{first}, and name its tenant with --to-header",
                parents.len()
            ))
        }
    }
}

/// The folders of the blocks that have a deletion mark in Mimir's folder `markers`.
fn marked_in_markers(files: Files<'_>, parent: &str) -> Result<HashSet<String>, String> {
    let marks = files.list(&join(parent, "markers")).map_err(Fault::into_message)?;
    let ulids = marks.iter().filter_map(|(name, _)| name.strip_suffix(DELETION_MARK)?.strip_suffix('-'));
    Ok(ulids.map(|ulid| join(parent, ulid)).collect())
}

/// Inspects each folder on a thread of its own.
fn inspect_all(
    files: Files<'_>,
    folders: &[String],
    marked: &HashSet<String>,
) -> Result<Vec<Result<Finding, Fault>>, String> {
    std::thread::scope(|scope| {
        let start = |folder| {
            std::thread::Builder::new().spawn_scoped(scope, move || inspect(files, folder, marked.contains(folder)))
        };
        let threads: Result<Vec<_>, _> = folders.iter().map(String::as_str).map(start).collect();
        let threads = threads.map_err(|error| format!("cannot start a thread: {error}"))?;
        threads.into_iter().map(|thread| thread.join().map_err(|_| "a thread has failed".to_owned())).collect()
    })
}

fn inspect(files: Files<'_>, folder: &str, is_marked: bool) -> Result<Finding, Fault> {
    if is_marked {
        return Ok(Finding::MarkedForDeletion);
    } else if folder.rsplit('/').next().is_some_and(|name| name.contains(".tmp")) {
        return Ok(Finding::Unfinished);
    }
    let sizes = BTreeMap::from_iter(files.list(folder)?);
    let path = join(folder, "meta.json");
    let meta = match sizes.get("meta.json") {
        _ if sizes.contains_key(DELETION_MARK) => return Ok(Finding::MarkedForDeletion),
        None => return Ok(Finding::Unfinished),
        Some(&size_bytes) if size_bytes > MAX_META_BYTES => Err(format!("it is over {} MiB", MAX_META_BYTES >> 20)),
        Some(&size_bytes) => Meta::parse(&files.read(&path, 0..size_bytes)?),
    };
    let meta = meta.map_err(|what| files.damage(&path, what))?;
    Ok(if meta.is_deletable {
        Finding::MarkedForDeletion
    } else {
        Finding::Block(Block { folder: folder.into(), meta, sizes })
    })
}
