//! The settings that govern deletion, as single values that can be compared from one start to the next.
//!
//! A value that belongs to a tier is keyed by the tier's step. A tier's position changes with `--tiers`, and its step
//! does not.

use std::collections::BTreeMap;

use crate::engine::{Dedup, Filter, Policy, TierOptions};
use crate::error::Error;
use crate::model::{PerTier, Step, TierId, duration};
use crate::store::options::Options;

/// The value of a retention or a quota that deletes nothing.
pub const UNLIMITED: u64 = u64::MAX;

/// One value that governs deletion. The step of the raw tier is 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Setting {
    /// In milliseconds.
    Retention { step_ms: i64 },
    /// In bytes.
    Quota { step_ms: i64 },
    /// In milliseconds. The key stands for the filter's selector.
    Filter { key: u64, step_ms: i64 },
    /// In milliseconds, and 1 without deduplication.
    Dedup,
    /// In bytes.
    ExemplarStore,
}

/// A value for each setting.
pub type Values = BTreeMap<Setting, u64>;

impl Setting {
    /// The strictest value that keeps everything that either `a` or `b` keeps.
    pub fn keeping_both(self, a: u64, b: u64) -> u64 {
        // An interval keeps all that another keeps only if it divides the other: 10s drops samples that 15s keeps.
        if self == Self::Dedup { greatest_common_divisor(a, b) } else { a.max(b) }
    }

    /// Whether the value `new` deletes something that `former` keeps.
    pub fn is_stricter(self, new: u64, former: u64) -> bool {
        self.keeping_both(new, former) != new
    }

    pub fn flag(self) -> &'static str {
        match self {
            Self::Retention { .. } => "--retention",
            Self::Quota { .. } => "--disk-quota",
            Self::Filter { .. } => "--retention-filter",
            Self::Dedup => "--dedup-interval",
            Self::ExemplarStore => "--exemplar-store-size",
        }
    }

    /// The step of the tier that the setting belongs to.
    pub fn step_ms(self) -> Option<i64> {
        match self {
            Self::Retention { step_ms } | Self::Quota { step_ms } | Self::Filter { step_ms, .. } => Some(step_ms),
            Self::Dedup | Self::ExemplarStore => None,
        }
    }

    /// The same setting for another tier.
    pub fn for_step(self, step_ms: i64) -> Self {
        match self {
            Self::Retention { .. } => Self::Retention { step_ms },
            Self::Quota { .. } => Self::Quota { step_ms },
            Self::Filter { key, .. } => Self::Filter { key, step_ms },
            Self::Dedup | Self::ExemplarStore => self,
        }
    }

    /// Spells a value as the setting's flag takes it.
    pub fn print(self, value: u64) -> String {
        match (self, value) {
            (Self::Retention { .. } | Self::Filter { .. }, UNLIMITED) => "forever".into(),
            (Self::Quota { .. }, UNLIMITED) => "none".into(),
            (Self::Dedup, 1) | (Self::ExemplarStore, 0) => "0".into(),
            (Self::Retention { .. } | Self::Filter { .. } | Self::Dedup, ms) => duration::print(ms as i64),
            (Self::Quota { .. } | Self::ExemplarStore, bytes) => print_size(bytes),
        }
    }
}

fn greatest_common_divisor(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}

