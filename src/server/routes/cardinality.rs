//! `/page/cardinality`: the recent series by label or by value, beside those of the same hours a day before.

use std::cmp::Reverse;
use std::sync::Arc;

use hashbrown::HashMap;
use serde_json::{Value, json};

use super::{Call, envelope, lookups};
use crate::model::{DAY_MS, TimeRange, labels};
use crate::server::app::App;
use crate::server::http::error::HttpError;
use crate::server::http::reply::Response;
use crate::store::Overview;

/// The answer has so many of the largest rows, and as many of those that have changed most.
const MAX_ROWS: usize = 500;
/// What a row takes in the map and in the list that is sorted.
const ROW_BYTES: usize = 96;

/// A name or a value, with its count now and a day before.
type Row<'a> = (&'a [u8], [u64; 2]);

/// With `label`, counts the series of each of that label's values. Without it, counts the values of each label.
pub async fn compare(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    envelope::run(app, call, |query, success| {
        let selectors = lookups::selectors(query.params, query.budget)?;
        let label = query.params.get("label");
        let latest_ms = query.scope.latest_data_ms(query.budget)?;
        let recent = Overview::recent(latest_ms);
        let day_before = TimeRange::new(recent.start_ms.saturating_sub(DAY_MS), latest_ms.saturating_sub(DAY_MS));
        let census = |range| query.scope.cardinality(query.lookup(&selectors, range), label == Some(labels::NAME));
        let days = [census(recent)?, census(day_before)?];

        let wanted = |name: &[u8]| label.map_or(name != labels::NAME.as_bytes(), |label| name == label.as_bytes());
        let pairs = |day: usize| days[day].pairs().filter(|(name, ..)| wanted(name));
        if label.is_some() {
            query.budget.reserve(ROW_BYTES * (pairs(0).count() + pairs(1).count()))?;
        }
        let mut counts = HashMap::<&[u8], [u64; 2]>::new();
        for day in 0..2 {
            for (name, value, series) in pairs(day) {
                let (key, count) = if label.is_some() { (value, series) } else { (name, 1) };
                counts.entry(key).or_default()[day] += count;
            }
        }
        let total_rows = counts.len();
        let row = |(name, [now, before]): Row<'_>| json!([String::from_utf8_lossy(name), now, before]);
        success.put(&json!({
            "latestMs": latest_ms,
            "series": days.each_ref().map(|day| day.series()),
            "totalRows": total_rows,
            "rows": Value::from_iter(notable(counts.into_iter().collect()).into_iter().map(row)),
        }));
        Ok(())
    })
    .await
}

/// The largest rows, and of the others those that have changed most.
fn notable(mut rows: Vec<Row<'_>>) -> Vec<Row<'_>> {
    rows.sort_unstable_by_key(|&(name, [now, _])| (Reverse(now), name));
    let mut others = rows.split_off(MAX_ROWS.min(rows.len()));
    others.retain(|(_, [now, before])| now != before);
    others.sort_unstable_by_key(|&(name, [now, before])| (Reverse(now.abs_diff(before)), name));
    rows.extend(others.into_iter().take(MAX_ROWS));
    rows
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_row_that_has_changed_is_kept() {
        let mut rows: Vec<Row<'_>> = vec![(b"steady", [9, 9]); MAX_ROWS + 5];
        rows.push((b"gone", [0, 7]));
        let kept = notable(rows);
        assert_eq!((kept.len(), kept[MAX_ROWS]), (MAX_ROWS + 1, (&b"gone"[..], [0, 7])));
    }
}
