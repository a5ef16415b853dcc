//! How the engine identifies and groups series, since it never sees their labels.

use std::sync::Arc;

use super::Sample;
use super::histogram::Histogram;

/// The id of a series. Ids are never reused, so a page of an expired series cannot be mistaken for a newer series'.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SeriesId(pub u64);

/// Hashes by which the engine groups related series on disk. They affect size and speed, never a query's result.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Placement {
    /// Equal within a scrape target, whose series share their timestamps. Targets of one job share the top byte.
    pub target: u32,
    /// Equal within a metric family. Families whose names start alike share the top half.
    pub family: u32,
}

impl Placement {
    /// The part of `target` that stands for the job.
    pub fn job(self) -> u8 {
        (self.target >> 24) as u8
    }
}

/// Samples of one series, in the order of writing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SampleRun<'a> {
    pub series: SeriesId,
    pub placement: Placement,
    pub samples: &'a [Sample],
    /// Set if the run is one histogram. `samples` then holds a single sample with the histogram's time and sum.
    pub histogram: Option<&'a Arc<Histogram>>,
}
