//! Walks a request from its resources down to its points.

use super::attributes::{Attributes, SharedLabels, Source};
use super::fields::{Fault, PointError, Result, each_field, each_message};
use super::names::MetricName;
use super::point::{Buckets, Kind, Point};
use super::resource::{self, Resource};
use super::series::SeriesWriter;
use super::{Translation, values};
use crate::error::Error;
use crate::ingest::room::Room;
use crate::model::labels::{self, MAX_VALUE_BYTES, QUOTED_BYTES};
use crate::model::{LabelError, MetricType, Sample, SentMetadata};
use crate::store::{Origin, WriteBatch};

const DELTA: u64 = 1;
const CUMULATIVE: u64 = 2;
const TARGET_INFO: &[u8] = b"target_info";

pub fn decode(
    message: &[u8],
    translation: &Translation,
    room: Room,
) -> std::result::Result<WriteBatch<'static>, Error> {
    let mut decoder = Decoder {
        translation,
        writer: SeriesWriter::new(message.len(), room),
        resource: Resource::default(),
        times_ms: Vec::new(),
        points: 0,
        name: MetricName::default(),
        attributes: Attributes::default(),
        sent: Vec::new(),
        labeled: Vec::new(),
        labeled_bound: None,
        buckets: Buckets::default(),
    };
    let (mut has_resources, mut resources) = (false, 0);
    let outcome = each_message(message, 1, |resource| {
        has_resources = true;
        decoder.add_resource(resource).map(|()| resources += 1)
    });
    let not_otlp = |cause| Err(Error::invalid(format!("the body is not an OTLP request of metrics: {cause}")));
    match outcome {
        // Protobuf skips unknown fields, so junk or another protocol would be acknowledged.
        Ok(()) if !has_resources && !message.is_empty() => not_otlp("it has only unknown fields".into()),
        Ok(()) => Ok(decoder.writer.batch),
        Err(Fault::TooLarge(error)) => Err(*error),
        Err(Fault::Malformed | Fault::Point(_)) => not_otlp(format!("resource {} is malformed", resources + 1)),
    }
}

struct Decoder<'t, 'a> {
    translation: &'t Translation,
    writer: SeriesWriter,
    resource: Resource<'a>,
    /// The times of the resource's points.
    times_ms: Vec<i64>,
    /// How many points have been begun.
    points: u32,
    name: MetricName,
    attributes: Attributes<'a>,
    /// The attributes of the point that is being read, as they were sent.
    sent: Vec<&'a [u8]>,
    /// The sent attributes and the bound's name from which the writer's labels were made, if those are a point's.
    labeled: Vec<&'a [u8]>,
    labeled_bound: Option<&'static str>,
    buckets: Buckets,
}

/// A metric's fields.
#[derive(Default)]
struct Metric<'a> {
    name: &'a [u8],
    help: &'a [u8],
    unit: &'a [u8],
    /// The kind, and the message that has the points. `None` for a kind that a later protocol has added.
    data: Option<(Kind, &'a [u8])>,
    temporality: u64,
}

impl<'a> Metric<'a> {
    fn read(message: &'a [u8]) -> Result<Self> {
        let mut metric = Self { temporality: CUMULATIVE, ..Self::default() };
        each_field(message, |number, field| {
            match number {
                1 => metric.name = field.bytes()?,
                2 => metric.help = field.bytes()?,
                3 => metric.unit = field.bytes()?,
                5 => metric.data = Some((Kind::Gauge, field.bytes()?)),
                7 => metric.data = Some((Kind::UpDownCounter, field.bytes()?)),
                9 => metric.data = Some((Kind::Histogram, field.bytes()?)),
                10 => metric.data = Some((Kind::Exponential, field.bytes()?)),
                11 => metric.data = Some((Kind::Summary, field.bytes()?)),
                _ => {}
            }
            Ok(())
        })?;
        if let Some((kind @ (Kind::UpDownCounter | Kind::Histogram | Kind::Exponential), data)) = &mut metric.data {
            metric.temporality = 0;
            each_field(data, |number, field| {
                match number {
                    2 => metric.temporality = field.varint()?,
                    3 if *kind == Kind::UpDownCounter && field.varint()? != 0 => *kind = Kind::Counter,
                    _ => {}
                }
                Ok(())
            })?;
        }
        Ok(metric)
    }
}

