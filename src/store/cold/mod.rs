//! Keeping a cold store: restore points go up, old datafiles leave the disk, and needless objects are deleted.
//!
//! A *round* uploads the sealed datafiles, then the rest of what a snapshot would hold, and adds the point that lists it
//! all. Two rules make any crash and any failed request harmless:
//!
//! - A datafile leaves the disk only if the newest point needs it, and it has just been read back.
//! - An object is deleted only by the folder that has just added a point, and only if it was there before that point
//!   and nothing needs it: no point, no snapshot and no reader.

mod audit;
mod claim;
mod lookout;
mod loss;
mod point;
mod takeover;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use metrics::gauge;
use parking_lot::Mutex;

pub(super) use audit::check as audit;
use claim::Claim;
pub(super) use claim::FOLDER as CLAIM_FOLDER;
use lookout::Lookout;
pub(super) use loss::note as note_loss;
use point::{KEPT_MS, Point};
pub(super) use takeover::refuse_unfinished;
pub(crate) use takeover::{Restored, Takeover};

use super::{Core, Error, Options, Store};
use crate::model::{HOUR_MS, MINUTE_MS};
use crate::system::cold::{Blob, ColdStore, Part, Shelf, Uploader};
use crate::system::{Capture, Content, Folder, Result, StorageError, has_passed};

/// How often a node looks whether the store is up, and still its own.
const LOOK_INTERVAL_MS: i64 = MINUTE_MS;
/// A datafile that waits to be evicted brings a round forward, but such rounds take at most a tenth of the time.
const REST_FACTOR: i64 = 10;
const MIN_REST_MS: i64 = 5000;
/// The pause after a failure doubles between these. An outage does not lengthen it, and is probed at every turn.
const MIN_RETRY_MS: i64 = 2000;
const MAX_RETRY_MS: i64 = 5 * MINUTE_MS;
/// How long a datafile that could not be fetched is passed over: each try may download most of it.
const REFETCH_MS: i64 = HOUR_MS;

pub struct Cold {
    pub store: Arc<ColdStore>,
    is_read_only: bool,
    interval_ms: i64,
    /// Taken before `snapshotting`.
    state: Mutex<State>,
}

struct State {
    uploader: Uploader,
    /// The newest point, if this folder made it, and when that was last seen to be so.
    own: Option<Point>,
    looked_ms: Option<i64>,
    /// When the last round ended, and how long it took from its capture on.
    last_round: Option<(i64, i64)>,
    /// Whether a round has begun since, which may have added its point and left the sweep undone.
    is_unfinished: bool,
    /// When the last try failed, how long the next one waits, and why.
    failure: Option<(i64, i64, StorageError)>,
    /// Whether the start found something missing or damaged, and no point has been made since.
    has_loss: bool,
    /// The local files that were damaged when the last point was made, as far as it showed.
    damaged: BTreeSet<PathBuf>,
    /// The datafiles that could not be fetched, and when that last happened.
    unfetched: (BTreeSet<(usize, u64)>, i64),
}

impl Cold {
    /// Refuses a store that is known to be another folder's. One that is down is checked when it is back.
    pub fn open(root: &Folder, options: &Options) -> std::result::Result<Option<Self>, Error> {
        let Some(store) = options.connect_cold()? else { return Ok(None) };
        let uploader = Uploader::new(store.clone());
        let state = Mutex::new(State {
            uploader,
            own: None,
            looked_ms: None,
            last_round: None,
            is_unfinished: false,
            failure: None,
            has_loss: false,
            damaged: BTreeSet::new(),
            unfetched: Default::default(),
        });
        let cold = Self { store, is_read_only: options.cold_read_only, interval_ms: options.cold_interval_ms(), state };
        if !cold.is_read_only {
            gauge!("promtier_cold_sync_interval_seconds").set(cold.interval_ms as f64 / 1000.0);
            gauge!("promtier_cold_point_timestamp_seconds").set(0);
            match cold.look(root, &mut cold.state.lock()) {
                Err(error) if error.is_cold() || error.is_damage() => tracing::warn!("{error}; starting without it"),
                outcome => drop(outcome?),
            }
        }
        Ok(Some(cold))
    }