/// Spells a size exactly, in the largest unit that divides it.
fn print_size(bytes: u64) -> String {
    let units = [("TiB", 1 << 40), ("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10)];
    let (unit, unit_bytes) = units.into_iter().find(|&(_, size)| bytes.is_multiple_of(size)).unwrap_or(("B", 1));
    format!("{}{unit}", bytes / unit_bytes)
}

/// The settings that this start was given.
pub struct Configured {
    pub values: Values,
    /// The step of each tier, and 0 for the raw tier.
    pub steps_ms: Vec<i64>,
    /// The key and the printed selector of each retention filter, in the order of the options.
    pub filters: Vec<(u64, String)>,
}

impl Configured {
    pub fn new(options: &Options) -> Result<Self, Error> {
        let tiers = options.per_tier()?;
        let filters = options.filters()?;
        let steps_ms = Vec::from_iter(tiers.iter().map(|tier| tier.step.map_or(0, Step::ms)));
        let from_age = |age_ms: Option<i64>| age_ms.map_or(UNLIMITED, |age_ms| age_ms as u64);
        let mut values = Values::from([
            (Setting::Dedup, options.dedup()?.interval_ms() as u64),
            (Setting::ExemplarStore, options.exemplar_store_bytes),
        ]);
        for (tier, (&TierOptions { retention_ms, quota_bytes, .. }, &step_ms)) in
            tiers.iter().zip(&steps_ms).enumerate()
        {
            values.insert(Setting::Retention { step_ms }, from_age(retention_ms));
            values.insert(Setting::Quota { step_ms }, quota_bytes.unwrap_or(UNLIMITED));
            for filter in &filters {
                // Of two filters with one selector, the shorter counts.
                let value = values.entry(Setting::Filter { key: filter.key, step_ms }).or_insert(UNLIMITED);
                *value = from_age(filter.ages_ms[TierId(tier)]).min(*value);
            }
        }
        let filters = options.retention_filters.iter().map(|filter| (filter.key(), filter.print_selector())).collect();
        Ok(Self { values, steps_ms, filters })
    }

    /// The position of the tier that a setting belongs to.
    pub fn tier_of(&self, setting: Setting) -> Option<usize> {
        self.steps_ms.iter().position(|&step_ms| Some(step_ms) == setting.step_ms())
    }

    /// The engine's form of `values`, which has the same keys as the configured values.
    pub fn policy(&self, values: &Values) -> Policy {
        let limit = |setting: Setting| Some(values[&setting]).filter(|&value| value != UNLIMITED);
        let ages_ms = |setting: Setting| {
            PerTier::from_iter(
                self.steps_ms.iter().map(|&step_ms| limit(setting.for_step(step_ms)).map(|ms| ms as i64)),
            )
        };
        let filter = |&(key, _): &(u64, String)| Filter { key, ages_ms: ages_ms(Setting::Filter { key, step_ms: 0 }) };
        Policy {
            retention_ms: ages_ms(Setting::Retention { step_ms: 0 }),
            quota_bytes: self.steps_ms.iter().map(|&step_ms| limit(Setting::Quota { step_ms })).collect(),
            filters: self.filters.iter().map(filter).collect(),
            dedup: Dedup::new(Step::from_ms(values[&Setting::Dedup] as i64)),
        }
    }

    /// The flag and its argument that give `setting` its value in `values`, for all tiers. A tier that `values` lacks
    /// gets its configured value.
    pub fn print_flag(&self, setting: Setting, values: &Values) -> String {
        let quote = if matches!(setting, Setting::Filter { .. }) { "'" } else { "" };
        format!("{} {quote}{}{quote}", setting.flag(), self.print_argument(setting, values))
    }

    /// The same as a line of the config file.
    pub fn print_line(&self, setting: Setting, values: &Values) -> String {
        // TOML takes the escapes that JSON writes.
        let argument = serde_json::Value::from(self.print_argument(setting, values));
        format!("{} = {argument}", setting.flag().trim_start_matches('-'))
    }

    fn print_argument(&self, setting: Setting, values: &Values) -> String {
        let print = |own: Setting| own.print(values.get(&own).copied().unwrap_or(self.values[&own]));
        let mut by_tier = Vec::from_iter(self.steps_ms.iter().map(|&step_ms| print(setting.for_step(step_ms))));
        // The last value of a list stands for any further tiers.
        while matches!(&by_tier[..], [.., before, last] if before == last) {
            by_tier.pop();
        }
        let list = by_tier.join(",");
        match self.filters.iter().find(|(own, _)| matches!(setting, Setting::Filter { key, .. } if key == *own)) {
            Some((_, selector)) => format!("{selector}:{list}"),
            None => list,
        }
    }
}
