//! A folder with a file from a newer release is refused before anything in it changes.

use super::*;
use crate::io::framing::format::{FileKind, NEWEST_VERSION};

#[test]
fn a_newer_file_of_any_kind_is_refused_by_name_and_nothing_is_touched() {
    let mut files = committed("format-1");
    assert!(files.contains_key("deleting"));
    files.retain(|path, _| !path.starts_with("snapshots/"));
    // Kinds that do not exist yet, what a start would clear away, and files that a store on its own does not read.
    let unknown = ["tier2/novelty", "ledgers/novelty.log", "wal/segment-0000000000.wal", "tier0/compacted.tmp"];
    for path in unknown.into_iter().chain(["cold/claim", "roster"]) {
        files.insert(path.into(), FileKind { magic: *b"EXAMPLE\0", version: 1 }.header());
    }
    let paths = Vec::from_iter(files.keys().cloned());
    files.insert("snapshots/1.partial/deleting".into(), Vec::new());
    let copy = copy_of(&files);

    for path in paths {
        let own = copy.path().join(&path);
        let mut changed = files.clone();
        let header = FileKind { magic: files[&path][..8].try_into().unwrap(), version: NEWEST_VERSION + 1 }.header();
        // A newer release need keep nothing but the header as it is.
        changed.insert(path.clone(), [&header[..], b"anything"].concat());
        fs::write(&own, &changed[&path]).unwrap();
        let other_tiers = Options { tiers: [1, 5, 60].map(Duration::from_mins).into(), ..Options::default() };
        for error in [
            crate::Store::open(copy.path(), &history::options()).err(),
            crate::Store::open(copy.path(), &other_tiers).err(),
            open_read_only(copy.path(), &Options::default()).0.err(),
            Audit::of(copy.path(), &Options::default()).err(),
        ] {
            let message = error.unwrap_or_else(|| panic!("{path} was not refused")).to_string();
            let refusal = format!("{}: has format version {},", own.display(), NEWEST_VERSION + 1);
            assert!(message.starts_with(&refusal), "{message}");
        }
        assert!(load(copy.path()) == changed, "{path}");
        fs::write(&own, &files[&path]).unwrap();
    }
}