    /// Makes sure that the store is this folder's, or empty. Returns the numbers of its points.
    fn look(&self, root: &Folder, state: &mut State) -> Result<Vec<u64>> {
        let numbers = Point::numbers(&self.store)?;
        if numbers.is_empty() && !Claim::load(root)?.has_point() && !self.store.parts()?.is_empty() {
            return Err(self.store.refusal(
                "holds data but no restore point; give this node a prefix of its own. If the data is this folder's, \
                 run promtier adopt",
            ));
        }
        if numbers.last() != state.own.as_ref().map(|own| &own.number) {
            state.own = None;
            if let Some(&number) = numbers.last() {
                let (newest, claim) = (Point::load(&self.store, number)?, Claim::load(root)?);
                lookout::judge(&self.store, claim, &newest)?;
                gauge!("promtier_cold_point_timestamp_seconds").set(newest.taken_ms as f64 / 1000.0);
                state.own = Some(newest);
            }
        }
        Ok(numbers)
    }

    /// Succeeds if the store answers reads, which ends an outage. One object that fails is not the store.
    fn probe(&self) -> Result<()> {
        let newest = Point::numbers(&self.store)?.pop().unwrap_or(1);
        let read = self.store.get(&Point::name(newest)).or_else(|_| self.store.get(&Point::name_of_copy(newest)));
        read.map(drop).or_else(|error| if error.is_missing_object() { Ok(()) } else { Err(error) })
    }

    /// Whether an error is the fault of one object, in a store that works.
    fn blames_object(&self, error: &StorageError) -> bool {
        error.is_damage() || error.is_missing_object() || (error.is_cold() && self.probe().is_ok())
    }
}

impl Store {
    /// Brings the cold store up to date: when it returns, a restore has every write that returned before the call, and
    /// the objects that nothing needs are deleted. The datafiles that are due have left the disk, or come back to it.
    ///
    /// The same happens in the background, by and by.
    pub fn sync_cold(&self) -> std::result::Result<(), Error> {
        let core = &*self.core;
        let cold = core.cold.as_ref().ok_or_else(|| Error::invalid("there is no cold store; see --cold-store"))?;
        let state = &mut *cold.state.lock();
        if cold.store.is_down() {
            cold.probe()?;
        }
        if !cold.is_read_only {
            core.round(cold, state)?;
            core.evict(cold, state)?;
        }
        state.unfetched.0.clear();
        while core.fetch_next(cold, state)? {}
        state.failure = None;
        Ok(())
    }

    pub(crate) fn has_cold_store(&self) -> bool {
        self.core.cold.is_some()
    }
}

impl Core {
    fn goes_on(&self) -> bool {
        !self.signals.is_stopping()
    }

    /// One turn in the background.
    pub(super) fn tend_cold(&self) -> Result<()> {
        let Some(cold) = &self.cold else { return Ok(()) };
        let state = &mut *cold.state.lock();
        if cold.store.is_down() {
            cold.probe()?;
        }
        let (now_ms, mut retry_ms) = (self.clock.now_ms(), MIN_RETRY_MS);
        if let Some((failed_ms, wait_ms, error)) = &state.failure {
            if !has_passed(*failed_ms, now_ms, *wait_ms) {
                return Err(error.clone());
            }
            retry_ms = (2 * wait_ms).min(MAX_RETRY_MS);
        }
        let sent = if cold.is_read_only { Ok(()) } else { self.send_if_due(cold, state) };
        let fetched = self.fetch_next(cold, state);
        let result = sent.and(fetched.map(drop)).or_else(|error| if self.goes_on() { Err(error) } else { Ok(()) });
        state.failure = result.clone().err().map(|error| (self.clock.now_ms(), retry_ms, error));
        result
    }

    /// Fetches a datafile that should be local, or passes over it. Says whether there was one.
    fn fetch_next(&self, cold: &Cold, state: &mut State) -> Result<bool> {
        let (failed, failed_ms) = &mut state.unfetched;
        if has_passed(*failed_ms, self.clock.now_ms(), REFETCH_MS) {
            failed.clear();
        }
        match self.engine.fetch_next(self.spare_bytes(), failed, &|| self.goes_on()) {
            Err(error) if self.goes_on() && cold.blames_object(&error) => {
                tracing::error!("{error}; its datafile stays in the cold store for now");
                *failed_ms = self.clock.now_ms();
                Ok(true)
            }
            fetched => fetched.inspect_err(|_| failed.clear()),
        }
    }

