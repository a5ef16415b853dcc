//! The grace period, within which a mistyped setting can be undone.
//!
//! Reads obey the configured settings at once. Writes and the freeing of space obey the settings *in force*, which keep
//! all that the configured settings keep, and all that former settings kept whose grace period has not passed. So a
//! restart with the former settings finds everything, including what was written meanwhile.
//!
//! The cold store keeps every file that the data folder has, so it needs a rule of its own only for a tier that is
//! given up.

mod backfills;
mod countdown;
mod holds;
mod record;
mod settings;
mod stored_data;

pub use countdown::Countdown;
use holds::SettingHold;
use record::SettingsRecord;
use settings::{Configured, Setting, UNLIMITED, Values};
use stored_data::StoredData;

use super::options::Options;
use super::side::ExemplarStore;
use super::tenancy::Tenancy;
use crate::engine::{self, Engine, HeldFiles, Maintenance, Policy};
use crate::error::Error;
use crate::io::{Folder, Result, StorageError};
use crate::model::TimeRange;
use crate::sync::{Mutex, rank};

/// The elapsed times are saved this many times in a period, every six minutes by default. A start estimates the time
/// since the last save from the clock.
const SAVES_PER_PERIOD: i64 = 240;

/// The settings of this start beside those of the last one, before the store's data is known.
pub struct SettingsChange {
    configured: Configured,
    /// `None` for a new folder, a folder from a release that kept no record, or a folder whose record is lost.
    record: Option<SettingsRecord>,
    period_ms: i64,
    tenancy: Tenancy,
}

impl SettingsChange {
    pub fn load(ledgers: &Folder, options: &Options) -> std::result::Result<Self, Error> {
        let configured = Configured::new(options)?;
        let record = SettingsRecord::load(ledgers)?;
        Ok(Self { configured, record, period_ms: options.grace_period_ms(), tenancy: options.tenancy.clone() })
    }

    /// The capacity with which the exemplars have to be read, so that none is dropped that a former size kept.
    pub fn exemplar_load_bytes(&self) -> u64 {
        let configured = self.configured.values[&Setting::ExemplarStore];
        if self.period_ms == 0 {
            return configured;
        }
        // Without a record the file is the bound: it is at most about twice the size that it was written under.
        let former = self.former_values().and_then(|values| values.get(&Setting::ExemplarStore).copied());
        configured.max(former.unwrap_or(UNLIMITED))
    }

    /// The values that were in force at the last stop.
    fn former_values(&self) -> Option<Values> {
        self.record.as_ref().map(|record| holds::in_force(&record.values, &record.holds))
    }

    /// Adds advice to the engine's error about a tier that `--tiers` leaves out.
    pub fn advise_on_tiers(&self, error: StorageError, root: &Folder, options: &Options) -> Error {
        let is_rejected = matches!(error, StorageError::Unusable { .. });
        match is_rejected.then(|| self.advice_on_tiers(root, options)).flatten() {
            Some(advice) => Error::from(error).with_advice(&advice),
            None => error.into(),
        }
    }

    /// If `--tiers` leaves out a tier of the folder, the flags with which each other tier keeps its own limits.
    ///
    /// Without a record, the configured lists are taken to be meant for the folder's tiers.
    fn advice_on_tiers(&self, root: &Folder, options: &Options) -> Option<String> {
        let stored_steps = engine::stored_steps(root).ok()?;
        let configured = &self.configured;
        if stored_steps.iter().all(|step| configured.steps_ms.contains(&step.ms())) {
            return None;
        }
        let former = match self.former_values() {
            Some(values) => values,
            None => Configured::new(&options.with_steps(&stored_steps)).ok()?.values,
        };
        let mut flags = Vec::new();
        for &setting in configured.values.keys().filter(|setting| setting.step_ms() == Some(0)) {
            let flag = configured.print_flag(setting, &former);
            if matches!(setting, Setting::Retention { .. }) || flag != configured.print_flag(setting, &Values::new()) {
                flags.push(flag);
            }
        }
        Some(format!("without that tier, {} lets each other tier keep what it has kept so far", flags.join(" ")))
    }

    /// Begins the grace period of each setting that has become stricter, and warns of all that are under way.
    /// Gives the engine and the exemplars the settings in force.
    pub fn begin(self, ledgers: Folder, engine: &Engine, exemplars: &ExemplarStore, now_ms: i64) -> Result<Grace> {
        let stored = StoredData::new(engine, exemplars.count_and_bytes().1 as u64, now_ms);
        let holds = self.holds(engine, &stored, now_ms);
        let Self { configured, record: loaded, period_ms, tenancy } = self;
        let record = SettingsRecord {
            saved_ms: now_ms,
            values: configured.values.clone(),
            holds,
            backfills: loaded.as_ref().map(|loaded| loaded.backfills.clone()).unwrap_or_default(),
        };
        let is_unsaved = loaded.is_none_or(|loaded| loaded.values != record.values || loaded.holds != record.holds);
        let state = GraceState { record, is_unsaved, last_tick_ms: now_ms, is_short_of_space: false };
        let grace = Grace { configured, period_ms, ledgers, state: Mutex::new(state) };
        match grace.save() {
            // Nothing is lost without the new record: the next start finds the same change.
            Err(error) if error.is_disk_full() => {}
            saved => saved?,
        }
        for warning in grace.warnings(&stored, &tenancy, now_ms) {
            tracing::warn!("{warning}");
        }
        let InForce { policy, exemplar_capacity_bytes } = grace.in_force();
        let mut maintenance = engine.maintenance();
        maintenance.adopt_limits(&policy);
        maintenance.adopt_rewrites(&policy);
        maintenance.hide_over_quota();
        exemplars.resize(exemplar_capacity_bytes as usize);
        Ok(grace)
    }

