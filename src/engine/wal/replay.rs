//! Opening the WAL: the newest checkpoint is read, then every segment after it.
//!
//! Bad bytes never keep the store from starting. At the end of a segment they are a torn write that was never
//! acknowledged. Anywhere else they are reported, and the sound records around them are kept.
//!
//! The first segment to replay is created before it is needed, so that its absence means a loss. Later segments are
//! created by the write that needs them, and their receipts show a loss.

use super::checkpoint::{CHECKPOINT, CHECKPOINT_NAME, remove_replaced};
use super::{
    SEGMENT, SEGMENT_BYTES, SEGMENT_NAME, Segment, SegmentWriter, Ticket, Wal, WalState, file_name, receipt, record,
};
use crate::io::framing::format::HEADER_BYTES;
use crate::io::framing::records;
use crate::io::{Anchor, File, Folder, Result};
use crate::model::SampleRun;
use crate::model::varint::{Malformed, Reader};
use crate::sync::{Condvar, Mutex};

/// One item that replay finds in the WAL.
pub enum ReplayEvent<'a> {
    /// A part of the checkpoint's image.
    Image(&'a [u8]),
    /// Parts of the image, or writes, are lost.
    Damaged,
    /// The samples of one write.
    Write(&'a [SampleRun<'a>]),
}

type ReplayVisitor<'v> = dyn FnMut(ReplayEvent<'_>) -> std::result::Result<(), Malformed> + 'v;

impl Wal {
    /// What a missing file of the WAL costs.
    pub const LOSS_OUTCOME: &str =
        "the samples that were only there are lost, and the rollups are checked against the rest";

