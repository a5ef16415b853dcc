//! Names the kinds of file, record and page that a folder has, by the documented layouts rather than by the readers.
//!
//! Of a page's integer columns it looks at the first, as only decoding tells where the next begins.

use std::collections::BTreeSet;

use super::*;
use crate::io::framing::format::HEADER_BYTES;
use crate::io::framing::format::NEWEST_VERSION;
use crate::model::histogram::{Histogram, Incompatible};
use crate::model::varint::{Malformed, Reader};

type Parsed<T = ()> = Result<T, Malformed>;

/// Each subject, and the cases of it that must occur.
const KINDS: &[(&str, &str)] = &[
    ("file", "PTIERWAL PTIERCKP PTIERNDF PTIERJV1 PTIERJV2 PTIERMAN PTIERDEL PTIERANO"),
    ("file", "PTIXLOG PTIXSEG PTIXMAN PTMETA PTEXEMPL PTREPLIC"),
    ("raw manifest", "floor filter-floor open sealed compact marked"),
    ("rollup manifest", "open sealed compact marked"),
    ("raw extent", "tombstones lz4 zstd plain shared-column"),
    ("rollup extent", "tombstones lz4 zstd shared-column"),
    ("times", "single steady skips offsets"),
    ("raw form", "constant exact corrected runs plain histograms"),
    ("raw scale", "whole decimal f32 f64"),
    ("raw constant", "decimal f64"),
    ("ints", "bare order-0 order-1 order-2 centre factor zeros golomb huffman sparse sparse-in-sparse"),
    ("rollup form", "constant buckets histograms"),
    ("rollup scale", "whole decimal f32 f64"),
    ("shape column", "0 1 2 3"),
    ("bucket flag", "0 1 2 3 4 5 6"),
    ("bucket column", "0 1 2 3 4 5 6 7 8 9 10 11 12"),
    ("histogram bucket", "gauge opens-with-reset zero-changes partial-loss bounds schemas loss with-floats"),
    ("log", "shared-record padding"),
    ("log sample", "same-series next-series other-series same-time new-time bytes-0 bytes-8"),
    ("log row", "hint-0 hint-1 hint-2 hint-3 floats new-layout same-layout"),
    ("checkpoint", "dirty closing-run histograms rollup"),
    ("metadata entry", "0 1"),
    ("replica entry", "0 1"),
    ("anomaly entry", "0 1 2"),
];

pub fn assert_all_kinds(files: &Files) {
    let mut census = KindsFound::of(files);
    census.histogram_buckets();
    let wanted =
        KINDS.iter().flat_map(|(subject, cases)| cases.split(' ').map(move |case| format!("{subject}: {case}")));
    assert_eq!(Vec::from_iter(wanted.filter(|kind| !census.0.contains(kind))), [""; 0], "these are missing");
}

/// Whether the manifests of a folder in any format have a kind, given as `subject: case`.
pub fn has(files: &Files, kind: &str) -> bool {
    let manifests = files.iter().filter(|(path, _)| path.starts_with("tier") && path.ends_with("/manifest"));
    let mut census = KindsFound::default();
    manifests.for_each(|(_, bytes)| census.manifest(&mut Reader(&bytes[HEADER_BYTES..])).unwrap());
    census.0.contains(kind)
}

/// The payload of the next record.
fn record<'a>(file: &mut Reader<'a>) -> Parsed<Reader<'a>> {
    let len = file.u32()?;
    file.take(8)?;
    file.take(len as usize).map(Reader)
}

fn skip_varints(reader: &mut Reader<'_>, count: u64) -> Parsed {
    (0..count).try_for_each(|_| reader.varint().map(drop))
}

/// The kinds of file, record and page that a folder has.
#[derive(Default)]
struct KindsFound(BTreeSet<String>);

impl KindsFound {
    fn of(files: &Files) -> Self {
        let mut census = Self::default();
        for (path, bytes) in files.iter().filter(|(path, _)| !path.starts_with("snapshots/")) {
            census.file(bytes).unwrap_or_else(|_| panic!("{path} is not as documented"));
        }
        census
    }

    fn note(&mut self, subject: &str, case: impl std::fmt::Display) {
        self.0.insert(format!("{subject}: {case}"));
    }

    fn note_each<const N: usize>(&mut self, subject: &str, cases: [(&str, bool); N]) {
        cases.into_iter().filter(|&(_, holds)| holds).for_each(|(case, _)| self.note(subject, case));
    }

    fn note_bits(&mut self, subject: &str, bits: u64) {
        (0..64).filter(|bit| bits >> bit & 1 == 1).for_each(|bit| self.note(subject, bit));
    }

