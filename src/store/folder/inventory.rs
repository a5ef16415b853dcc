//! The inventory: which folders a data folder must have, so that one on a volume that is not mounted stops the start.
//!
//! ```text
//! inventory: header | tier count varint | each tier's step in ms, 0 for raw samples, varint | checksum
//! ```
//!
//! Without the check, an empty tier folder would pass for a new tier, and its years would be answered as empty. Writes
//! would then go to the bare mount point, and vanish when the volume is mounted again.
//!
//! Tiers are listed by step, because their folders are renumbered when `--tiers` changes. A step is listed only after
//! its manifest is durable, so no crash makes a new tier look lost. A data folder without an inventory is checked
//! against the contents of its other folders.

use crate::engine::{self, TierFolder, TierOptions, Wal};
use crate::io::framing::format::{self, FileKind};
use crate::io::{Folder, Result, StorageError};
use crate::model::varint::{self, Reader};
use crate::model::{Step, duration};

const KIND: FileKind = FileKind { magic: *b"PTIERINV", version: 1 };
pub const NAME: &str = "inventory";
/// With a folder's name appended, the name of the file with which an operator accepts the loss of that folder.
const ACCEPTANCE_PREFIX: &str = "accept-loss-of-";
/// An empty file in a folder whose loss has been accepted, and that has no file of its own yet.
const PLACEHOLDER: &str = "emptied";
const RAW_STEP_MS: i64 = 0;
/// Far above any real tier. Bounds the gap below a stray folder with a high number.
const MAX_TIER_NUMBER: usize = 64;

/// A folder that should hold files, and is empty or missing.
pub struct LostFolder {
    folder: String,
    /// Set for a tier whose step is known.
    step_ms: Option<i64>,
    /// What the folder held.
    contents: String,
}

impl LostFolder {
    fn of_tier(number: usize, step_ms: Option<i64>) -> Self {
        let contents = match step_ms {
            Some(RAW_STEP_MS) => "the raw samples".into(),
            Some(step_ms) => format!("the tier with the step {}", duration::print(step_ms)),
            None => "a rollup tier".into(),
        };
        Self { folder: format!("tier{number}"), step_ms, contents }
    }

    fn acceptance_name(&self) -> String {
        format!("{ACCEPTANCE_PREFIX}{}", self.folder)
    }

    fn error(&self, root: &Folder, advice: &str) -> StorageError {
        root.existing(&self.folder).unusable(format!("is empty or missing, but should hold {}{advice}", self.contents))
    }

    /// The error that stops a start.
    fn start_error(&self, root: &Folder) -> StorageError {
        let path = root.path().join(self.acceptance_name());
        let advice = format!(
            "; nothing has been changed. Mount its volume or restore the folder. To accept the loss and go on without \
             that data, create the empty file {} and start again",
            path.display()
        );
        self.error(root, &advice)
    }

    /// The error that stops a command which only reads.
    pub fn read_error(&self, root: &Folder) -> StorageError {
        self.error(root, "; mount its volume or restore the folder, or read the rest with --skip-damaged")
    }

    /// Creates the file with which an operator accepts the loss.
    pub fn accept(&self, root: &Folder) -> Result<()> {
        root.create(&self.acceptance_name()).map(drop)
    }
}

/// What a data folder should have, and what it has.
pub struct Inventory {
    root: Folder,
    /// The steps in the file. `None` if the file is missing or damaged.
    listed_steps_ms: Option<Vec<i64>>,
    found: Vec<TierFolder>,
    /// Whether a sample has ever been written.
    is_used: bool,
    pub losses: Vec<LostFolder>,
}

