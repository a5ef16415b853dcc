//! A k-means model of a series' usual patterns.

use super::pattern::{DIMENSIONS, FeatureVector, Pattern};

/// Two centres converge within a few iterations. Any pair makes a valid model, since `max_distance` is measured
/// afterwards.
const MAX_ITERATIONS: usize = 10;
/// The centres are placed from at most this many patterns, evenly spread: an hour of scrapes every 15 s.
const MAX_CLUSTERED_PATTERNS: usize = 240;

/// Two k-means centres, and the distance from them within which a pattern is usual.
#[derive(Clone, Debug, Default)]
pub struct Model {
    centres: [FeatureVector; 2],
    /// The greatest distance of any training pattern.
    max_distance: f64,
    /// The number of training patterns. A model without any finds no pattern usual.
    pub patterns: usize,
}

impl Model {
    /// Uses no randomness: the same patterns give the same model.
    pub fn train(patterns: &[Pattern]) -> Self {
        let Some(first) = patterns.first() else { return Self::default() };
        let vectors = || patterns.iter().step_by(patterns.len().div_ceil(MAX_CLUSTERED_PATTERNS)).map(|p| &p.features);
        let farthest_from = |from: FeatureVector| {
            *vectors()
                .max_by(|a, b| squared_distance(a, &from).total_cmp(&squared_distance(b, &from)))
                .unwrap_or(&first.features)
        };
        let edge = farthest_from(first.features);
        let mut centres = [edge, farthest_from(edge)];
        for _ in 0..MAX_ITERATIONS {
            let moved = means(vectors(), centres);
            if std::mem::replace(&mut centres, moved) == moved {
                break;
            }
        }
        let max_distance = patterns.iter().map(|pattern| distance(&pattern.features, &centres)).fold(0.0, f64::max);
        Self { centres, max_distance, patterns: patterns.len() }
    }

    pub fn finds_usual(&self, pattern: &Pattern) -> bool {
        self.patterns > 0 && distance(&pattern.features, &self.centres) <= self.max_distance + pattern.tolerance
    }
}

/// One k-means iteration: moves each centre to the mean of the vectors nearest to it. A centre without any vectors
/// stays.
fn means<'a>(vectors: impl Iterator<Item = &'a FeatureVector>, centres: [FeatureVector; 2]) -> [FeatureVector; 2] {
    let mut sums = [[0.0; DIMENSIONS]; 2];
    let mut counts = [0u32; 2];
    for features in vectors {
        let nearest = usize::from(squared_distance(features, &centres[1]) < squared_distance(features, &centres[0]));
        sums[nearest].iter_mut().zip(features).for_each(|(sum, value)| *sum += value);
        counts[nearest] += 1;
    }
    [0, 1].map(|at| if counts[at] == 0 { centres[at] } else { sums[at].map(|sum| sum / f64::from(counts[at])) })
}

/// The mean of the Euclidean distances to both centres.
fn distance(features: &FeatureVector, centres: &[FeatureVector; 2]) -> f64 {
    (squared_distance(features, &centres[0]).sqrt() + squared_distance(features, &centres[1]).sqrt()) / 2.0
}

fn squared_distance(a: &FeatureVector, b: &FeatureVector) -> f64 {
    a.iter().zip(b).map(|(a, b)| (a - b) * (a - b)).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(x: f64, y: f64) -> Pattern {
        Pattern { time_ms: 0, features: [x, y, 0.0, 0.0, 0.0, 0.0], tolerance: 0.0 }
    }

    #[test]
    fn the_centres_are_the_clusters_means_and_the_farthest_pattern_sets_the_threshold() {
        let model = Model::train(&[at(0.0, 0.0), at(2.0, 0.0), at(10.0, 0.0), at(14.0, 0.0)]);
        assert_eq!((model.centres, model.max_distance), ([at(12.0, 0.0).features, at(1.0, 0.0).features], 7.5));
        let result = [at(14.0, 0.0), at(14.1, 0.0), at(6.5, 5.0), at(6.5, 5.2)].map(|p| model.finds_usual(&p));
        assert_eq!(result, [true, false, true, false]);
        assert!(!Model::train(&[]).finds_usual(&at(0.0, 0.0)));
    }
}
