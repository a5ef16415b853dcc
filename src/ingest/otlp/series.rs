//! Puts the series of a point into the batch: one for a number or a native histogram, and several for the other kinds.

use super::attributes::SharedLabels;
use super::fields::{PointError, Result, each_field, each_message};
use super::point::{self, Buckets, Kind, Point};
use super::values;
use crate::ingest::room::Room;
use crate::model::labels::{self, MAX_VALUE_BYTES};
use crate::model::{Sample, float};
use crate::store::{Origin, WriteBatch};

/// The most characters in the names and values of an exemplar's labels, as in OpenMetrics.
const MAX_EXEMPLAR_CHARS: usize = 128;
/// About what the labels `__name__` and `le` take besides their values.
const LABEL_FRAME_BYTES: usize = 24;
/// About what a point with a few attributes takes in a message.
const USUAL_POINT_BYTES: usize = 128;

/// The batch that is being filled, and the point whose series come next.
pub struct SeriesWriter {
    pub batch: WriteBatch<'static>,
    pub room: Room,
    pub labels: SharedLabels,
    pub origin: Origin,
    /// A buffer for a metric's name with a suffix.
    name: Vec<u8>,
    /// The latest bounds and their texts. Most points have the bounds of the point before them.
    bounds: Vec<u64>,
    bound_texts: Vec<String>,
}

/// An exemplar with its labels in wire form.
struct Exemplar {
    sample: Sample,
    labels: Vec<u8>,
}

impl SeriesWriter {
    pub fn new(message_bytes: usize, room: Room) -> Self {
        Self {
            batch: WriteBatch::with_room_for_labels(message_bytes / USUAL_POINT_BYTES),
            room,
            labels: SharedLabels::default(),
            origin: Origin::default(),
            name: Vec::new(),
            bounds: Vec::new(),
            bound_texts: Vec::new(),
        }
    }

    /// Adds a point whose labels are in `labels`. A point that is rejected adds nothing.
    #[inline]
    pub fn add(
        &mut self,
        metric: &[u8],
        kind: Kind,
        point: &Point<'_>,
        message: &[u8],
        buckets: &mut Buckets,
    ) -> Result {
        let exemplars = if point.has_exemplars { self.read_exemplars(message, kind, point)? } else { Vec::new() };
        match kind {
            Kind::Histogram => return self.add_histogram(metric, point, buckets, exemplars),
            Kind::Summary => return self.add_summary(metric, point, message),
            _ if point.is_stale => self.add_sample(metric, None, point, 0.0)?,
            Kind::Exponential => {
                let histogram = point.native_histogram(&mut buckets.counts)?;
                self.room.take(histogram.size_after(None))?;
                self.begin_series(metric, None)?;
                self.batch.push_histogram(point.time_ms, histogram);
            }
            Kind::Gauge | Kind::Counter | Kind::UpDownCounter => {
                self.add_sample(metric, None, point, point.value.ok_or(PointError::NoValue)?)?;
            }
        }
        exemplars.into_iter().for_each(|exemplar| self.add_exemplar(exemplar));
        Ok(())
    }

    #[inline]
    pub fn begin_series(&mut self, metric: &[u8], bound: Option<&[u8]>) -> Result {
        let own_bytes = LABEL_FRAME_BYTES + metric.len() + bound.map_or(0, <[u8]>::len);
        self.room.take_entry(own_bytes + self.labels.size_bytes() + size_of::<Sample>())?;
        self.batch.begin_series_with(|out| self.labels.put(out, metric, bound));
        self.batch.set_origin(self.origin);
        Ok(())
    }

    #[inline]
    fn add_sample(&mut self, metric: &[u8], bound: Option<&[u8]>, point: &Point<'_>, value: f64) -> Result {
        self.begin_series(metric, bound)?;
        self.batch.push(if point.is_stale { Sample::stale(point.time_ms) } else { Sample::new(point.time_ms, value) });
        Ok(())
    }

    fn add_suffixed(
        &mut self,
        [metric, suffix]: [&[u8]; 2],
        bound: Option<&[u8]>,
        point: &Point<'_>,
        value: f64,
    ) -> Result {
        let mut name = std::mem::take(&mut self.name);
        name.clear();
        name.extend_from_slice(metric);
        name.extend_from_slice(suffix);
        self.add_sample(&name, bound, point, value)?;
        self.name = name;
        Ok(())
    }

