//! The series and samples of one write, with labels borrowed from the request where they can be.

mod label_buffer;

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use label_buffer::LabelBuffer;

use crate::error::Error;
use crate::index::{Mapping, ResultKey};
use crate::model::histogram::{Histogram, HistogramError};
use crate::model::{Labels, MetricType, Sample, SentMetadata, Symbols, TimeRange};

/// Room for a dozen labels.
const USUAL_LABEL_BYTES: usize = 256;
/// The memory that a sample takes on its way into a store: in the batch, the WAL's record and queue, and its page.
const BYTES_PER_SAMPLE: usize = 48;
/// The same for a series or an exemplar, besides labels. A new series also gets an entry in the index, and a head.
const BYTES_PER_SERIES: usize = 320;

/// Samples to be stored together.
#[derive(Debug, Default)]
pub struct WriteBatch<'a> {
    entries: Vec<BatchSeries<'a>>,
    /// The request's symbol table. If there is one, the labels of all series are checked references into it, and not in
    /// wire form.
    pub(crate) symbols: Option<Symbols<'a>>,
    samples: Vec<Sample>,
    copied_labels: LabelBuffer,
    /// For each series whose labels were copied, where they are in `copied_labels`.
    copies: Vec<Range<usize>>,
    /// One for each series, or none at all. Whatever changes the labels drops the keys.
    result_keys: Vec<ResultKey>,
    exemplars: Vec<BatchExemplar>,
    pub(crate) metadata: Vec<SentMetadata<'a>>,
    copied_metadata: CopiedMetadata,
    pub(crate) malformed: MalformedParts,
    /// One for each series, or none at all for a protocol without points.
    origins: Vec<Origin>,
    /// Whether the number of a series' point is that of its first line in a body of text.
    pub(crate) has_lines: bool,
    /// The samples that are histograms, by their rising positions in `samples`, which holds their times and sums.
    histograms: Vec<(usize, Arc<Histogram>)>,
    /// The histograms to reject, each with its series' position in the batch and its time.
    invalid_histograms: Vec<(usize, i64, HistogramError)>,
    /// Tells apart the clients of a proxy, so that no client's replicas are elected against another's. 0 without a proxy.
    pub(crate) client_key: u64,
    /// The labels, in wire form, that a proxy gives to all series of this client. The metadata is for those series alone.
    pub(crate) client_labels: Vec<u8>,
    /// The batch's message, if that is one of several parts of a request, which the sender sends together.
    pub(crate) part_of_request: Option<&'a [u8]>,
    /// Whether the batch's series are companions, which only the store itself writes.
    pub(in crate::store) of_companions: bool,
}

/// Where a series of a batch comes from, in a protocol whose *points* may each become several series.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Origin {
    /// The point's number, which rises through the batch. `None` for a series that the decoder has added.
    pub point: Option<u32>,
    /// Whether the series has one sample, which is to be added to the series' total.
    pub is_delta: bool,
}

/// The descriptions whose texts do not lie in the request as they are.
#[derive(Clone, Debug, Default)]
struct CopiedMetadata {
    texts: Vec<u8>,
    /// Each description's type, and where its family, help and unit are in `texts`.
    entries: Vec<(MetricType, [Range<usize>; 3])>,
}

/// The lines or points of a request that its decoder has left out of the batch.
#[derive(Debug, Default)]
pub(crate) struct MalformedParts {
    pub count: u64,
    first: Option<String>,
}

impl MalformedParts {
    /// Counts one part. Only the first is described.
    pub fn add(&mut self, describe: impl FnOnce() -> String) {
        self.count += 1;
        self.note(describe);
    }

    /// Reports something that is no line or point, and so is not counted.
    pub fn note(&mut self, describe: impl FnOnce() -> String) {
        self.first.get_or_insert_with(describe);
    }

    /// The message for the sender, if there is any such part.
    pub fn describe(&self) -> Option<String> {
        self.first.as_ref().map(|first| match self.count.saturating_sub(1) {
            0 => first.clone(),
            1 => format!("{first} (and 1 more fault)"),
            more => format!("{first} (and {more} more faults)"),
        })
    }
}