    /// The recorded holds that still matter, and one for each setting that this start makes stricter.
    fn holds(&self, engine: &Engine, stored: &StoredData, now_ms: i64) -> Vec<SettingHold> {
        let mut holds = Vec::new();
        if let Some(record) = &self.record {
            holds.clone_from(&record.holds);
            let stopped_ms = now_ms.saturating_sub(record.saved_ms);
            holds
                .iter_mut()
                .for_each(|hold| hold.countdown.count_downtime(stopped_ms, self.period_ms, self.tenancy.steady_ms));
        }
        let matters = |hold: &SettingHold| {
            let value = self.configured.values.get(&hold.setting);
            value.is_some_and(|&value| hold.setting.is_stricter(value, hold.former))
                && hold.remaining_ms(self.period_ms) > 0
        };
        holds.retain(matters);
        for &setting in self.configured.values.keys() {
            let former = self.former_value(setting, engine, stored);
            if let Some(former) = former.filter(|&former| matters(&SettingHold::new(setting, former))) {
                holds::add(&mut holds, setting, former);
            }
        }
        holds
    }

    /// The value that a setting had at the last start. Where that is not known, a value that keeps all that is stored,
    /// or `None` if the configured value does so too.
    fn former_value(&self, setting: Setting, engine: &Engine, stored: &StoredData) -> Option<u64> {
        match (self.record.as_ref().map(|record| record.values.get(&setting)), setting) {
            (Some(Some(&recorded)), _) => Some(recorded),
            (Some(None), Setting::Filter { .. }) => Some(UNLIMITED),
            _ => stored.hidden_by(setting, &self.configured).map(|_| match setting {
                Setting::Dedup => engine.retention().dedup().interval_ms() as u64,
                Setting::ExemplarStore => stored.exemplar_bytes,
                _ => UNLIMITED,
            }),
        }
    }
}

/// The grace periods that are under way in a store, and the record that carries them across restarts.
pub struct Grace {
    configured: Configured,
    period_ms: i64,
    ledgers: Folder,
    /// No other lock is taken under this one, and no file is written.
    state: Mutex<GraceState, rank::Grace>,
}

struct GraceState {
    /// The record as the file should have it, except that `saved_ms` is the time of the last save.
    record: SettingsRecord,
    is_unsaved: bool,
    last_tick_ms: i64,
    /// Whether the disk was short of space at the last tick. No backfill is held meanwhile.
    is_short_of_space: bool,
}

/// A stricter setting whose hidden data is still there.
pub struct GracePeriod {
    pub setting: String,
    /// The flag that brings the data back.
    pub undo: String,
    pub remaining_ms: i64,
}

/// The settings under which data is stored and freed.
pub struct InForce {
    pub policy: Policy,
    pub exemplar_capacity_bytes: u64,
}

impl Grace {
    pub fn in_force(&self) -> InForce {
        let values = holds::in_force(&self.configured.values, &self.state.lock().record.holds);
        InForce { policy: self.configured.policy(&values), exemplar_capacity_bytes: values[&Setting::ExemplarStore] }
    }

    /// How long it is until hidden data is next freed. 0 if no grace period is under way.
    pub fn remaining_ms(&self) -> i64 {
        self.state.lock().record.holds.iter().map(|hold| hold.remaining_ms(self.period_ms)).min().unwrap_or(0)
    }

    /// The grace periods that are under way.
    pub fn periods(&self) -> Vec<GracePeriod> {
        let holds = self.state.lock().record.holds.clone();
        let in_force = holds::in_force(&self.configured.values, &holds);
        let period = |hold: &SettingHold| GracePeriod {
            setting: self.describe(hold),
            undo: self.configured.print_flag(hold.setting, &in_force),
            remaining_ms: hold.remaining_ms(self.period_ms),
        };
        holds.iter().map(period).collect()
    }

