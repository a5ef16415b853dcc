//! Reads every byte of the tiers' files, holds each file against the others, and counts what they hold.
//!
//! Nothing is changed, and no tier is opened. What is wrong goes to [`StorageError::report`].

use std::sync::Arc;

use super::datafile::{self, Names};
use super::extent::{Directory, Extent};
use super::journal::{self, Summary, Survey};
use super::manifest::{self, Condition, Listed, Manifest};
use super::recovery::{folder_name, stored_step};
use super::stub::Stub;
use crate::engine::page::Points;
use crate::model::varint::{Malformed, Reader};
use crate::model::{Bucket, SeriesId, Step, TimeRange};
use crate::system::cold::ColdStore;
use crate::system::format::HEADER_BYTES;
use crate::system::{File, Findings, Folder, Result, records};

const REBUILD: &str = "no sample is lost: remove the datafile's two journals, and the next start rebuilds them";

pub struct TierAudit {
    pub folder: String,
    /// `None` for raw samples.
    pub step: Option<Step>,
    pub files: Vec<FileAudit>,
}

pub struct FileAudit {
    pub name: String,
    pub is_sealed: bool,
    /// The bytes of it that are only in the cold store.
    pub cold_bytes: u64,
    /// With its journals.
    pub bytes: u64,
    pub pages: u64,
    /// Samples or buckets, those that later pages override included.
    pub points: u64,
    pub range: TimeRange,
}

/// A sound page.
pub struct PageAudit {
    pub series: SeriesId,
    pub is_raw: bool,
    pub range: TimeRange,
    pub points: u64,
    /// Its share of its extent.
    pub bytes: f64,
}

/// The steps of the rollup tiers that `root` holds, finest first.
pub fn stored_steps(root: &Folder) -> Result<Vec<Step>> {
    let step = |number| Ok(stored_step(&root.existing(&folder_name(number)))?.0.and_then(Step::from_ms));
    root.numbered("tier", "")?.into_iter().filter_map(|number| step(number).transpose()).collect()
}

pub fn audit_tiers(
    root: &Folder,
    cold: Option<&Arc<ColdStore>>,
    visit: &mut dyn FnMut(PageAudit),
) -> Result<Vec<TierAudit>> {
    let numbers = root.numbered("tier", "")?;
    if numbers.first().is_some_and(|&first| first > 0) {
        root.existing(&folder_name(0)).refusal("is missing").report("all raw samples that were flushed are lost");
    }
    numbers.into_iter().map(|number| audit_tier(root, folder_name(number), cold, visit)).collect()
}