    fn file(&mut self, bytes: &[u8]) -> Parsed {
        let file = &mut Reader(bytes);
        let magic = str::from_utf8(file.take(8)?).unwrap().trim_end_matches('\0');
        assert!([file.u32()?, file.u32()?][0] <= NEWEST_VERSION);
        self.note("file", magic);
        let entry: fn(&mut Self, &mut Reader<'_>) -> Parsed = match magic {
            "PTIERNDF" => return self.datafile(file),
            "PTIERMAN" => return self.manifest(file),
            "PTIERWAL" => |census, writes| {
                census.logged_write(&mut Reader(writes.bytes()?))?;
                census.note_each("log", [("shared-record", !writes.is_empty())]);
                Ok(())
            },
            "PTIERCKP" => Self::head,
            "PTMETA" => Self::metadata,
            "PTREPLIC" => Self::replica,
            "PTIERANO" => Self::anomaly,
            _ => return Ok(()),
        };
        while !file.is_empty() {
            if magic == "PTIERWAL" && file.0.iter().all(|&byte| byte == 0) {
                self.note("log", "padding");
                break;
            }
            let entries = &mut record(file)?;
            while !entries.is_empty() {
                entry(self, entries)?;
            }
        }
        Ok(())
    }

    fn manifest(&mut self, file: &mut Reader<'_>) -> Parsed {
        let subject = if file.varint()? == 0 { "raw manifest" } else { "rollup manifest" };
        let floor_ms = file.signed()?;
        let backfill = file.varint()?;
        let is_recheck = file.byte()? == 1;
        skip_varints(file, 2)?;
        let dedup_ms = file.varint()?;
        let _hash = file.varint()?;
        let filters = file.varint()?;
        let is_midway = backfill > 1;
        self.note_each(
            subject,
            [("backfill", is_midway && !is_recheck), ("recheck", is_midway && is_recheck), ("dedup", dedup_ms > 1)],
        );
        self.note_each(subject, [("floor", floor_ms > i64::MIN), ("filter-floor", filters > 0)]);
        skip_varints(file, 2 * filters)?;
        for _ in 0..file.varint()? {
            let flags = file.varint().and_then(|_number| file.byte())?;
            let states = [("open", flags & 1 == 0), ("sealed", flags & 5 == 1), ("compact", flags & 4 != 0)];
            self.note_each(subject, states);
            self.note_each(subject, [("replacing", flags & 8 != 0), ("marked", flags & 16 != 0)]);
            skip_varints(file, 5)?;
        }
        self.note_each(subject, [("dropped", file.varint()? > 0)]);
        Ok(())
    }

    fn datafile(&mut self, file: &mut Reader<'_>) -> Parsed {
        let is_raw = record(file)?.u64()? == 0;
        let subject = if is_raw { "raw extent" } else { "rollup extent" };
        while !file.is_empty() {
            let directory = &mut record(file)?;
            let compression = directory.byte()?;
            let stored = file.take(directory.narrow()?)?;
            let inflated_len = directory.narrow()?;
            if inflated_len == 0 {
                self.note(subject, "tombstones");
                continue;
            }
            let (name, body) = match compression {
                0 => ("plain", stored.to_vec()),
                1 => ("lz4", lz4_flex::block::decompress(stored, inflated_len).unwrap()),
                _ => ("zstd", zstd::bulk::decompress(stored, inflated_len).unwrap()),
            };
            let columns = directory.u32().and_then(|_checksum| directory.byte())?;
            skip_varints(directory, 2 * u64::from(columns))?;
            let pages = directory.byte()?;
            let body = &mut Reader(&body);
            self.note_each(subject, [(name, true), ("shared-column", columns < pages)]);
            let lens = (0..columns + pages).map(|_| body.narrow()).collect::<Parsed<Vec<usize>>>()?;
            let parts = lens.into_iter().map(|len| body.take(len)).collect::<Parsed<Vec<_>>>()?;
            for values in &parts[columns.into()..] {
                let times = parts[usize::from(directory.varint().and_then(|_series| directory.byte())?)];
                let head = Reader(times).varint()?;
                let values = &mut Reader(values);
                if is_raw { self.raw_page(head, values) } else { self.rollup_page(head, values) }?;
            }
        }
        Ok(())
    }

