//! Loads the samples that the detector classifies. Only raw samples are used.

use crate::error::{Error, ErrorKind};
use crate::model::{Sample, Samples, TimeRange};
use crate::store::{Querier, RollupFill, Series};

/// Two hours of ten samples a second, and a margin. Bounds the memory and time that classifying one hour takes.
const MAX_SAMPLES: usize = 80_000;

/// The samples in `range`, or none if they are too many, damaged, or partly available only as rollups. Histograms
/// become NaN.
pub fn load(querier: &Querier, series: &Series, range: TimeRange) -> Result<Samples, Error> {
    let mut cursor = querier.cursor(series, range, &RollupFill::Ends);
    let mut piece = Samples::default();
    let mut all = Samples::default();
    loop {
        match cursor.next(&mut piece) {
            Ok(false) => return Ok(all),
            Ok(true) if all.len() + piece.len() <= MAX_SAMPLES && !cursor.used_rollups() => {
                let value = |at| if piece.histogram(at).is_some() { f64::NAN } else { piece.values[at] };
                all.extend((0..piece.len()).map(|at| Sample::new(piece.times[at], value(at))));
            }
            Err(error) if error.kind() != ErrorKind::Damaged => return Err(error),
            _ => return Ok(Samples::default()),
        }
    }
}