impl Inventory {
    /// Inspects the data folder, and changes nothing.
    pub fn take(root: &Folder) -> Result<Self> {
        let listed_steps_ms = load(root)?;
        let found = engine::tier_folders(root)?;
        let has_samples = found.iter().any(|tier| tier.has_data) || Wal::has_records(&root.existing("wal"))?;
        let is_used = has_samples || !is_empty(&root.existing("index"))?;
        let mut losses = match &listed_steps_ms {
            Some(steps_ms) => lost_listed_tiers(steps_ms, &found),
            None if is_used => lost_unlisted_tiers(&found),
            None => Vec::new(),
        };
        // The WAL and the ledgers have files from the first start on, and the index from the first sample on.
        let has_started = is_used || listed_steps_ms.is_some();
        for (folder, is_expected, contents) in [
            ("index", has_samples, "the labels of all series"),
            ("wal", has_started, "the newest samples"),
            ("ledgers", has_started, "the metadata and the exemplars"),
        ] {
            if is_expected && is_empty(&root.existing(folder))? {
                losses.push(LostFolder { folder: folder.into(), step_ms: None, contents: contents.into() });
            }
        }
        Ok(Self { root: root.clone(), listed_steps_ms, found, is_used, losses })
    }

    /// Fails, without changing anything, if a folder that a start with these tiers needs is lost and the loss has not
    /// been accepted. Otherwise reports the losses.
    pub fn admit_start(&mut self, tiers: &[TierOptions]) -> Result<()> {
        let names = self.root.list()?;
        let mut accepted = Vec::new();
        let mut given_up = Vec::new();
        for loss in &self.losses {
            if names.contains(&loss.acceptance_name()) {
                accepted.push(loss);
            } else if self.is_given_up(loss, tiers) {
                given_up.push(loss);
            } else {
                return Err(loss.start_error(&self.root));
            }
        }
        for loss in accepted {
            self.root.reporter().report(
                &loss.error(&self.root, ""),
                "that data is lost unless its volume is mounted or the folder restored",
            );
        }
        for loss in given_up {
            tracing::warn!("{}; --tiers does not ask for it, so it is given up", loss.error(&self.root, ""));
        }
        // The start is about to renumber, create and remove tier folders. What a crash leaves then must not look like a
        // loss, so a used folder gets its inventory first, without the unused tiers that will be removed.
        let found_steps_ms = || Vec::from_iter(self.found.iter().filter_map(|tier| tier.step_ms));
        if let Some(mut steps_ms) = self.listed_steps_ms.clone().or_else(|| self.is_used.then(found_steps_ms)) {
            let is_unused = |ms| self.found.iter().any(|tier| tier.step_ms == Some(ms) && !tier.has_data);
            steps_ms.retain(|&ms| tiers.iter().any(|tier| step_ms(tier) == ms) || !is_unused(ms));
            self.save(steps_ms)?;
        }
        Ok(())
    }

    /// Whether the lost folder is a tier that `--tiers` has no use for.
    fn is_given_up(&self, loss: &LostFolder, tiers: &[TierOptions]) -> bool {
        match loss.step_ms {
            Some(lost_ms) => tiers.iter().all(|tier| step_ms(tier) != lost_ms),
            None if loss.folder.starts_with("tier") => {
                tiers.iter().all(|tier| self.found.iter().any(|found| found.step_ms == Some(step_ms(tier))))
            }
            None => false,
        }
    }

    /// Lists the tiers of a store that has opened, and removes the acceptance files, so that each counts only once.
    pub fn finish_start(mut self, tiers: &[TierOptions]) -> Result<()> {
        let mut steps_ms = Vec::new();
        for (number, tier) in tiers.iter().enumerate() {
            // A full disk may have kept a new tier from getting its manifest.
            if !is_empty(&self.root.existing(&format!("tier{number}")))? {
                steps_ms.push(step_ms(tier));
            }
        }
        if !self.save(steps_ms)? {
            return Ok(());
        }
        for loss in self.losses.iter().filter(|loss| !loss.folder.starts_with("tier")) {
            let folder = self.root.existing(&loss.folder);
            if is_empty(&folder)? && !unless_disk_full(folder.create(PLACEHOLDER).and_then(|_| folder.sync()))? {
                return Ok(());
            }
        }
        for name in self.root.list()?.iter().filter(|name| name.starts_with(ACCEPTANCE_PREFIX)) {
            self.root.remove(name)?;
            unless_disk_full(self.root.sync())?;
        }
        Ok(())
    }

