//! The remote-write client of an import: edits labels, cuts the samples into requests, and keeps several under way.
//!
//! Invariant: consecutive samples of one series go through one courier, so the receiver gets them in their order. A
//! rejection does not end the import, as one bad series would keep out all the others.

use super::client::{WireSample, WriteRequestBuilder, compress};
use super::courier::{self, Courier, Receipt};
use super::endpoint::Endpoint;
use super::label_edits::LabelEdits;
use super::progress::Printer;
use super::retry::Retrier;
use crate::model::Sample;

/// The size at which a request ends with its series, about 60,000 floats: enough to amortise the receiver's fsync.
const REQUEST_BYTES: usize = 1 << 20;
/// The size at which a request ends within a series. It is far under any receiver's limit.
const MAX_REQUEST_BYTES: usize = 2 << 20;
/// How many requests are under way together. The receiver then decodes some while it waits for the fsync of others.
const COURIERS: usize = 4;
/// How many rejections are printed. Later ones are only counted.
const REJECTIONS_SHOWN: u64 = 10;
const STANDBY_REASON: &str = "the receiver discarded samples as those of a standby replica; take the replica label \
                              off with --drop-label";

/// Sends samples to one receiver.
pub struct RemoteWriter<'a> {
    edits: &'a LabelEdits,
    builder: WriteRequestBuilder,
    /// The labels of the last series as they came, and as they are sent.
    given_labels: Vec<u8>,
    labels: Vec<u8>,
    couriers: Vec<Courier>,
    /// The courier of the request that is being built.
    courier: usize,
    /// Whether that courier has been given a part of the last series.
    is_courier_used: bool,
    rejections: u64,
    has_replaced_label: bool,
    printer: Printer,
}

impl<'a> RemoteWriter<'a> {
    /// Sends an empty request, which reveals a wrong address or password before any work is done.
    pub fn connect(to: &Endpoint, edits: &'a LabelEdits, retrier: &Retrier, printer: Printer) -> Result<Self, String> {
        retrier.for_first_contact().run(|| courier::post(to, compress(&[]).into()))?;
        let couriers =
            (0..COURIERS).map(|_| Courier::start(to.duplicate()?, retrier.clone())).collect::<Result<_, _>>()?;
        Ok(Self {
            edits,
            builder: WriteRequestBuilder::default(),
            given_labels: Vec::new(),
            labels: Vec::new(),
            couriers,
            courier: 0,
            is_courier_used: false,
            rejections: 0,
            has_replaced_label: false,
            printer,
        })
    }

    /// How many of the answered requests the receiver has refused, in whole or in part.
    pub fn rejections(&self) -> u64 {
        self.rejections
    }

    pub fn push(&mut self, labels: &[u8], sample: WireSample<'_>) -> Result<(), String> {
        self.make_room(labels, sample)?;
        self.builder.push(&self.labels, sample);
        Ok(())
    }

    pub fn push_floats(&mut self, labels: &[u8], samples: &[Sample]) -> Result<(), String> {
        if let Some(&first) = samples.first() {
            self.make_room(labels, WireSample::Float(first))?;
            self.builder.push_floats(&self.labels, samples);
        }
        Ok(())
    }

    /// Sends the request that is being built, if it must end before this sample.
    fn make_room(&mut self, labels: &[u8], next: WireSample<'_>) -> Result<(), String> {
        if self.given_labels != labels {
            self.begin_series(labels)?;
        }
        if self.builder.size_bytes() >= MAX_REQUEST_BYTES || self.builder.must_flush_before(&self.labels, next) {
            self.send()?;
        }
        Ok(())
    }

    fn begin_series(&mut self, labels: &[u8]) -> Result<(), String> {
        if self.is_courier_used || self.builder.size_bytes() >= REQUEST_BYTES {
            self.send()?;
            self.courier = (self.courier + 1) % COURIERS;
            self.is_courier_used = false;
        }
        labels.clone_into(&mut self.given_labels);
        if let Some(name) = self.edits.apply(labels, &mut self.labels)
            && !std::mem::replace(&mut self.has_replaced_label, true)
        {
            let name = String::from_utf8_lossy(name);
            self.printer.print(&format!(
                "warning: --add-label replaces the label {name:?} of some series; those that differ only in it merge"
            ));
        }
        Ok(())
    }

    fn send(&mut self) -> Result<(), String> {
        if self.builder.size_bytes() == 0 {
            return Ok(());
        }
        self.wait_for(self.courier)?;
        self.is_courier_used = true;
        self.couriers[self.courier].begin(self.builder.take())
    }

    fn wait_for(&mut self, courier: usize) -> Result<(), String> {
        let reason = match self.couriers[courier].wait()? {
            None | Some(Receipt::Stored) => return Ok(()),
            Some(Receipt::Rejected(reason)) => reason,
            Some(Receipt::Standby) => STANDBY_REASON.into(),
        };
        self.rejections += 1;
        if self.rejections <= REJECTIONS_SHOWN {
            self.printer.print(&reason);
        }
        Ok(())
    }

    /// Returns once the receiver has answered for every sample so far.
    pub fn flush(&mut self) -> Result<(), String> {
        self.send()?;
        self.is_courier_used = false;
        (0..COURIERS).try_for_each(|courier| self.wait_for(courier))
    }

    /// Forgets the samples that have not been sent, and waits for the answers to the others.
    pub fn discard(&mut self) -> Result<(), String> {
        self.builder.take();
        self.flush()
    }
}
