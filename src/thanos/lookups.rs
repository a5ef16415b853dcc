//! The lookups: label names, label values, metadata and exemplars.

use prost::Message;

use super::frame::Frames;
use super::proto::store_response::Item;
use super::{BufferedRequest, Request, Subject, decode, limit, proto};
use crate::error::Error;
use crate::model::{self, Exemplar, Meter, TimeRange};
use crate::runtime::Budget;
use crate::store::{LabelQuery, Lookup, Scope};

/// A request of `Store/LabelNames`.
pub struct LabelNames {
    subject: Subject,
    limit: usize,
}

/// A request of `Store/LabelValues`.
pub struct LabelValues {
    subject: Subject,
    name: String,
    limit: usize,
}

/// A request of `Metadata/MetricMetadata`.
pub struct Metadata {
    subject: Subject,
    family: Option<String>,
    limit: usize,
}

/// A request of `Exemplars/Exemplars`.
pub struct Exemplars(Subject);

fn lookup<'a>(subject: &'a Subject, budget: &'a Budget, max_memory_bytes: u64) -> Lookup<'a> {
    Lookup { selectors: &subject.selectors, range: subject.range, budget, max_memory_bytes }
}

fn texts(scope: &Scope<'_>, lookup: Lookup<'_>, query: LabelQuery<'_>, limit: usize) -> Result<Vec<u8>, Error> {
    let mut frames = Frames::new(lookup.budget, lookup.max_memory_bytes);
    frames.put(&proto::LabelsResponse { texts: scope.label_strings(lookup, query, limit)? })?;
    Ok(frames.bytes)
}

impl Request for LabelNames {
    fn decode(message: &[u8], meter: &Meter<'_>) -> Result<Self, Error> {
        let given: proto::LabelNamesRequest = decode(message)?;
        let range = TimeRange::new(given.start_ms, given.end_ms);
        let subject = Subject::of_matchers(&given.matchers, range, given.replica_labels, meter)?;
        Ok(Self { subject, limit: limit(given.limit) })
    }

    fn subject(&self) -> &Subject {
        &self.subject
    }
}

impl BufferedRequest for LabelNames {
    fn answer(&self, scope: &Scope<'_>, budget: &Budget, max_memory_bytes: u64) -> Result<Vec<u8>, Error> {
        texts(scope, lookup(&self.subject, budget, max_memory_bytes), LabelQuery::Names, self.limit)
    }
}

impl Request for LabelValues {
    fn decode(message: &[u8], meter: &Meter<'_>) -> Result<Self, Error> {
        let given: proto::LabelValuesRequest = decode(message)?;
        if given.name.is_empty() {
            return Err(Error::invalid("the request names no label"));
        }
        let range = TimeRange::new(given.start_ms, given.end_ms);
        let subject = Subject::of_matchers(&given.matchers, range, given.replica_labels, meter)?;
        Ok(Self { subject, name: given.name, limit: limit(given.limit) })
    }

    fn subject(&self) -> &Subject {
        &self.subject
    }
}

impl BufferedRequest for LabelValues {
    fn answer(&self, scope: &Scope<'_>, budget: &Budget, max_memory_bytes: u64) -> Result<Vec<u8>, Error> {
        texts(scope, lookup(&self.subject, budget, max_memory_bytes), LabelQuery::ValuesOf(&self.name), self.limit)
    }
}

impl Request for Metadata {
    fn decode(message: &[u8], meter: &Meter<'_>) -> Result<Self, Error> {
        let given: proto::MetadataRequest = decode(message)?;
        Ok(Self {
            subject: Subject::of_matchers(&[], TimeRange::ALL, Vec::new(), meter)?,
            family: Some(given.family).filter(|name| !name.is_empty()),
            limit: limit(given.limit.into()),
        })
    }

    fn subject(&self) -> &Subject {
        &self.subject
    }
}

impl BufferedRequest for Metadata {
    fn answer(&self, scope: &Scope<'_>, budget: &Budget, max_memory_bytes: u64) -> Result<Vec<u8>, Error> {
        let families = scope.metadata(lookup(&self.subject, budget, max_memory_bytes), self.family.as_deref())?;
        let describe =
            |model::Metadata { kind, help, unit }| proto::Description { kind: kind.name().into(), help, unit };
        let entries = families.into_iter().take(self.limit).map(|(name, all)| proto::Family {
            name,
            descriptions: Some(proto::Descriptions { all: all.into_iter().map(describe).collect() }),
        });
        let mut frames = Frames::new(budget, max_memory_bytes);
        frames.put(&proto::MetadataResponse { families: Some(proto::Families { entries: entries.collect() }) })?;
        Ok(frames.bytes)
    }
}

impl Request for Exemplars {
    fn decode(message: &[u8], meter: &Meter<'_>) -> Result<Self, Error> {
        let given: proto::ExemplarsRequest = decode(message)?;
        Ok(Self(Subject::of_query(given.query, TimeRange::new(given.start_ms, given.end_ms), Vec::new(), meter)?.0))
    }

    fn subject(&self) -> &Subject {
        &self.0
    }
}

impl BufferedRequest for Exemplars {
    fn answer(&self, scope: &Scope<'_>, budget: &Budget, max_memory_bytes: u64) -> Result<Vec<u8>, Error> {
        let convert = |Exemplar { labels, sample }| proto::Exemplar {
            label_set: labels.wire().into(),
            value: Some(sample.value),
            time_ms: sample.time_ms,
        };
        let mut frames = Frames::new(budget, max_memory_bytes);
        for (labels, exemplars) in scope.exemplars(lookup(&self.0, budget, max_memory_bytes))? {
            let exemplars = exemplars.into_iter().map(convert).collect();
            let series = proto::SeriesExemplars { label_set: labels.wire().into(), exemplars };
            frames.put(&proto::StoreResponse { item: Some(Item::Data(series.encode_to_vec())) })?;
        }
        Ok(frames.bytes)
    }
}
