//! Gauges that count things in progress.

use metrics::Gauge;

/// A guard that adds one to a gauge for as long as it lives, however its task ends.
pub struct GaugeGuard(Gauge);

impl GaugeGuard {
    pub fn new(gauge: Gauge) -> Self {
        gauge.increment(1);
        Self(gauge)
    }
}

impl Drop for GaugeGuard {
    fn drop(&mut self) {
        self.0.decrement(1);
    }
}
