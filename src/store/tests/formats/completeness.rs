//! Holds the pinned folders to every kind of file, record and coding that their format has.

use std::collections::BTreeSet;

use regex::Regex;

use super::census::Census;
use super::*;

/// Each subject, and the cases of it that must occur.
type Kinds = &'static [(&'static str, &'static str)];

const FORMAT_1: Kinds = &[
    ("file", "PTIERWAL PTIERCKP PTIERNDF PTIERJV1 PTIERJV2 PTIERMAN PTIERDEL PTIERANO"),
    ("file", "PTIXLOG PTIXSEG PTIXMAN PTMETA PTEXEMPL PTREPLIC"),
    ("raw manifest", "floor filter-floor open sealed compact marked"),
    ("rollup manifest", "open sealed compact marked"),
    ("raw extent", "tombstones lz4 zstd plain shared-column"),
    ("rollup extent", "tombstones lz4 zstd shared-column"),
    ("times", "single steady skips offsets"),
    ("raw form", "constant exact corrected runs plain histograms"),
    ("raw scale", "whole decimal f32 f64"),
    ("raw constant", "decimal f64"),
    ("ints", "bare order-0 order-1 order-2 centre factor zeros golomb huffman sparse sparse-in-sparse"),
    ("rollup form", "constant buckets histograms"),
    ("rollup scale", "whole decimal f32 f64"),
    ("shape column", "0 1 2 3"),
    ("bucket flag", "0 1 2 3 4 5 6"),
    ("bucket column", "0 1 2 3 4 5 6 7 8 9 10 11 12"),
    ("histogram bucket", "gauge opens-with-reset zero-changes partial-loss bounds schemas loss with-floats"),
    ("log", "shared-record padding"),
    ("log sample", "same-series next-series other-series same-time new-time bytes-0 bytes-8"),
    ("log row", "hint-0 hint-1 hint-2 hint-3 floats new-layout same-layout"),
    ("checkpoint", "dirty closing-run histograms rollup"),
    ("metadata entry", "0 1"),
    ("replica entry", "0 1"),
    ("anomaly entry", "0 1 2"),
];

/// What the folders of format 2 must have besides. Their kinds of file are taken from the source.
const FORMAT_2: Kinds = &[
    ("raw manifest", "replacing dropped dedup"),
    ("rollup manifest", "floor backfill recheck dedup virtual"),
    ("ints", "quarters"),
    ("raw form", "linked"),
    ("raw link", "added subtracted corrected whole decimal f32 f64"),
    ("rollup extent", "kept-samples exact-times estimated-times"),
    ("kept form", "exact linked"),
    ("log row", "withdrawal"),
    ("checkpoint", "coded-block unordered-block kept-samples withdrawal"),
    ("metadata entry", "2"),
    ("marker state", "0 1 2"),
    ("marker flag", "0 1 2"),
    ("setting", "0 1 2 3 4"),
    ("held setting", "0 1 2 3 4"),
    ("settings", "backfilled-file"),
    ("forgotten deletes", "0 1"),
    ("run", "exact-times estimated-times kept-samples"),
    ("tenant state", "0 1 2 3"),
    ("point", "stubs kept-point layers"),
];

#[track_caller]
fn assert_has(files: &Files, kinds: impl IntoIterator<Item = &'static (&'static str, &'static str)>) {
    let census = Census::of(files).with_histogram_buckets_of_the_history();
    let wanted =
        kinds.into_iter().flat_map(|(subject, cases)| cases.split(' ').map(move |case| format!("{subject}: {case}")));
    assert_eq!(Vec::from_iter(wanted.filter(|kind| !census.has(kind))), [""; 0], "these are missing");
}

/// All files of the folders of format 2, by their paths below `tests/`.
fn format_2() -> Files {
    let names = OsDisk.list(&pinned::path("")).unwrap().into_iter().filter(|name| name.starts_with("format-2"));
    let files_of =
        |name: String| committed(&name).into_iter().map(move |(path, bytes)| (format!("{name}/{path}"), bytes));
    names.flat_map(files_of).collect()
}

fn manual(page: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs").join(page)).unwrap()
}

#[test]
fn format_1_has_every_kind_of_file_page_and_record() {
    let mut files = committed("format-1");
    files.retain(|path, _| !path.starts_with("snapshots/"));
    assert_has(&files, FORMAT_1);
}

#[test]
fn format_2_has_every_kind_of_page_and_record() {
    assert_has(&format_2(), FORMAT_1.iter().chain(FORMAT_2));
}

#[test]
fn every_kind_of_file_in_the_source_is_pinned_in_its_newest_version_and_documented() {
    let declaration = Regex::new(r#"FileKind = FileKind \{\s*magic: \*b"(\w+)[\\0]*",\s*version: (\w+)"#).unwrap();
    let mut kinds = BTreeSet::new();
    for code in load(Path::new(env!("CARGO_MANIFEST_DIR")).join("src")).values() {
        let code = String::from_utf8_lossy(code);
        kinds.extend(declaration.captures_iter(&code).map(|found| (found[1].to_owned(), found[2].to_owned())));
    }
    kinds.retain(|(magic, _)| magic != "EXAMPLE");
    assert!(kinds.len() > 20, "{kinds:?}");
    let census = Census::of(&format_2());
    let layouts = manual("format.md") + &manual("format-index.md");
    for (magic, version) in kinds {
        assert!(census.has(&format!("{magic} version: {version}")), "no folder has {magic} in version {version}");
        assert!(layouts.contains(&magic), "docs/format.md lacks {magic}");
    }
}

/// This covers the files that have no header, and whose name is all that they say.
#[test]
fn every_documented_name_is_pinned() {
    let files = format_2();
    let listing = manual("format.md");
    let names = listing.lines().filter_map(|line| line.strip_prefix("DATA/").or(line.strip_prefix("PREFIX/")));
    let names = Vec::from_iter(names.filter_map(|line| line.split(' ').next()));
    assert!(names.len() > 30, "{names:?}");
    // A number stands for any number, and a word in capitals for any name.
    let [number, placeholder] = [r"\d{4,}", "[A-Z]{2,}"].map(|pattern| Regex::new(pattern).unwrap());
    for name in names {
        let pattern = regex::escape(name);
        let pattern = placeholder.replace_all(&pattern, "[^/]+");
        let end = if name.ends_with('/') { "" } else { "$" };
        let pattern = Regex::new(&format!("/{}{end}", number.replace_all(&pattern, r"\d+"))).unwrap();
        assert!(files.keys().any(|path| pattern.is_match(path)), "no folder has {name}");
    }
}
