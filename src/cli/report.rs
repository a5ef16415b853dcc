//! `promtier verify` and `promtier inspect`: two reports on the audit of a data folder.

use std::fmt::Write;

use clap::{ArgMatches, Command, value_parser};

use super::flags::{flag, switch};
use super::folder::{FolderStore, FolderStores, folder_flags};
use super::{CliError, print};
use crate::model::{TimeRange, duration};
use crate::store::{Audit, FileAudit, MetricCost, TierAudit};

pub fn commands() -> [Command; 2] {
    let top = flag("top", "COUNT").value_parser(value_parser!(usize)).default_value("20");
    [
        Command::new("verify")
            .about("Look for damage in a snapshot or a stopped server's data folder")
            .after_help("It checks every checksum and cross-reference, and changes nothing. The exit status is 0 if all is sound, and 1 if not.")
            .args(folder_flags(&[])),
        Command::new("inspect")
            .about("Show which tiers and metrics take the space in a snapshot or a stopped server's data folder")
            .args(folder_flags(&[]))
            .arg(top.help("How many metrics to show"))
            .arg(switch("files").help("List each datafile too")),
    ]
}

fn audit(store: &FolderStore) -> Result<Audit, CliError> {
    Ok(Audit::of(&store.path, &store.options).map_err(|error| error.to_string())?)
}

fn damage_count(audit: &Audit) -> u64 {
    audit.findings.damage.len() as u64 + audit.findings.unlisted_damage
}

pub fn verify(matches: &ArgMatches) -> Result<(), CliError> {
    FolderStores::find(matches)?.report_each(verify_store)
}

fn verify_store(store: &FolderStore) -> Result<(), CliError> {
    let audit = audit(store)?;
    let mut out = String::new();
    audit.findings.notes.iter().for_each(|line| _ = writeln!(out, "note: {line}"));
    audit.findings.damage.iter().for_each(|line| _ = writeln!(out, "damage: {line}"));
    if let count @ 1.. = audit.findings.unlisted_damage {
        _ = writeln!(out, "and {count} more");
    }
    let files = || audit.tiers.iter().flat_map(|tier| &tier.files);
    let pages = files().map(|file| file.pages).sum::<u64>();
    let series = audit.series;
    let checked =
        format!("{} datafiles, {pages} pages, {series} series, {}", files().count(), size(total_bytes(&audit)));
    out += &cold_line(&audit);
    match damage_count(&audit) {
        0 => print(&format!("{out}sound: {checked}\n")),
        count => print(&out).and(Err(format!("found damage in {count} place(s), having checked {checked}").into())),
    }
}

pub fn inspect(matches: &ArgMatches) -> Result<(), CliError> {
    FolderStores::find(matches)?.report_each(|store| inspect_store(store, matches))
}

fn inspect_store(store: &FolderStore, matches: &ArgMatches) -> Result<(), CliError> {
    let mut audit = audit(store)?;
    let mut out = folders(&audit);
    if matches.get_flag("files") {
        let rows = audit.tiers.iter().flat_map(|tier| tier.files.iter().map(move |file| file_row(tier, file)));
        out += &table(&["Datafile", "State", "Size", "Points", "Bytes/point", "Oldest", "Newest"], rows);
    }
    let samples = audit.tiers.iter().filter(|tier| tier.step.is_none()).flat_map(|tier| &tier.files);
    let samples = samples.map(|file| file.points).sum::<u64>();
    let bytes = total_bytes(&audit);
    let series = audit.series;
    let unflushed = audit.unflushed_samples;
    _ = writeln!(out, "{series} series, with {samples} raw samples in datafiles and {unflushed} in the WAL");
    out += &cold_line(&audit);
    _ = writeln!(out, "{} in all, or {} bytes per sample\n", size(bytes), ratio(bytes as f64, samples + unflushed));

    let weight = |cost: &MetricCost| cost.raw_bytes + cost.rollup_bytes;
    audit.metrics.sort_by(|(a_name, a), (b_name, b)| {
        weight(b).total_cmp(&weight(a)).then(b.series.cmp(&a.series)).then(a_name.cmp(b_name))
    });
    let all = audit.metrics.iter().map(|(_, cost)| weight(cost)).sum::<f64>().max(1.0);
    let rows = audit.metrics.iter().take(matches.get_one("top").copied().unwrap_or_default()).map(|(name, cost)| {
        vec![
            name.escape_debug().to_string(),
            cost.series.to_string(),
            cost.samples.to_string(),
            size(cost.raw_bytes as u64),
            ratio(cost.raw_bytes, cost.samples),
            size(cost.rollup_bytes as u64),
            format!("{:.1}%", 100.0 * weight(cost) / all),
        ]
    });
    out += &table(&["Metric", "Series", "Samples", "Raw", "Bytes/sample", "Rollups", "Share"], rows);
    print(&format!("{}\n", out.trim_end()))?;
    match damage_count(&audit) {
        0 => Ok(()),
        _ => Err("these figures leave out what is damaged; promtier verify lists that".to_owned().into()),
    }
}

