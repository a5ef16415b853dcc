//! The filters by which a proxy confines its client to some series.

use crate::error::Error;
use crate::model::{Matcher, labels};

/// The most alternatives that filters may come to. Each is a search of the index of its own.
const MAX_ALTERNATIVES: usize = 64;

/// A condition on series: a series passes if it meets all the matchers of any one alternative.
#[derive(Clone, Debug)]
pub struct SeriesFilters {
    /// Never empty.
    alternatives: Vec<Vec<Matcher>>,
}

impl Default for SeriesFilters {
    /// Lets every series pass.
    fn default() -> Self {
        Self { alternatives: vec![Vec::new()] }
    }
}

impl SeriesFilters {
    /// Also requires a series to match one of these selectors, unless there are none.
    pub fn require_any(&mut self, selectors: &[Vec<Matcher>]) -> Result<(), Error> {
        if self.alternatives.len() * selectors.len() > MAX_ALTERNATIVES {
            return Err(Error::invalid(format!("the extra filters come to over {MAX_ALTERNATIVES} alternatives")));
        }
        self.alternatives = self.narrow(selectors);
        Ok(())
    }

    pub fn passes_all(&self) -> bool {
        self.has_at_most(0)
    }

    /// Whether this many matchers, which all alternatives have, are all that some alternative asks for.
    pub fn has_at_most(&self, matchers: usize) -> bool {
        self.alternatives.iter().any(|own| own.len() <= matchers)
    }

    /// The selectors of the series that pass, and that any of `selectors` finds. Without selectors, of all that pass.
    pub fn narrow(&self, selectors: &[Vec<Matcher>]) -> Vec<Vec<Matcher>> {
        if selectors.is_empty() {
            return self.alternatives.clone();
        }
        selectors.iter().flat_map(|own| self.alternatives.iter().map(|more| [&own[..], more].concat())).collect()
    }

    /// About the memory that the result of `narrow` takes.
    pub fn narrowed_bytes(&self, selectors: &[Vec<Matcher>]) -> usize {
        let size = |matcher: &Matcher| size_of::<Matcher>() + matcher.name().len() + matcher.text().len();
        let total = |all: &[Vec<Matcher>]| all.iter().flatten().map(size).sum::<usize>();
        total(selectors) * self.alternatives.len() + total(&self.alternatives) * selectors.len().max(1)
    }

    /// Whether a series with these labels in wire form passes.
    pub fn passes(&self, wire: &[u8]) -> bool {
        self.alternatives.iter().any(|matchers| Matcher::all_match(matchers, wire))
    }

    /// Whether a series that has these labels among others may pass.
    pub(super) fn may_pass(&self, wire: &[u8]) -> bool {
        let allows = |matcher: &Matcher| {
            labels::pairs(wire).all(|(name, value)| name != matcher.name().as_bytes() || matcher.matches(value))
        };
        self.alternatives.iter().any(|matchers| matchers.iter().all(allows))
    }
}
