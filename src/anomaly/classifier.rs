//! Classifies samples: a sample is anomalous if no model of the preceding day finds its pattern usual.
//!
//! There is a model for each of the last 24 hours of the clock, and one for the running hour's finished quarters.
//!
//! Invariant: a sample's classification depends only on the series' earlier samples, not on when it is computed or how
//! the samples arrived. So classifying a sample again gives the same flag, and the models are only a cache. Each model
//! is trained on first use, and most samples need only the newest model.

use super::model::Model;
use super::pattern::{self, MAX_SPAN_MS, Pattern};
use crate::error::Error;
use crate::model::{HOUR_MS, Samples, Step, TimeRange};

/// How many past hours have a model. With the running hour they cover a whole day, so that daily events are usual.
const REMEMBERED_HOURS: i64 = 24;
/// The most memory that one classifier's models take.
pub const MAX_MODEL_BYTES: usize = REMEMBERED_HOURS as usize * size_of::<(i64, Model)>();
/// The fewest training patterns with which a sample can be flagged: half an hour of scrapes every 15 s. After n
/// patterns, the next is the farthest about once in n times, so fewer would raise many false alarms.
const MIN_PATTERNS: usize = 120;

/// Loads a series' raw samples in a range.
pub type SampleLoader<'a> = &'a dyn Fn(TimeRange) -> Result<Samples, Error>;

fn grid(width_ms: i64) -> Step {
    Step::from_ms(width_ms).expect("the width is a positive constant")
}

/// The part of `range` that lies in the hour of its start.
pub fn first_hour(range: TimeRange) -> TimeRange {
    range.intersect(grid(HOUR_MS).span_at(range.start_ms))
}

/// The result of classifying the samples in a range.
#[derive(Debug, Default)]
pub struct Classification {
    /// The times of the anomalous samples.
    pub flags: Vec<i64>,
    /// How many samples had a pattern.
    pub classified: u64,
    /// The time of the last sample in the range, with or without a pattern.
    pub last_ms: Option<i64>,
}

/// Classifies the samples of one series, and caches the models of its past hours.
#[derive(Default)]
pub struct Classifier {
    is_counter: bool,
    /// The cached models, each with the index of its hour since the epoch.
    models: Vec<(i64, Model)>,
}

impl Classifier {
    pub fn model_count(&self) -> usize {
        self.models.len()
    }

    /// Classifies the samples in `range`, which lies within one hour.
    pub fn classify(
        &mut self,
        load: SampleLoader<'_>,
        is_counter: bool,
        range: TimeRange,
    ) -> Result<Classification, Error> {
        let hour = grid(HOUR_MS).index(range.start_ms);
        let same_kind = std::mem::replace(&mut self.is_counter, is_counter) == is_counter;
        self.models.retain(|(past, _)| same_kind && (hour - REMEMBERED_HOURS..hour).contains(past));

        let hour_so_far = grid(HOUR_MS).span(hour).until(range.end_ms);
        let samples = load(with_lead(hour_so_far))?;
        let patterns = pattern::patterns(&samples, hour_so_far, is_counter);
        let last_ms = samples.times.last().copied().filter(|&time_ms| range.contains(time_ms));
        let mut result = Classification { last_ms, ..Classification::default() };
        let mut running = Model::default();
        for pattern in patterns.iter().filter(|pattern| range.contains(pattern.time_ms)) {
            result.classified += 1;
            let Some(learned) = self.check_past_hours(load, hour, pattern)? else { continue };
            let quarter_start_ms = grid(HOUR_MS / 4).span_at(pattern.time_ms).start_ms;
            let earlier = &patterns[..patterns.partition_point(|earlier| earlier.time_ms < quarter_start_ms)];
            if learned + earlier.len() < MIN_PATTERNS {
                continue;
            } else if running.patterns != earlier.len() {
                running = Model::train(earlier);
            }
            if !running.finds_usual(pattern) {
                result.flags.push(pattern.time_ms);
            }
        }
        Ok(result)
    }

    /// Returns `None` if a model of the hours before `hour` finds the pattern usual, and otherwise the total number of
    /// those models' training patterns. Trains missing models, newest first.
    fn check_past_hours(
        &mut self,
        load: SampleLoader<'_>,
        hour: i64,
        pattern: &Pattern,
    ) -> Result<Option<usize>, Error> {
        if self.models.iter().rev().any(|(_, model)| model.finds_usual(pattern)) {
            return Ok(None);
        }
        for past in (hour - REMEMBERED_HOURS..hour).rev() {
            if self.models.iter().all(|&(cached, _)| cached != past) {
                let span = grid(HOUR_MS).span(past);
                let model = Model::train(&pattern::patterns(&load(with_lead(span))?, span, self.is_counter));
                let is_usual = model.finds_usual(pattern);
                self.models.reserve_exact(1);
                self.models.push((past, model));
                if is_usual {
                    return Ok(None);
                }
            }
        }
        Ok(Some(self.models.iter().map(|(_, model)| model.patterns).sum()))
    }
}

/// Extends `range` backwards to cover the samples from which its first patterns are made.
fn with_lead(range: TimeRange) -> TimeRange {
    TimeRange::new(range.start_ms.saturating_sub(MAX_SPAN_MS), range.end_ms)
}
