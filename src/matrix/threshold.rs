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

    /// Fills `levels` and `gains` with those of the features from `first` on.
    #[inline(always)]
    pub fn get_run(&self, first: usize, levels: &mut [f64], gains: &mut [f64]) {
        let (level, gain) = self.places(first);
        if self.layout == Layout::Dense {
            levels.copy_from_slice(&self.cells[level..][..levels.len()]);
            return gains.copy_from_slice(&self.cells[gain..][..gains.len()]);
        }
        for ((level, gain), pair) in levels.iter_mut().zip(gains).zip(self.cells[level..].as_chunks().0) {
            [*level, *gain] = *pair;
        }
    }

    #[inline(always)]
    pub fn set_run(&mut self, first: usize, levels: &[f64], gains: impl Iterator<Item = f64>) {
        let (level, gain) = self.places(first);
        if self.layout == Layout::Dense {
            self.cells[level..][..levels.len()].copy_from_slice(levels);
            return self.cells[gain..].iter_mut().zip(gains).for_each(|(own, gain)| *own = gain);
        }
        for ((&level, gain), pair) in levels.iter().zip(gains).zip(self.cells[level..].as_chunks_mut().0) {
            *pair = [level, gain];
        }
    }

    /// The row's score, and a bound on how fast the score changes as the levels move by up to
    /// `reach` times the row. Features that stay below the threshold that far add nothing to it.
    #[inline(always)]
    pub fn probe<V: Value>(&self, row: Row<V>, reach: f64) -> (f64, f64) {
        let Row::Sparse { ids, values } = row else {
            let (levels, gains) = self.cells.split_at(row.values().len());
            return probe_dense(row.values(), levels, gains, self.threshold, reach);
        };
        let (pairs, mut sums) = (self.cells.as_chunks::<2>().0, Sums::new(self.threshold, reach));
        let (id_groups, last_ids) = ids.as_chunks::<LANES>();
        let (value_groups, last_values) = values.as_chunks::<LANES>();
        let mut ahead = Lookahead::<_, LANES>::new(pairs, ids);
        for (group_ids, values) in id_groups.iter().zip(value_groups) {
            ahead.advance();
            let (mut levels, mut gains) = ([0.0; LANES], [0.0; LANES]);
            for lane in 0..LANES {
                [levels[lane], gains[lane]] = pairs[group_ids[lane] as usize];
            }
            sums.add_group(values, &levels, &gains);
        }
        for (&id, &value) in last_ids.iter().zip(last_values) {
            let [level, gain] = pairs[id as usize];
            sums.add_one(value.into(), level, gain);
        }
        sums.total(values.len())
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

/// One entry's share of a probe's score, and of its slope.
#[inline(always)]
pub(super) fn probe_terms(value: f64, level: f64, gain: f64, threshold: f64, reach: f64) -> (f64, f64) {
    let scaled = gain * value;
    let within_reach = level.abs() + reach * value.abs() >= threshold;
    (scaled * soft_threshold(level, threshold), if within_reach { scaled * value } else { 0.0 })
}

#[inline(always)]
pub(super) fn probe_dense<V: Value>(
    values: &[V],
    levels: &[f64],
    gains: &[f64],
    threshold: f64,
    reach: f64,
) -> (f64, f64) {
    let mut sums = Sums::new(threshold, reach);
    let (value_groups, last_values) = values.as_chunks::<LANES>();
    let (level_groups, last_levels) = levels.as_chunks::<LANES>();
    let (gain_groups, last_gains) = gains.as_chunks::<LANES>();
    for ((values, levels), gains) in value_groups.iter().zip(level_groups).zip(gain_groups) {
        sums.add_group(values, levels, gains);
    }
    for ((&value, &level), &gain) in last_values.iter().zip(last_levels).zip(last_gains) {
        sums.add_one(value.into(), level, gain);
    }
    sums.total(values.len())
}

struct Sums {
    score: [f64; LANES],
    slope: [f64; LANES],
    /// Of the entries after the last whole group.
    rest: (f64, f64),
    threshold: f64,
    reach: f64,
}

impl Sums {
    #[inline(always)]
    fn new(threshold: f64, reach: f64) -> Self {
        Self { score: [0.0; LANES], slope: [0.0; LANES], rest: (0.0, 0.0), threshold, reach }
    }

    #[inline(always)]
    fn add_group<V: Value>(&mut self, values: &[V; LANES], levels: &[f64; LANES], gains: &[f64; LANES]) {
        for lane in 0..LANES {
            let (score, slope) =
                probe_terms(values[lane].into(), levels[lane], gains[lane], self.threshold, self.reach);
            self.score[lane] += score;
            self.slope[lane] += slope;
        }
    }

    #[inline(always)]
    fn add_one(&mut self, value: f64, level: f64, gain: f64) {
        let (score, slope) = probe_terms(value, level, gain, self.threshold, self.reach);
        self.rest = (self.rest.0 + score, self.rest.1 + slope);
    }

    #[inline(always)]
    fn total(self, entries: usize) -> (f64, f64) {
        if entries < LANES {
            self.rest
        } else {
            (add_lanes(self.score) + self.rest.0, add_lanes(self.slope) + self.rest.1)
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
