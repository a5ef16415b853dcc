//! The vocabulary that every layer shares: labels, matchers, time, samples and their aggregates.
//!
//! Nothing here touches a disk, a clock or the network.

mod bucket;
pub mod duration;
mod exemplar;
pub mod float;
pub mod histogram;
pub mod json;
pub mod labels;
mod matcher;
mod metadata;
mod pattern;
pub mod re2;
mod sample;
mod series;
mod symbols;
mod time;
pub mod varint;

pub use bucket::Bucket;
pub use exemplar::Exemplar;
pub use labels::{LabelError, Labels};
pub use matcher::{MatchKind, Matcher, Shortlist};
pub use metadata::{Metadata, MetricType, SentMetadata, is_named_like_counter};
pub use sample::{Sample, Samples};
pub use series::{Placement, Run, SeriesId};
pub use symbols::{RefError, Symbols};
pub use time::{DAY_MS, HOUR_MS, MINUTE_MS, Step, TimeRange};
