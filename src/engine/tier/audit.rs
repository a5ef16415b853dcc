//! Reads every byte of the tiers' files, checks the files against each other, and counts what they hold.
//!
//! Nothing is changed, and no tier is opened. Damage goes to the folder's reporter.

use std::sync::Arc;

use super::datafile::needs_cold_store;
use super::recovery::{check_versions, stored_step, tier_folders};
use crate::engine::format::datafile;
use crate::engine::format::datafile::{FileNames, folder_name};
use crate::engine::format::extent::{Directory, DirectoryEntry, Extent};
use crate::engine::format::journal::{self, DatafileScan, DatafileSummary};
use crate::engine::format::manifest::{self, CompactionState, Manifest, ManifestFile};
use crate::engine::format::page::Points;
use crate::engine::format::stub::Stub;
use crate::io::framing::format::HEADER_BYTES;
use crate::io::framing::records;
use crate::io::objects::ColdStore;
use crate::io::{File, Folder, Result};
use crate::model::varint::{Malformed, Reader};
use crate::model::{Bucket, SeriesId, Step, TimeRange};

const REBUILD: &str = "no sample is lost: remove the datafile's two journals, and the next start rebuilds them";

/// What an audit found in one tier.
pub struct TierAudit {
    pub folder: String,
    /// `None` for raw samples.
    pub step: Option<Step>,
    pub files: Vec<FileAudit>,
}

/// What an audit found in one datafile.
pub struct FileAudit {
    pub name: String,
    pub is_sealed: bool,
    /// The size of the datafile if it is only in the cold store, else 0.
    pub cold_bytes: u64,
    /// The size of the datafile and its journals.
    pub bytes: u64,
    pub pages: u64,
    /// Samples or buckets, those that later pages override included.
    pub points: u64,
    pub range: TimeRange,
}

/// A page that an audit has decoded without error.
pub struct PageAudit {
    pub series: SeriesId,
    pub is_raw: bool,
    pub range: TimeRange,
    pub points: u64,
    /// The page's share of its extent's bytes.
    pub bytes: f64,
}

/// The steps of the rollup tiers that `root` holds, finest first.
pub fn stored_steps(root: &Folder) -> Result<Vec<Step>> {
    Ok(tier_folders(root)?.into_iter().filter_map(|tier| Step::from_ms(tier.step_ms?)).collect())
}

/// Audits every tier in `root`, and calls `visit` for each sound page.
pub fn audit_tiers(
    root: &Folder,
    cold: Option<&Arc<ColdStore>>,
    visit: &mut dyn FnMut(PageAudit),
) -> Result<Vec<TierAudit>> {
    let tiers = tier_folders(root)?.into_iter().filter(|tier| !tier.is_empty);
    tiers.map(|tier| audit_tier(root, folder_name(tier.number as u64), cold, visit)).collect()
}