    /// Notes the first byte of a page's values, and returns its form.
    fn form(&mut self, tier: &str, tag: u8) -> &'static str {
        let form = ["constant", "exact", "corrected", "runs", "buckets", "plain", "histograms"][usize::from(tag >> 5)];
        let scale = match tag & 31 {
            0 => "whole",
            30 => "f32",
            31 => "f64",
            _ => "decimal",
        };
        self.note(&format!("{tier} form"), form);
        match form {
            "constant" => self.note(&format!("{tier} constant"), scale),
            "exact" | "corrected" | "buckets" => self.note(&format!("{tier} scale"), scale),
            _ => {}
        }
        form
    }

    fn raw_page(&mut self, head: u64, values: &mut Reader<'_>) -> Parsed {
        let count = head >> 3;
        let flags = head & 7;
        let times =
            [("single", count == 1), ("steady", flags == 0), ("skips", flags & 1 != 0), ("offsets", flags & 2 != 0)];
        self.note_each("times", times);
        match self.form("raw", values.byte()?) {
            "exact" | "corrected" => self.ints(count, values, ""),
            _ => Ok(()),
        }
    }

    fn ints(&mut self, count: u64, column: &mut Reader<'_>, within: &str) -> Parsed {
        if count <= 2 {
            self.note("ints", "bare");
            return Ok(());
        }
        let header = column.byte()?;
        let body = ["zeros", "golomb", "huffman", "sparse"][usize::from(header >> 4)];
        self.note("ints", format_args!("order-{}", header & 3));
        self.note("ints", format_args!("{body}{within}"));
        self.note_each("ints", [("centre", header & 4 != 0), ("factor", header & 8 != 0)]);
        skip_varints(column, u64::from(header & 3) + u64::from((header & 12).count_ones()))?;
        if body == "sparse" { self.ints(column.varint()?, column, "-in-sparse") } else { Ok(()) }
    }

    fn rollup_page(&mut self, head: u64, values: &mut Reader<'_>) -> Parsed {
        self.note_bits("shape column", head & 31);
        if self.form("rollup", values.byte()?) == "buckets" {
            let flags = values.byte()?;
            self.note_bits("bucket flag", flags.into());
            skip_varints(values, (flags >> 5).count_ones().into())?;
            self.note_bits("bucket column", values.varint()?);
        }
        Ok(())
    }

    /// These flags lie behind other columns. So they are taken from the history, which the buckets are checked against.
    fn histogram_buckets(&mut self) {
        for samples in history::outcome(&history::Stage::ALL[..3]).values() {
            for bucket in Bucket::on_grid(samples, TimeRange::ALL, crate::model::Step::from_ms(5 * MINUTE_MS).unwrap())
            {
                let Some(run) = &bucket.histograms else { continue };
                let cases = [
                    ("gauge", run.traits.has_gauge),
                    ("opens-with-reset", run.traits.opens_with_reset),
                    ("zero-changes", run.traits.zero_changes),
                    ("partial-loss", run.traits.loss_is_partial),
                    ("bounds", run.traits.clash == Some(Incompatible::Bounds)),
                    ("schemas", run.traits.clash == Some(Incompatible::Schemas)),
                    ("loss", run.reset_loss.is_some()),
                    ("with-floats", bucket.count > 0),
                ];
                self.note_each("histogram bucket", cases);
            }
        }
    }

    fn logged_write(&mut self, samples: &mut Reader<'_>) -> Parsed {
        let mut last_row = None;
        while let Ok(tag) = samples.byte() {
            let series = usize::from(tag >> 5 & 3);
            let has_time = tag & 16 != 0;
            self.note("log sample", ["same-series", "next-series", "other-series"][series]);
            self.note("log sample", if has_time { "new-time" } else { "same-time" });
            self.note("log sample", format_args!("bytes-{}", tag & 15));
            skip_varints(samples, u64::from(series == 2) + u64::from(has_time))?;
            samples.take((tag & 15).into())?;
            if tag & 128 != 0 {
                let flags = samples.0[0];
                self.note("log row", format_args!("hint-{}", flags & 3));
                let cases =
                    [("floats", flags & 4 != 0), ("new-layout", flags & 8 != 0), ("same-layout", flags & 8 == 0)];
                self.note_each("log row", cases);
                last_row = Some(Histogram::read_row(samples, last_row.as_ref(), 0.0)?);
            }
        }
        Ok(())
    }

    fn head(&mut self, head: &mut Reader<'_>) -> Parsed {
        let _series = head.varint()?;
        let _hashes = head.u64()?;
        let dirty = head.varint()?;
        for _ in 0..=dirty {
            let mut run = head.byte()?;
            if run == 127 {
                self.note("checkpoint", "blocks");
                run = head.bytes().and_then(|_blocks| head.byte())?;
            }
            let _log = head.bytes()?;
            self.note_each(
                "checkpoint",
                [("dirty", dirty > 0), ("closing-run", run & 127 > 0), ("histograms", run > 127)],
            );
            if run > 127 {
                head.bytes()?;
            }
        }
        for _ in 0..head.byte()? {
            self.note("checkpoint", "rollup");
            skip_varints(head, 3)?;
            head.bytes().and_then(|_shape| head.bytes())?;
        }
        Ok(())
    }

    fn metadata(&mut self, entry: &mut Reader<'_>) -> Parsed {
        self.note("metadata entry", entry.byte()?);
        skip_varints(entry, 2)?;
        (0..3).try_for_each(|_| entry.bytes().map(drop))
    }

    fn replica(&mut self, entry: &mut Reader<'_>) -> Parsed {
        let kind = entry.byte()?;
        let _hash = entry.u64()?;
        let _time = entry.varint()?;
        self.note("replica entry", kind);
        let terms = if kind == 0 { entry.byte()? } else { 0 };
        (0..terms).try_for_each(|_| entry.u64().and_then(|_replica| skip_varints(entry, 2)))
    }

    fn anomaly(&mut self, entry: &mut Reader<'_>) -> Parsed {
        let kind = entry.byte()?;
        self.note("anomaly entry", kind);
        skip_varints(entry, if kind == 2 { 4 } else { 2 })
    }
}
