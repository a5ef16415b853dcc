//! Writing buckets that come from another store: the checks, and the ids of their series.

use std::collections::HashSet;

use super::gate::WriteGate;
use super::ha::Replicas;
use super::resolver::Resolver;
use crate::engine::{MergeCounts, Offer, widest_step};
use crate::error::Error;
use crate::model::{DAY_MS, duration, labels};
use crate::store::rollup_message::RollupMessage;

/// The longest time that the buckets of one series may span, unless that is one bucket. A merge holds the series' raw
/// samples of that time in memory.
const MAX_SPAN_MS: i64 = 100 * DAY_MS;
/// How many series of a message may come to be one. Each takes a turn with its own fsyncs, while flushes wait.
const MAX_TURNS: usize = 16;

/// What a merge of rollups has done.
#[derive(Debug, Default)]
pub struct MergeReport {
    pub counts: MergeCounts,
    /// If anything was rejected: the first series at fault, and why.
    pub refusal: Option<String>,
}

pub(super) fn merge(
    resolver: &Resolver,
    replicas: Option<&Replicas>,
    gate: &WriteGate,
    message: &RollupMessage,
) -> Result<MergeReport, Error> {
    let engine = &resolver.engine;
    let steps = engine.tiers().steps();
    let grid = widest_step(steps);
    let mut runs = message.series.iter().flat_map(|series| &series.runs);
    let unfit = runs.find(|run| steps.is_empty() || grid.ms() % run.step.ms() != 0).map(|run| {
        let step = duration::print(run.step.ms());
        format!("no tier can hold buckets of {step}; add {step} or a multiple to --tiers")
    });
    if steps.is_empty() {
        return Ok(MergeReport { refusal: unfit, ..MergeReport::default() });
    }
    // Where both stores have all raw samples, a fuller bucket only shows that the last samples are still on their way.
    let until_ms = message.raw_floor_ms.max(engine.retention().raw_floor_ms()).min(resolver.clock.now_ms());
    let until_ms = if until_ms == i64::MIN { until_ms } else { grid.span_at(until_ms).end_ms };
    let allowed = resolver.allowed_times();
    let mut report = MergeReport { refusal: unfit, ..MergeReport::default() };
    let mut refuse = |wire: &[u8], reason: &dyn std::fmt::Display| {
        let describe = || {
            format!("refused {}: {reason}; all other buckets were merged", labels::describe(wire, labels::QUOTED_BYTES))
        };
        report.refusal.get_or_insert_with(describe);
    };
    let mut wanted = Vec::new();
    for series in &message.series {
        let range = series.range().until(until_ms);
        if range.is_empty() {
            continue;
        } else if range.end_ms.saturating_sub(range.start_ms) > MAX_SPAN_MS.max(grid.ms()) {
            refuse(&series.labels, &"its buckets span over 100 days; use a shorter --window");
            continue;
        } else if replicas.is_some_and(|replicas| replicas.is_replica(&series.labels)) {
            refuse(
                &series.labels,
                &"it has the --ha-replica-label, which raw samples lose; take that off with --drop-label",
            );
            continue;
        } else if !range.overlaps(allowed) {
            refuse(&series.labels, &"its buckets are older than the --retention of every tier");
        }
        wanted.extend(Some((series, range.intersect(allowed))).filter(|(_, range)| !range.is_empty()));
    }

    let mut maintenance = engine.maintenance();
    if !maintenance.can_merge() {
        return Err(Error::unavailable("the rollups are being brought in line with new settings; try again later"));
    }
    // Until the series have their pages, the index must not take them for empty.
    let _in_gate = gate.enter()?;
    let resolved = resolver.resolve_ranges(wanted.iter().map(|(series, range)| (&series.labels[..], *range)))?;
    let mut offers = Vec::new();
    for ((series, _), known) in wanted.into_iter().zip(resolved) {
        match known {
            Ok((known, filters)) => {
                offers.push(Offer { series: known.id, filters, placement: known.placement, runs: &series.runs });
            }
            Err(error) => refuse(&series.labels, &error),
        }
    }
    // Relabelling can make one series of several, whose offers then take turns.
    for _ in 0..MAX_TURNS {
        if offers.is_empty() {
            break;
        }
        let mut seen = HashSet::new();
        let turn = offers.extract_if(.., |offer| seen.insert(offer.series)).collect();
        maintenance.merge(turn, until_ms, &mut report.counts)?;
    }
    if !offers.is_empty() {
        report
            .refusal
            .get_or_insert_with(|| format!("refused buckets, as over {MAX_TURNS} series have the same labels"));
    }
    if let count @ 1.. = report.counts.expired {
        let reason = "are older than the --retention or --retention-filter of every tier that could hold them";
        report
            .refusal
            .get_or_insert_with(|| format!("refused {count} bucket(s) that {reason}; all others were merged"));
    }
    Ok(report)
}