/// A line on the datafiles that are only in the cold store. Empty without a cold store.
fn cold_line(audit: &Audit) -> String {
    let Some((number, taken_ms)) = audit.restore_point else { return String::new() };
    let cold = audit.tiers.iter().flat_map(|tier| &tier.files).map(|file| file.cold_bytes).filter(|&bytes| bytes > 0);
    let count = cold.clone().count();
    let bytes = size(cold.sum());
    let time = TimeRange::print_time(taken_ms);
    format!("{count} datafiles of {bytes} are only in the cold store, whose restore point {number} is of {time}\n")
}

fn total_bytes(audit: &Audit) -> u64 {
    let in_tiers = audit.tiers.iter().flat_map(|tier| &tier.files).map(|file| file.bytes);
    in_tiers.chain(audit.others.iter().map(|&(_, _, bytes)| bytes)).sum()
}

fn folders(audit: &Audit) -> String {
    let tiers = audit.tiers.iter().map(|tier| {
        let sum = |of: fn(&FileAudit) -> u64| tier.files.iter().map(of).sum();
        let range = tier.files.iter().fold(TimeRange::EMPTY, |range, file| range.hull(file.range));
        let step = tier.step.map_or("raw".into(), |step| duration::print(step.ms()));
        let start = vec![tier.folder.clone(), step, tier.files.len().to_string()];
        [start, contents(sum(|file| file.bytes), sum(|file| file.points), range)].concat()
    });
    let others = audit
        .others
        .iter()
        .map(|&(name, files, bytes)| vec![name.into(), String::new(), files.to_string(), size(bytes)]);
    table(&["Folder", "Step", "Files", "Size", "Points", "Bytes/point", "Oldest", "Newest"], tiers.chain(others))
}

fn file_row(tier: &TierAudit, file: &FileAudit) -> Vec<String> {
    let state = if file.is_sealed { "sealed" } else { "open" };
    let start = vec![format!("{}/{}", tier.folder, file.name), if file.cold_bytes > 0 { "cold" } else { state }.into()];
    [start, contents(file.bytes, file.points, file.range)].concat()
}

fn contents(bytes: u64, points: u64, range: TimeRange) -> Vec<String> {
    let time = |time_ms| if range.is_empty() { "-".into() } else { TimeRange::print_time(time_ms) };
    vec![size(bytes), points.to_string(), ratio(bytes as f64, points), time(range.start_ms), time(range.end_ms)]
}

fn size(bytes: u64) -> String {
    indicatif::HumanBytes(bytes).to_string()
}

fn ratio(bytes: f64, count: u64) -> String {
    if count == 0 { "-".into() } else { format!("{:.2}", bytes / count as f64) }
}

/// Formats a table, with the first column aligned left and the others right. An empty line follows it.
fn table(head: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
    let rows = Vec::from_iter([head.iter().map(|&title| title.into()).collect()].into_iter().chain(rows));
    let width = |column| rows.iter().filter_map(|row| row.get(column)).map(|cell: &String| cell.chars().count()).max();
    let widths = Vec::from_iter((0..head.len()).filter_map(width));
    let mut out = String::new();
    for row in &rows {
        for (column, (cell, &width)) in row.iter().zip(&widths).enumerate() {
            _ = if column == 0 { write!(out, "{cell:<width$}") } else { write!(out, "  {cell:>width$}") };
        }
        out.push('\n');
    }
    out + "\n"
}