fn audit_tier(
    root: &Folder,
    name: String,
    cold: Option<&Arc<ColdStore>>,
    visit: &mut dyn FnMut(PageAudit),
) -> Result<TierAudit> {
    let folder = root.existing(&name);
    let manifest = Manifest::load(&folder)?;
    let mut numbers = FileNames::datafiles(&folder)?;
    let step = stored_step(&folder)?.0.and_then(Step::from_ms);
    match &manifest {
        Some(manifest) => {
            numbers.retain(|number| !manifest.dropped.contains(number));
            for gone in manifest.files.iter().filter(|listed| !numbers.contains(&listed.number)) {
                let outcome = format!("its points from {} are lost", gone.summary.range);
                folder.existing(&FileNames::of(gone.number).datafile).report_fault("is missing", &outcome);
            }
        }
        None if numbers.is_empty() || folder.list()?.iter().any(|name| name == manifest::NAME) => {}
        None => folder.existing(manifest::NAME).report_fault("is missing", "the next start rebuilds it"),
    }
    let mut files = Vec::new();
    let stubs = FileNames::stubs(&folder)?;
    let cold_numbers = FileNames::cold(&folder)?;
    for number in numbers {
        let listed = manifest.as_ref().and_then(|manifest| manifest.files.iter().find(|file| file.number == number));
        let is_newer = manifest.as_ref().is_some_and(|manifest| manifest.files.iter().all(|file| file.number < number));
        let unlisted = is_newer.then_some(ManifestFile {
            number,
            sealed: false,
            compaction: CompactionState::NEW,
            summary: DatafileSummary::EMPTY,
        });
        let names = FileNames::of(number);
        let listed = listed.copied().filter(|file| !file.compaction.replacing).or(unlisted);
        let audit = if cold_numbers.contains(&number) {
            let cold = cold.ok_or_else(|| needs_cold_store(&folder))?;
            let sealed = listed.filter(|listed| listed.sealed).map(|listed| listed.summary);
            Stub::load_cold(&folder, &names.stub, sealed).and_then(|Stub { summary, datafile, .. }| {
                let cold_bytes = datafile.size();
                let file = cold.file(datafile, folder.path().join(&names.datafile));
                let listed = ManifestFile { number, sealed: true, compaction: CompactionState::NEW, summary };
                Ok(FileAudit { cold_bytes, ..audit_datafile(&folder, &names, &file, step, Some(listed), visit)? })
            })
        } else {
            if stubs.contains(&number) {
                check_upload(&folder, &names, cold)?;
            }
            folder.open(&names.datafile).and_then(|file| audit_datafile(&folder, &names, &file, step, listed, visit))
        };
        match audit {
            Ok(file) => files.push(file),
            Err(error) if error.is_missing_object() => {
                let outcome =
                    format!("queries that need {} fail; bring the object back, or remove its stub", names.datafile);
                folder.reporter().report(&error, &outcome);
            }
            Err(error) if error.is_cold() => return Err(error),
            Err(error) => folder.reporter().report(&error, &format!("the rest of {} was not checked", names.datafile)),
        }
    }
    Ok(TierAudit { folder: name, step, files })
}

/// Reads back the cold store's copy of a local datafile.
fn check_upload(folder: &Folder, names: &FileNames, cold: Option<&Arc<ColdStore>>) -> Result<()> {
    let verify =
        |stub: Stub| cold.map_or(Ok(()), |cold| stub.datafile.0.iter().try_for_each(|&part| cold.verify(part)));
    match Stub::load(folder, &names.stub).and_then(verify) {
        Err(error) if error.is_damage() || error.is_missing_object() => {
            folder
                .reporter()
                .report(&error, &format!("no sample is lost: remove that, and {} is uploaded again", names.datafile));
            Ok(())
        }
        result => result,
    }
}

fn audit_datafile(
    folder: &Folder,
    names: &FileNames,
    file: &File,
    step: Option<Step>,
    listed: Option<ManifestFile>,
    visit: &mut dyn FnMut(PageAudit),
) -> Result<FileAudit> {
    let journal_sizes = check_versions(names, folder)?;
    let is_sealed = listed.is_some_and(|listed| listed.sealed);
    let preamble = datafile::preamble(step);
    let from = if datafile::is_format_1(file)? { HEADER_BYTES } else { 0 };
    if let Some(offset) = first_difference(&file.read_up_to(from as u64, preamble.len() - from)?, &preamble[from..]) {
        file.report_damage(
            "file header",
            from as u64 + offset,
            "nothing is lost, unless the file belongs to another tier",
        );
    }
    let scan = journal::scan_datafile(folder, names, file, listed.map(|listed| listed.summary))?;
    if let Some(offset) = scan.index.unindexed_damage {
        let outcome = format!("nobody can tell whose pages it held, so queries from {} fail", scan.summary.range);
        file.report_damage("extent", offset, &outcome);
    }
    let size = scan.summary.size;
    let bytes = file.size()? + journal_sizes.iter().sum::<u64>();
    if let Some(listed) = listed.filter(|listed| listed.sealed && listed.summary != scan.summary) {
        let offset = size.min(listed.summary.size);
        file.report_damage("end of the file", offset, "the manifest describes other contents");
    } else if file.size()? > size {
        file.reporter().note(file.path(), format_args!("ends in an unfinished write at byte {size}"));
    }
    check_journal(folder, &names.journal, &scan.journal, is_sealed)?;
    if is_sealed {
        check_journal(folder, &names.index_journal, &scan.index.to_journal(size), true)?;
    }

    let range = scan.summary.range;
    let mut audit =
        FileAudit { name: names.datafile.clone(), is_sealed, cold_bytes: 0, bytes, pages: 0, points: 0, range };
    for (offset, directory) in transactions(&scan) {
        let mut bytes = vec![0; directory.extent_len as usize];
        let read = match file.read_at(offset, &mut bytes) {
            Err(error) if error.is_cold() => return Err(error),
            read => read.map_err(|_| Malformed),
        };
        match read.and_then(|()| read_pages(&bytes, offset, &directory, step)) {
            Ok(pages) => {
                for page in pages {
                    audit.pages += 1;
                    audit.points += page.points;
                    visit(page);
                }
            }
            Err(Malformed) => {
                let outcome = format!("its {} pages from {} are lost", directory.pages.len(), directory.range());
                file.report_damage("extent", offset, &outcome);
            }
        }
    }
    file.uncache(0, 0);
    Ok(audit)
}

