//! The vocabulary that every layer shares: labels, matchers, time, samples and their aggregates.
//!
//! Nothing here touches a disk, a clock or the network.

mod bucket;
pub mod calendar;
pub mod duration;
mod exemplar;
pub mod float;
pub mod histogram;
pub mod json;
pub mod labels;
mod matcher;
mod metadata;
mod meter;
mod outline;
mod pattern;
mod plateau;
mod prefetch;
pub mod re2;
mod sample;
mod series;
pub mod simd;
mod symbols;
mod tenant_id;
mod tier;
mod time;
pub mod varint;

pub use bucket::Bucket;
pub use exemplar::Exemplar;
pub use labels::{LabelError, Labels};
pub use matcher::{MatchKind, Matcher, ValueHint};
pub use metadata::{Metadata, MetricType, SentMetadata, SeriesKind, is_named_like_counter};
pub use meter::Meter;
pub use outline::{Outline, ValueShape, count_before, max_gap_ms, rise};
pub use plateau::Plateau;
pub use prefetch::prefetch;
pub use sample::{Sample, Samples};
pub use series::{Placement, SampleRun, SeriesId};
pub use symbols::{RefError, Symbols};
pub use tenant_id::TenantId;
pub use tier::{MAX_TIERS, PerRollup, PerTier, TierId, TierRange, TierSteps};
pub use time::{DAY_MS, HOUR_MS, Horizon, MINUTE_MS, Step, TimeRange};
