//! The metadata store: for each metric family, the descriptions that senders have given it.
//!
//! Senders repeat themselves all the time, so a known description costs a look-up and no write. A family has several
//! when its targets disagree or its help is reworded. No description is forgotten until there is no room for a new one.
//! Then the least recently sent are evicted, and if all are in use the new one is rejected.
//!
//! A description that came through a proxy has the labels of its client, and is only for the series with those labels. One
//! that several clients send keeps the labels that they share, so a fleet of clients needs no more room than one.

use std::cmp::Reverse;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use hashbrown::HashMap;

use crate::io::framing::format::FileKind;
use crate::io::framing::ledger::{Contents, Dump, Ledger};
use crate::io::{self, Folder, has_passed};
use crate::model::varint::{self, Malformed, Reader};
use crate::model::{
    HOUR_MS, Labels, MINUTE_MS, Metadata, MetricType, SentMetadata, SeriesKind, is_named_like_counter, labels,
};
use crate::sync::rank;

/// The limit on all descriptions: about 100,000 usual descriptions. A large Kubernetes cluster has a tenth of that.
const MAX_BYTES: usize = 32 << 20;
/// Exporters that put a bean's or a device's name in the help have one description for each target.
const MAX_PER_FAMILY: usize = 256;
/// The limit on each of name, help and unit, which is the same as for a label's value.
const MAX_TEXT_BYTES: usize = labels::MAX_VALUE_BYTES;
/// What a description takes in memory besides its texts.
const ENTRY_BYTES: usize = 176;
/// A description that has not been sent for this long is out of use. Prometheus sends all of its own every minute.
const IN_USE_MS: i64 = HOUR_MS;

const FORGET: u8 = 0;
const ADD: u8 = 1;
const ADD_FOR_CLIENT: u8 = 2;

/// Tells by the labels of a description's clients whether a reader gets the description. `None` for a reader who gets all.
pub type Audience<'a> = Option<&'a dyn Fn(&[u8]) -> bool>;

/// Why a description is rejected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MetadataError {
    #[error("it names no metric family")]
    NoFamily,
    #[error("it is not valid UTF-8")]
    NotUtf8,
    #[error("its name, help or unit is over {MAX_TEXT_BYTES} bytes")]
    LongText,
    #[error("the family has {MAX_PER_FAMILY} other descriptions in use")]
    FamilyFull,
    #[error("the descriptions in use take {MAX_BYTES} bytes already")]
    Full,
}

/// The contents of the metadata's ledger.
#[derive(Default)]
pub struct Families {
    /// Each family's descriptions, in the order in which they first came. No list is empty.
    by_name: HashMap<Box<[u8]>, Vec<Description>>,
    size_bytes: usize,
}

/// One description of a metric family.
struct Description {
    metadata: Metadata,
    /// In wire form, the labels that every client has which has sent this description.
    client_labels: Box<[u8]>,
    /// When the description was last sent. Only a rewrite of the file brings a later time to disk.
    sent_ms: AtomicI64,
}

impl Description {
    fn as_sent<'a>(&'a self, family: &'a [u8]) -> SentMetadata<'a> {
        let Metadata { kind, help, unit } = &self.metadata;
        SentMetadata { family, kind: *kind, help: help.as_bytes(), unit: unit.as_bytes() }
    }

    fn equals(&self, sent: &SentMetadata<'_>) -> bool {
        let Metadata { kind, help, unit } = &self.metadata;
        *kind == sent.kind && help.as_bytes() == sent.help && unit.as_bytes() == sent.unit
    }
}

fn size_bytes(sent: &SentMetadata<'_>, client_labels: &[u8]) -> usize {
    ENTRY_BYTES + sent.family.len() + sent.help.len() + sent.unit.len() + client_labels.len()
}

fn has_label(wire: &[u8], label: (&[u8], &[u8])) -> bool {
    labels::pairs(wire).any(|own| own == label)
}

fn checked(sent: &SentMetadata<'_>) -> Result<Metadata, MetadataError> {
    if [sent.family, sent.help, sent.unit].iter().any(|text| text.len() > MAX_TEXT_BYTES) {
        return Err(MetadataError::LongText);
    }
    let text = |bytes| str::from_utf8(bytes).map_err(|_| MetadataError::NotUtf8);
    if text(sent.family)?.is_empty() {
        return Err(MetadataError::NoFamily);
    }
    Ok(Metadata { kind: sent.kind, help: text(sent.help)?.into(), unit: text(sent.unit)?.into() })
}