    /// Whether any sample may have been logged in `folder`, which may be missing. Looks at the files' sizes alone.
    pub fn has_records(folder: &Folder) -> Result<bool> {
        // A checkpoint without samples has one empty record.
        let empty_bytes = (HEADER_BYTES + records::FRAME_BYTES) as u64;
        for name in [SEGMENT_NAME, CHECKPOINT_NAME] {
            let numbers = match folder.numbered(name.0, name.1) {
                Err(error) if error.is_not_found() => return Ok(false),
                numbers => numbers?,
            };
            for number in numbers {
                if folder.open(&file_name(name, number))?.size()? > empty_bytes {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// Opens the WAL in `folder`, and replays all that it holds to `visit`.
    pub fn open(folder: Folder, visit: &mut ReplayVisitor<'_>) -> Result<Self> {
        let checkpoint = folder.numbered(CHECKPOINT_NAME.0, CHECKPOINT_NAME.1)?.pop();
        let first_segment = checkpoint.unwrap_or(1);
        let checkpoint_bytes = match checkpoint {
            Some(number) => replay_checkpoint(&folder.open(&file_name(CHECKPOINT_NAME, number))?, visit)?,
            None => 0,
        };
        let mut sizes = Vec::new();
        for number in folder.numbered(SEGMENT_NAME.0, SEGMENT_NAME.1)?.into_iter().filter(|&n| n >= first_segment) {
            sizes.push((number, replay_segment(&folder.open(&file_name(SEGMENT_NAME, number))?, visit)?));
        }
        let receipts = receipt::numbers_from(&folder, first_segment)?;
        let is_new = checkpoint.is_none() && sizes.is_empty() && receipts.is_empty();
        if !is_new && report_gaps(&folder, checkpoint, &sizes, &receipts) {
            visit(ReplayEvent::Damaged).map_err(|Malformed| folder.unusable("lacks a segment"))?;
        }
        remove_replaced(&folder, first_segment)?;
        let has_records = |size_bytes: &u64| *size_bytes > HEADER_BYTES as u64;
        // The number of a lost segment is not used again, so the loss is reported until the next checkpoint.
        let last_receipt = receipts.last().copied().unwrap_or(0);
        let segment = match sizes.last().filter(|&&(number, _)| number > last_receipt) {
            None if is_new => Some(Segment::begin(&folder, first_segment)?),
            // On a full disk, the next write makes a segment of its own.
            Some((number, size_bytes)) if !has_records(size_bytes) => Segment::begin(&folder, *number).ok(),
            _ => None,
        };
        let next_number = sizes.last().map_or(first_segment, |&(number, _)| number).max(last_receipt) + 1;
        let segment_bytes = sizes.iter().map(|&(_, size_bytes)| size_bytes).filter(has_records).sum();
        let state = WalState {
            queue: Vec::new(),
            queued: Ticket::default(),
            durable: Ticket::default(),
            writer: Some(SegmentWriter { segment, next_number }),
            failing: false,
            removed_segments: 0,
            segment_bytes,
            checkpoint_bytes,
        };
        Ok(Self {
            anchor: Anchor::new(folder.clone())?,
            folder,
            state: Mutex::new(state),
            committed: Condvar::default(),
        })
    }
}

/// Reports missing segments, and returns whether any data is lost. `sizes` has the number and size of each segment
/// found.
pub(super) fn report_gaps(folder: &Folder, checkpoint: Option<u64>, sizes: &[(u64, u64)], receipts: &[u64]) -> bool {
    let report = |reason: String, outcome: &str| folder.report_fault(reason, outcome);
    let segments = |first: u64, next: u64| match [first, next - 1].map(|number| file_name(SEGMENT_NAME, number)) {
        [first, last] if first == last => first,
        [first, last] => format!("{first} to {last}"),
    };
    let first = checkpoint.unwrap_or(1);
    let oldest = sizes.first().map_or(first + 1, |&(number, _)| number);
    let mut has_gap = oldest > first;
    match checkpoint {
        _ if !has_gap => {}
        Some(_) => report(format!("lacks {}", segments(first, oldest)), Wal::LOSS_OUTCOME),
        None => report(
            format!("lacks {}, or {}", file_name(CHECKPOINT_NAME, oldest), segments(first, oldest)),
            Wal::LOSS_OUTCOME,
        ),
    }
    for &number in receipts.iter().filter(|&&number| number >= oldest) {
        let name = file_name(SEGMENT_NAME, number);
        match sizes.iter().find(|segment| segment.0 == number) {
            Some(&(_, size_bytes)) if size_bytes > HEADER_BYTES as u64 => continue,
            Some(_) => report(format!("has lost all records of {name}"), Wal::LOSS_OUTCOME),
            None => report(format!("lacks {name}"), Wal::LOSS_OUTCOME),
        }
        has_gap = true;
    }
    for pair in sizes.windows(2).filter(|pair| pair[0].0 + 1 < pair[1].0) {
        let (before, size_bytes) = pair[0];
        let after = pair[1].0;
        if receipts.iter().any(|number| (before + 1..after).contains(number)) {
            continue;
        }
        let reason = format!("lacks {}", segments(before + 1, after));
        // A write that the disk refuses ends its segment early, and each further try uses up a number.
        if size_bytes < SEGMENT_BYTES {
            folder
                .reporter()
                .note(folder.path(), format_args!("{reason}, which is normal after the disk has refused writes"));
        } else {
            report(reason, &format!("unless the disk refused writes just then, {}", Wal::LOSS_OUTCOME));
            has_gap = true;
        }
    }
    has_gap
}

/// Replays a checkpoint, and returns the file's size.
fn replay_checkpoint(file: &File, visit: &mut ReplayVisitor<'_>) -> Result<u64> {
    let mut closed = false;
    let mut malformed = None;
    let scan = records::scan(file, CHECKPOINT, |offset, part| {
        closed = part.is_empty();
        if !closed && visit(ReplayEvent::Image(part)).is_err() {
            malformed.get_or_insert(offset);
        }
        Ok(())
    })?;
    if let Some(offset) = scan.hole.or(malformed).or((!closed).then_some(scan.end)) {
        let damage = file.damage("checkpoint record", offset);
        file.reporter()
            .report(&damage, "the newest samples of the series in that record are lost, and the rest is kept");
        visit(ReplayEvent::Damaged).map_err(|Malformed| damage)?;
    }
    file.size()
}

/// Replays a segment, and returns the file's size.
fn replay_segment(file: &File, visit: &mut ReplayVisitor<'_>) -> Result<u64> {
    let mut buffers = record::DecodeBuffers::default();
    let mut malformed = None;
    let scan = records::scan(file, SEGMENT, |offset, bytes| {
        let mut writes = Reader(bytes);
        while !writes.is_empty() {
            let runs = writes.bytes().and_then(|write| record::decode(write, &mut buffers));
            if runs.and_then(|runs| visit(ReplayEvent::Write(&runs))).is_err() {
                malformed.get_or_insert(offset);
                break;
            }
        }
        Ok(())
    })?;
    if let Some(offset) = scan.hole.or(malformed) {
        let outcome = "its samples are lost and the rest is kept; if a power cut tore it, they were never acknowledged";
        let damage = file.damage("log record", offset);
        file.reporter().report(&damage, outcome);
        visit(ReplayEvent::Damaged).map_err(|Malformed| damage)?;
    } else if scan.torn_tail {
        tracing::warn!("{}: ignoring an unfinished write at byte {}", file.path().display(), scan.end);
    }
    file.size()
}