    fn send_if_due(&self, cold: &Cold, state: &mut State) -> Result<()> {
        let now_ms = self.clock.now_ms();
        if state.looked_ms.is_none_or(|looked_ms| has_passed(looked_ms, now_ms, LOOK_INTERVAL_MS)) {
            cold.look(&self.root, state)?;
            state.looked_ms = Some(now_ms);
        }
        // Before the round, which a full disk would fail.
        let evicted = self.evict(cold, state);
        // A datafile that cannot be read waits in vain.
        let waits = matches!(evicted, Ok(true)) && state.damaged.is_empty();
        let is_stale = state.own.as_ref().is_none_or(|own| has_passed(own.taken_ms, now_ms, cold.interval_ms));
        let has_rested = state
            .last_round
            .is_none_or(|(ended_ms, took_ms)| has_passed(ended_ms, now_ms, MIN_REST_MS.max(REST_FACTOR * took_ms)));
        if is_stale || state.is_unfinished || (waits && has_rested) {
            self.round(cold, state)?;
            return self.evict(cold, state).map(drop);
        }
        evicted.map(drop)
    }

    /// Evicts what is due and safe. Says whether some datafile waits for a round.
    fn evict(&self, cold: &Cold, state: &mut State) -> Result<bool> {
        let (due, mut waits) = (self.engine.evictable(self.spare_bytes()), false);
        if due.is_empty() {
            return Ok(false);
        }
        let listed = BTreeSet::from_iter(state.own.iter().flat_map(|own| &own.datafiles.0).copied());
        for file in due {
            let Some(parts) = file.parts().filter(|parts| parts.iter().all(|part| listed.contains(part))) else {
                waits = true;
                continue;
            };
            if !self.reads_back(cold, state, parts)? {
                waits = true;
                continue;
            }
            cold.look(&self.root, state)?;
            if state.own.is_none() {
                return Ok(true);
            }
            file.evict()?;
        }
        Ok(waits)
    }

    /// Whether the store has these parts, and sound. The next round replaces one that is not.
    fn reads_back(&self, cold: &Cold, state: &mut State, parts: &[Part]) -> Result<bool> {
        if parts.iter().any(|&part| state.uploader.distrusts(part)) {
            return Ok(false);
        }
        for &part in parts {
            cold.store.check(&|| self.goes_on())?;
            match cold.store.verify(part) {
                Err(error) if cold.blames_object(&error) => {
                    error.report("nothing is lost: its datafile stays on the disk, and is uploaded again");
                    state.uploader.distrust(part);
                    return Ok(false);
                }
                verdict => verdict?,
            }
        }
        Ok(true)
    }

    fn round(&self, cold: &Cold, state: &mut State) -> Result<()> {
        let (store, goes_on) = (&*cold.store, &|| self.goes_on());
        let (mut numbers, mut claim) = (cold.look(&self.root, state)?, Claim::load(&self.root)?);
        if state.own.is_none() {
            if claim.has_point() || self.engine.has_cold_files() {
                let cause = "it has no restore point, though this data folder has used a cold store; check \
                             --cold-store, or run promtier adopt";
                return Err(store.failure("write", io::Error::other(cause)));
            }
            // So that the store has an owner during the first upload, which may take days.
            numbers.push(state.own.insert(claim.found(&self.root, store, goes_on)?).number);
            claim = Claim::load(&self.root)?;
        }
        state.is_unfinished = true;
        let lookout = Lookout::new(&self.root, store, &*self.clock, numbers.last().copied());
        let goes_on = &|| self.goes_on() && lookout.sees_no_successor();
        let outcome = self.add_point(cold, state, claim, &numbers, goes_on);
        let outcome = outcome.and_then(|()| self.delete_needless(cold, state, &numbers, goes_on));
        outcome.map_err(|error| lookout.into_refusal().unwrap_or(error))?;
        let now_ms = self.clock.now_ms();
        let took_ms = state.own.as_ref().map_or(0, |own| now_ms.saturating_sub(own.taken_ms));
        state.is_unfinished = false;
        state.last_round = Some((now_ms, took_ms.clamp(0, cold.interval_ms / REST_FACTOR)));
        Ok(())
    }

