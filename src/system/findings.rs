//! What a check of a data folder finds.
//!
//! The code that opens files already knows what is wrong with them and what that costs, and says so through
//! [`StorageError::report`]. A check runs that same code and gathers its reports, so the two cannot disagree.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;

use super::format::{self, HEADER_BYTES};
use super::records::{self, Window};
use super::{File, Result, StorageError};

thread_local! {
    static GATHERED: RefCell<Option<Findings>> = const { RefCell::new(None) };
    static REPORTS: Cell<u64> = const { Cell::new(0) };
}

/// More than anyone reads. The rest is counted.
const MAX_LISTED: usize = 1000;

#[derive(Debug, Default)]
pub struct Findings {
    /// Each names a file, mostly with an offset, and says what is lost.
    pub damage: Vec<String>,
    pub unlisted_damage: u64,
    /// What a crash leaves behind, and the next start puts right.
    pub notes: Vec<String>,
    places: HashSet<String>,
}

impl Findings {
    /// Runs `check`, and returns what it reports on this thread in place of logging that.
    pub fn gather<T>(check: impl FnOnce() -> T) -> (T, Self) {
        GATHERED.set(Some(Self::default()));
        (check(), GATHERED.take().unwrap_or_default())
    }

    /// How often this thread has reported damage, gathered or not.
    pub fn reports() -> u64 {
        REPORTS.get()
    }

    /// False if nobody gathers. A place that is reported twice counts once.
    pub(super) fn add_damage(error: &StorageError, outcome: &str) -> bool {
        REPORTS.set(REPORTS.get() + 1);
        GATHERED.with_borrow_mut(|gathered| {
            let Some(findings) = gathered else { return false };
            let place = match error {
                StorageError::Damaged { path, offset, .. } => format!("{} {offset}", path.display()),
                _ => error.to_string(),
            };
            if findings.places.insert(place) {
                match findings.damage.len() {
                    ..MAX_LISTED => findings.damage.push(format!("{error}; {outcome}")),
                    _ => findings.unlisted_damage += 1,
                }
            }
            true
        })
    }

    pub fn note(path: &std::path::Path, text: impl std::fmt::Display) {
        GATHERED.with_borrow_mut(|gathered| {
            if let Some(findings) = gathered.as_mut().filter(|findings| findings.notes.len() < MAX_LISTED) {
                findings.notes.push(format!("{}: {text}", path.display()));
            }
        });
    }
}

/// Checks a log of any kind, also the two parts that replay forgives: its header, and bad bytes at its end.
///
/// Only a record that the file ends in the middle of, but for zeros, passes for an unfinished write. A power cut can leave
/// other bytes too, but those cannot be told from damage.
pub fn check_log(file: &File) -> Result<()> {
    let (size, mut window) = (file.size()?, Window::new(file)?);
    let mut end = size.min(HEADER_BYTES as u64);
    while let Some((offset, payload)) = window.next_record(end)? {
        if offset > end {
            file.damage("record", end).report("it is lost, and the other records are kept");
        }
        end = offset + (records::FRAME_BYTES + payload.len()) as u64;
    }
    // A log is made with its header alone, or with its first record, and only the second may be cut short.
    let has_header = end > HEADER_BYTES as u64 || size == HEADER_BYTES as u64;
    if has_header && format::verified(&file.read_up_to(0, HEADER_BYTES)?).is_none() {
        file.damage("file header", 0).report("nothing is lost");
    }
    let tail = file.read_up_to(end, usize::MAX)?;
    // A few zeros may be a damaged record's own end. More are a segment's padding.
    let zeros = tail.iter().rev().take_while(|&&byte| byte == 0).count();
    let tail = &tail[..tail.len() - if zeros >= records::FRAME_BYTES { zeros } else { 0 }];
    if !records::is_cut_short(tail, end) {
        file.damage("last record", end).report("it is lost; if a power cut tore it, it was never acknowledged");
    } else if !tail.is_empty() {
        Findings::note(file.path(), format_args!("ends in an unfinished write at byte {end}"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::system::sim_disk::SimDisk;

    #[test]
    fn padding_is_nothing_and_a_record_cut_short_before_it_a_note() {
        let mut log = format::FileKind { magic: *b"EXAMPLE\0", version: 1 }.header();
        records::put(&mut log, 0, b"some bytes\0");
        let mut damaged = log.clone();
        damaged[30] ^= 1;
        let padded = |bytes: &[u8]| [bytes, &[0; 100]].concat();
        for (bytes, counts) in [(padded(&log), (0, 0)), (padded(&log[..32]), (0, 1)), (damaged, (1, 0))] {
            let file = SimDisk::new(0).folder().create("log").unwrap();
            file.write_at(0, &bytes).unwrap();
            let findings = Findings::gather(|| check_log(&file).unwrap()).1;
            assert_eq!((findings.damage.len(), findings.notes.len()), counts);
        }
    }
}
