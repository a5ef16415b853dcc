//! The offline check of a log file.

use super::format::{self, HEADER_BYTES};
use super::records::{self, LogReader};
use crate::io::{File, Result};

/// Checks a log of any kind, including the two parts whose damage replay tolerates: its header, and bad bytes at its
/// end.
///
/// A record counts as an unfinished write only if the file ends in the middle of it, not counting zero padding. A power
/// cut can leave other bytes too, but those cannot be distinguished from damage.
pub fn check_log(file: &File) -> Result<()> {
    let size = file.size()?;
    let mut reader = LogReader::new(file)?;
    let mut end = size.min(HEADER_BYTES as u64);
    while let Some((offset, payload)) = reader.next_record(end)? {
        if offset > end {
            file.report_damage("record", end, "it is lost, and the other records are kept");
        }
        end = offset + (records::FRAME_BYTES + payload.len()) as u64;
    }
    // A log is created with its header alone, or with its first record, and only in the second case may the header be
    // cut short.
    let has_header = end > HEADER_BYTES as u64 || size == HEADER_BYTES as u64;
    if has_header && format::verified(&file.read_up_to(0, HEADER_BYTES)?).is_none() {
        file.report_damage("file header", 0, "nothing is lost");
    }
    let tail = file.read_up_to(end, usize::MAX)?;
    // A few zeros may be a damaged record's own end. More are a segment's padding.
    let zeros = tail.iter().rev().take_while(|&&byte| byte == 0).count();
    let tail = &tail[..tail.len() - if zeros >= records::FRAME_BYTES { zeros } else { 0 }];
    if !records::is_cut_short(tail, end) {
        file.report_damage("last record", end, "it is lost; if a power cut tore it, it was never acknowledged");
    } else if !tail.is_empty() {
        file.reporter().note(file.path(), format_args!("ends in an unfinished write at byte {end}"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::io::sim_disk::SimDisk;

    #[test]
    fn a_log_check_ignores_padding_notes_a_torn_record_and_reports_damage() {
        let mut log = format::FileKind { magic: *b"EXAMPLE\0", version: 1 }.header();
        records::put(&mut log, 0, b"some bytes\0");
        let mut damaged = log.clone();
        damaged[30] ^= 1;
        let padded = |bytes: &[u8]| [bytes, &[0; 100]].concat();
        for (bytes, counts) in [(padded(&log), (0, 0)), (padded(&log[..32]), (0, 1)), (damaged, (1, 0))] {
            let file = SimDisk::new(0).folder().create("log").unwrap();
            file.write_at(0, &bytes).unwrap();
            let findings = file.reporter().gather(|| check_log(&file).unwrap()).1;
            assert_eq!((findings.damage.len(), findings.notes.len()), counts);
        }
    }
}