    /// Uploads what the store lacks, and adds the point that follows `numbers`.
    fn add_point(
        &self,
        cold: &Cold,
        state: &mut State,
        claim: Claim,
        numbers: &[u64],
        goes_on: &dyn Fn() -> bool,
    ) -> Result<()> {
        let store = &*cold.store;
        state.uploader.take_stock(state.own.iter().flat_map(Point::parts))?;
        let lost = self.engine.upload_sealed(&mut state.uploader, &state.damaged, goes_on)?;
        gauge!("promtier_cold_lost_datafiles").set(lost as f64);

        let (mut point, damaged) = self.upload_the_rest(state, goes_on)?;
        point.number = numbers.last().map_or(1, |newest| newest.saturating_add(1));
        let stays = |&(number, until_ms): &(u64, i64)| until_ms > point.taken_ms && numbers.contains(&number);
        point.kept = state.own.iter().flat_map(|own| own.kept.iter().copied()).filter(stays).collect();
        let has_loss = state.has_loss || loss::is_marked(&self.root)? || !damaged.is_subset(&state.damaged);
        if let Some(own) = state.own.as_ref().filter(|own| has_loss && !own.files.is_empty()) {
            tracing::warn!("files are missing or damaged, so the restore point {} is kept for 30 days", own.number);
            point.kept.push((own.number, point.taken_ms.saturating_add(KEPT_MS)));
        }
        let point = claim.following(store, state.own.as_ref())?.publish(&self.root, store, point, goes_on)?;
        gauge!("promtier_cold_point_timestamp_seconds").set(point.taken_ms as f64 / 1000.0);
        (state.own, state.has_loss, state.damaged) = (Some(point), false, damaged);
        loss::unmark(&self.root)
    }

    /// Deletes the points among `older` that the new one does not keep, and then the parts that nothing needs.
    fn delete_needless(&self, cold: &Cold, state: &mut State, older: &[u64], goes_on: &dyn Fn() -> bool) -> Result<()> {
        let (store, point) = (&*cold.store, state.own.as_ref().expect("it has just been added"));
        let (mut needed, mut knows_all) = (self.engine.parts_in_use(), true);
        needed.extend(point.parts());
        for &number in older {
            if point.kept.iter().all(|kept| kept.0 != number) {
                Point::delete(store, number)?;
                continue;
            }
            match Point::load(store, number) {
                Err(error) if cold.blames_object(&error) => {
                    error.report("nobody can tell what it needs, so no part is deleted until it expires or is removed");
                    knows_all = false;
                }
                kept => needed.extend(kept?.parts()),
            }
        }
        if knows_all {
            gauge!("promtier_cold_store_bytes").set(state.uploader.sweep(&needed, goes_on)? as f64);
        }
        Ok(())
    }

    /// Captures the folder as a snapshot does, but as open files, and uploads what has no stub. Also returns the files
    /// that turn out to be damaged.
    fn upload_the_rest(&self, state: &mut State, goes_on: &dyn Fn() -> bool) -> Result<(Point, BTreeSet<PathBuf>)> {
        let (uploader, mut damaged) = (&mut state.uploader, BTreeSet::new());
        let before = BTreeMap::from_iter(state.own.iter().flat_map(|own| &own.files).map(|(path, blob)| (path, blob)));
        let (mut point, mut capture) =
            (Point { taken_ms: self.clock.now_ms(), ..Point::default() }, Capture::for_upload());
        let mut datafiles = BTreeSet::new();
        {
            // A later snapshot can need only what this point does.
            let _no_snapshot = self.snapshotting.lock();
            self.gather(&self.root.overlaid(), &mut capture)?;
            datafiles.extend(self.cold_datafiles_of_snapshots()?.into_iter().flat_map(|blob| blob.0));
        }
        for (path, content) in capture.into_contents(&self.root) {
            let blob = match content {
                Content::File(file, size) => {
                    let (blob, is_whole) = uploader.upload(&file, size, Shelf::Current, goes_on)?;
                    let changed = path.strip_prefix("index/").filter(|_| before.get(&path) != Some(&&blob));
                    if !is_whole || changed.map_or(Ok(false), |name| self.registry.is_rotten(name))? {
                        damaged.insert(file.path().to_owned());
                    }
                    blob
                }
                Content::Bytes(bytes) => uploader.upload_bytes(&bytes, goes_on)?,
                Content::Uploaded(blob) => blob,
                Content::Stubbed(blob) => {
                    datafiles.extend(blob.0);
                    continue;
                }
            };
            point.files.push((path, blob));
        }
        Ok((Point { datafiles: Blob(datafiles.into_iter().collect()), ..point }, damaged))
    }
}
