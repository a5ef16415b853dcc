//! Opening the tiers: matching folders to steps, and each folder's files to its manifest.

use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::datafile::{self, DataFile, Home, IndexState, Names};
use super::journal::{self, Summary};
use super::manifest::{Condition, Manifest};
use super::stub::Stub;
use super::view::Member;
use super::writer::Writer;
use super::{State, Tier, TierOptions};
use crate::engine::cache::Caches;
use crate::model::{SeriesId, Step};
use crate::system::cold::ColdStore;
use crate::system::{Folder, Result};

pub fn folder_name(tier: u64) -> String {
    format!("tier{tier}")
}

/// Opens the tiers in `root`, the raw one first. A rollup tier that is new is marked for backfill.
pub fn open_tiers(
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
        let manifest = Manifest::load(&folder)?;
        without_manifest.extend(manifest.is_none().then_some(tier));
        let (caches, cold, stubs) = (caches.clone(), cold.cloned(), Mutex::default());
        let home = Arc::new(Home { folder, tier, step: options.step, caches, cold, stubs });
        tiers.push(Tier::open(home, options, manifest)?);
    }
    let newest_ms = tiers.iter().filter_map(|tier| tier.view().range().last_ms()).max();
    let is_new_store = newest_ms.is_none() && without_manifest.len() == tiers.len();
    for tier in without_manifest.into_iter().filter(|_| !is_new_store) {
        // Nobody knows what a tier without a manifest has lost, so it vouches for nothing stored so far.
        let is_new_rollup = tier > 0 && tiers[tier].view().datafiles() == 0;
        tiers[tier].set_backfill((tier > 0).then_some(SeriesId(0)), newest_ms.filter(|_| !is_new_rollup));
    }
    match tiers.iter().try_for_each(Tier::save_manifest) {
        Err(error) if error.is_disk_full() => tracing::warn!("{error}; reads work, and the rest waits for space"),
        saved => saved?,
    }
    Ok(tiers)
}

/// The step in ms that a folder's tier was written with, if it says so, and whether it has any datafile.
pub fn stored_step(folder: &Folder) -> Result<(Option<i64>, bool)> {
    let numbers = Names::datafiles(folder)?;
    let mut step_ms = Manifest::load(folder)?.map(|manifest| manifest.step_ms);
    for names in numbers.iter().copied().map(Names::of) {
        if step_ms.is_none() {
            step_ms = match folder.open(&names.datafile) {
                Err(error) if error.is_not_found() => Some(Stub::load_cold(folder, &names.stub, None)?.step_ms),
                file => datafile::read_step_ms(&file?)?,
            };
        }
    }
    Ok((step_ms, !numbers.is_empty()))
}

