//! Asks the receiver of an import for its retention, to say beforehand which samples will not stay raw.

use std::time::Duration;

use serde_json::Value;

use super::endpoint::Endpoint;
use crate::model::{TimeRange, duration};

/// The limit on the answer, which is a few kilobytes from promtier or Prometheus.
const MAX_ANSWER_BYTES: usize = 1 << 20;
/// The answer serves only for a notice, so the import does not wait long for it.
const SILENCE: Duration = Duration::from_secs(10);

/// How long a receiver keeps samples. An age of `None` is forever, or unknown.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct ReceiverRetention {
    raw_ms: Option<i64>,
    /// The retention of the tier that keeps samples longest.
    longest_ms: Option<i64>,
    /// Whether the receiver refused to tell, as the credential lacks the right to read.
    is_withheld: bool,
}

impl ReceiverRetention {
    /// Asks once. Only a promtier has an answer.
    pub fn ask(to: &Endpoint) -> Self {
        let Some(endpoint) = to.sibling("status/flags").map(|endpoint| endpoint.with_silence(SILENCE)) else {
            return Self::default();
        };
        match endpoint.get().and_then(|response| endpoint.body(response, MAX_ANSWER_BYTES)) {
            Ok(body) => Self::parse(&body).unwrap_or_default(),
            Err(error) => Self { is_withheld: error.into_message().contains(": 403 Forbidden"), ..Self::default() },
        }
    }

    fn parse(body: &[u8]) -> Option<Self> {
        let answer: Value = serde_json::from_slice(body).ok()?;
        let list = |name: &str| Some(answer["data"][name].as_str()?.split(',').map(str::trim));
        let tiers = 1 + list("tiers")?.filter(|&step| step != "none").count();
        let age = |text| if text == "forever" { Some(None) } else { duration::parse(text).ok().map(Some) };
        let ages: Vec<_> = list("retention")?.take(tiers).map(age).collect::<Option<_>>()?;
        let longest_ms = if ages.contains(&None) { None } else { *ages.iter().max()? };
        Some(Self { raw_ms: *ages.first()?, longest_ms, is_withheld: false })
    }

    /// The lines to print before copying. `has_samples` tells whether the import has any in a range.
    pub fn notices(
        &self,
        now_ms: i64,
        mut has_samples: impl FnMut(TimeRange) -> Result<bool, String>,
    ) -> Result<Vec<String>, String> {
        let mut lines = Vec::new();
        if self.is_withheld {
            lines.push("note: the receiver shows its retention only to a reader, so check it yourself".into());
        }
        let mut rest = TimeRange::ALL;
        for (age_ms, name, fate) in [
            (self.longest_ms, "longest retention", "will be refused, or expire once it has samples of the present"),
            (self.raw_ms, "raw retention", "will remain only as rollups"),
        ] {
            let Some(age_ms) = age_ms else { continue };
            let horizon_ms = now_ms.saturating_sub(age_ms);
            let part = rest.before(horizon_ms);
            if !part.is_empty() && has_samples(part)? {
                let (horizon, age) = (TimeRange::print_time(horizon_ms), duration::print(age_ms));
                lines.push(format!(
                    "note: samples before {horizon} are older than the receiver's {name} of {age}, and {fate}"
                ));
            }
            rest = rest.since(horizon_ms);
        }
        Ok(lines)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::DAY_MS;

    #[test]
    fn a_notice_names_only_the_fates_that_the_samples_will_meet() {
        for (tiers, retention, age_days, expected) in [
            ("5m,1h", "10d,20d,30d", 5, &[][..]),
            ("5m,1h", "10d,20d,30d", 15, &["before 1970-04-01T00:00:00Z are older than the receiver's raw"]),
            ("5m,1h", "10d,20d,30d", 35, &["longest retention of 30d", "only as rollups"]),
            ("5m,1h", "10d,forever", 35, &["only as rollups"]),
            ("5m,1h", "forever,10d", 35, &[]),
            ("none", "10d,20d,30d", 15, &["longest retention of 10d"]),
        ] {
            let body = serde_json::json!({"data": {"tiers": tiers, "retention": retention}}).to_string();
            let samples = TimeRange::new((100 - age_days) * DAY_MS, 100 * DAY_MS);
            let receiver = ReceiverRetention::parse(body.as_bytes()).unwrap();
            let lines = receiver.notices(100 * DAY_MS, |part| Ok(part.overlaps(samples))).unwrap();
            assert_eq!(lines.len(), expected.len(), "{lines:?}");
            assert!(lines.iter().zip(expected).all(|(line, words)| line.contains(words)), "{lines:?}");
        }
        assert_eq!(ReceiverRetention::parse(br#"{"data": {"storage.tsdb.retention.time": "15d"}}"#), None);
    }
}
