//! Keeps a repair from bringing back what was deleted on the receiver, or says that it has done so.

use super::comparison::Difference;
use crate::migrate::rollups::NodeStatus;
use crate::model::{Matcher, Meter, TimeRange};
use crate::promql;

/// How many deletes the report names.
const DELETES_SHOWN: usize = 10;

struct PastDelete {
    selector: String,
    /// Empty for a selector that cannot be parsed, which thus counts for all series.
    matchers: Vec<Matcher>,
    range: TimeRange,
    /// How many differing spans the delete reaches into.
    spans: u64,
}

/// The receiver's deletes.
pub struct PastDeletes {
    all: Vec<PastDelete>,
    has_others: bool,
    are_undone: bool,
}

impl PastDeletes {
    pub fn new(receiver: &NodeStatus, are_undone: bool) -> Self {
        let parse = |(selector, range): &(String, TimeRange)| {
            let matchers = promql::parse_filter_within(selector, &Meter::unlimited()).unwrap_or_default();
            PastDelete { selector: selector.clone(), matchers, range: *range, spans: 0 }
        };
        Self { all: receiver.deletes.iter().map(parse).collect(), has_others: receiver.has_other_deletes, are_undone }
    }

    /// Counts the spans that a delete reaches into, and takes them out unless deletes are to be undone.
    pub fn apply(&mut self, difference: &mut Difference) {
        let Difference { labels, spans, .. } = difference;
        for delete in &mut self.all {
            let count = spans.iter().filter(|span| span.overlaps(delete.range)).count();
            if count > 0 && Matcher::all_match(&delete.matchers, labels) {
                delete.spans += count as u64;
                spans.retain(|span| self.are_undone || !span.overlaps(delete.range));
            }
        }
    }

    /// A line for each delete that the repair has met.
    pub fn report(&self, has_differences: bool) -> Vec<String> {
        let met = Vec::from_iter(self.all.iter().filter(|delete| delete.spans > 0));
        let describe = |PastDelete { selector, spans, .. }: &PastDelete| {
            let selector = selector.replace(char::is_control, " ");
            match self.are_undone {
                true => format!("warning: that undoes the delete of {selector} in {spans} bucket(s)"),
                false => format!(
                    "note: {spans} bucket(s) are left out, as {selector} was deleted on the receiver; delete it on the \
                     source too, or add --undo-deletes"
                ),
            }
        };
        let mut lines = Vec::from_iter(met.iter().copied().take(DELETES_SHOWN).map(describe));
        lines.extend(
            (met.len() > DELETES_SHOWN)
                .then(|| format!("the same holds for {} more deletes", met.len() - DELETES_SHOWN)),
        );
        if self.has_others && has_differences {
            lines.push(
                "warning: the receiver cannot list all its deletes, so deleted samples may be among those".into(),
            );
        }
        lines
    }
}