/// Renames the rollup folders so that each has its step's place in `options`, as after a finer tier is added.
fn arrange_folders(root: &Folder, options: &[TierOptions]) -> Result<()> {
    let mut moves = Vec::new();
    let mut unused = Vec::new();
    for number in root.numbered("tier", "")? {
        let folder = root.child(&folder_name(number))?;
        let (step_ms, has_data) = stored_step(&folder)?;
        match options.iter().position(|tier| Some(tier.step.map_or(0, Step::ms)) == step_ms) {
            Some(place) if moves.last().is_some_and(|&(_, last)| last >= place as u64) => {
                return Err(folder.refusal("is out of order among the tier folders, whose steps must rise"));
            }
            Some(place) => moves.push((number, place as u64)),
            None if has_data => {
                let step = step_ms
                    .map_or("an unknown step".into(), |ms| format!("the step {}", crate::model::duration::print(ms)));
                return Err(folder.refusal(format!(
                    "holds a tier with {step}, which --tiers does not list; list it, or move this folder away to give it up"
                )));
            }
            None => match folder.first_subfolder()? {
                Some(name) => {
                    return Err(folder.refusal(format!(
                        "holds no tier, but the folder {name}; move a tier's files up from there, or that folder away"
                    )));
                }
                None => unused.push(number),
            },
        }
    }
    for number in unused {
        // An empty one that is in nobody's way may be a link, or the top of a volume.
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

/// The stub beside a local datafile, if it is for the file that the manifest describes. Any other is removed, durably.
fn matching_stub(folder: &Folder, name: &str, sealed: Option<Summary>) -> Result<Option<Stub>> {
    match Stub::load(folder, name) {
        Ok(stub) if Some(stub.summary) == sealed => return Ok(Some(stub)),
        Ok(_) => {}
        Err(error) if error.is_damage() => error.report("nothing is lost: its datafile is uploaded again"),
        Err(error) => return Err(error),
    }
    folder.remove(name)?;
    folder.sync().map(|()| None)
}

impl Tier {
    fn open(home: Arc<Home>, options: TierOptions, saved: Option<Manifest>) -> Result<Self> {
        let folder = &home.folder;
        let had_manifest = saved.is_some();
        let mut manifest = saved.unwrap_or_else(|| Manifest::new(options.step.map_or(0, Step::ms)));
        let mut numbers = Names::datafiles(folder)?;
        numbers.retain(|number| !manifest.dropped.contains(number));
        let (stubs, cold) = (Names::stubs(folder)?, Names::cold(folder)?);
        if cold.iter().any(|number| numbers.contains(number)) {
            home.cold_store()?;
        }
        let journal_sizes =
            numbers.iter().map(|&number| Names::of(number).admit(folder)).collect::<Result<Vec<_>>>()?;
        for number in Names::in_use(folder)? {
            manifest.next_number = manifest.next_number.max(number + 1);
            if !numbers.contains(&number) {
                Names::of(number).remove(folder)?;
            }
        }
        let mut has_missed_files = !had_manifest;
        for gone in manifest.files.iter().filter(|listed| !numbers.contains(&listed.number)) {
            has_missed_files = true;
            let name = Names::of(gone.number).datafile;
            tracing::warn!("{}: is gone; going on without it", folder.path().join(name).display());
            manifest.floor_ms = manifest.floor_ms.max(gone.summary.range.last_ms());
        }

        let (mut files, mut open_writer, mut unsealed) = (Vec::new(), None, Vec::new());
        for (&number, journal_sizes) in numbers.iter().zip(journal_sizes) {
            let listed = manifest.files.iter().find(|listed| listed.number == number);
            // One that was being replaced is whole in either form, but which it has is not known.
            let is_unknown = listed.is_some_and(|listed| listed.condition.replacing);
            let listed = listed.filter(|_| !is_unknown);
            // Without a record of it, only a rewrite makes sure that it holds nothing deleted.
            let unlisted = Condition { must_rewrite: is_unknown || !had_manifest, ..Condition::NEW };
            let condition = listed.map_or(unlisted, |listed| listed.condition);
            let mut sealed = listed.filter(|listed| listed.sealed).map(|listed| listed.summary);
            let (is_cold, name) = (cold.contains(&number), Names::of(number).stub);
            let stub = match stubs.contains(&number) {
                true if is_cold => Some(Stub::load_cold(folder, &name, sealed)?),
                true => matching_stub(folder, &name, sealed)?,
                false => None,
            };
            sealed = stub.as_ref().map(|stub| stub.summary).or(sealed);
            // A file that a snapshot shares must never be written again, even when no manifest says that it is sealed.
            if sealed.is_none() && folder.is_shared(&Names::of(number).datafile)? {
                sealed =
                    Some(journal::survey(folder, &Names::of(number), listed.map(|listed| listed.summary))?.summary);
            }
            if let Some(summary) = sealed {
                let file = DataFile::new(&home, number, IndexState::Sealed(summary, None), journal_sizes.iter().sum());
                file.set_stub(stub);
                file.set_cold(is_cold);
                if journal_sizes[1] == 0 && !is_cold {
                    file.with_index(|_| ())?;
                }
                files.push(Member::new(file, summary, condition));
                continue;
            }
            // A file that is newer than the manifest is known to have held nothing that the log does not.
            let is_newer = had_manifest && manifest.files.iter().all(|listed| listed.number < number);
            let known = listed.map(|listed| listed.summary).or(is_newer.then_some(Summary::EMPTY));
            let writer = Writer::resume(&home, number, known)?;
            files.push(Member::new(writer.file.clone(), writer.summary, condition));
            if Some(&number) == numbers.last() && !is_unknown {
                open_writer = Some(writer);
            } else {
                unsealed.push(writer);
            }
        }
        let state = State { files, writer: open_writer, unsealed, manifest, unsaved: true, compacting: Vec::new() };
        let tier = Self {
            options,
            home,
            view: RwLock::default(),
            state: Mutex::new(state),
            fetching: Mutex::default(),
            has_missed_files,
        };
        tier.publish(&tier.state.lock());
        Ok(tier)
    }
}