/// The offset of the first byte that differs, or that only one of the slices has.
fn first_difference(found: &[u8], expected: &[u8]) -> Option<u64> {
    (found != expected).then(|| found.iter().zip(expected).take_while(|(a, b)| a == b).count() as u64)
}

/// Compares a journal with the bytes that its datafile calls for. An unfinished journal may lack its end.
fn check_journal(folder: &Folder, name: &str, expected: &[u8], is_finished: bool) -> Result<()> {
    let file = match folder.open(name) {
        Err(error) if error.is_not_found() => {
            folder.reporter().note(&folder.path().join(name), "is missing, and is rebuilt when it is needed");
            return Ok(());
        }
        file => file?,
    };
    let found = file.read_up_to(0, usize::MAX)?;
    match first_difference(&found, expected) {
        Some(offset) if is_finished || found[offset as usize..].iter().any(|&byte| byte != 0) => {
            file.report_damage("journal", offset, REBUILD);
        }
        Some(offset) => file.reporter().note(file.path(), format_args!("ends in an unfinished write at byte {offset}")),
        None => {}
    }
    Ok(())
}

/// The offset and directory of each extent.
fn transactions(scan: &DatafileScan) -> impl Iterator<Item = (u64, Directory)> {
    let mut at = HEADER_BYTES;
    std::iter::from_fn(move || {
        let mut transaction = Reader(records::parse(&scan.journal[at..], at as u64)?);
        at += records::FRAME_BYTES + transaction.0.len();
        Some((transaction.varint().ok()?, Directory::parse(transaction.0).ok()?))
    })
}

/// Decodes all pages of an extent, and checks them against the directory in the journal.
fn read_pages(
    bytes: &[u8],
    offset: u64,
    directory: &Directory,
    step: Option<Step>,
) -> std::result::Result<Vec<PageAudit>, Malformed> {
    let extent = Extent::parse(bytes, offset)?;
    if Directory::parse(records::parse(bytes, offset).ok_or(Malformed)?)? != *directory {
        return Err(Malformed);
    }
    let mut pages = Vec::new();
    let entries = directory.pages.iter().enumerate().filter(|_| !directory.holds_tombstones());
    for (at, &DirectoryEntry { series, column }) in entries {
        let range = directory.columns[usize::from(column)];
        let (times, values) = extent.columns(at)?;
        let Points { samples, buckets, .. } = &extent.points(step, series, range)?;
        if !range.covers(buckets.iter().map(Bucket::range).fold(samples.range(), TimeRange::hull)) {
            return Err(Malformed);
        }
        let sharers = directory.pages.iter().filter(|page| page.column == column).count();
        let bytes = 1.0 + values.len() as f64 + times.len() as f64 / sharers as f64;
        let points = (samples.len() + buckets.len()) as u64;
        pages.push(PageAudit { series, is_raw: step.is_none(), range, points, bytes });
    }
    let scale = f64::from(directory.extent_len) / pages.iter().map(|page| page.bytes).sum::<f64>();
    pages.iter_mut().for_each(|page| page.bytes *= scale);
    Ok(pages)
}