impl Families {
    /// Notes that a description was sent again, and returns whether it is known, also for this client.
    fn touch(&self, sent: &SentMetadata<'_>, client_labels: &[u8], now_ms: i64) -> bool {
        let entry = self.by_name.get(sent.family).and_then(|entries| entries.iter().find(|entry| entry.equals(sent)));
        // The time is updated at most once a minute, so that parallel writers do not fight over the cache line.
        if let Some(entry) = entry.filter(|entry| has_passed(entry.sent_ms.load(Relaxed), now_ms, MINUTE_MS)) {
            entry.sent_ms.store(now_ms, Relaxed);
        }
        entry.is_some_and(|entry| labels::pairs(&entry.client_labels).all(|label| has_label(client_labels, label)))
    }

    /// Makes a description hold for one more client. Returns false if the description is not known.
    fn share(&mut self, sent: &SentMetadata<'_>, client_labels: &[u8]) -> bool {
        let mut entries = self.by_name.get_mut(sent.family).into_iter().flatten();
        let Some(entry) = entries.find(|entry| entry.equals(sent)) else { return false };
        let mut shared = Vec::new();
        for (name, value) in labels::pairs(&entry.client_labels).filter(|&label| has_label(client_labels, label)) {
            labels::put_label(&mut shared, name, value);
        }
        self.size_bytes = self.size_bytes + shared.len() - entry.client_labels.len();
        entry.client_labels = shared.into();
        true
    }

    fn insert(&mut self, sent: &SentMetadata<'_>, metadata: Metadata, client_labels: &[u8], sent_ms: i64) {
        let entries = self.by_name.entry(sent.family.into()).or_insert_with(|| Vec::with_capacity(1));
        entries.push(Description { metadata, client_labels: client_labels.into(), sent_ms: sent_ms.into() });
        self.size_bytes += size_bytes(sent, client_labels);
    }

