//! Receipts: empty files that record which segments hold acknowledged writes.
//!
//! Segments are created when a write needs them, so the segments alone cannot show that the newest one is missing. A
//! receipt is created after its segment's first record and name are fsynced, so no crash leaves a receipt without a
//! segment. No write waits for a receipt to be fsynced: a power cut that loses a receipt loses no sample.

use super::file_name;
use crate::io::{Folder, Result};

pub(super) const RECEIPT_NAME: (&str, &str) = ("receipt-", "");

pub(super) fn create(folder: &Folder, segment_number: u64) -> Result<()> {
    folder.create(&file_name(RECEIPT_NAME, segment_number)).map(drop)
}

/// The numbers, rising, of the segments from `first` on that must exist and hold a record.
pub(super) fn numbers_from(folder: &Folder, first: u64) -> Result<Vec<u64>> {
    let mut numbers = folder.numbered(RECEIPT_NAME.0, RECEIPT_NAME.1)?;
    numbers.retain(|&number| number >= first);
    Ok(numbers)
}
