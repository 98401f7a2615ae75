//! Weights kept implicit as `gain * soft_threshold(level)`, so that a row's update touches only its
//! own features and never applies a proximal map to the whole vector.

use super::prefetch::Lookahead;
use super::row::{LANES, add_lanes, scatter};
use super::{Layout, Row, Value};
use crate::error::Result;
use crate::memory::{Budget, Buffer};

/// Moves `value` toward zero by `threshold`, and not past it.
#[inline(always)]
pub(crate) fn soft_threshold(value: f64, threshold: f64) -> f64 {
    // Comparisons, unlike `clamp`, compile to one instruction each.
    let capped = if value < threshold { value } else { threshold };
    value - if capped > -threshold { capped } else { -threshold }
}

pub(crate) struct ThresholdWeights {
    /// For sparse rows, each level beside its gain: one cache miss a feature.
    /// For dense rows, all levels and then all gains: whole SIMD loads.
    cells: Buffer<f64>,
    layout: Layout,
    threshold: f64,
}

impl ThresholdWeights {
    pub fn cost(features: usize) -> usize {
        Buffer::<f64>::cost(2 * features)
    }

    pub fn zeroed(budget: &Budget, features: usize, layout: Layout, threshold: f64) -> Result<Self> {
        Ok(Self { cells: Buffer::zeroed(budget, 2 * features, "the weights")?, layout, threshold })
    }

    #[inline(always)]
    fn places(&self, feature: usize) -> (usize, usize) {
        match self.layout {
            Layout::Sparse => (2 * feature, 2 * feature + 1),
            Layout::Dense => (feature, self.cells.len() / 2 + feature),
        }
    }

    /// Every level and gain, for saving and loading.
    pub fn cells_mut(&mut self) -> &mut [f64] {
        &mut self.cells
    }

    /// The level and the gain.
    #[inline(always)]
    pub fn get(&self, feature: usize) -> (f64, f64) {
        let (level, gain) = self.places(feature);
        (self.cells[level], self.cells[gain])
    }

    #[inline(always)]
    pub fn set(&mut self, feature: usize, level: f64, gain: f64) {
        let places = self.places(feature);
        (self.cells[places.0], self.cells[places.1]) = (level, gain);
    }

    /// The row's score, and a bound on how fast the score changes as the levels move by up to
    /// `reach` times the row. Features that stay below the threshold that far add nothing to it.
    #[inline(always)]
    pub fn probe<V: Value>(&self, row: Row<V>, reach: f64) -> (f64, f64) {
        let threshold = self.threshold;
        let terms = |value: V, level: f64, gain: f64| {
            let value: f64 = value.into();
            let scaled = gain * value;
            let within_reach = level.abs() + reach * value.abs() >= threshold;
            (scaled * soft_threshold(level, threshold), if within_reach { scaled * value } else { 0.0 })
        };
        let add = |sum: (f64, f64), term: (f64, f64)| (sum.0 + term.0, sum.1 + term.1);
        let mut sums = Sums::default();
        let rest = match row {
            Row::Sparse { ids, values } => {
                let pairs = self.cells.as_chunks::<2>().0;
                let (id_groups, last_ids) = ids.as_chunks::<LANES>();
                let (value_groups, last_values) = values.as_chunks::<LANES>();
                let mut ahead = Lookahead::<_, LANES>::new(pairs, ids);
                for (group_ids, values) in id_groups.iter().zip(value_groups) {
                    ahead.advance();
                    let (mut levels, mut gains) = ([0.0; LANES], [0.0; LANES]);
                    for lane in 0..LANES {
                        [levels[lane], gains[lane]] = pairs[group_ids[lane] as usize];
                    }
                    sums.add(values, &levels, &gains, terms);
                }
                let rest = last_ids.iter().zip(last_values).map(|(&id, &value)| (value, pairs[id as usize]));
                rest.map(|(value, [level, gain])| terms(value, level, gain)).fold((0.0, 0.0), add)
            }
            Row::Dense(values) => {
                let (levels, gains) = self.cells.split_at(values.len());
                let (value_groups, last_values) = values.as_chunks::<LANES>();
                let (level_groups, last_levels) = levels.as_chunks::<LANES>();
                let (gain_groups, last_gains) = gains.as_chunks::<LANES>();
                for ((values, levels), gains) in value_groups.iter().zip(level_groups).zip(gain_groups) {
                    sums.add(values, levels, gains, terms);
                }
                let rest = last_values.iter().zip(last_levels).zip(last_gains);
                rest.map(|((&value, &level), &gain)| terms(value, level, gain)).fold((0.0, 0.0), add)
            }
        };
        if row.values().len() < LANES {
            rest
        } else {
            add((add_lanes(sums.score), add_lanes(sums.slope)), rest)
        }
    }

    /// `levels += factor * row`
    #[inline(always)]
    pub fn shift<V: Value>(&mut self, row: Row<V>, factor: f64) {
        match row {
            Row::Sparse { ids, values } => {
                let pairs = self.cells.as_chunks_mut::<2>().0;
                // The probe before this has just brought the row's features into the cache.
                scatter(
                    ids,
                    values,
                    |value| factor * value,
                    Lookahead::new(pairs, &[]),
                    |id, term| pairs[id][0] += term,
                );
            }
            Row::Dense(_) => row.add_to(factor, &mut self.cells),
        }
    }
}

#[derive(Default)]
struct Sums {
    score: [f64; LANES],
    slope: [f64; LANES],
}

impl Sums {
    #[inline(always)]
    fn add<V: Value>(
        &mut self,
        values: &[V; LANES],
        levels: &[f64; LANES],
        gains: &[f64; LANES],
        terms: impl Fn(V, f64, f64) -> (f64, f64),
    ) {
        for lane in 0..LANES {
            let (score, slope) = terms(values[lane], levels[lane], gains[lane]);
            self.score[lane] += score;
            self.slope[lane] += slope;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(64))]
        #[test]
        fn the_slope_bounds_the_change_of_score_within_reach(
            features in prop::collection::vec((-2.0..2.0f32, -2.0..2.0f64, 0.1..3.0f64), 1..50),
            step in -1.0..1.0f64,
        ) {
            let values: Vec<f32> = features.iter().map(|feature| feature.0).collect();
            let ids: Vec<u32> = (0..values.len() as u32).collect();
            let rows = [(Layout::Dense, Row::Dense(&values)), (Layout::Sparse, Row::Sparse { ids: &ids, values: &values })];
            for (layout, row) in rows {
                let mut weights = ThresholdWeights::zeroed(&Budget::new(64 << 20, 1), ids.len(), layout, 1.0).unwrap();
                let mut expected = 0.0;
                for (id, &(value, level, gain)) in features.iter().enumerate() {
                    weights.set(id, level, gain);
                    expected += f64::from(value) * gain * level.signum() * (level.abs() - 1.0).max(0.0);
                }
                let (score, slope) = weights.probe(row, step.abs());
                prop_assert!((score - expected).abs() < 1e-12);
                weights.shift(row, step);
                prop_assert!((weights.probe(row, 0.0).0 - score).abs() <= slope * step.abs() + 1e-12);
            }
        }
    }
}