    fn add_histogram(
        &mut self,
        metric: &[u8],
        point: &Point<'_>,
        buckets: &Buckets,
        mut exemplars: Vec<Exemplar>,
    ) -> Result {
        let Buckets { counts, bounds } = buckets;
        let numbers = bounds.iter().copied().map(f64::from_bits);
        let has_counts =
            counts.len() == bounds.len() + 1 || (counts.is_empty() && (bounds.is_empty() || point.is_stale));
        if !has_counts || !numbers.clone().is_sorted_by(|a, b| a < b) || numbers.clone().any(f64::is_nan) {
            return Err(PointError::Bounds.into());
        }
        if *bounds != self.bounds {
            self.bounds.clone_from(bounds);
            self.bound_texts = numbers.clone().map(float::print_plain).collect();
        }
        if let Some(sum) = point.value.or(point.is_stale.then_some(0.0)) {
            self.add_suffixed([metric, b"_sum"], None, point, sum)?;
        }
        self.add_suffixed([metric, b"_count"], None, point, point.count as f64)?;

        // The exemplar of the lowest bucket comes last.
        exemplars.sort_by(|a, b| b.sample.value.total_cmp(&a.sample.value));
        let texts = std::mem::take(&mut self.bound_texts);
        let mut below = 0u64;
        for (at, (bound, text)) in numbers.zip(&texts).enumerate().filter(|(_, (bound, _))| *bound < f64::INFINITY) {
            below = below.saturating_add(counts.get(at).copied().unwrap_or_default());
            self.add_suffixed([metric, b"_bucket"], Some(text.as_bytes()), point, below as f64)?;
            while let Some(exemplar) = exemplars.pop_if(|exemplar| exemplar.sample.value <= bound) {
                self.add_exemplar(exemplar);
            }
        }
        self.bound_texts = texts;
        self.add_suffixed([metric, b"_bucket"], Some(b"+Inf"), point, point.count as f64)?;
        exemplars.into_iter().for_each(|exemplar| self.add_exemplar(exemplar));
        Ok(())
    }

    fn add_summary(&mut self, metric: &[u8], point: &Point<'_>, message: &[u8]) -> Result {
        self.add_suffixed([metric, b"_sum"], None, point, point.value.unwrap_or_default())?;
        self.add_suffixed([metric, b"_count"], None, point, point.count as f64)?;
        each_message(message, 6, |entry| {
            let (mut quantile, mut value) = (0.0, 0.0);
            each_field(entry, |number, field| match number {
                1 => field.double().map(|number| quantile = number),
                2 => field.double().map(|number| value = number),
                _ => Ok(()),
            })?;
            self.add_sample(metric, Some(float::print_plain(quantile).as_bytes()), point, value)
        })
    }

    fn read_exemplars(&mut self, message: &[u8], kind: Kind, point: &Point<'_>) -> Result<Vec<Exemplar>> {
        let mut all = Vec::new();
        each_message(message, kind.exemplar_field().unwrap_or_default(), |message| {
            let exemplar = Exemplar::read(message, point.time_ms)?;
            // The store copies the series' labels for each exemplar.
            self.room.take_entry(size_of::<Exemplar>() + 2 * exemplar.labels.len() + self.labels.size_bytes())?;
            all.push(exemplar);
            Ok(())
        })?;
        Ok(all)
    }

    /// Adds an exemplar to the series begun last.
    fn add_exemplar(&mut self, Exemplar { sample, labels }: Exemplar) {
        self.batch.push_exemplar(sample, |out| out.extend_from_slice(&labels));
    }
}

impl Exemplar {
    /// The ids always become labels, and the attributes do if all of them fit beside the ids.
    fn read(message: &[u8], default_ms: i64) -> Result<Self> {
        let mut sample = Sample::new(default_ms, 0.0);
        let (mut ids, mut others, mut text) = (Vec::new(), Vec::new(), Vec::new());
        let mut chars = 0;
        each_field(message, |number, field| {
            let (out, name): (_, &[u8]) = match number {
                2 => {
                    return field
                        .fixed()
                        .map(|nanos| sample.time_ms = if nanos == 0 { default_ms } else { point::time_ms(nanos) });
                }
                3 => return field.double().map(|value| sample.value = value),
                6 => return field.whole().map(|value| sample.value = value),
                4 => (&mut ids, b"span_id"),
                5 => (&mut ids, b"trace_id"),
                7 => (&mut others, values::key_value(field.bytes()?)?.0),
                _ => return Ok(()),
            };
            text.clear();
            match field.bytes()? {
                bytes if bytes.len() > MAX_VALUE_BYTES => chars += bytes.len(),
                bytes if number == 7 => values::put_text(&mut text, values::key_value(bytes)?.1)?,
                // An id of zeros stands for none.
                id if id.iter().all(|&byte| byte == 0) => {}
                id => text.extend(
                    id.iter()
                        .flat_map(|byte| [byte >> 4, byte & 15])
                        .map(|digit| b"0123456789abcdef"[usize::from(digit)]),
                ),
            }
            if !text.is_empty() {
                chars += [name, &text].map(|text| String::from_utf8_lossy(text).chars().count()).iter().sum::<usize>();
                if number != 7 || chars <= MAX_EXEMPLAR_CHARS {
                    labels::put_label(out, name, &text);
                }
            }
            Ok(())
        })?;
        if chars <= MAX_EXEMPLAR_CHARS {
            ids.append(&mut others);
        }
        Ok(Self { sample, labels: ids })
    }
}
