//! Names the kinds of file, record and page that a folder has, by the documented layouts rather than by the readers.
//!
//! Of a page's integer columns it looks at the first, as only decoding tells where the next begins.

use std::collections::BTreeSet;

use super::*;
use crate::io::framing::format::NEWEST_VERSION;
use crate::model::histogram::{Histogram, Incompatible};
use crate::model::varint::{Malformed, Reader};

type Parsed<T = ()> = Result<T, Malformed>;

/// The zero threshold by which a stale histogram is a withdrawal.
const WITHDRAWAL_BITS: u64 = 0x7fe5_7769_7468_6472;

/// The payload of the next record.
fn record<'a>(file: &mut Reader<'a>) -> Parsed<Reader<'a>> {
    let len = file.u32()?;
    file.take(8)?;
    file.take(len as usize).map(Reader)
}

fn skip_varints(reader: &mut Reader<'_>, count: u64) -> Parsed {
    (0..count).try_for_each(|_| reader.varint().map(drop))
}

/// Skips a blob, and returns the number of its parts.
fn skip_blob(reader: &mut Reader<'_>) -> Parsed<u64> {
    let parts = reader.varint()?;
    (0..parts).try_for_each(|_| reader.take(1 + 8 + 16).and_then(|_| skip_varints(reader, 1)))?;
    Ok(parts)
}

fn is_withdrawal(row: &Histogram) -> bool {
    row.layout().zero_threshold.to_bits() == WITHDRAWAL_BITS
}

/// The kinds of file, record and page that a folder has.
#[derive(Default)]
pub struct Census(BTreeSet<String>);

impl Census {
    /// Leaves out the files without a header, and the parts in a cold store, which are pieces of files.
    pub fn of(files: &Files) -> Self {
        let is_part = |path: &str| path.split('/').any(|name| ["current", "sealed"].contains(&name));
        let mut census = Self::default();
        for (path, bytes) in files.iter().filter(|(path, bytes)| bytes.starts_with(b"PT") && !is_part(path)) {
            census.file(bytes).unwrap_or_else(|_| panic!("{path} is not as documented"));
        }
        census
    }

