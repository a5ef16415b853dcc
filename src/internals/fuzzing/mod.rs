//! The code of the fuzz targets in `fuzz/`. Each module has `seeds`, which makes valid inputs, and `run`, which takes
//! any bytes and panics only if it has found a bug. Both get an empty folder.
//!
//! Under `cfg(fuzzing)` every checksum is 0, so that changed bytes reach the parsers behind it.

pub(crate) mod block_writer;
pub mod blocks;
pub mod extents;
pub mod files;
pub mod ingest;
pub mod layers;
mod messages;
pub mod otlp;
pub mod pages;
pub mod read;
pub mod rollups;
#[cfg(test)]
mod tests;
pub mod text;
pub mod victoria;
pub mod write;

use std::path::Path;
use std::sync::Arc;

use crate::io::{ManualClock, OsDisk};
use crate::model::{DAY_MS, TimeRange};
use crate::remote_read::{Form, Read, ReadStatus, Request};
use crate::store::Store;
use crate::{Error, Options};

/// The time of the fixed clock: a midnight in 2024.
const NOW_MS: i64 = 20_000 * DAY_MS;

fn open(folder: &Path, options: &Options) -> Result<Store, Error> {
    Store::open_on(Arc::new(OsDisk), ManualClock::new(NOW_MS), folder, options)
}

fn forever() -> Options {
    Options { retention: vec![None], ..Options::default() }
}

/// Answers a remote read, and returns the number of samples in the answer.
fn answer(store: &Store, message: &[u8]) -> Result<u64, Error> {
    let status = ReadStatus::default();
    let scope = &crate::store::Scope::of(store.querier());
    let read = Read { scope, max_samples_bytes: 1 << 30, budget: &Default::default(), status: &status };
    let request = Request::decode(message)?;
    match request.form {
        Form::Samples => drop(read.samples(&request)?),
        Form::StreamedChunks => read.chunks(&request, &mut Some(Default::default()), &|| false, &mut |_| Ok(()))?,
    }
    Ok(status.samples.into_inner())
}

/// Reads all of a store in each form of answer, and returns the number of samples in each.
fn answer_all(store: &Store) -> [Result<u64, Error>; 2] {
    [false, true].map(|is_streamed| answer(store, &messages::read(".+", TimeRange::ALL, "rate", is_streamed)))
}
