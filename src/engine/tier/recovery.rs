//! Opening the tiers: matching folders to steps, and each folder's files to its manifest.

use std::sync::Arc;

use super::datafile::{DataFile, IndexState, TierContext};
use super::view::FileEntry;
use super::writer::DatafileWriter;
use super::{FileSet, Tier, TierOptions};
use crate::engine::format::datafile;
use crate::engine::format::datafile::{DATAFILE, FileNames, folder_name};
use crate::engine::format::index::INDEX_JOURNAL;
use crate::engine::format::journal::{self, DatafileSummary, JOURNAL};
use crate::engine::format::manifest::{self, CompactionState, Manifest};
use crate::engine::format::stub::Stub;
use crate::io::framing::format::FileKind;
use crate::io::objects::ColdStore;
use crate::io::{Folder, Result, rewrite_faulted};
use crate::model::{SeriesId, Step, TierId, TimeRange};
use crate::runtime::cache::Caches;
use crate::sync::{Mutex, RwLock};

/// Opens the tiers in `root`, the raw one first. A rollup tier that is new is marked for backfill.
pub(super) fn open_tiers(
    root: &Folder,
    options: &[TierOptions],
    caches: &Arc<Caches>,
    cold: Option<&Arc<ColdStore>>,
) -> Result<Vec<Tier>> {
    arrange_folders(root, options)?;
    let mut tiers = Vec::new();
    let mut without_manifest = Vec::new();
    for (tier, &options) in options.iter().enumerate() {
        let folder = root.child(&folder_name(tier as u64))?;
        rewrite_faulted(&folder)?;
        let manifest = Manifest::load(&folder)?;
        without_manifest.extend(manifest.is_none().then_some(tier));
        let caches = caches.clone();
        let cold = cold.cloned();
        let stubs = Mutex::default();
        let context = Arc::new(TierContext {
            folder,
            tier: TierId(tier),
            step: options.step,
            caches,
            cold,
            pages_read: Default::default(),
            #[cfg(test)]
            index_entries_read: 0.into(),
            stubs,
        });
        tiers.push(Tier::open(context, options, manifest)?);
    }
    let newest_ms = tiers.iter().filter_map(|tier| tier.view().range().last_ms()).max();
    let is_new_store = newest_ms.is_none() && without_manifest.len() == tiers.len();
    let raw_lost_ms = if without_manifest.contains(&0) { newest_ms } else { tiers[0].missed_until_ms };
    for tier in without_manifest.into_iter().filter(|_| !is_new_store) {
        // What a tier without a manifest has lost is unknown, so it counts as incomplete for all times stored so far.
        let is_new_rollup = tier > 0 && tiers[tier].view().datafiles() == 0;
        tiers[tier].set_backfill((tier > 0).then_some(SeriesId(0)), newest_ms.filter(|_| !is_new_rollup));
    }
    for (number, tier) in tiers.iter().enumerate().skip(1) {
        tier.adopt_virtual_buckets(number + 1 < tiers.len(), tiers[0].floor_ms(), raw_lost_ms);
    }
    // The raw tier comes last, since its new manifest no longer shows the loss.
    match tiers.iter().rev().try_for_each(Tier::save_manifest) {
        Err(error) if error.is_disk_full() => tracing::warn!("{error}; reads work, and the rest waits for space"),
        saved => saved?,
    }
    Ok(tiers)
}

/// The step in ms that a folder's tier was written with, if a file records it, and whether the folder has a datafile.
pub fn stored_step(folder: &Folder) -> Result<(Option<i64>, bool)> {
    let numbers = FileNames::datafiles(folder)?;
    let mut step_ms = Manifest::load(folder)?.map(|manifest| manifest.step_ms);
    for names in numbers.iter().copied().map(FileNames::of) {
        if step_ms.is_none() {
            step_ms = match folder.open(&names.datafile) {
                Err(error) if error.is_not_found() => Some(Stub::load_cold(folder, &names.stub, None)?.step_ms),
                file => datafile::read_step_ms(&file?)?,
            };
        }
    }
    Ok((step_ms, !numbers.is_empty()))
}