impl<'a> Decoder<'_, 'a> {
    fn add_resource(&mut self, message: &'a [u8]) -> Result {
        self.resource = Resource::read(message, self.translation)?;
        self.times_ms.clear();
        self.labeled_bound = None;
        each_message(message, 2, |scope| each_message(scope, 2, |metric| self.add_metric(Metric::read(metric)?)))?;
        self.add_target_info()
    }

    fn add_metric(&mut self, metric: Metric<'a>) -> Result {
        let Some((kind, data)) = metric.data else { return Ok(()) };
        let fault = if metric.name.len().max(metric.unit.len()) > MAX_VALUE_BYTES {
            Some(PointError::Labels(LabelError::LongValue))
        } else {
            self.translation.strategy.translate(metric.name, metric.unit, kind, &mut self.name);
            let is_known = matches!(metric.temporality, DELTA | CUMULATIVE);
            self.name.name.is_empty().then_some(PointError::NoName).or((!is_known).then_some(PointError::Temporality))
        };
        let series_before = self.writer.batch.len();
        each_message(data, 1, |point| {
            self.points += 1;
            self.writer.origin = Origin { point: Some(self.points), is_delta: metric.temporality == DELTA };
            match fault.map_or_else(|| self.add_point(point, kind), |fault| Err(fault.into())) {
                Err(Fault::Point(error)) => {
                    let name = &metric.name[..metric.name.len().min(QUOTED_BYTES)];
                    let describe = || format!("refused a point of {:?}: {error}", String::from_utf8_lossy(name));
                    self.writer.batch.malformed.add(describe);
                    Ok(())
                }
                outcome => outcome,
            }
        })?;
        if self.writer.batch.len() > series_before {
            let MetricName { name, unit } = &self.name;
            self.writer.room.take_entry(name.len() + metric.help.len() + unit.len())?;
            let description = SentMetadata { family: name, kind: kind.metric_type(), help: metric.help, unit };
            self.writer.batch.push_metadata_copy(description);
        }
        Ok(())
    }

    #[inline]
    fn add_point(&mut self, message: &'a [u8], kind: Kind) -> Result {
        let Self { translation, writer, resource, attributes, sent, labeled, labeled_bound, buckets, .. } = self;
        let added = Point::read(message, kind, sent, buckets).and_then(|point| {
            let bound_name = if kind == Kind::Summary { "quantile" } else { "le" };
            // Most points have the keys of the point before them, and differ from that point in a value or none.
            let is_labeled = labeled_bound.take() == Some(bound_name)
                && replace_values(&mut writer.labels, resource.inherited.added(), labeled, sent);
            if !is_labeled {
                attributes.reset_to(&resource.inherited);
                for attribute in sent.iter() {
                    let (key, value) = values::key_value(attribute)?;
                    attributes.add(key, value, Source::Own, translation.strategy)?;
                }
                attributes.sort_into(&mut writer.labels, bound_name).map_err(PointError::from)?;
            }
            std::mem::swap(sent, labeled);
            *labeled_bound = Some(bound_name);
            writer.add(&self.name.name, kind, &point, message, buckets).map(|()| point.time_ms)
        });
        // Even a point of two bytes costs a copy of its resource's labels, so those count where no series has them.
        let written_bytes = if added.is_ok() { writer.labels.size_bytes() } else { 0 };
        writer.room.take(resource.inherited.size_bytes().saturating_sub(written_bytes))?;
        let time_ms = added?;
        if self.times_ms.last() != Some(&time_ms) {
            self.times_ms.push(time_ms);
        }
        Ok(())
    }

    fn add_target_info(&mut self) -> Result {
        let Self { writer, resource, times_ms, .. } = self;
        let Some(info) = resource.info.as_mut().filter(|_| !times_ms.is_empty()) else { return Ok(()) };
        if let Err(error) = info.sort_into(&mut writer.labels, "le") {
            writer.batch.malformed.note(|| format!("refused a target_info: {error}"));
            return Ok(());
        }
        writer.origin = Origin::default();
        writer.begin_series(TARGET_INFO, None)?;
        times_ms.sort_unstable();
        for time_ms in resource::info_times(times_ms) {
            writer.room.take_sample()?;
            writer.batch.push(Sample::new(time_ms, 1.0));
        }
        let description =
            SentMetadata { family: TARGET_INFO, kind: MetricType::Gauge, help: b"Target metadata", unit: b"" };
        writer.room.take_entry(description.family.len() + description.help.len())?;
        writer.batch.push_metadata_copy(description);
        Ok(())
    }
}

/// Turns the labels of the attributes `old`, whose numbers start at `first_number`, into those of the attributes `new`.
/// Returns false, and leaves the labels unusable, if that takes more than replacing values.
#[inline]
fn replace_values(labels: &mut SharedLabels, first_number: usize, old: &[&[u8]], new: &[&[u8]]) -> bool {
    let mut replace = |number, old, new| {
        let (Ok((old_key, _)), Ok((key, value))) = (values::key_value(old), values::key_value(new)) else {
            return false;
        };
        labels::is_same(key, old_key)
            && values::short_string(value).is_some_and(|text| labels.replace_value(number, text))
    };
    old.len() == new.len()
        && (first_number..)
            .zip(old.iter().zip(new))
            .all(|(number, (old, new))| labels::is_same(old, new) || replace(number, old, new))
}