/// One series of a batch.
#[derive(Debug)]
struct BatchSeries<'a> {
    labels: LabelBytes<'a>,
    /// The series' samples run from this position in `samples` to the next series' first sample.
    first_sample: usize,
}

#[derive(Debug)]
struct BatchExemplar {
    /// The position of the exemplar's series in the batch.
    position: usize,
    /// Where the exemplar's labels are in `copied_labels`.
    labels: Range<usize>,
    sample: Sample,
}

#[derive(Clone, Copy, Debug)]
enum LabelBytes<'a> {
    Borrowed(&'a [u8]),
    /// A position in `copies`.
    Copied(usize),
}

impl<'a> WriteBatch<'a> {
    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds samples of one series. They may come in any order, and a series may be added more than once.
    pub fn add(&mut self, labels: &'a Labels, samples: impl IntoIterator<Item = Sample>) {
        let first_sample = self.samples.len();
        self.samples.extend(samples);
        self.entries.push(BatchSeries { labels: LabelBytes::Borrowed(labels.wire()), first_sample });
    }

    /// An empty batch with room for this many series of one sample each.
    pub(crate) fn with_capacity(series: usize) -> Self {
        Self { entries: Vec::with_capacity(series), samples: Vec::with_capacity(series), ..Self::default() }
    }

    /// As `with_capacity`, for a decoder that writes each series' labels out.
    pub(crate) fn with_room_for_labels(series: usize) -> Self {
        let copied_labels = LabelBuffer::with_capacity(USUAL_LABEL_BYTES / 2 * series);
        Self { copied_labels, copies: Vec::with_capacity(series), ..Self::with_capacity(series) }
    }

    /// How many series the batch holds.
    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    /// Begins a series. The labels are as a sender wrote them; the store checks and sorts them.
    #[inline]
    pub(crate) fn begin_series(&mut self, labels: &'a [u8]) {
        self.entries.push(BatchSeries { labels: LabelBytes::Borrowed(labels), first_sample: self.samples.len() });
    }

    /// Like `begin_series`, for labels that do not lie side by side in the request. `write` appends them.
    #[inline]
    pub(crate) fn begin_series_with<T>(&mut self, write: impl FnOnce(&mut Vec<u8>) -> T) -> T {
        let start = self.copied_labels.len();
        let written = write(&mut self.copied_labels);
        self.entries
            .push(BatchSeries { labels: LabelBytes::Copied(self.copies.len()), first_sample: self.samples.len() });
        self.copies.push(start..self.copied_labels.len());
        written
    }

    /// Gives the series begun last its origin. If one series of a batch has an origin, all must.
    #[inline]
    pub(crate) fn set_origin(&mut self, origin: Origin) {
        self.origins.push(origin);
        debug_assert_eq!(self.origins.len(), self.entries.len());
    }

    /// How many points the series at these rising positions come from.
    pub(crate) fn points_of(&self, positions: impl Iterator<Item = usize>) -> u64 {
        let mut last = None;
        let points = positions.map_while(|position| self.origins.get(position)).filter_map(|origin| origin.point);
        points.filter(|&point| last.replace(point) != Some(point)).count() as u64
    }

    /// Where a series stands in a body of text, as the start of a message. Empty for other protocols.
    pub(crate) fn describe_lines(&self, position: usize) -> String {
        let line = self.origins.get(position).and_then(|origin| origin.point).filter(|_| self.has_lines);
        match (line, self.series_as_sent().nth(position)) {
            (None, _) => String::new(),
            (Some(line), Some((_, [_, _, ..]))) => format!("line {line} or one of the next: "),
            (Some(line), _) => format!("line {line}: "),
        }
    }

    pub(crate) fn has_deltas(&self) -> bool {
        self.origins.iter().any(|origin| origin.is_delta)
    }

    /// The position of a sample's series, if the sample is a delta. The sample must be one that `series` gave.
    pub(crate) fn position_of_delta(&self, sample: &Sample) -> Option<usize> {
        let at = self.samples.element_offset(sample).filter(|_| !sample.is_stale())?;
        let position = self.entries.partition_point(|entry| entry.first_sample <= at) - 1;
        self.origins.get(position)?.is_delta.then_some(position)
    }