/// Whether the tier in `folder` may leave buckets out, and the raw tier has datafiles.
fn has_virtual_buckets(root: &Folder, folder: &Folder) -> Result<bool> {
    if Manifest::load(folder)?.is_none_or(|manifest| manifest.virtual_after_ms.is_none()) {
        return Ok(false);
    }
    match FileNames::datafiles(&root.existing(&folder_name(0))) {
        Err(error) if error.is_not_found() => Ok(false),
        numbers => Ok(!numbers?.is_empty()),
    }
}

/// A tier's folder as it is on disk, before a start has changed anything.
pub struct TierFolder {
    pub number: usize,
    /// 0 for raw samples. `None` if no file records the step.
    pub step_ms: Option<i64>,
    /// Whether the tier has datafiles, or virtual buckets of the raw tier's.
    pub has_data: bool,
    /// Whether the folder has neither a manifest nor a datafile.
    pub is_empty: bool,
}

/// The tier folders in `root`, by rising number. A symbolic link that leads nowhere counts as an empty folder.
pub fn tier_folders(root: &Folder) -> Result<Vec<TierFolder>> {
    let inspect = |number: u64| {
        let folder = root.existing(&folder_name(number));
        let names = folder.list().or_else(|error| if error.is_not_found() { Ok(Vec::new()) } else { Err(error) })?;
        let (step_ms, has_datafiles) = if names.is_empty() { (None, false) } else { stored_step(&folder)? };
        let is_empty = !has_datafiles && names.iter().all(|name| name != manifest::NAME);
        let has_data = has_datafiles || (!is_empty && has_virtual_buckets(root, &folder)?);
        Ok(TierFolder { number: number as usize, step_ms, has_data, is_empty })
    };
    root.numbered("tier", "")?.into_iter().map(inspect).collect()
}

/// Renames the rollup folders so that each number is its step's position in `options`, as after a finer tier is added.
fn arrange_folders(root: &Folder, options: &[TierOptions]) -> Result<()> {
    let mut moves = Vec::new();
    let mut unused = Vec::new();
    for number in root.numbered("tier", "")? {
        let folder = root.child(&folder_name(number))?;
        let (step_ms, has_datafiles) = stored_step(&folder)?;
        match options.iter().position(|tier| Some(tier.step.map_or(0, Step::ms)) == step_ms) {
            Some(position) if moves.last().is_some_and(|&(_, last)| last >= position as u64) => {
                return Err(folder.unusable("is out of order among the tier folders, whose steps must rise"));
            }
            Some(position) => moves.push((number, position as u64)),
            None if has_datafiles || has_virtual_buckets(root, &folder)? => {
                let step = step_ms
                    .map_or("an unknown step".into(), |ms| format!("the step {}", crate::model::duration::print(ms)));
                return Err(folder.unusable(format!(
                    "holds a tier with {step}, which --tiers does not list; list it, or move this folder away to give it up"
                )));
            }
            None => match folder.first_subfolder()? {
                Some(name) => {
                    return Err(folder.unusable(format!(
                        "holds no tier, but the folder {name}; move a tier's files up from there, or that folder away"
                    )));
                }
                None => unused.push(number),
            },
        }
    }
    for number in unused {
        // An empty folder stays unless its name is needed, since it may be a symbolic link or a mount point.
        let is_in_place = number < options.len() as u64 && moves.iter().all(|&(_, to)| to != number);
        if is_in_place && root.existing(&folder_name(number)).list()?.is_empty() {
            continue;
        }
        root.remove_tree(&folder_name(number))?;
        root.sync()?;
    }
    // Steps keep their order, so moving down from the lowest and up from the highest never meets an occupied name.
    let down = moves.iter().filter(|(from, to)| to < from);
    let up = moves.iter().rev().filter(|(from, to)| to > from);
    down.chain(up).try_for_each(|&(from, to)| root.rename(&folder_name(from), &folder_name(to)))
}

