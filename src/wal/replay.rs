//! Opening the log: the newest checkpoint is read, then every segment after it.
//!
//! Bad bytes never keep the store from starting. At the end of a segment they are a write that was cut short and never
//! acknowledged. Anywhere else they are reported, and the sound records around them are kept.
//!
//! The first segment to replay is made before it is needed, so that its absence means a loss. Later ones are made by
//! the write that needs them, and the loss of the newest of those cannot be known.

use parking_lot::{Condvar, Mutex};

use super::checkpoint::{CHECKPOINT, CHECKPOINT_NAME, remove_replaced};
use super::{SEGMENT, SEGMENT_BYTES, SEGMENT_NAME, Segment, State, Ticket, Wal, Writer, file_name, record};
use crate::model::Run;
use crate::model::varint::{Malformed, Reader};
use crate::system::format::HEADER_BYTES;
use crate::system::{File, Findings, Folder, Result, records};

/// What the log holds, in the order of replay.
pub enum Entry<'a> {
    /// A part of the checkpoint's image.
    Image(&'a [u8]),
    /// Parts of the image, or writes, are lost.
    Damaged,
    /// The samples of one write.
    Write(&'a [Run<'a>]),
}

type Visit<'v> = dyn FnMut(Entry<'_>) -> std::result::Result<(), Malformed> + 'v;

impl Wal {
    /// Opens the log in `folder`, and hands all that it holds to `visit`.
    pub fn open(folder: Folder, visit: &mut Visit<'_>) -> Result<Self> {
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
        let is_new = checkpoint.is_none() && sizes.is_empty();
        if !is_new && report_gaps(&folder, checkpoint, &sizes) {
            visit(Entry::Damaged).map_err(|Malformed| folder.refusal("lacks a segment"))?;
        }
        remove_replaced(&folder, first_segment)?;
        let has_records = |size_bytes: &u64| *size_bytes > HEADER_BYTES as u64;
        let segment = match sizes.last() {
            None if is_new => Some(Segment::begin(&folder, first_segment)?),
            // On a full disk, the next write makes a segment of its own.
            Some((number, size_bytes)) if !has_records(size_bytes) => Segment::begin(&folder, *number).ok(),
            _ => None,
        };
        let next_number = sizes.last().map_or(first_segment, |&(number, _)| number) + 1;
        let segment_bytes = sizes.iter().map(|&(_, size_bytes)| size_bytes).filter(has_records).sum();
        let state = State {
            queue: Vec::new(),
            queued: Ticket::default(),
            durable: Ticket::default(),
            writer: Some(Writer { segment, next_number }),
            failing: false,
            segment_bytes,
            checkpoint_bytes,
        };
        Ok(Self { folder, state: Mutex::new(state), committed: Condvar::new() })
    }
}

/// Reports what is missing among the segments with these numbers and sizes, and says whether anything is.
pub(super) fn report_gaps(folder: &Folder, checkpoint: Option<u64>, sizes: &[(u64, u64)]) -> bool {
    let report = |reason: String, outcome: &str| folder.refusal(reason).report(outcome);
    let lost = "the samples that were only there are lost, and the rollups are checked against the rest";
    let segments = |first: u64, next: u64| match [first, next - 1].map(|number| file_name(SEGMENT_NAME, number)) {
        [first, last] if first == last => first,
        [first, last] => format!("{first} to {last}"),
    };
    let first = checkpoint.unwrap_or(1);
    let oldest = sizes.first().map_or(first + 1, |&(number, _)| number);
    let mut has_gap = oldest > first;
    match checkpoint {
        _ if !has_gap => {}
        Some(_) => report(format!("lacks {}", segments(first, oldest)), lost),
        None => report(format!("lacks {}, or {}", file_name(CHECKPOINT_NAME, oldest), segments(first, oldest)), lost),
    }
    for pair in sizes.windows(2).filter(|pair| pair[0].0 + 1 < pair[1].0) {
        let ((before, size_bytes), after) = (pair[0], pair[1].0);
        let reason = format!("lacks {}", segments(before + 1, after));
        // A write that the disk refuses ends its segment early, and each further try uses up a number.
        if size_bytes < SEGMENT_BYTES {
            Findings::note(folder.path(), format_args!("{reason}, which is normal after the disk has refused writes"));
        } else {
            report(reason, &format!("unless the disk refused writes just then, {lost}"));
            has_gap = true;
        }
    }
    has_gap
}

/// Returns the file's size.
fn replay_checkpoint(file: &File, visit: &mut Visit<'_>) -> Result<u64> {
    let (mut closed, mut malformed) = (false, None);
    let scan = records::scan(file, CHECKPOINT, |offset, part| {
        closed = part.is_empty();
        if !closed && visit(Entry::Image(part)).is_err() {
            malformed.get_or_insert(offset);
        }
        Ok(())
    })?;
    if let Some(offset) = scan.hole.or(malformed).or((!closed).then_some(scan.end)) {
        let damage = file.damage("checkpoint record", offset);
        damage.report("the newest samples of the series in that record are lost, and the rest is kept");
        visit(Entry::Damaged).map_err(|Malformed| damage)?;
    }
    file.size()
}

/// Returns the file's size.
fn replay_segment(file: &File, visit: &mut Visit<'_>) -> Result<u64> {
    let (mut buffers, mut malformed) = (record::Buffers::default(), None);
    let scan = records::scan(file, SEGMENT, |offset, bytes| {
        let mut writes = Reader(bytes);
        while !writes.is_empty() {
            let runs = writes.bytes().and_then(|write| record::decode(write, &mut buffers));
            if runs.and_then(|runs| visit(Entry::Write(&runs))).is_err() {
                malformed.get_or_insert(offset);
                break;
            }
        }
        Ok(())
    })?;
    if let Some(offset) = scan.hole.or(malformed) {
        let outcome = "its samples are lost and the rest is kept; if a power cut tore it, they were never acknowledged";
        let damage = file.damage("log record", offset);
        damage.report(outcome);
        visit(Entry::Damaged).map_err(|Malformed| damage)?;
    } else if scan.torn_tail {
        tracing::warn!("{}: ignoring an unfinished write at byte {}", file.path().display(), scan.end);
    }
    file.size()
}