    /// Forgets the descriptions, of one family or of all, that `should_forget` picks.
    fn forget(&mut self, family: Option<&[u8]>, mut should_forget: impl FnMut(&SentMetadata<'_>, i64) -> bool) {
        let mut keeps_any = |family: &[u8], entries: &mut Vec<Description>| {
            entries.retain(|entry| {
                let sent = entry.as_sent(family);
                let is_forgotten = should_forget(&sent, entry.sent_ms.load(Relaxed));
                if is_forgotten {
                    self.size_bytes -= size_bytes(&sent, &entry.client_labels);
                }
                !is_forgotten
            });
            !entries.is_empty()
        };
        match family {
            None => self.by_name.retain(|family, entries| keeps_any(family, entries)),
            Some(family) if self.by_name.get_mut(family).is_none_or(|entries| keeps_any(family, entries)) => {}
            Some(family) => drop(self.by_name.remove(family)),
        }
    }

    /// Forgets up to an eighth of the descriptions, of one family or of all: those longest out of use.
    fn make_room(&mut self, family: Option<&[u8]>, now_ms: i64, log: &mut Vec<u8>) {
        let sent_ms = |entry: &Description| entry.sent_ms.load(Relaxed);
        let mut times = match family {
            Some(family) => Vec::from_iter(self.by_name.get(family).into_iter().flatten().map(sent_ms)),
            None => Vec::from_iter(self.by_name.values().flatten().map(sent_ms)),
        };
        let mut quota = times.len().div_ceil(8);
        let Some(last) = quota.checked_sub(1) else { return };
        let cutoff_ms = (*times.select_nth_unstable(last).1).min(now_ms.saturating_sub(IN_USE_MS));
        self.forget(family, |sent, sent_ms| {
            let should_forget = quota > 0 && sent_ms <= cutoff_ms;
            if should_forget {
                quota -= 1;
                put_entry(log, FORGET, sent, sent_ms);
                metrics::counter!("promtier_metadata_evicted_total").increment(1);
            }
            should_forget
        });
    }

    /// Adds a description unless it is known. `is_stuck` is set when a search for room fails, so that a request makes
    /// at most one such search.
    fn add(
        &mut self,
        sent: &SentMetadata<'_>,
        client_labels: &[u8],
        now_ms: i64,
        is_stuck: &mut bool,
        log: &mut Vec<u8>,
    ) -> Result<(), MetadataError> {
        if self.touch(sent, client_labels, now_ms) {
            return Ok(());
        } else if self.share(sent, client_labels) {
            put_addition(log, sent, client_labels, now_ms);
            return Ok(());
        }
        let metadata = checked(sent)?;
        let family_is_full = |own: &Self| own.by_name.get(sent.family).is_some_and(|all| all.len() >= MAX_PER_FAMILY);
        let is_full = |own: &Self| own.size_bytes + size_bytes(sent, client_labels) > MAX_BYTES;
        if family_is_full(self) {
            self.make_room(Some(sent.family), now_ms, log);
        }
        if is_full(self) && !*is_stuck {
            self.make_room(None, now_ms, log);
            *is_stuck = is_full(self);
        }
        if family_is_full(self) {
            return Err(MetadataError::FamilyFull);
        } else if is_full(self) {
            return Err(MetadataError::Full);
        }
        self.insert(sent, metadata, client_labels, now_ms);
        put_addition(log, sent, client_labels, now_ms);
        Ok(())
    }

    /// A family's descriptions, the best first. Those that were in use when the family was last described rank higher,
    /// then those with a type, then a client's own, and then the newer. Targets that disagree thus do not make the answer
    /// flicker.
    fn ranked(&self, family: &str, audience: Audience<'_>) -> Vec<&Metadata> {
        let entries = self.by_name.get(family.as_bytes()).map_or(&[][..], Vec::as_slice);
        let is_shown = |entry: &&Description| audience.is_none_or(|gets| gets(&entry.client_labels));
        let mut ranked = Vec::from_iter(entries.iter().rev().filter(is_shown));
        let latest_ms = ranked.iter().map(|entry| entry.sent_ms.load(Relaxed)).max().unwrap_or_default();
        ranked.sort_by_cached_key(|entry| {
            let is_out_of_use = latest_ms.saturating_sub(entry.sent_ms.load(Relaxed)) >= IN_USE_MS;
            let narrowness = audience.map(|_| labels::pairs(&entry.client_labels).count());
            (is_out_of_use, entry.metadata.kind == MetricType::Unknown, Reverse(narrowness))
        });
        ranked.into_iter().map(|entry| &entry.metadata).collect()
    }

    /// The description of the family that a series of this name belongs to, and whether the name is the family's own.
    fn of_series(&self, name: &str, audience: Audience<'_>) -> Option<(&Metadata, bool)> {
        let own = self.ranked(name, audience).first().map(|&metadata| (metadata, true));
        let inherited = || {
            let (family, suffix) = name.split_at(name.rfind('_')?);
            let metadata =
                self.ranked(family, audience).into_iter().find(|found| found.kind.suffixes().contains(&suffix));
            metadata.map(|metadata| (metadata, false))
        };
        own.filter(|(metadata, _)| metadata.kind != MetricType::Unknown).or_else(inherited).or(own)
    }

    pub fn entries(&self) -> usize {
        self.by_name.values().map(Vec::len).sum()
    }
}

fn put_entry(out: &mut Vec<u8>, action: u8, sent: &SentMetadata<'_>, sent_ms: i64) {
    out.extend([action, sent.kind as u8]);
    varint::put_signed(out, sent_ms);
    [sent.family, sent.help, sent.unit].iter().for_each(|text| varint::put_bytes(out, text));
}

fn put_addition(out: &mut Vec<u8>, sent: &SentMetadata<'_>, client_labels: &[u8], sent_ms: i64) {
    if client_labels.is_empty() {
        return put_entry(out, ADD, sent, sent_ms);
    }
    put_entry(out, ADD_FOR_CLIENT, sent, sent_ms);
    varint::put_bytes(out, client_labels);
}

impl Contents for Families {
    type Rank = rank::Ledger;
    const FILE_NAME: &str = "metadata.log";
    const KIND: FileKind = FileKind { magic: *b"PTMETA\0\0", version: 2 };
    const RECORD_NAME: &str = "metadata record";

    fn replay(&mut self, entry: &mut Reader<'_>) -> Result<(), Malformed> {
        let action = entry.byte()?;
        let kind = MetricType::from_number(entry.byte()?.into());
        let sent_ms = entry.signed()?;
        let sent = SentMetadata { kind, family: entry.bytes()?, help: entry.bytes()?, unit: entry.bytes()? };
        let client_labels = if action == ADD_FOR_CLIENT { entry.bytes()? } else { &[] };
        match action {
            FORGET => self.forget(Some(sent.family), |known, _| *known == sent),
            ADD | ADD_FOR_CLIENT if self.touch(&sent, client_labels, sent_ms) || self.share(&sent, client_labels) => {}
            ADD | ADD_FOR_CLIENT => self.insert(&sent, checked(&sent).map_err(|_| Malformed)?, client_labels, sent_ms),
            _ => return Err(Malformed),
        }
        Ok(())
    }

