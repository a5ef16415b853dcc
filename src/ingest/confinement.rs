//! Holds a write to what its proxy allows: the labels that every series gets, and the filters that it has to pass.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::error::Error;
use crate::index::Mapping;
use crate::model::labels;
use crate::store::{SeriesFilters, WriteBatch};

/// What a proxy has added to a request to confine its client. The default confines nothing.
#[derive(Default)]
pub struct Confinement {
    /// Names and values, sorted by name, which replace those that the client has sent. An empty value removes the label.
    pub labels: Vec<(String, String)>,
    /// Which series the request may write or read. The filters include the labels.
    pub filters: SeriesFilters,
}

/// The series of a write that the filters have kept out.
#[derive(Default)]
pub struct Excluded {
    pub samples: u64,
    /// How many of the request's points have lost all their series.
    pub points: u64,
    pub message: Option<String>,
}

impl Confinement {
    /// Gives every series the labels. `reserve` is as in [`WriteBatch::relabel`].
    pub(super) fn add_labels(
        &self,
        batch: &mut WriteBatch<'_>,
        reserve: impl FnMut(usize) -> Result<(), Error>,
    ) -> Result<(), Error> {
        if self.labels.is_empty() {
            return Ok(());
        }
        let hash = |(name, value): &(String, String)| xxh3_64_with_seed(value.as_bytes(), xxh3_64(name.as_bytes()));
        batch.client_key = self.labels.iter().map(hash).fold(0, u64::wrapping_add);
        batch.client_labels.clear();
        for (name, value) in &self.labels {
            labels::put_label(&mut batch.client_labels, name.as_bytes(), value.as_bytes());
        }
        map_labels(batch, reserve, |wire, out| {
            self.put_with_labels(wire, out);
            Mapping::Changed
        })
        .map(drop)
    }

    /// Keeps sorted labels sorted, so that the store finds the series by its bytes.
    fn put_with_labels(&self, wire: &[u8], out: &mut Vec<u8>) {
        let start = out.len();
        let mut added = self.labels.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes())).peekable();
        let put = |out: &mut Vec<u8>, (name, value): (&[u8], &[u8])| {
            if !value.is_empty() {
                labels::put_label(out, name, value);
            }
        };
        for pair in labels::checked_pairs(wire) {
            let Ok(sent) = pair else {
                // The store refuses the series.
                out.truncate(start);
                return out.extend_from_slice(wire);
            };
            while let Some(label) = added.next_if(|&(name, _)| name <= sent.0) {
                put(out, label);
            }
            if self.labels.iter().all(|(name, _)| name.as_bytes() != sent.0) {
                put(out, sent);
            }
        }
        added.for_each(|label| put(out, label));
    }

    /// Removes the series that do not pass the filters.
    pub(super) fn exclude(
        &self,
        batch: &mut WriteBatch<'_>,
        reserve: impl FnMut(usize) -> Result<(), Error>,
    ) -> Result<Excluded, Error> {
        if self.filters.has_at_most(self.labels.len()) {
            return Ok(Excluded::default());
        }
        let mut message = None;
        let points_before = batch.points_of(0..batch.len());
        let samples = map_labels(batch, reserve, |wire, out| {
            if self.filters.passes(wire) {
                out.extend_from_slice(wire);
                return Mapping::Changed;
            }
            message.get_or_insert_with(|| {
                let series = labels::describe(wire, labels::QUOTED_BYTES);
                format!("refused {series}: it does not match the extra_filters; all series that match were stored")
            });
            Mapping::Dropped
        })?;
        Ok(Excluded { samples, points: points_before - batch.points_of(0..batch.len()), message })
    }
}

/// As [`WriteBatch::relabel`], with the labels in wire form.
fn map_labels(
    batch: &mut WriteBatch<'_>,
    reserve: impl FnMut(usize) -> Result<(), Error>,
    mut map: impl FnMut(&[u8], &mut Vec<u8>) -> Mapping,
) -> Result<u64, Error> {
    let Some(symbols) = batch.symbols.take() else { return batch.relabel(reserve, map) };
    let mut wire = Vec::new();
    batch.relabel(reserve, |refs, out| {
        wire.clear();
        symbols.put_labels(refs, &mut wire);
        map(&wire, out)
    })
}
