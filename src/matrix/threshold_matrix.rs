//! [`ThresholdWeights`](super::ThresholdWeights) for several outputs, which share each feature's gain.

use super::outputs::{GROUP, prefetch_cells};
use super::threshold::{probe_dense, probe_terms};
use super::{Layout, Row, Shape, Value, prefetch_item};
use crate::error::Result;
use crate::memory::{Budget, Buffer};

const PURPOSE: &str = "the weights";

pub(crate) struct ThresholdMatrix {
    /// For sparse rows, laid out like a model: a few cache lines a feature.
    /// For dense rows, output after output: whole SIMD loads, and a step skips unchanged outputs.
    levels: Buffer<f64>,
    gains: Buffer<f64>,
    /// A dense row times the gains.
    scaled: Buffer<f64>,
    outputs: usize,
    layout: Layout,
    threshold: f64,
}

impl ThresholdMatrix {
    pub fn cost(features: usize, outputs: usize) -> usize {
        Buffer::<f64>::cost((features + 1) * outputs) + 2 * Buffer::<f64>::cost(features)
    }

    pub fn zeroed(budget: &Budget, shape: Shape, outputs: usize, threshold: f64) -> Result<Self> {
        let Shape { features, layout, .. } = shape;
        Ok(Self {
            levels: Buffer::zeroed(budget, (features + 1) * outputs, PURPOSE)?,
            gains: Buffer::zeroed(budget, features, PURPOSE)?,
            scaled: Buffer::zeroed(budget, if layout == Layout::Dense { features } else { 0 }, PURPOSE)?,
            outputs,
            layout,
            threshold,
        })
    }

    /// Every level and gain, for saving and loading.
    pub fn cells_mut(&mut self) -> [&mut [f64]; 2] {
        [&mut self.levels, &mut self.gains]
    }

    /// Fills `levels` with a feature's, and returns its gain.
    #[inline(always)]
    pub fn get(&self, feature: usize, levels: &mut [f64]) -> f64 {
        match self.layout {
            Layout::Sparse => levels.copy_from_slice(&self.levels[feature * self.outputs..][..self.outputs]),
            Layout::Dense => {
                let own = self.levels[feature..].iter().step_by(self.gains.len());
                levels.iter_mut().zip(own).for_each(|(level, own)| *level = *own);
            }
        }
        self.gains[feature]
    }

    #[inline(always)]
    pub fn set(&mut self, feature: usize, levels: &[f64], gain: f64) {
        match self.layout {
            Layout::Sparse => self.levels[feature * self.outputs..][..self.outputs].copy_from_slice(levels),
            Layout::Dense => {
                let own = self.levels[feature..].iter_mut().step_by(self.gains.len());
                own.zip(levels).for_each(|(own, level)| *own = *level);
            }
        }
        self.gains[feature] = gain;
    }

    /// For each output, what `ThresholdWeights::probe` gives. Both slices are padded.
    #[inline(always)]
    pub fn probe<V: Value>(&mut self, row: Row<V>, reach: f64, scores: &mut [f64], slopes: &mut [f64]) {
        let (levels, gains, threshold) = (&self.levels[..], &self.gains[..], self.threshold);
        match row {
            Row::Sparse { ids, values } => {
                let (scores, slopes) = (scores.as_chunks_mut::<GROUP>().0, slopes.as_chunks_mut::<GROUP>().0);
                scores.fill([0.0; GROUP]);
                slopes.fill([0.0; GROUP]);
                for (place, (&id, &value)) in ids.iter().zip(values).enumerate() {
                    prefetch_cells(ids, place, levels, self.outputs);
                    ids.get(place + 8).inspect(|&&id| prefetch_item(gains, id as usize));
                    let (groups, gain) =
                        (levels[id as usize * self.outputs..].as_chunks::<GROUP>().0, gains[id as usize]);
                    for ((scores, slopes), levels) in scores.iter_mut().zip(slopes.iter_mut()).zip(groups) {
                        let mut sums = (*scores, *slopes);
                        for (lane, &level) in levels.iter().enumerate() {
                            let (score, slope) = probe_terms(value.into(), level, gain, threshold, reach);
                            sums.0[lane] += score;
                            sums.1[lane] += slope;
                        }
                        (*scores, *slopes) = sums;
                    }
                }
            }
            Row::Dense(values) if threshold == 0.0 => {
                let scaled = &mut self.scaled[..];
                for ((scaled, &value), gain) in scaled.iter_mut().zip(values).zip(gains) {
                    *scaled = gain * value.into();
                }
                slopes.fill(row.dot(scaled));
                for (score, levels) in
                    scores[..self.outputs].iter_mut().zip(levels.chunks_exact(values.len()))
                {
                    *score = Row::Dense(&*scaled).dot(levels);
                }
            }
            Row::Dense(values) => {
                for (output, levels) in levels.chunks_exact(values.len()).take(self.outputs).enumerate() {
                    (scores[output], slopes[output]) = probe_dense(values, levels, gains, threshold, reach);
                }
            }
        }
    }

    /// `levels += row * factors'`, where `factors` is padded with zeros.
    #[inline(always)]
    pub fn shift<V: Value>(&mut self, row: Row<V>, factors: &[f64]) {
        let Row::Dense(values) = row else { return row.add_outer(factors, self.outputs, &mut self.levels) };
        for (levels, &factor) in self.levels.chunks_exact_mut(values.len()).zip(factors) {
            if factor != 0.0 {
                row.add_to(factor, levels);
            }
        }
    }
}
