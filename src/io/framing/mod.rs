//! The framing that all files share: headers, checksummed records, and ledgers made of those records.

pub mod check;
pub mod format;
pub mod ledger;
pub mod packed;
pub mod records;