    /// Writes the inventory if the steps have changed. Returns false if the disk is full.
    fn save(&mut self, steps_ms: Vec<i64>) -> Result<bool> {
        if self.listed_steps_ms.as_ref() != Some(&steps_ms) {
            if !unless_disk_full(write(&self.root, &steps_ms))? {
                return Ok(false);
            }
            self.listed_steps_ms = Some(steps_ms);
        }
        Ok(true)
    }
}

/// Gives a snapshot its inventory, so that a copy of the snapshot that lacks a folder is noticed.
pub fn write_for_snapshot(snapshot: &Folder, rollup_steps: &[Step]) -> Result<()> {
    let steps_ms = [RAW_STEP_MS].into_iter().chain(rollup_steps.iter().map(|step| step.ms()));
    write(snapshot, &Vec::from_iter(steps_ms))
}

fn step_ms(tier: &TierOptions) -> i64 {
    tier.step.map_or(RAW_STEP_MS, Step::ms)
}

fn lost_listed_tiers(steps_ms: &[i64], found: &[TierFolder]) -> Vec<LostFolder> {
    let is_found = |number: usize, step_ms: i64| {
        // A folder whose files are too damaged to show their step is not empty, and opening it reports the damage.
        let is_damaged_in_place = |tier: &TierFolder| tier.number == number && tier.step_ms.is_none() && !tier.is_empty;
        found.iter().any(|tier| tier.step_ms == Some(step_ms) || is_damaged_in_place(tier))
    };
    let lost = steps_ms.iter().enumerate().filter(|&(number, &step_ms)| !is_found(number, step_ms));
    lost.map(|(number, &step_ms)| LostFolder::of_tier(number, Some(step_ms))).collect()
}

/// Finds the lost tiers of a folder without an inventory. Every start leaves the tier folders numbered without a gap,
/// each with a manifest. Only the loss of the last folder, together with its mount point, leaves no trace.
fn lost_unlisted_tiers(found: &[TierFolder]) -> Vec<LostFolder> {
    let last = found.last().map_or(0, |tier| tier.number).min(MAX_TIER_NUMBER);
    let lost = (0..=last).filter(|&number| found.iter().all(|tier| tier.number != number || tier.is_empty));
    lost.map(|number| LostFolder::of_tier(number, (number == 0).then_some(RAW_STEP_MS))).collect()
}

/// Whether a folder is empty or missing. Hidden files do not count, as a mount point may have one.
fn is_empty(folder: &Folder) -> Result<bool> {
    match folder.finished() {
        Err(error) if error.is_not_found() => Ok(true),
        names => Ok(names?.iter().all(|name| name.starts_with('.'))),
    }
}

/// Turns a "disk full" error into a warning and `false`, since a full disk should not stop queries.
fn unless_disk_full(outcome: Result<()>) -> Result<bool> {
    match outcome {
        Err(error) if error.is_disk_full() => {
            tracing::warn!("{error}; the next start tries again");
            Ok(false)
        }
        outcome => outcome.map(|()| true),
    }
}

fn load(root: &Folder) -> Result<Option<Vec<i64>>> {
    let parse = |mut reader: Reader<'_>| (0..reader.varint()?).map(|_| reader.narrow()).collect();
    KIND.load_if_sound(root, NAME, "inventory", "rebuilding it from the folders", parse)
}

fn write(root: &Folder, steps_ms: &[i64]) -> Result<()> {
    let mut bytes = KIND.header();
    varint::put(&mut bytes, steps_ms.len() as u64);
    steps_ms.iter().for_each(|&step_ms| varint::put(&mut bytes, step_ms as u64));
    format::append_checksum(&mut bytes, 0);
    root.replace(NAME, &bytes)
}
