//! The message in which rollups travel between two promtiers.
//!
//! ```text
//! message: header "PTIERRUP" | raw floor, signed varint | next, with its length | series | checksum
//! series:  labels, with their length | run count varint | runs
//! ```
//!
//! Labels are in wire form, and a run is a [`BucketRun`].

use std::path::Path;

use crate::engine::BucketRun;
use crate::error::Error;
use crate::io::framing::format::{self, FileKind};
use crate::model::TimeRange;
use crate::model::varint::{self, Malformed, Reader};

const KIND: FileKind = FileKind { magic: *b"PTIERRUP", version: 2 };
/// The most runs of a series: twice the rollup tiers that a store can have.
const MAX_RUNS: usize = 8;

/// The buckets of some series.
#[derive(Debug, Default)]
pub struct RollupMessage {
    /// After this time the sender has all raw samples, and sends those instead wherever the receiver takes them.
    pub raw_floor_ms: i64,
    /// In an answer: the labels of the series with which the next answer should start. Empty if there is none.
    pub next: Vec<u8>,
    pub series: Vec<SeriesRollups>,
}

#[derive(Clone, Debug)]
pub struct SeriesRollups {
    /// In wire form, as they were sent.
    pub labels: Vec<u8>,
    pub runs: Vec<BucketRun>,
}

impl SeriesRollups {
    pub fn range(&self) -> TimeRange {
        BucketRun::hull(&self.runs)
    }

    pub fn size_bytes(&self) -> usize {
        size_of::<Self>()
            + self.labels.len()
            + self.runs.iter().map(|run| size_of_val(run) + run.size_bytes()).sum::<usize>()
    }
}

/// Why a message cannot be decoded.
enum Fault {
    Malformed,
    Refused(Error),
}

impl From<Malformed> for Fault {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

impl RollupMessage {
    /// A sender ends a message with the series that brings it to this size in memory: about 40,000 buckets.
    pub const USUAL_BYTES: usize = 4 << 20;
    /// The most memory that a decoded message may take.
    pub const MAX_BYTES: usize = 128 << 20;

    pub fn encode(&self) -> Vec<u8> {
        let mut out = KIND.header();
        varint::put_signed(&mut out, self.raw_floor_ms);
        varint::put_bytes(&mut out, &self.next);
        for SeriesRollups { labels, runs } in &self.series {
            varint::put_bytes(&mut out, labels);
            varint::put(&mut out, runs.len() as u64);
            runs.iter().for_each(|run| run.put(&mut out));
        }
        format::append_checksum(&mut out, 0);
        out
    }

    /// `reserve` is told of the memory that the message takes, part by part, and may refuse.
    pub fn decode(bytes: &[u8], mut reserve: impl FnMut(usize) -> Result<(), Error>) -> Result<Self, Error> {
        let malformed = || Error::invalid("the body is no message of rollups, or is damaged");
        let body = format::verified(bytes).filter(|body| body.starts_with(&KIND.magic)).ok_or_else(malformed)?;
        KIND.check(Path::new("the message"), body).map_err(|error| Error::invalid(error.to_string()))?;
        let mut total_bytes = 0;
        let mut reserve = |bytes| {
            total_bytes += bytes;
            let too_large = || {
                Error::invalid(format!("the rollups take over {} MiB; use a shorter --window", Self::MAX_BYTES >> 20))
            };
            if total_bytes > Self::MAX_BYTES { Err(too_large()) } else { reserve(bytes) }.map_err(Fault::Refused)
        };
        let parsed = Self::parse(Reader(body.get(KIND.header().len()..).unwrap_or_default()), &mut reserve);
        parsed.map_err(|fault| if let Fault::Refused(error) = fault { error } else { malformed() })
    }

    fn parse(mut reader: Reader<'_>, reserve: &mut impl FnMut(usize) -> Result<(), Fault>) -> Result<Self, Fault> {
        let mut message = Self { raw_floor_ms: reader.signed()?, next: reader.bytes()?.into(), series: Vec::new() };
        while !reader.is_empty() {
            let labels = reader.bytes()?.to_vec();
            let count = Some(reader.narrow()?).filter(|&count: &usize| count <= MAX_RUNS).ok_or(Malformed)?;
            reserve(size_of::<SeriesRollups>() + labels.len() + count * size_of::<BucketRun>())?;
            let runs = (0..count).map(|_| BucketRun::read(&mut reader, reserve)).collect::<Result<_, _>>()?;
            message.series.push(SeriesRollups { labels, runs });
        }
        Ok(message)
    }
}