    /// Whether a kind has been found, given as `subject: case`.
    pub fn has(&self, kind: &str) -> bool {
        self.0.contains(kind)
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
        let [version, _checksum] = [file.u32()?, file.u32()?];
        assert!(version <= NEWEST_VERSION);
        self.note("file", magic);
        self.note(&format!("{magic} version"), version);
        let entry: fn(&mut Self, &mut Reader<'_>) -> Parsed = match magic {
            "PTIERNDF" => return self.datafile(file),
            "PTIERMAN" => return self.whole(file, Self::manifest),
            "PTIERSET" => return self.whole(file, Self::settings),
            "PTIERDLS" => return self.whole(file, Self::deletes),
            "PTIERROS" => return self.whole(file, Self::roster),
            "PTIERRUP" => return self.whole(file, Self::message),
            "PTIERPNT" => return self.whole(file, Self::point),
            "PTIERWAL" => |census, writes| {
                census.logged_write(&mut Reader(writes.bytes()?))?;
                census.note_each("log", [("shared-record", !writes.is_empty())]);
                Ok(())
            },
            "PTIERCKP" => Self::head,
            "PTMETA" => Self::metadata,
            "PTREPLIC" => Self::replica,
            "PTMARKER" => Self::outages,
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

    /// For a file that ends in a checksum. `parse` must take every byte before that checksum.
    fn whole(&mut self, file: &Reader<'_>, parse: fn(&mut Self, &mut Reader<'_>) -> Parsed) -> Parsed {
        let body = &mut Reader(file.0.split_last_chunk::<4>().ok_or(Malformed)?.0);
        parse(self, body)?;
        if body.is_empty() { Ok(()) } else { Err(Malformed) }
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
        let dropped = file.varint()?;
        skip_varints(file, dropped)?;
        self.note_each(subject, [("dropped", dropped > 0), ("virtual", file.signed().is_ok())]);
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
                if is_raw {
                    self.raw_page(head, values)?;
                } else if head == 0 {
                    self.note(subject, "kept-samples");
                    self.form("kept", values.byte()?);
                } else {
                    self.times_of_buckets(subject, times)?;
                    self.rollup_page(head, values)?;
                }
            }
        }
        Ok(())
    }

    /// Notes the first byte of a page's values, and returns its form.
    fn form(&mut self, tier: &str, tag: u8) -> &'static str {
        let forms = ["constant", "exact", "corrected", "runs", "buckets", "plain", "histograms", "linked"];
        let form = forms[usize::from(tag >> 5)];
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
            "linked" => self.note(&format!("{tier} link"), scale),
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
            "linked" => {
                let link = values.byte()?;
                let cases = [("added", link & 64 == 0), ("subtracted", link & 64 != 0), ("corrected", link & 128 != 0)];
                self.note_each("raw link", cases);
                self.ints(count, values, "")
            }
            _ => Ok(()),
        }
    }

    fn ints(&mut self, count: u64, column: &mut Reader<'_>, within: &str) -> Parsed {
        if count <= 2 {
            self.note("ints", "bare");
            return Ok(());
        }
        let header = column.byte()?;
        let body = ["zeros", "golomb", "huffman", "sparse", "quarters"][usize::from(header >> 4)];
        self.note("ints", format_args!("order-{}", header & 3));
        self.note("ints", format_args!("{body}{within}"));
        self.note_each("ints", [("centre", header & 4 != 0), ("factor", header & 8 != 0)]);
        skip_varints(column, u64::from(header & 3) + u64::from((header & 12).count_ones()))?;
        if body == "sparse" { self.ints(column.varint()?, column, "-in-sparse") } else { Ok(()) }
    }

    /// The times are estimates if the smallest gap is 0, and so the interval less that gap is the interval.
    fn times_of_buckets(&mut self, subject: &str, shape: &[u8]) -> Parsed {
        let shape = &mut Reader(shape);
        skip_varints(shape, 2)?;
        let is_estimated = shape.varint()? as u32 == shape.signed()? as u32;
        self.note(subject, if is_estimated { "estimated-times" } else { "exact-times" });
        Ok(())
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
    pub fn with_histogram_buckets_of_the_history(mut self) -> Self {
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
        self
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
                let row = Histogram::read_row(samples, last_row.as_ref(), 0.0)?;
                self.note_each("log row", [("withdrawal", is_withdrawal(&row))]);
                last_row = Some(row);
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
                self.blocks(&mut Reader(head.bytes()?))?;
                run = head.byte()?;
            }
            let _log = head.bytes()?;
            self.note_each(
                "checkpoint",
                [("dirty", dirty > 0), ("closing-run", run & 127 > 0), ("histograms", run > 127)],
            );
            if run > 127 {
                self.hot_histograms(&mut Reader(head.bytes()?))?;
            }
        }
        for _ in 0..head.byte()? {
            skip_varints(head, 3)?;
            let [shape, _values] = [head.bytes()?, head.bytes()?];
            self.note("checkpoint", if shape[0] == 0 { "kept-samples" } else { "rollup" });
        }
        Ok(())
    }

    fn blocks(&mut self, blocks: &mut Reader<'_>) -> Parsed {
        while !blocks.is_empty() {
            skip_varints(blocks, 3)?;
            let [times, _values] = [blocks.bytes()?, blocks.bytes()?];
            self.note("checkpoint", if times.is_empty() { "unordered-block" } else { "coded-block" });
        }
        Ok(())
    }

    fn hot_histograms(&mut self, rows: &mut Reader<'_>) -> Parsed {
        let mut last_row = None;
        while rows.varint().is_ok() {
            let row = Histogram::read_row(rows, last_row.as_ref(), 0.0)?;
            self.note_each("checkpoint", [("withdrawal", is_withdrawal(&row))]);
            last_row = Some(row);
        }
        Ok(())
    }

    fn metadata(&mut self, entry: &mut Reader<'_>) -> Parsed {
        let kind = entry.byte()?;
        self.note("metadata entry", kind);
        skip_varints(entry, 2)?;
        (0..if kind == 2 { 4 } else { 3 }).try_for_each(|_| entry.bytes().map(drop))
    }

    fn replica(&mut self, entry: &mut Reader<'_>) -> Parsed {
        let kind = entry.byte()?;
        let _hash = entry.u64()?;
        let _time = entry.varint()?;
        self.note("replica entry", kind);
        let terms = if kind == 0 { entry.byte()? } else { 0 };
        (0..terms).try_for_each(|_| entry.u64().and_then(|_replica| skip_varints(entry, 2)))
    }

    fn outages(&mut self, entry: &mut Reader<'_>) -> Parsed {
        for _ in 0..entry.u64().and_then(|_series| entry.byte())? {
            entry.u64().and_then(|_replica| skip_varints(entry, 2))?;
            self.note("marker state", entry.byte()?);
            let flags = entry.byte()?;
            self.note_bits("marker flag", flags.into());
            skip_varints(entry, u64::from(flags & 2 != 0))?;
            if flags & 4 != 0 {
                entry.u64().and_then(|_replica| skip_varints(entry, 2))?;
            }
        }
        Ok(())
    }

    fn settings(&mut self, file: &mut Reader<'_>) -> Parsed {
        let _saved_ms = file.signed()?;
        for (subject, varints) in [("setting", 3), ("held setting", 4)] {
            for _ in 0..file.varint()? {
                self.note(subject, file.byte()?);
                skip_varints(file, varints)?;
            }
        }
        let [_highest_sealed, backfilled] = [file.varint()?, file.varint()?];
        self.note_each("settings", [("backfilled-file", backfilled > 0)]);
        skip_varints(file, 4 * backfilled)
    }

    fn deletes(&mut self, file: &mut Reader<'_>) -> Parsed {
        self.note("forgotten deletes", file.byte()?);
        while !file.is_empty() {
            skip_varints(file, 2).and_then(|()| file.bytes())?;
        }
        Ok(())
    }

    fn roster(&mut self, file: &mut Reader<'_>) -> Parsed {
        for _ in 0..file.signed().and_then(|_saved_ms| file.varint())? {
            self.note("tenant state", file.bytes().and_then(|_id| file.byte())?);
            file.varint().and_then(|_elapsed_ms| file.u64())?;
            skip_varints(file, 7)?;
        }
        Ok(())
    }

    fn message(&mut self, file: &mut Reader<'_>) -> Parsed {
        let _next = file.signed().and_then(|_floor_ms| file.bytes())?;
        while !file.is_empty() {
            for _ in 0..file.bytes().and_then(|_labels| file.varint())? {
                for _ in 0..file.varint().and_then(|_step_ms| file.varint())? {
                    let [times, _values] = [file.bytes()?, file.bytes()?];
                    if times[0] == 0 {
                        self.note("run", "kept-samples");
                    } else {
                        self.times_of_buckets("run", times)?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Of version 2.
    fn point(&mut self, file: &mut Reader<'_>) -> Parsed {
        file.u64().and_then(|_token| file.signed())?;
        for _ in 0..file.varint()? {
            file.bytes().and_then(|_path| skip_blob(file))?;
        }
        let [stubbed_parts, kept] = [skip_blob(file)?, file.varint()?];
        skip_varints(file, 2 * kept)?;
        let layers = if file.bytes()?.is_empty() { 0 } else { file.varint()? };
        self.note_each("point", [("stubs", stubbed_parts > 0), ("kept-point", kept > 0), ("layers", layers > 1)]);
        (0..layers).try_for_each(|_| skip_blob(file).map(drop))
    }

    fn anomaly(&mut self, entry: &mut Reader<'_>) -> Parsed {
        let kind = entry.byte()?;
        self.note("anomaly entry", kind);
        skip_varints(entry, if kind == 2 { 4 } else { 2 })
    }
}
