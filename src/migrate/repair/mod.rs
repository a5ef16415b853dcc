//! `promtier repair`: copies what one replica lacks from another.
//!
//! The comparison narrows down in three steps, and reads only the coarsest tier: digests show which metrics differ in a
//! window of time, those metrics' buckets show which series and spans, and only those spans are copied. Raw samples go
//! wherever the source has them. Buckets go too where either node's raw samples have expired.

mod comparison;
mod deletes;

use std::collections::HashMap;
use std::time::Duration;

use indicatif::HumanCount;

use self::comparison::{Difference, Differences};
use self::deletes::PastDeletes;
use super::endpoint::{Endpoint, RequestError};
use super::progress::ProgressDisplay;
use super::reader::RemoteReader;
use super::retry::Retrier;
use super::rollups::{self, NodeStatus, Pages, RollupReader, RollupWriter};
use super::windows::ServerReader;
use super::writer::RemoteWriter;
use super::{LabelEdits, Selection};
use crate::model::{MatchKind, Matcher, Step, TimeRange, duration, labels};

/// Up to this many series of a metric are read by their own labels. More are picked out of a read of the whole metric.
const MAX_NAMED_SERIES: usize = 32;
/// How many of the series that differ are listed.
const SERIES_SHOWN: u64 = 20;

/// The parameters of a repair.
pub struct Repair {
    /// The source's route for remote read, and the receiver's for remote write.
    pub from: Endpoint,
    pub to: Endpoint,
    pub selection: Selection,
    pub window_ms: Option<i64>,
    pub retry_for: Duration,
    pub is_dry_run: bool,
    pub undoes_deletes: bool,
}

/// A repair that is under way.
struct Run<'a> {
    repair: &'a Repair,
    source: RollupReader,
    receiver: RollupReader,
    grid: Step,
    /// Up to this time one of the nodes may lack raw samples.
    raw_floor_ms: i64,
    /// Whether each node elects one of several senders by itself, so that the nodes may have the scrapes of different ones.
    are_scrapes_apart: bool,
    deletes: PastDeletes,
    /// `None` in a dry run.
    writers: Option<(RemoteWriter<'a>, RollupWriter<'a>)>,
    retrier: Retrier,
    progress: ProgressDisplay,
    /// How often a series has differed in a window, in how many spans, and how many samples were copied.
    series: u64,
    spans: u64,
    samples: u64,
}

impl Repair {
    /// Returns the report. Fails if the receiver has refused anything.
    pub fn run(&self) -> Result<String, String> {
        let progress = ProgressDisplay::new();
        let retrier = Retrier::new(self.retry_for, progress.printer());
        let (source, receiver) = (RollupReader::new(&self.from, &retrier)?, RollupReader::new(&self.to, &retrier)?);
        let (theirs, ours) = (source.status()?, receiver.status()?);
        let grid = common_grid(&theirs, &ours)?;
        let edits = LabelEdits::default();
        let connect = || {
            let samples = RemoteWriter::connect(&self.to, &edits, &retrier, progress.printer())?;
            Ok::<_, String>((samples, RollupWriter::new(&self.to, &edits, &retrier, progress.printer())))
        };
        let writers = (!self.is_dry_run).then(connect).transpose()?;
        // Spans that either node has let expire in part would differ for ever.
        let kept_since_ms = theirs.kept_since_ms.max(ours.kept_since_ms);
        let whole = grid.widen(theirs.held.intersect(self.selection.range));
        let mut rest =
            if kept_since_ms > whole.start_ms { whole.after(grid.span_at(kept_since_ms - 1).end_ms) } else { whole };
        let mut run = Run {
            repair: self,
            source,
            receiver,
            grid,
            raw_floor_ms: theirs.raw_floor_ms.max(ours.raw_floor_ms),
            are_scrapes_apart: theirs.elects_replicas || ours.elects_replicas,
            deletes: PastDeletes::new(&ours, self.undoes_deletes),
            writers,
            retrier,
            progress,
            series: 0,
            spans: 0,
            samples: 0,
        };
        if !rest.is_empty() {
            run.progress.begin(rest);
        }
        while !rest.is_empty() {
            let window = rollups::first_window(rest, self.window_ms.unwrap_or(rollups::DEFAULT_WINDOW_MS), grid);
            run.repair_window(window)
                .map_err(|error| format!("{error}; a second run copies only what is still missing"))?;
            run.progress.show(window.end_ms, run.samples);
            rest = rest.after(window.end_ms);
        }
        run.report()
    }
}

fn common_grid(source: &NodeStatus, receiver: &NodeStatus) -> Result<Step, String> {
    match [source, receiver].map(|node| node.steps.last().copied()) {
        [Some(step), Some(other)] if step == other => Ok(step),
        steps => {
            let [from, to] = steps.map(|step| step.map_or("none".into(), |step| duration::print(step.ms())));
            Err(format!(
                "a repair compares the coarsest of both nodes' --tiers, which are {from} and {to}; use promtier import --rollups instead"
            ))
        }
    }
}