/// Refuses files from a newer release. Returns the sizes of the journal and the index journal, 0 if missing.
pub fn check_versions(names: &FileNames, folder: &Folder) -> Result<[u64; 2]> {
    let size = |name: &str, kind: FileKind| match folder.open(name) {
        Err(error) if error.is_not_found() => Ok(0),
        file => file.and_then(|file| kind.check_header(&file).and_then(|_| file.size())),
    };
    size(&names.datafile, DATAFILE)?;
    let index_journal_size = match size(&names.index_journal, INDEX_JOURNAL) {
        // The index journal's first use reports the damage, and rebuilds the file.
        Err(error) if error.is_medium_failure() => folder.open(&names.index_journal)?.size(),
        size => size,
    };
    Ok([size(&names.journal, JOURNAL)?, index_journal_size?])
}

/// The stub beside a local datafile, if it matches the file that the manifest describes. Any other stub is removed,
/// durably.
fn matching_stub(folder: &Folder, name: &str, sealed: Option<DatafileSummary>) -> Result<Option<Stub>> {
    match Stub::load(folder, name) {
        Ok(stub) if Some(stub.summary) == sealed => return Ok(Some(stub)),
        Ok(_) => {}
        Err(error) if error.is_damage() => {
            folder.reporter().report(&error, "nothing is lost: its datafile is uploaded again")
        }
        Err(error) => return Err(error),
    }
    folder.remove(name)?;
    folder.sync().map(|()| None)
}

impl Tier {
    /// Brings a rollup tier's virtual buckets in line with the raw tier, which has lost datafiles up to `raw_lost_ms`
    /// since the last run. With `may_omit`, a tier that has stored all buckets so far begins to leave some out.
    fn adopt_virtual_buckets(&self, may_omit: bool, raw_floor_ms: Option<i64>, raw_lost_ms: Option<i64>) {
        let stored_ms = self.view().range().last_ms().max(raw_floor_ms);
        let state = &mut *self.state.lock();
        let manifest = &mut state.manifest;
        match (manifest.virtual_after_ms, raw_lost_ms) {
            (None, _) if may_omit => {
                let end_of_bucket = |time_ms| self.whole_buckets(TimeRange::at(time_ms)).end_ms;
                manifest.virtual_after_ms = Some(stored_ms.map_or(i64::MIN, end_of_bucket));
            }
            (Some(after_ms), Some(lost_ms)) if lost_ms > after_ms && Some(lost_ms) > manifest.floor_ms => {
                tracing::warn!(
                    "tier {}: some buckets up to {} may have gone with the raw datafiles; coarser tiers keep theirs",
                    self.context.tier,
                    TimeRange::print_time(lost_ms)
                );
                manifest.floor_ms = raw_lost_ms;
            }
            _ => {}
        }
        // A tier that has become the coarsest must not depend on the raw tier.
        if !may_omit && manifest.virtual_after_ms.take().is_some() {
            manifest.is_recheck |= manifest.backfill_from.is_none();
            manifest.backfill_from = Some(SeriesId(0));
        }
        self.publish(state);
    }

