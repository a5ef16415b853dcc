//! The recorder behind the `metrics` macros, and the text of `/metrics`.

mod catalog;
mod exposition;
pub mod failure_log;
pub mod gauge_guard;
pub mod gauges;
pub mod tenant_metrics;

use std::fmt::Write;
use std::time::Duration;

use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};

use crate::runtime::Limit;
use catalog::{CATALOG, MetricKind};

/// The bounds of every histogram, in seconds: from an fsync on a fast disk to a long flush.
const BUCKETS: [f64; 13] = [0.00025, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 2.5, 10.0, 60.0];
/// How often observations are folded into their histograms. The recorder keeps each one until then, whether or not
/// anyone scrapes.
const UPKEEP_PERIOD: Duration = Duration::from_secs(5);

/// A handle on the process's metrics recorder.
pub struct Telemetry(PrometheusHandle);

impl Telemetry {
    /// Makes this the process's recorder. Needs a runtime, for the task that folds the histograms.
    pub fn install() -> Result<Self, String> {
        let handle = PrometheusBuilder::new().set_buckets(&BUCKETS).and_then(PrometheusBuilder::install_recorder);
        let handle = handle.map_err(|error| format!("cannot record metrics: {error}"))?;
        for metric in CATALOG {
            match metric.kind {
                MetricKind::Counter => metrics::describe_counter!(metric.name, metric.help),
                MetricKind::Gauge => metrics::describe_gauge!(metric.name, metric.help),
                MetricKind::Histogram => metrics::describe_histogram!(metric.name, metric.help),
            }
            // `increase` misses the first event of a counter that is not seen at zero before it.
            if metric.kind == MetricKind::Counter && metric.labels.is_empty() {
                metrics::counter!(metric.name).increment(0);
            }
        }
        Limit::publish_zeros();
        metrics::gauge!("promtier_build_info", "version" => env!("CARGO_PKG_VERSION")).set(1);
        let upkeep_handle = handle.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(UPKEEP_PERIOD).await;
                upkeep_handle.run_upkeep();
            }
        });
        Ok(Self(handle))
    }

    /// The text of `/metrics`. This reads from `/proc`, so it must run off the reactor.
    pub fn render(&self) -> String {
        let mut text = self.0.render();
        // Written here, since the recorder's counters are whole numbers and CPU time is not.
        let process = metrics_process::collector::collect();
        let float = |number: Option<u64>| number.map(|number| number as f64);
        for (name, kind, help, value) in [
            ("cpu_seconds_total", "counter", "CPU time used, user and system.", process.cpu_seconds_total),
            ("resident_memory_bytes", "gauge", "Memory in RAM.", float(process.resident_memory_bytes)),
            ("virtual_memory_bytes", "gauge", "Address space in use.", float(process.virtual_memory_bytes)),
            ("open_fds", "gauge", "Open files and sockets.", float(process.open_fds)),
            ("max_fds", "gauge", "The limit on open files and sockets.", float(process.max_fds)),
            (
                "start_time_seconds",
                "gauge",
                "When the process started, in Unix time.",
                float(process.start_time_seconds),
            ),
            ("threads", "gauge", "Threads of the process.", float(process.threads)),
        ] {
            if let Some(value) = value {
                _ = writeln!(
                    text,
                    "# HELP process_{name} {help}\n# TYPE process_{name} {kind}\nprocess_{name} {value}"
                );
            }
        }
        text
    }
}