impl Run<'_> {
    fn repair_window(&mut self, window: TimeRange) -> Result<(), String> {
        let selectors = &self.repair.selection.selectors;
        let ours = self.receiver.digests(selectors, window)?;
        for (metric, digest) in self.source.digests(selectors, window)? {
            if ours.get(&metric) == Some(&digest) {
                continue;
            }
            let name = Matcher::compile(labels::NAME, MatchKind::Equal, &metric)?;
            let of_metric =
                Vec::from_iter(selectors.iter().map(|own| [&own[..], std::slice::from_ref(&name)].concat()));
            let mut differences = Differences::new(&of_metric, window, self.are_scrapes_apart);
            while let Some(mut found) = differences.next(&self.source, &self.receiver)? {
                found.iter_mut().for_each(|difference| self.deletes.apply(difference));
                found.retain(|difference| !difference.spans.is_empty());
                found.iter().for_each(|difference| self.note(difference));
                self.copy(&found, &of_metric)?;
            }
        }
        self.writers.as_mut().map_or(Ok(()), |(samples, buckets)| samples.flush().and_then(|()| buckets.flush()))
    }

    fn note(&mut self, difference: &Difference) {
        self.series += 1;
        self.spans += difference.spans.len() as u64;
        if self.series <= SERIES_SHOWN {
            let series = labels::describe(&difference.labels, labels::QUOTED_BYTES);
            self.progress.print(&format!(
                "{series} differs in {} bucket(s) from {}",
                difference.spans.len(),
                difference.range()
            ));
        }
    }

    fn copy(&mut self, found: &[Difference], of_metric: &[Vec<Matcher>]) -> Result<(), String> {
        let Some((samples, buckets)) = &mut self.writers else { return Ok(()) };
        for stretch in comparison::stretches(found) {
            let wanted = found.iter().filter(|own| own.spans.iter().any(|span| span.overlaps(stretch)));
            let wanted = HashMap::<_, _>::from_iter(wanted.map(|own| (&own.labels[..], own)));
            let selectors = match wanted.len() <= MAX_NAMED_SERIES {
                true => wanted.values().map(|own| own.selector()).collect::<Result<_, _>>()?,
                false => of_metric.to_vec(),
            };
            let is_wanted = |labels: &[u8], time_ms| wanted.get(labels).is_some_and(|own| own.includes(time_ms));
            let mut own_times = HashMap::<Vec<u8>, Vec<i64>>::new();
            if let Some(endpoint) = self.repair.to.sibling("read").filter(|_| self.are_scrapes_apart) {
                let mut reader = RemoteReader::new(endpoint, &selectors);
                self.retrier.run(|| {
                    own_times.clear();
                    reader.read(stretch, &mut |labels, sample| {
                        if is_wanted(labels, sample.time_ms()) {
                            own_times.entry(labels.into()).or_default().push(sample.time_ms());
                        }
                        true
                    })
                })?;
                own_times.values_mut().for_each(|times_ms| times_ms.sort_unstable());
            }
            let is_known = |labels: &[u8], time_ms| {
                own_times.get(labels).is_some_and(|times_ms| wanted[labels].has_scrape(times_ms, time_ms))
            };
            let mut reader = RemoteReader::new(self.repair.from.duplicate()?, &selectors);
            self.samples += self.retrier.run(|| {
                let (mut count, mut sent) = (0, Ok(()));
                reader.read(stretch, &mut |labels, sample| {
                    if is_wanted(labels, sample.time_ms()) && !is_known(labels, sample.time_ms()) {
                        count += 1;
                        sent = samples.push(labels, sample);
                    }
                    sent.is_ok()
                })?;
                sent.map(|()| count).map_err(RequestError::Permanent)
            })?;
            let expired = stretch.until(self.raw_floor_ms);
            if expired.is_empty() {
                continue;
            }
            // The receiver weighs the buckets against what it has with those samples.
            samples.flush()?;
            let mut pages = Pages::new(&selectors, self.grid.widen(expired), false);
            while let Some(message) = pages.next(&self.source)? {
                for mut series in message.series {
                    for run in &mut series.runs {
                        run.buckets.retain(|bucket| is_wanted(&series.labels, bucket.end_ms()));
                    }
                    buckets.push(series, message.raw_floor_ms)?;
                }
            }
        }
        Ok(())
    }

    fn report(self) -> Result<String, String> {
        let differing = format!("{} bucket(s) of {}", HumanCount(self.spans), duration::print(self.grid.ms()));
        let mut lines = vec![match &self.writers {
            _ if self.spans == 0 => "found nothing to copy".into(),
            None => format!("{differing} differ; nothing was copied, as this is a dry run"),
            Some((_, buckets)) => format!(
                "{differing} differed; copied {} raw samples, and {} bucket(s) of the receiver are new or fuller",
                HumanCount(self.samples),
                HumanCount(buckets.changed_buckets)
            ),
        }];
        lines.extend(self.writers.as_ref().and_then(|(_, buckets)| buckets.warning()));
        lines.extend(self.deletes.report(self.spans > 0));
        match self.writers.map_or(0, |(samples, buckets)| samples.rejections() + buckets.rejections) {
            0 => Ok(lines.join("\n")),
            count => Err(format!(
                "{}\nthe receiver refused data in {count} request(s); remove the cause and run the repair again",
                lines.join("\n")
            )),
        }
    }
}
