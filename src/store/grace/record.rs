//! The record of settings: the file in which a data folder remembers the settings that govern deletion.
//!
//! ```text
//! header | time of saving, signed varint | value count varint | values | hold count varint | holds
//! | highest sealed raw datafile varint | backfilled file count varint | backfilled files | checksum
//! value:           kind u8 | step in ms varint | filter key varint | value varint
//! hold:            value | elapsed ms varint
//! backfilled file: number varint | start, signed varint | length in ms varint | last write, signed varint
//! ```
//!
//! The file lies among the ledgers, so snapshots and restore points include it.

use super::backfills::{BackfilledFile, Backfills};
use super::countdown::Countdown;
use super::holds::SettingHold;
use super::settings::{Setting, UNLIMITED, Values};
use crate::io::framing::format::{self, FileKind};
use crate::io::{Folder, Result};
use crate::model::TimeRange;
use crate::model::varint::{self, Malformed, Reader};

const KIND: FileKind = FileKind { magic: *b"PTIERSET", version: 1 };
const NAME: &str = "settings";

/// The settings that govern deletion, with the grace periods that are under way.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SettingsRecord {
    /// When the holds' elapsed times were saved.
    pub saved_ms: i64,
    /// The settings with which the store was last opened.
    pub values: Values,
    pub holds: Vec<SettingHold>,
    pub backfills: Backfills,
}

impl SettingsRecord {
    /// `None` if the record is missing or damaged.
    pub fn load(ledgers: &Folder) -> Result<Option<Self>> {
        let outcome = "no sample is lost: whatever the next start hides gets a whole --grace-period";
        KIND.load_if_sound(ledgers, NAME, "record of settings", outcome, Self::parse)
    }

    pub fn save(&self, ledgers: &Folder) -> Result<()> {
        let mut out = KIND.header();
        varint::put_signed(&mut out, self.saved_ms);
        varint::put(&mut out, self.values.len() as u64);
        for (&setting, &value) in &self.values {
            put_value(&mut out, setting, value);
        }
        varint::put(&mut out, self.holds.len() as u64);
        for hold in &self.holds {
            put_value(&mut out, hold.setting, hold.former);
            varint::put(&mut out, hold.countdown.elapsed_ms as u64);
        }
        varint::put(&mut out, self.backfills.highest_sealed);
        varint::put(&mut out, self.backfills.files.len() as u64);
        for (&number, file) in &self.backfills.files {
            varint::put(&mut out, number);
            file.range.put(&mut out, 0);
            varint::put_signed(&mut out, file.written_ms);
        }
        format::append_checksum(&mut out, 0);
        ledgers.replace(NAME, &out)
    }

    fn parse(mut reader: Reader<'_>) -> std::result::Result<Self, Malformed> {
        let mut record = Self { saved_ms: reader.signed()?, ..Self::default() };
        for _ in 0..reader.varint()? {
            let (setting, value) = read_value(&mut reader)?;
            record.values.insert(setting, value);
        }
        for _ in 0..reader.varint()? {
            let (setting, former) = read_value(&mut reader)?;
            record.holds.push(SettingHold { setting, former, countdown: Countdown::from_elapsed(reader.narrow()?) });
        }
        record.backfills.highest_sealed = reader.varint()?;
        for _ in 0..reader.varint()? {
            let number = reader.varint()?;
            let range = TimeRange::read(&mut reader, 0)?;
            record.backfills.files.insert(number, BackfilledFile { range, written_ms: reader.signed()? });
        }
        Ok(record)
    }
}

fn put_value(out: &mut Vec<u8>, setting: Setting, value: u64) {
    let (kind, key) = match setting {
        Setting::Retention { .. } => (0, 0),
        Setting::Quota { .. } => (1, 0),
        Setting::Filter { key, .. } => (2, key),
        Setting::Dedup => (3, 0),
        Setting::ExemplarStore => (4, 0),
    };
    out.push(kind);
    varint::put(out, setting.step_ms().unwrap_or(0) as u64);
    varint::put(out, key);
    varint::put(out, value);
}

fn read_value(reader: &mut Reader<'_>) -> std::result::Result<(Setting, u64), Malformed> {
    let kind = reader.byte()?;
    let step_ms = reader.narrow()?;
    let key = reader.varint()?;
    let value = reader.varint()?;
    let is_duration = (1..=i64::MAX as u64).contains(&value);
    let setting = match kind {
        0 if is_duration || value == UNLIMITED => Setting::Retention { step_ms },
        1 => Setting::Quota { step_ms },
        2 if is_duration || value == UNLIMITED => Setting::Filter { key, step_ms },
        3 if is_duration => Setting::Dedup,
        4 => Setting::ExemplarStore,
        _ => return Err(Malformed),
    };
    Ok((setting, value))
}