    fn open(context: Arc<TierContext>, options: TierOptions, saved: Option<Manifest>) -> Result<Self> {
        let folder = &context.folder;
        let had_manifest = saved.is_some();
        let mut manifest = saved.unwrap_or_else(|| Manifest::new(options.step.map_or(0, Step::ms)));
        let mut numbers = FileNames::datafiles(folder)?;
        numbers.retain(|number| !manifest.dropped.contains(number));
        let stubs = FileNames::stubs(folder)?;
        let cold = FileNames::cold(folder)?;
        if cold.iter().any(|number| numbers.contains(number)) {
            context.cold_store()?;
        }
        let journal_sizes =
            numbers.iter().map(|&number| check_versions(&FileNames::of(number), folder)).collect::<Result<Vec<_>>>()?;
        for number in FileNames::in_use(folder)? {
            manifest.next_number = manifest.next_number.max(number + 1);
            if !numbers.contains(&number) {
                FileNames::of(number).remove(folder)?;
            }
        }
        let mut has_missed_files = !had_manifest;
        let mut missed_until_ms = None;
        for gone in manifest.files.iter().filter(|listed| !numbers.contains(&listed.number)) {
            has_missed_files = true;
            let name = FileNames::of(gone.number).datafile;
            tracing::warn!("{}: is gone; going on without it", folder.path().join(name).display());
            missed_until_ms = missed_until_ms.max(gone.summary.range.last_ms());
        }
        manifest.floor_ms = manifest.floor_ms.max(missed_until_ms);

        let mut files = Vec::new();
        let mut open_writer = None;
        let mut unsealed = Vec::new();
        for (&number, journal_sizes) in numbers.iter().zip(journal_sizes) {
            let listed = manifest.files.iter().find(|listed| listed.number == number);
            // A file that was being replaced is complete, but may be the old version or the new one.
            let is_unknown = listed.is_some_and(|listed| listed.compaction.replacing);
            let listed = listed.filter(|_| !is_unknown);
            // Without a manifest entry to rely on, only a rewrite makes sure that the file holds no deleted samples.
            let unlisted = CompactionState { must_rewrite: is_unknown || !had_manifest, ..CompactionState::NEW };
            let compaction = listed.map_or(unlisted, |listed| listed.compaction);
            let mut sealed = listed.filter(|listed| listed.sealed).map(|listed| listed.summary);
            let is_cold = cold.contains(&number);
            let name = FileNames::of(number).stub;
            let stub = match stubs.contains(&number) {
                true if is_cold => Some(Stub::load_cold(folder, &name, sealed)?),
                true => matching_stub(folder, &name, sealed)?,
                false => None,
            };
            sealed = stub.as_ref().map(|stub| stub.summary).or(sealed);
            // A file that a snapshot shares must never be written again, even if no manifest lists it as sealed.
            if sealed.is_none() && folder.is_shared(&FileNames::of(number).datafile)? {
                sealed =
                    Some(journal::scan(folder, &FileNames::of(number), listed.map(|listed| listed.summary))?.summary);
            }
            if let Some(summary) = sealed {
                let file =
                    DataFile::new(&context, number, IndexState::Sealed(summary, None), journal_sizes.iter().sum());
                file.set_stub(stub);
                file.set_cold(is_cold);
                if journal_sizes[1] == 0 && !is_cold {
                    file.with_index(|_| ())?;
                }
                files.push(FileEntry::new(file, summary, compaction));
                continue;
            }
            // A file that is newer than the manifest holds nothing that the WAL lacks, so its bad bytes are a torn
            // tail.
            let is_newer = had_manifest && manifest.files.iter().all(|listed| listed.number < number);
            let known = listed.map(|listed| listed.summary).or(is_newer.then_some(DatafileSummary::EMPTY));
            let writer = DatafileWriter::resume(&context, number, known)?;
            files.push(FileEntry::new(writer.file.clone(), writer.summary, compaction));
            if Some(&number) == numbers.last() && !is_unknown && !writer.is_format_1()? {
                open_writer = Some(writer);
            } else {
                unsealed.push(writer);
            }
        }
        let state = FileSet { files, writer: open_writer, unsealed, manifest, unsaved: true, compacting: Vec::new() };
        let tier = Self {
            options,
            limits: Default::default(),
            quota_horizon_ms: i64::MIN.into(),
            context,
            view: RwLock::default(),
            generation: 0.into(),
            state: Mutex::new(state),
            fetching: Mutex::default(),
            has_missed_files,
            missed_until_ms,
        };
        tier.publish(&tier.state.lock());
        Ok(tier)
    }
}
