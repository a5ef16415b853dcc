//! Fuzzes the remote-read decoder with its regular expressions, and answers the requests that it accepts. An input is
//! the message.

use std::path::Path;
use std::sync::OnceLock;

use super::{NOW_MS, answer, forever, messages, open};
use crate::ErrorKind;
use crate::ingest::remote_write::{DecodeLimits, Version};
use crate::model::{HOUR_MS, TimeRange};
use crate::store::Store;

/// Each form of answer and each hint that matters, with much of RE2's syntax.
pub fn seeds(_: &Path) -> Vec<Vec<u8>> {
    let patterns = [".+", "a_total|b", r"(?i)[[:alpha:]\d_-]{1,3}.*?", r"\Qa.\E|(?P<x>\x{62}|\143)$|\pL\b[^\W]"];
    let functions = ["rate", "series", "max_over_time", ""];
    let range = TimeRange::new(NOW_MS - 3 * HOUR_MS, NOW_MS);
    let seed = |nth: usize| messages::read(patterns[nth], range, functions[nth], nth < 2);
    (0..patterns.len()).map(seed).collect()
}

/// Answers a request from a store whose older raw samples have expired. It may only fail by being invalid.
pub fn run(input: &[u8], folder: &Path) {
    /// The store's samples stay in memory, so it can outlive its folder.
    static STORE: OnceLock<Store> = OnceLock::new();
    let store = STORE.get_or_init(|| {
        let mut options = forever();
        options.retention.insert(0, Some(std::time::Duration::from_mins(20)));
        let store = open(folder, &options).unwrap();
        let message = messages::write_v1(40, 0);
        store
            .appender()
            .write(&Version::V1.decode(&message, DecodeLimits::for_message_bytes(1 << 20)).unwrap())
            .unwrap();
        store
    });
    if let Err(error) = answer(store, input) {
        assert!(matches!(error.kind(), ErrorKind::Invalid | ErrorKind::Limit), "{error}");
    }
}