    /// Adds a sample to the series begun last.
    #[inline]
    pub(crate) fn push(&mut self, sample: Sample) {
        self.samples.push(sample);
    }

    /// Adds a histogram to the series begun or added last.
    pub(crate) fn push_histogram(&mut self, time_ms: i64, histogram: impl Into<Arc<Histogram>>) {
        let histogram = histogram.into();
        self.samples.push(Sample::new(time_ms, histogram.sum()));
        self.histograms.push((self.samples.len() - 1, histogram));
    }

    /// Notes that the series begun last came with a histogram that is to be rejected.
    pub(crate) fn push_invalid_histogram(&mut self, time_ms: i64, error: HistogramError) {
        self.invalid_histograms.push((self.entries.len().saturating_sub(1), time_ms, error));
    }

    /// Adds a description whose texts do not outlive the decoder.
    pub(crate) fn push_metadata_copy(&mut self, SentMetadata { family, kind, help, unit }: SentMetadata<'_>) {
        let CopiedMetadata { texts, entries } = &mut self.copied_metadata;
        let ranges = [family, help, unit].map(|text| {
            texts.extend_from_slice(text);
            texts.len() - text.len()..texts.len()
        });
        entries.push((kind, ranges));
    }

    /// The descriptions, borrowed and copied.
    pub(crate) fn all_metadata(&self) -> Cow<'_, [SentMetadata<'_>]> {
        let CopiedMetadata { texts, entries } = &self.copied_metadata;
        let copies = entries.iter().map(|(kind, ranges)| {
            let [family, help, unit] = ranges.clone().map(|range| &texts[range]);
            SentMetadata { family, kind: *kind, help, unit }
        });
        if entries.is_empty() {
            self.metadata[..].into()
        } else {
            self.metadata.iter().copied().chain(copies).collect()
        }
    }

    pub(crate) fn invalid_histograms(&self) -> &[(usize, i64, HistogramError)] {
        &self.invalid_histograms
    }

    /// About the most memory that storing this batch takes, if its labels take `label_bytes` in wire form.
    pub(crate) fn working_bytes(&self, label_bytes: usize) -> usize {
        let series =
            self.entries.len() + self.exemplars.len() + self.metadata.len() + self.copied_metadata.entries.len();
        let copies = 2 * (self.copied_labels.len() + self.copied_metadata.texts.len()) + 3 * self.histogram_bytes();
        BYTES_PER_SAMPLE * self.samples.len() + BYTES_PER_SERIES * series + label_bytes + copies
    }

    /// The size in wire form of the labels of all series, and of each exemplar's series. Visits every label.
    pub(crate) fn label_bytes(&self) -> usize {
        let size = |position| match (&self.symbols, self.labels_as_sent(position)) {
            (Some(symbols), refs) => symbols.labels_size(refs).unwrap_or(0),
            (None, labels) => labels.len(),
        };
        (0..self.entries.len()).chain(self.exemplars.iter().map(|exemplar| exemplar.position)).map(size).sum()
    }

    /// The memory that the batch's histograms take.
    pub(in crate::store) fn histogram_bytes(&self) -> usize {
        self.histograms.iter().map(|(_, histogram)| histogram.size_after(None)).sum()
    }

    /// The histogram that a sample stands for, if any. The sample must be one that `series` gave.
    pub(crate) fn histogram(&self, sample: &Sample) -> Option<&Arc<Histogram>> {
        let position = self.samples.element_offset(sample)?;
        let at = self.histograms.binary_search_by_key(&position, |&(position, _)| position).ok()?;
        Some(&self.histograms[at].1)
    }

    /// How many samples the batch holds, histograms included.
    pub(crate) fn samples(&self) -> usize {
        self.samples.len()
    }

    /// Whether every series has samples, and all of those lie in `range`.
    pub(in crate::store) fn is_within(&self, range: TimeRange) -> bool {
        let starts = self.entries.iter().map(|entry| entry.first_sample).chain([self.samples.len()]);
        starts.is_sorted_by(|a, b| a < b) && self.samples.iter().all(|sample| range.contains(sample.time_ms))
    }

    /// How many of the batch's samples are histograms.
    pub(crate) fn histograms(&self) -> usize {
        self.histograms.len()
    }

    /// Adds an exemplar to the series begun or added last. `write` appends the exemplar's labels, in wire form.
    pub(crate) fn push_exemplar<T>(&mut self, sample: Sample, write: impl FnOnce(&mut Vec<u8>) -> T) -> T {
        let start = self.copied_labels.len();
        let written = write(&mut self.copied_labels);
        let labels = start..self.copied_labels.len();
        self.exemplars.push(BatchExemplar { position: self.entries.len() - 1, labels, sample });
        written
    }

    /// For each exemplar: its series' position in the batch, the exemplar's label bytes, and its sample.
    pub(crate) fn exemplars(&self) -> impl ExactSizeIterator<Item = (usize, &[u8], Sample)> {
        self.exemplars
            .iter()
            .map(|BatchExemplar { position, labels, sample }| (*position, &self.copied_labels[labels.clone()], *sample))
    }

    /// The labels of the series at this position, in wire form.
    pub(crate) fn labels(&self, position: usize) -> Cow<'_, [u8]> {
        let Some(symbols) = &self.symbols else { return self.labels_as_sent(position).into() };
        let mut wire = Vec::with_capacity(USUAL_LABEL_BYTES);
        symbols.put_labels(self.labels_as_sent(position), &mut wire);
        wire.into()
    }

    #[inline]
    fn labels_as_sent(&self, position: usize) -> &[u8] {
        match self.entries[position].labels {
            LabelBytes::Borrowed(labels) => labels,
            LabelBytes::Copied(copy) => &self.copied_labels[self.copies[copy].clone()],
        }
    }

    /// Each series' labels in wire form and its samples, in the order added.
    pub(crate) fn series(&self) -> impl Iterator<Item = (Cow<'_, [u8]>, &[Sample])> {
        self.series_as_sent().enumerate().map(|(position, (_, samples))| (self.labels(position), samples))
    }

    /// Like `series`, but the labels may be references into `symbols`.
    #[inline]
    pub(crate) fn series_as_sent(&self) -> impl ExactSizeIterator<Item = (&[u8], &[Sample])> + Clone {
        (0..self.entries.len()).map(
            #[inline(always)]
            |position| {
                let end = self.entries.get(position + 1).map_or(self.samples.len(), |next| next.first_sample);
                (self.labels_as_sent(position), &self.samples[self.entries[position].first_sample..end])
            },
        )
    }

    /// Gives each series the labels that `map` decides on, and removes the series that it drops. `map` gets the labels as
    /// they were sent, and must replace them if they are symbol references. Returns how many samples were dropped.
    ///
    /// `reserve` is told of the memory that the new labels take as they grow. After its error the batch is unusable.
    pub(crate) fn relabel(
        &mut self,
        mut reserve: impl FnMut(usize) -> Result<(), Error>,
        mut map: impl FnMut(&[u8], &mut Vec<u8>) -> Mapping,
    ) -> Result<u64, Error> {
        self.result_keys.clear();
        let mut reserved_bytes = USUAL_LABEL_BYTES * self.entries.len();
        reserve(reserved_bytes)?;
        let mut copied = LabelBuffer::with_capacity(reserved_bytes);
        let mut copies = Vec::with_capacity(self.entries.len());
        let mut dropped = Vec::new();
        for position in 0..self.entries.len() {
            let start = copied.len();
            let sent = self.labels_as_sent(position);
            match map(sent, &mut copied) {
                Mapping::Dropped => dropped.push(position),
                Mapping::Same if matches!(self.entries[position].labels, LabelBytes::Borrowed(_)) => continue,
                Mapping::Same => copied.extend_from_slice(sent),
                Mapping::Changed => {}
            }
            if copied.len() > reserved_bytes {
                // The buffer doubles as it grows.
                reserve(2 * copied.len() - reserved_bytes)?;
                reserved_bytes = 2 * copied.len();
            }
            self.entries[position].labels = LabelBytes::Copied(copies.len());
            copies.push(start..copied.len());
        }
        for exemplar in &mut self.exemplars {
            let start = copied.len();
            copied.extend_from_slice(&self.copied_labels[exemplar.labels.clone()]);
            exemplar.labels = start..copied.len();
        }
        (self.copied_labels, self.copies, self.symbols) = (copied, copies, None);
        let samples_before = self.samples.len() + self.invalid_histograms.len();
        self.remove_series(&dropped);
        Ok((samples_before - self.samples.len() - self.invalid_histograms.len()) as u64)
    }

    /// Gives each series the key that stands for its labels, as [`Self::relabel`] has just left them.
    pub(crate) fn set_result_keys(&mut self, keys: Vec<ResultKey>) {
        assert_eq!(keys.len(), self.len(), "each series has a key");
        self.result_keys = keys;
    }

    /// The key that stands for the labels of the series at this position.
    #[inline]
    pub(crate) fn result_key(&self, position: usize) -> ResultKey {
        self.result_keys.get(position).copied().unwrap_or(ResultKey::NONE)
    }

    /// Removes the series at these rising positions, with all that they have.
    fn remove_series(&mut self, positions: &[usize]) {
        if positions.is_empty() {
            return;
        }
        let new_position = |old: &mut usize| positions.binary_search(old).err().map(|before| *old -= before).is_some();
        self.exemplars.retain_mut(|exemplar| new_position(&mut exemplar.position));
        self.invalid_histograms.retain_mut(|(position, ..)| new_position(position));
        let mut old_positions = 0..;
        self.origins.retain(|_| old_positions.next().is_some_and(|mut old| new_position(&mut old)));
        let mut histograms = std::mem::take(&mut self.histograms).into_iter().peekable();
        let mut removed = positions.iter().peekable();
        let (mut kept_series, mut kept_samples) = (0, 0);
        for position in 0..self.entries.len() {
            let start = self.entries[position].first_sample;
            let end = self.entries.get(position + 1).map_or(self.samples.len(), |next| next.first_sample);
            let is_kept = removed.next_if_eq(&&position).is_none();
            while let Some((at, histogram)) = histograms.next_if(|&(at, _)| at < end) {
                self.histograms.extend(is_kept.then(|| (at - start + kept_samples, histogram)));
            }
            if is_kept {
                self.samples.copy_within(start..end, kept_samples);
                self.entries[kept_series] = BatchSeries { first_sample: kept_samples, ..self.entries[position] };
                kept_series += 1;
                kept_samples += end - start;
            }
        }
        self.entries.truncate(kept_series);
        self.samples.truncate(kept_samples);
    }

    /// A copy with the same series and metadata, and with the labels that `relabel` writes for each position. The copy
    /// has the samples that `keeps_sample` marks, and the exemplars and invalid histograms of the series that
    /// `keeps_rest` marks.
    pub(in crate::store) fn filtered(
        &self,
        keeps_sample: &[bool],
        keeps_rest: &[bool],
        relabel: impl Fn(usize, &mut Vec<u8>),
    ) -> Self {
        let mut kept = Self {
            metadata: self.metadata.clone(),
            copied_metadata: self.copied_metadata.clone(),
            origins: self.origins.clone(),
            has_lines: self.has_lines,
            ..Self::with_room_for_labels(self.entries.len())
        };
        let mut marks = keeps_sample.iter();
        let mut exemplars = self.exemplars().peekable();
        for (position, (_, samples)) in self.series_as_sent().enumerate() {
            kept.begin_series_with(|out| relabel(position, out));
            for (sample, _) in samples.iter().zip(&mut marks).filter(|&(_, &is_kept)| is_kept) {
                match self.histogram(sample) {
                    Some(histogram) => kept.push_histogram(sample.time_ms, histogram.clone()),
                    None => kept.push(*sample),
                }
            }
            while let Some((_, labels, sample)) =
                exemplars.next_if(|&(series_position, ..)| series_position == position)
            {
                if keeps_rest[position] {
                    kept.push_exemplar(sample, |out| out.extend_from_slice(labels));
                }
            }
        }
        kept.invalid_histograms
            .extend(self.invalid_histograms.iter().filter(|&&(position, ..)| keeps_rest[position]).cloned());
        kept
    }
}
