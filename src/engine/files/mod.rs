//! The files of one tier. Raw and rollup tiers differ only in what their pages hold.
//!
//! Pages are appended to the newest datafile until it is full or old, and it is sealed. Nothing is ever changed in
//! place: a page that is written later overrides an earlier one, and space is freed by dropping whole files, or by
//! swapping one for its compacted form.

mod audit;
mod cooling;
mod datafile;
mod draft;
mod extent;
mod index;
mod journal;
mod manifest;
mod read_ahead;
mod recovery;
mod rotation;
mod shedding;
mod snapshot;
mod stub;
mod tidying;
mod view;
mod writer;

use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

pub use audit::{FileAudit, TierAudit, audit_tiers, stored_steps};
use datafile::{Home, IndexState, Names};
pub use draft::Draft;
pub use extent::{Extent, MAX_PAGES as PAGES_PER_EXTENT};
use manifest::{Condition, Listed, Manifest};
pub use read_ahead::{Place, ReadAhead};
pub use recovery::open_tiers;
pub use stub::cold_datafiles;
pub use tidying::Job;
use view::Member;
pub use view::{PageRef, View};
use writer::Writer;

use super::page::Page;
use crate::model::{SeriesId, Step};
use crate::system::Result;

/// The settings of one tier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TierOptions {
    /// `None` for the raw tier.
    pub step: Option<Step>,
    pub retention_ms: Option<i64>,
    pub quota_bytes: Option<u64>,
    /// The age from which a datafile is in the cold store alone.
    pub cold_after_ms: Option<i64>,
}

pub struct Tier {
    pub options: TierOptions,
    home: Arc<Home>,
    view: RwLock<Arc<View>>,
    state: Mutex<State>,
    /// Held while a datafile is fetched from the cold store. Taken before `state`.
    fetching: Mutex<()>,
    /// Whether the start found no manifest, or not all that it lists.
    has_missed_files: bool,
}

/// What only the maintenance thread touches.
struct State {
    files: Vec<Member>,
    writer: Option<Writer>,
    /// Older files that the start found unsealed.
    unsealed: Vec<Writer>,
    /// Its list of files is as last saved.
    manifest: Manifest,
    /// Whether the manifest on disk may differ from `manifest`.
    unsaved: bool,
    /// The numbers of the files that compaction is reading, which stay on the disk meanwhile.
    compacting: Vec<u64>,
}

impl State {
    fn sealed(&self) -> &[Member] {
        &self.files[..self.files.len() - usize::from(self.writer.is_some())]
    }

    /// Writes what the start found to be missing. That comes before any other change, but waits while the disk is full.
    fn repair(&mut self) -> Result<()> {
        while let Some(writer) = self.unsealed.last_mut() {
            writer.seal()?;
            self.unsealed.pop();
        }
        self.writer.as_mut().map_or(Ok(()), Writer::repair)
    }
}

impl Tier {
    pub fn view(&self) -> Arc<View> {
        self.view.read().clone()
    }

    fn publish(&self, state: &State) {
        let floor_ms = state.manifest.backfill_from.map(|_| i64::MAX).or(state.manifest.floor_ms);
        let view = Arc::new(View {
            files: state.files.clone(),
            floor_ms,
            filter_floors: state.manifest.filter_floors.clone(),
        });
        // The old view is dropped outside the lock, as that may remove files.
        let _old = std::mem::replace(&mut *self.view.write(), view);
    }

    /// Appends pages, durably and in the given order. After an error, some of them may be stored.
    pub fn append(&self, mut pages: &[(SeriesId, Page)], now_ms: i64) -> Result<()> {
        let state = &mut *self.state.lock();
        state.repair()?;
        while !pages.is_empty() {
            let full_size = self.full_size(state);
            if state.writer.as_ref().is_some_and(|writer| writer.is_full(full_size)) {
                self.seal(state)?;
            }
            let writer = match &mut state.writer {
                Some(writer) => writer,
                vacant @ None => {
                    let writer = Writer::create(&self.home, state.manifest.next_number)?;
                    state.manifest.next_number += 1;
                    state.manifest.open_since_ms = now_ms;
                    state.files.push(Member::new(writer.file.clone(), writer.summary, Condition::NEW));
                    vacant.insert(writer)
                }
            };
            pages = &pages[writer.append(pages, full_size)?..];
            state.files.last_mut().expect("the open file is the last").summary = writer.summary;
            self.publish(state);
        }
        Ok(())
    }

    fn seal(&self, state: &mut State) -> Result<()> {
        if let Some(writer) = &mut state.writer {
            writer.seal()?;
            state.writer = None;
        }
        self.save(state)
    }

    /// Brings the manifest up to date. From then on, bad bytes in what has been written count as damage.
    pub fn save_manifest(&self) -> Result<()> {
        self.save(&mut self.state.lock())
    }

    fn save(&self, state: &mut State) -> Result<()> {
        state.repair()?;
        let listed = |Member { file, summary, condition, .. }: &Member| {
            let sealed = matches!(*file.index.read(), IndexState::Sealed(..));
            Listed { number: file.number, sealed, condition: *condition, summary: *summary }
        };
        let files = Vec::from_iter(state.files.iter().map(listed));
        state.unsaved |= files != state.manifest.files;
        state.manifest.files = files;
        if !state.unsaved {
            return Ok(());
        }
        if !state.manifest.dropped.is_empty() {
            let on_disk = Names::datafiles(&self.home.folder)?;
            // A dropped file is forgotten only once its removal is durable, or a crash could bring it back.
            self.home.folder.sync()?;
            state.manifest.dropped.retain(|number| on_disk.contains(number));
        }
        state.manifest.save(&self.home.folder)?;
        state.unsaved = false;
        Ok(())
    }

    /// The series from this one on are still to be backfilled from the finer tiers.
    pub fn backfill_from(&self) -> Option<SeriesId> {
        self.state.lock().manifest.backfill_from
    }

    /// Notes how far a backfill has come, `None` when it is done, and up to what time it found nothing to fill from.
    /// The next save makes it durable.
    pub fn set_backfill(&self, from: Option<SeriesId>, floor_ms: Option<i64>) {
        let state = &mut *self.state.lock();
        state.manifest.backfill_from = from;
        if !state.manifest.is_recheck {
            state.manifest.floor_ms = state.manifest.floor_ms.max(floor_ms);
        }
        state.unsaved = true;
        self.publish(state);
    }

    /// Starts a backfill from the first series. With `is_recheck`, the tier has lost nothing, and keeps its floor.
    pub fn request_backfill(&self, is_recheck: bool) {
        let state = &mut *self.state.lock();
        let manifest = &mut state.manifest;
        manifest.is_recheck = is_recheck && (manifest.backfill_from.is_none() || manifest.is_recheck);
        manifest.backfill_from = Some(SeriesId(0));
        state.unsaved = true;
        self.publish(state);
    }

    /// Takes over what retention filters have cost a tier that this one is filled from.
    pub fn inherit_filter_floors(&self, source: &View) {
        let state = &mut *self.state.lock();
        if !state.manifest.is_recheck {
            state.manifest.raise_filter_floors(&source.filter_floors);
            state.unsaved = true;
        }
    }

    /// Up to this time the tier has lost data, backfill aside.
    pub fn floor_ms(&self) -> Option<i64> {
        self.state.lock().manifest.floor_ms
    }
}