fn audit_tier(
    root: &Folder,
    name: String,
    cold: Option<&Arc<ColdStore>>,
    visit: &mut dyn FnMut(PageAudit),
) -> Result<TierAudit> {
    let folder = root.existing(&name);
    let (manifest, mut numbers) = (Manifest::load(&folder)?, Names::datafiles(&folder)?);
    let step = stored_step(&folder)?.0.and_then(Step::from_ms);
    match &manifest {
        Some(manifest) => {
            numbers.retain(|number| !manifest.dropped.contains(number));
            for gone in manifest.files.iter().filter(|listed| !numbers.contains(&listed.number)) {
                let outcome = format!("its points from {} are lost", gone.summary.range);
                folder.existing(&Names::of(gone.number).datafile).refusal("is missing").report(&outcome);
            }
        }
        None if numbers.is_empty() || folder.list()?.iter().any(|name| name == manifest::NAME) => {}
        None => folder.existing(manifest::NAME).refusal("is missing").report("the next start rebuilds it"),
    }
    let (mut files, stubs, cold_numbers) = (Vec::new(), Names::stubs(&folder)?, Names::cold(&folder)?);
    for number in numbers {
        let listed = manifest.as_ref().and_then(|manifest| manifest.files.iter().find(|file| file.number == number));
        let is_newer = manifest.as_ref().is_some_and(|manifest| manifest.files.iter().all(|file| file.number < number));
        let unlisted =
            is_newer.then_some(Listed { number, sealed: false, condition: Condition::NEW, summary: Summary::EMPTY });
        let names = Names::of(number);
        let listed = listed.copied().filter(|file| !file.condition.replacing).or(unlisted);
        let audit = if cold_numbers.contains(&number) {
            let cold = cold.ok_or_else(|| datafile::needs_cold_store(&folder))?;
            let sealed = listed.filter(|listed| listed.sealed).map(|listed| listed.summary);
            Stub::load_cold(&folder, &names.stub, sealed).and_then(|Stub { summary, datafile, .. }| {
                let (cold_bytes, file) = (datafile.size(), cold.file(datafile, folder.path().join(&names.datafile)));
                let listed = Listed { number, sealed: true, condition: Condition::NEW, summary };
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
                error.report(&outcome);
            }
            Err(error) if error.is_cold() => return Err(error),
            Err(error) => error.report(&format!("the rest of {} was not checked", names.datafile)),
        }
    }
    Ok(TierAudit { folder: name, step, files })
}

/// Reads back the cold store's copy of a local datafile.
fn check_upload(folder: &Folder, names: &Names, cold: Option<&Arc<ColdStore>>) -> Result<()> {
    let verify =
        |stub: Stub| cold.map_or(Ok(()), |cold| stub.datafile.0.iter().try_for_each(|&part| cold.verify(part)));
    match Stub::load(folder, &names.stub).and_then(verify) {
        Err(error) if error.is_damage() || error.is_missing_object() => {
            error.report(&format!("no sample is lost: remove that, and {} is uploaded again", names.datafile));
            Ok(())
        }
        verdict => verdict,
    }
}

fn audit_datafile(
    folder: &Folder,
    names: &Names,
    file: &File,
    step: Option<Step>,
    listed: Option<Listed>,
    visit: &mut dyn FnMut(PageAudit),
) -> Result<FileAudit> {
    let journal_sizes = names.admit(folder)?;
    let is_sealed = listed.is_some_and(|listed| listed.sealed);
    let preamble = datafile::preamble(step);
    if let Some(offset) = first_difference(&file.read_up_to(0, preamble.len())?, &preamble) {
        file.damage("file header", offset).report("nothing is lost, unless the file belongs to another tier");
    }
    let survey = journal::survey_file(folder, names, file, listed.map(|listed| listed.summary))?;
    if let Some(offset) = survey.index.unindexed_damage {
        let outcome = format!("nobody can tell whose pages it held, so queries from {} fail", survey.summary.range);
        file.damage("extent", offset).report(&outcome);
    }
    let (size, bytes) = (survey.summary.size, file.size()? + journal_sizes.iter().sum::<u64>());
    if let Some(listed) = listed.filter(|listed| listed.sealed && listed.summary != survey.summary) {
        let offset = size.min(listed.summary.size);
        file.damage("end of the file", offset).report("the manifest describes other contents");
    } else if file.size()? > size {
        Findings::note(file.path(), format_args!("ends in an unfinished write at byte {size}"));
    }
    check_journal(folder, &names.journal, &survey.journal, is_sealed)?;
    if is_sealed {
        check_journal(folder, &names.index_journal, &survey.index.to_journal(size), true)?;
    }

    let range = survey.summary.range;
    let mut audit =
        FileAudit { name: names.datafile.clone(), is_sealed, cold_bytes: 0, bytes, pages: 0, points: 0, range };
    for (offset, directory) in transactions(&survey) {
        let mut bytes = vec![0; directory.extent_len as usize];
        let read = match file.read_at(offset, &mut bytes) {
            Err(error) if error.is_cold() => return Err(error),
            read => read.map_err(|_| Malformed),
        };
        match read.and_then(|()| read_pages(&bytes, offset, &directory, step)) {
            Ok(pages) => pages.into_iter().for_each(|page| {
                (audit.pages, audit.points) = (audit.pages + 1, audit.points + page.points);
                visit(page);
            }),
            Err(Malformed) => {
                let outcome = format!("its {} pages from {} are lost", directory.pages.len(), directory.range());
                file.damage("extent", offset).report(&outcome);
            }
        }
    }
    file.uncache(0, 0);
    Ok(audit)
}

/// Where two runs of bytes part, be it that one ends.
fn first_difference(found: &[u8], expected: &[u8]) -> Option<u64> {
    (found != expected).then(|| found.iter().zip(expected).take_while(|(a, b)| a == b).count() as u64)
}

/// Holds a journal against what its datafile calls for. One that was still growing may be behind.
fn check_journal(folder: &Folder, name: &str, expected: &[u8], is_finished: bool) -> Result<()> {
    let file = match folder.open(name) {
        Err(error) if error.is_not_found() => {
            Findings::note(&folder.path().join(name), "is missing, and is rebuilt when it is needed");
            return Ok(());
        }
        file => file?,
    };
    let found = file.read_up_to(0, usize::MAX)?;
    match first_difference(&found, expected) {
        Some(offset) if is_finished || found[offset as usize..].iter().any(|&byte| byte != 0) => {
            file.damage("journal", offset).report(REBUILD);
        }
        Some(offset) => Findings::note(file.path(), format_args!("ends in an unfinished write at byte {offset}")),
        None => {}
    }
    Ok(())
}

/// The offset and directory of each extent.
fn transactions(survey: &Survey) -> impl Iterator<Item = (u64, Directory)> {
    let mut at = HEADER_BYTES;
    std::iter::from_fn(move || {
        let mut transaction = Reader(records::parse(&survey.journal[at..], at as u64)?);
        at += records::FRAME_BYTES + transaction.0.len();
        Some((transaction.varint().ok()?, Directory::parse(transaction.0).ok()?))
    })
}

/// Decodes all pages of an extent, and holds them against what the journal says.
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
    for &(series, column) in directory.pages.iter().filter(|_| !directory.holds_tombstones()) {
        let range = directory.columns[usize::from(column)];
        let (times, values) = extent.page(series, range).ok_or(Malformed)?;
        let Points { samples, buckets, .. } = &Points::decode(step, times, values)?;
        if !range.covers(buckets.iter().map(Bucket::range).fold(samples.range(), TimeRange::hull)) {
            return Err(Malformed);
        }
        let sharers = directory.pages.iter().filter(|page| page.1 == column).count();
        let bytes = 1.0 + values.len() as f64 + times.len() as f64 / sharers as f64;
        let points = (samples.len() + buckets.len()) as u64;
        pages.push(PageAudit { series, is_raw: step.is_none(), range, points, bytes });
    }
    let scale = f64::from(directory.extent_len) / pages.iter().map(|page| page.bytes).sum::<f64>();
    pages.iter_mut().for_each(|page| page.bytes *= scale);
    Ok(pages)
}
