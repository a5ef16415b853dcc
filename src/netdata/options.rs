//! The words of the `options` parameter.

use super::Result;
use super::args::{Args, choose};

/// One option, which may have several spellings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flag {
    Flip,
    Seconds,
    Milliseconds,
    NullToZero,
    NonZero,
    Absolute,
    Percentage,
    MinToMax,
    ObjectRows,
    GoogleJson,
    JsonWrap,
    AllDimensions,
    AnomalyRates,
    AnomalyBit,
    Unaligned,
    /// Asks a badge for the alignment that a table has by default.
    Aligned,
    NaturalPoints,
    VirtualPoints,
    DisplayAbsolute,
    /// Netdata's options for distinctions that do not exist here.
    NoEffect,
}

const WORDS: &[(&str, Flag)] = &[
    ("flip", Flag::Flip),
    ("reverse", Flag::Flip),
    ("reversed", Flag::Flip),
    ("seconds", Flag::Seconds),
    ("ms", Flag::Milliseconds),
    ("milliseconds", Flag::Milliseconds),
    ("null2zero", Flag::NullToZero),
    ("nonzero", Flag::NonZero),
    ("abs", Flag::Absolute),
    ("absolute", Flag::Absolute),
    ("absolute-sum", Flag::Absolute),
    ("absolute_sum", Flag::Absolute),
    ("percentage", Flag::Percentage),
    ("min2max", Flag::MinToMax),
    ("objectrows", Flag::ObjectRows),
    ("google_json", Flag::GoogleJson),
    ("jsonwrap", Flag::JsonWrap),
    ("all-dimensions", Flag::AllDimensions),
    ("jw-anomaly-rates", Flag::AnomalyRates),
    ("anomaly-bit", Flag::AnomalyBit),
    ("unaligned", Flag::Unaligned),
    ("not-aligned", Flag::Unaligned),
    ("aligned", Flag::Aligned),
    ("natural-points", Flag::NaturalPoints),
    ("virtual-points", Flag::VirtualPoints),
    ("display-absolute", Flag::DisplayAbsolute),
    ("display_absolute", Flag::DisplayAbsolute),
    ("match-ids", Flag::NoEffect),
    ("match_ids", Flag::NoEffect),
    ("match-names", Flag::NoEffect),
    ("match_names", Flag::NoEffect),
    ("selected-tier", Flag::NoEffect),
    ("allow_past", Flag::NoEffect),
    ("raw", Flag::NoEffect),
];

/// A set of [`Flag`]s.
#[derive(Clone, Copy, Debug, Default)]
pub struct OptionFlags(u32);

impl OptionFlags {
    pub fn parse(args: Args<'_>) -> Result<Self> {
        let add = |options: Self, word| Ok(options.with(choose("an option", word, WORDS)?));
        args.words("options").into_iter().try_fold(Self::default(), add)
    }

    pub fn with(self, flag: Flag) -> Self {
        Self(self.0 | 1 << flag as u32)
    }

    pub fn has(self, flag: Flag) -> bool {
        self.0 & 1 << flag as u32 != 0
    }
}
