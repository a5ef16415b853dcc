//! An exemplar: one observation behind a series, with labels that lead to it, such as a trace's id.

use super::{Labels, Sample};

/// One observation, with the labels that identify it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Exemplar {
    /// The exemplar's labels, which are not those of its series. There may be none.
    pub labels: Labels,
    pub sample: Sample,
}
