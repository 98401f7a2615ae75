//! [`ThresholdWeights`](super::ThresholdWeights) for several outputs, which share each feature's step size.

use super::outputs::{GROUP, prefetch_cells};
use super::threshold::{probe_dense, probe_terms};
use super::{Layout, Row, Shape, Value, prefetch_item};
use crate::error::Result;
use crate::memory::{Budget, Buffer};

const PURPOSE: &str = "the weights";

pub(crate) struct ThresholdMatrix {
    /// For sparse rows, laid out like a model: a few cache lines a feature.
    /// For dense rows, output after output: whole SIMD loads, and a step skips unchanged outputs.
    prox_inputs: Buffer<f64>,
    step_sizes: Buffer<f64>,
    /// A dense row times the step sizes.
    scaled: Buffer<f64>,
    outputs: usize,
    layout: Layout,
    threshold: f64,
}

impl ThresholdMatrix {
    pub fn bytes_needed(features: usize, outputs: usize) -> usize {
        Buffer::<f64>::bytes_needed((features + 1) * outputs) + 2 * Buffer::<f64>::bytes_needed(features)
    }

    pub fn zeroed(budget: &Budget, shape: Shape, outputs: usize, threshold: f64) -> Result<Self> {
        let Shape { features, layout, .. } = shape;
        Ok(Self {
            prox_inputs: Buffer::zeroed(budget, (features + 1) * outputs, PURPOSE)?,
            step_sizes: Buffer::zeroed(budget, features, PURPOSE)?,
            scaled: Buffer::zeroed(budget, if layout == Layout::Dense { features } else { 0 }, PURPOSE)?,
            outputs,
            layout,
            threshold,
        })
    }

    /// Every prox input and step size, for saving and loading.
    pub fn cells_mut(&mut self) -> [&mut [f64]; 2] {
        [&mut self.prox_inputs, &mut self.step_sizes]
    }

    /// Fills `prox_inputs` with a feature's, and returns its step size.
    #[inline(always)]
    pub fn get(&self, feature: usize, prox_inputs: &mut [f64]) -> f64 {
        match self.layout {
            Layout::Sparse => {
                prox_inputs.copy_from_slice(&self.prox_inputs[feature * self.outputs..][..self.outputs])
            }
            Layout::Dense => {
                let own = self.prox_inputs[feature..].iter().step_by(self.step_sizes.len());
                prox_inputs.iter_mut().zip(own).for_each(|(prox_input, own)| *prox_input = *own);
            }
        }
        self.step_sizes[feature]
    }

    #[inline(always)]
    pub fn set(&mut self, feature: usize, prox_inputs: &[f64], step_size: f64) {
        match self.layout {
            Layout::Sparse => {
                self.prox_inputs[feature * self.outputs..][..self.outputs].copy_from_slice(prox_inputs)
            }
            Layout::Dense => {
                let own = self.prox_inputs[feature..].iter_mut().step_by(self.step_sizes.len());
                own.zip(prox_inputs).for_each(|(own, prox_input)| *own = *prox_input);
            }
        }
        self.step_sizes[feature] = step_size;
    }

    /// For at least the `wanted` outputs, what `ThresholdWeights::probe` gives. Both slices are padded.
    #[inline(always)]
    pub fn probe<V: Value>(
        &mut self,
        row: Row<V>,
        wanted: &[usize],
        step_bound: f64,
        scores: &mut [f64],
        slopes: &mut [f64],
    ) {
        let (prox_inputs, step_sizes, threshold) =
            (&self.prox_inputs[..], &self.step_sizes[..], self.threshold);
        match row {
            Row::Sparse { ids, values } => {
                let (scores, slopes) = (scores.as_chunks_mut::<GROUP>().0, slopes.as_chunks_mut::<GROUP>().0);
                scores.fill([0.0; GROUP]);
                slopes.fill([0.0; GROUP]);
                for (place, (&id, &value)) in ids.iter().zip(values).enumerate() {
                    prefetch_cells(ids, place, prox_inputs, self.outputs);
                    ids.get(place + 8).inspect(|&&id| prefetch_item(step_sizes, id as usize));
                    let (groups, step_size) = (
                        prox_inputs[id as usize * self.outputs..].as_chunks::<GROUP>().0,
                        step_sizes[id as usize],
                    );
                    for ((scores, slopes), prox_inputs) in
                        scores.iter_mut().zip(slopes.iter_mut()).zip(groups)
                    {
                        let mut sums = (*scores, *slopes);
                        for (lane, &prox_input) in prox_inputs.iter().enumerate() {
                            let (score, slope) =
                                probe_terms(value.into(), prox_input, step_size, threshold, step_bound);
                            sums.0[lane] += score;
                            sums.1[lane] += slope;
                        }
                        (*scores, *slopes) = sums;
                    }
                }
            }
            Row::Dense(values) if threshold == 0.0 => {
                let scaled = &mut self.scaled[..];
                for ((scaled, &value), step_size) in scaled.iter_mut().zip(values).zip(step_sizes) {
                    *scaled = step_size * value.into();
                }
                slopes.fill(row.dot(scaled));
                for &output in wanted {
                    scores[output] =
                        Row::Dense(&*scaled).dot(&prox_inputs[output * values.len()..][..values.len()]);
                }
            }
            Row::Dense(values) => {
                for &output in wanted {
                    let prox_inputs = &prox_inputs[output * values.len()..][..values.len()];
                    (scores[output], slopes[output]) =
                        probe_dense(values, prox_inputs, step_sizes, threshold, step_bound);
                }
            }
        }
    }

    /// `prox_inputs += row * factors'`, where `factors` is padded with zeros.
    #[inline(always)]
    pub fn shift<V: Value>(&mut self, row: Row<V>, factors: &[f64]) {
        let Row::Dense(values) = row else {
            return row.add_outer(factors, self.outputs, &mut self.prox_inputs);
        };
        for (prox_inputs, &factor) in self.prox_inputs.chunks_exact_mut(values.len()).zip(factors) {
            if factor != 0.0 {
                row.add_to(factor, prox_inputs);
            }
        }
    }
}