    /// Counts the time since the last call, and ends the grace periods that have passed. A `shortage` of disk space
    /// ends them all.
    pub fn advance(&self, now_ms: i64, shortage: Option<&str>) {
        let state = &mut *self.state.lock();
        state.is_short_of_space = shortage.is_some();
        if let Some(shortage) = shortage {
            self.cut_short(state, shortage);
        }
        let GraceState { record, is_unsaved, last_tick_ms, .. } = state;
        let moved_ms = now_ms.saturating_sub(std::mem::replace(last_tick_ms, now_ms));
        record.holds.iter_mut().for_each(|hold| hold.countdown.count_tick(moved_ms));
        let is_stale = now_ms.abs_diff(record.saved_ms) > (self.period_ms / SAVES_PER_PERIOD) as u64;
        *is_unsaved |= is_stale && !record.holds.is_empty();
        for hold in record.holds.extract_if(.., |hold| hold.remaining_ms(self.period_ms) == 0) {
            tracing::warn!(
                "the --grace-period has passed for {}, so the data that it hid is deleted",
                self.describe(&hold)
            );
            *is_unsaved = true;
        }
    }

    fn cut_short(&self, GraceState { record, is_unsaved, .. }: &mut GraceState, shortage: &str) {
        let mut ended = Vec::from_iter(record.holds.drain(..).map(|hold| self.describe(&hold)));
        if !std::mem::take(&mut record.backfills.files).is_empty() {
            ended.push("the raw samples of a backfill past the retention".into());
        }
        for what in ended {
            tracing::warn!("the --grace-period ends early for {what}, as the disk is short of space: {shortage}");
            *is_unsaved = true;
        }
    }

    /// Notes the backfills in the raw tier, and passes the engine the files that have to stay for them.
    pub fn hold_backfills(&self, maintenance: &mut Maintenance, now_ms: i64) {
        let files = maintenance.raw_files();
        let mut state = self.state.lock();
        let values = holds::in_force(&self.configured.values, &state.record.holds);
        let age_ms = |setting: &Setting| i64::try_from(values[setting]).ok();
        let retention_ms = age_ms(&Setting::Retention { step_ms: 0 });
        let raw_filters = values.keys().filter(|setting| matches!(setting, Setting::Filter { step_ms: 0, .. }));
        let filter_ages_ms = Vec::from_iter(raw_filters.filter_map(age_ms));
        let shortest_ms = filter_ages_ms.iter().copied().chain(retention_ms).min().unwrap_or(i64::MAX);
        // Without rollups, no sample is taken for a resend.
        let period_ms = if self.configured.steps_ms.len() == 1 || state.is_short_of_space { 0 } else { self.period_ms };
        let keep_ms = period_ms.min(retention_ms.unwrap_or(i64::MAX));
        let unfiltered_ms = keep_ms.min(filter_ages_ms.into_iter().max().unwrap_or(0));

        state.is_unsaved |= state.record.backfills.observe(&files, now_ms, shortest_ms, keep_ms);
        let held = HeldFiles {
            from_expiry: state.record.backfills.written_after(i64::MIN),
            from_filters: state.record.backfills.written_after(now_ms.saturating_sub(unfiltered_ms)),
        };
        drop(state);
        maintenance.hold_raw_files(held);
    }

    /// Writes the record if it has changed. Callers must not run this concurrently.
    pub fn save(&self) -> Result<()> {
        let mut state = self.state.lock();
        if !std::mem::take(&mut state.is_unsaved) {
            return Ok(());
        }
        state.record.saved_ms = state.last_tick_ms;
        let record = state.record.clone();
        drop(state);
        record.save(&self.ledgers).inspect_err(|_| self.state.lock().is_unsaved = true)
    }

    fn describe(&self, hold: &SettingHold) -> String {
        let setting = hold.setting;
        let value = setting.print(self.configured.values[&setting]);
        let tier = setting.step_ms().map_or(String::new(), |_| format!(" in {}", stored_data::tier_name(setting)));
        format!("{} {value}{tier}", setting.flag())
    }

    /// One warning for each hold: which data will be deleted, when, and how to undo or hasten the deletion.
    fn warnings(&self, stored: &StoredData, tenancy: &Tenancy, now_ms: i64) -> Vec<String> {
        let holds = self.state.lock().record.holds.clone();
        let in_force = holds::in_force(&self.configured.values, &holds);
        let warning = |hold: &SettingHold| {
            let hidden = stored.hidden_by(hold.setting, &self.configured).unwrap_or("nothing so far".into());
            let [undo, hasten] = match tenancy.has_table {
                true => [&*self.configured.print_line(hold.setting, &in_force), "grace-period = \"0\""]
                    .map(|line| format!("{line} in the table [tenants.\"{}\"]", tenancy.id)),
                false => [self.configured.print_flag(hold.setting, &in_force), "--grace-period 0".into()],
            };
            format!(
                "{} hides {hidden}. Hidden data is deleted for good at {}. To undo that, reload or restart before then \
                 with {undo}. To free the space now, reload or restart with {hasten}",
                self.describe(hold),
                TimeRange::print_time(now_ms.saturating_add(hold.remaining_ms(self.period_ms))),
            )
        };
        holds.iter().map(warning).collect()
    }
}