    fn dump(&self, dump: &mut Dump) {
        let mut families = Vec::from_iter(&self.by_name);
        families.sort_unstable_by_key(|&(family, _)| family);
        for (family, entries) in families {
            for entry in entries {
                put_addition(dump.entry(), &entry.as_sent(family), &entry.client_labels, entry.sent_ms.load(Relaxed));
            }
        }
    }
}

/// The type, help and unit of each metric family of a store.
pub struct MetadataStore {
    pub ledger: Ledger<Families>,
}

impl MetadataStore {
    /// Creates the ledger's file if there is none. That counts as damage if the file `is_expected`.
    pub fn create_if_missing(folder: &Folder, is_expected: bool) -> io::Result<()> {
        Ledger::<Families>::create_if_missing(folder, is_expected)
    }

    pub fn open(folder: &Folder) -> io::Result<Self> {
        Ok(Self { ledger: Ledger::open(folder.clone(), Families::default())? })
    }

    pub fn entries(&self) -> usize {
        self.ledger.read().entries()
    }

    /// About how much memory all descriptions take.
    pub fn size_bytes(&self) -> usize {
        self.ledger.read().size_bytes
    }

    /// Takes a request's descriptions into memory, and returns the message for the first that was rejected. The
    /// descriptions are durable after a commit.
    pub fn add(&self, sent: &[SentMetadata<'_>], client_labels: &[u8], now_ms: i64) -> Option<String> {
        let known = self.ledger.read();
        let new =
            Vec::from_iter(sent.iter().filter(|sent| !known.touch(sent, client_labels, now_ms) && !sent.is_blank()));
        drop(known);
        if new.is_empty() {
            return None;
        }
        self.ledger.change(|families, log| {
            let mut rejection = None;
            let mut is_stuck = false;
            for sent in new {
                if let Err(error) = families.add(sent, client_labels, now_ms, &mut is_stuck, log) {
                    metrics::counter!("promtier_metadata_refused_total").increment(1);
                    let family = String::from_utf8_lossy(&sent.family[..sent.family.len().min(labels::QUOTED_BYTES)]);
                    rejection.get_or_insert_with(|| format!("refused the metadata of {family:?}: {error}"));
                }
            }
            rejection
        })
    }

    /// The type, help and unit of the family that series of this name belong to: `x_bucket`, `x_sum` and `x_count` get
    /// those of the histogram `x`, and `x_total` those of the counter `x`.
    pub fn of_metric(&self, metric_name: &str, audience: Audience<'_>) -> Option<Metadata> {
        self.ledger.read().of_series(metric_name, audience).map(|(metadata, _)| metadata.clone())
    }

    /// Whether a series only rises, short of a reset.
    pub fn is_counter(&self, series: &Labels) -> bool {
        self.kind_of(series) == SeriesKind::Counter
    }

    /// What a series is: by its family's type, or else by its `__type__` label, or else by how its name ends.
    pub fn kind_of(&self, series: &Labels) -> SeriesKind {
        let name = series.name();
        let is_for_series = |client_labels: &[u8]| {
            let value_of = |name| labels::value_of(series.wire(), str::from_utf8(name).unwrap_or_default());
            labels::pairs(client_labels).all(|(name, value)| value_of(name) == value)
        };
        match self.ledger.read().of_series(name, Some(&is_for_series)).map(|(metadata, is_own)| (metadata.kind, is_own))
        {
            None | Some((MetricType::Unknown, _)) => match series.get("__type__") {
                Some("counter") => SeriesKind::Counter,
                Some("gauge") => SeriesKind::Gauge,
                _ if is_named_like_counter(name) => SeriesKind::Counter,
                _ => SeriesKind::Unknown,
            },
            // The series with a summary's own name are its quantiles.
            Some((MetricType::Counter | MetricType::Histogram, _) | (MetricType::Summary, false)) => {
                SeriesKind::Counter
            }
            Some(_) => SeriesKind::Gauge,
        }
    }

    /// All families by name, or the one named, each with its descriptions for an audience, the best first.
    pub fn list_for(&self, family: Option<&str>, audience: Audience<'_>) -> Vec<(String, Vec<Metadata>)> {
        let families = self.ledger.read();
        let names = families.by_name.keys().filter_map(|name| str::from_utf8(name).ok());
        let mut names = Vec::from_iter(names.filter(|&name| family.is_none_or(|family| family == name)));
        names.sort_unstable();
        let entry =
            |name: &str| (name.to_owned(), Vec::from_iter(families.ranked(name, audience).into_iter().cloned()));
        names.into_iter().map(entry).filter(|(_, descriptions)| !descriptions.is_empty()).collect()
    }

    /// As `list_for`, with the descriptions of all clients.
    #[cfg(any(test, feature = "internals"))]
    pub fn list(&self, family: Option<&str>) -> Vec<(String, Vec<Metadata>)> {
        self.list_for(family, None)
    }
}
