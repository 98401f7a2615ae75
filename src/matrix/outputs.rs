//! Products of rows with a model that has several outputs.
//!
//! A model holds each feature's weights side by side, and then the intercepts. Kernels take them in
//! groups of four and run over into the next feature's, so what they pair them with is padded.

use std::ops::Range;

use super::row::add_lanes;
use super::{Layout, Row, Rows, Value, prefetch_first, prefetch_item, vectorized, with_values};

pub(super) const GROUP: usize = 4;
/// The numbers in a line of the cache.
const LANES: usize = 8;

/// Entries of a row between the one being fetched and the one being used.
const DISTANCE: usize = 12;

/// Rows that are scored, for one output, before anything else is taken up.
pub(crate) const TILE_ROWS: usize = 64;

/// Zeros, one for each output and then padding.
pub(crate) fn padded(outputs: usize) -> Vec<f64> {
    vec![0.0; outputs.next_multiple_of(GROUP)]
}

/// Whether a feature has a weight for any output.
#[inline(always)]
pub(crate) fn is_used(weights: &[f64]) -> bool {
    weights.iter().any(|&weight| weight != 0.0)
}

/// How many of the features in `weights` have one.
#[inline(always)]
pub(crate) fn count_used(weights: &[f64], outputs: usize) -> usize {
    match outputs {
        1 => weights.iter().filter(|&&weight| weight != 0.0).count(),
        _ => weights.chunks_exact(outputs).filter(|own| is_used(own)).count(),
    }
}

/// Cuts `features` into runs of about `cells` cells.
pub(crate) fn runs(features: usize, outputs: usize, cells: usize) -> impl Iterator<Item = Range<usize>> {
    let step = cells.div_ceil(outputs);
    (0..features).step_by(step).map(move |first| first..features.min(first + step))
}

/// Starts loading the cells of the feature that a sparse row reaches a little after `place`.
#[inline(always)]
pub(super) fn prefetch_cells(ids: &[u32], place: usize, cells: &[f64], outputs: usize) {
    if let Some(&id) = ids.get(place + DISTANCE) {
        let mut offset = 0;
        while offset < outputs.min(32) + 7 {
            prefetch_item(cells, id as usize * outputs + offset);
            offset += 8;
        }
    }
}

#[inline(always)]
fn add_multiple(sums: &mut [f64], factor: f64, terms: &[f64]) {
    for (sums, terms) in sums.as_chunks_mut::<GROUP>().0.iter_mut().zip(terms.as_chunks::<GROUP>().0) {
        let mut group = *sums;
        for lane in 0..GROUP {
            group[lane] += factor * terms[lane];
        }
        *sums = group;
    }
}

impl<V: Value> Row<'_, V> {
    /// `sums += row * factors'`, where `factors` is [`padded`] with zeros and `sums` is like a model.
    #[inline(always)]
    pub fn add_outer(self, factors: &[f64], outputs: usize, sums: &mut [f64]) {
        match self {
            _ if outputs == 1 => self.add_to(factors[0], sums),
            Row::Sparse { ids, values } => {
                for (place, (&id, &value)) in ids.iter().zip(values).enumerate() {
                    prefetch_cells(ids, place, sums, outputs);
                    add_multiple(&mut sums[id as usize * outputs..][..factors.len()], value.into(), factors);
                }
            }
            Row::Dense(values) => {
                for (cells, &value) in sums.chunks_exact_mut(outputs).zip(values) {
                    cells.iter_mut().zip(factors).for_each(|(cell, factor)| *cell += value.into() * factor);
                }
            }
        }
    }
}

impl Rows {
    /// What [`for_each_score`](Self::for_each_score) allocates.
    pub fn scoring_bytes(shape: super::Shape, outputs: usize) -> usize {
        if shape.layout == Layout::Dense && outputs > 1 {
            8 * (GROUP * (shape.features + LANES) + TILE_ROWS * (outputs + GROUP))
        } else {
            0
        }
    }

    /// The rows, cut into tiles.
    pub fn tiles(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        runs(self.len(), 1, TILE_ROWS)
    }

    /// Fills `scores` with those of the rows from `first` on, under a model of one output.
    pub fn score_from(&self, first: usize, model: &[f64], scores: &mut [f64]) {
        let (intercept, lead) = (model[model.len() - 1], self.lead());
        with_values!(&self.values, |values| vectorized!(|| {
            for (index, score) in (first..).zip(scores) {
                prefetch_first(model, self.ids_of(index + lead));
                *score = self.row(values, index).dot(model) + intercept;
            }
        }))
    }

    /// Calls `visit` with each row's place, and its scores under `model`, in order.
    #[inline(always)]
    pub fn for_each_score(&self, model: &[f64], outputs: usize, mut visit: impl FnMut(usize, &[f64])) {
        if outputs == 1 {
            let mut scores = [0.0; TILE_ROWS];
            for tile in self.tiles() {
                self.score_from(tile.start, model, &mut scores[..tile.len()]);
                tile.zip(&scores).for_each(|(index, score)| visit(index, std::slice::from_ref(score)));
            }
            return;
        }
        let intercepts = &model[model.len() - outputs..];
        with_values!(&self.values, |values| vectorized!(|| match self.shape.layout {
            Layout::Sparse => self.score_sparse(values, model, intercepts, &mut visit),
            Layout::Dense => self.score_dense(values, model, intercepts, &mut visit),
        }))
    }

    #[inline(always)]
    fn score_sparse<V: Value>(
        &self,
        values: &[V],
        model: &[f64],
        intercepts: &[f64],
        visit: &mut impl FnMut(usize, &[f64]),
    ) {
        let (outputs, mut scores) = (intercepts.len(), padded(intercepts.len()));
        let width = scores.len();
        for index in 0..self.len() {
            scores.fill(0.0);
            scores[..outputs].copy_from_slice(intercepts);
            let span = self.span(index..index + 1);
            for place in span {
                prefetch_cells(&self.ids, place, model, outputs);
                add_multiple(
                    &mut scores,
                    values[place].into(),
                    &model[self.ids[place] as usize * outputs..][..width],
                );
            }
            visit(index, &scores[..outputs]);
        }
    }

    /// Along a dense row, whole SIMD loads need one output's weights in a run. A group of outputs shares the row's loads.
    #[inline(always)]
    fn score_dense<V: Value>(
        &self,
        values: &[V],
        model: &[f64],
        intercepts: &[f64],
        visit: &mut impl FnMut(usize, &[f64]),
    ) {
        let (outputs, features) = (intercepts.len(), self.shape.features);
        let width = outputs.next_multiple_of(GROUP);
        let (mut panels, mut scores) =
            (vec![Panel::default(); features / LANES + 1], vec![0.0; TILE_ROWS * width]);
        for tile in self.tiles() {
            for first in (0..outputs).step_by(GROUP) {
                for feature in 0..features {
                    let weights = model[feature * outputs + first..][..GROUP.min(outputs - first)].iter();
                    panels[feature / LANES]
                        .0
                        .iter_mut()
                        .zip(weights)
                        .for_each(|(own, weight)| own[feature % LANES] = *weight);
                }
                for (index, scores) in tile.clone().zip(scores.chunks_exact_mut(width)) {
                    scores[first..][..GROUP]
                        .copy_from_slice(&dots(self.row(values, index).values(), &panels));
                }
            }
            for (index, scores) in tile.zip(scores.chunks_exact_mut(width)) {
                scores.iter_mut().zip(intercepts).for_each(|(score, intercept)| *score += intercept);
                visit(index, &scores[..outputs]);
            }
        }
    }
}

/// A group of outputs' weights for a few features, each output's in one line of the cache.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Panel([[f64; LANES]; GROUP]);

/// A dense row's score for each output of a group.
#[inline(always)]
fn dots<V: Value>(values: &[V], panels: &[Panel]) -> [f64; GROUP] {
    let ((runs, rest), mut sums) = (values.as_chunks::<LANES>(), [[0.0; LANES]; GROUP]);
    for (values, panel) in runs.iter().zip(panels) {
        for (sums, weights) in sums.iter_mut().zip(&panel.0) {
            for lane in 0..LANES {
                sums[lane] += weights[lane] * values[lane].into();
            }
        }
    }
    let mut scores = [0.0; GROUP];
    for ((score, sums), weights) in scores.iter_mut().zip(sums).zip(&panels[runs.len()].0) {
        *score = rest
            .iter()
            .zip(weights)
            .fold(add_lanes(sums), |sum, (&value, weight)| sum + weight * value.into());
    }
    scores
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::matrix::{Precision, Shape, ValueBuffer};
    use crate::memory::Budget;

    #[test]
    fn both_layouts_give_the_textbook_products_for_any_number_of_outputs() {
        let value = |row: usize, id: usize| ((row * 7 + id * id) % 4) as f64;
        for (outputs, layout) in
            (1..10).flat_map(|outputs| [(outputs, Layout::Sparse), (outputs, Layout::Dense)])
        {
            let shape = Shape { layout, ..Shape::choose(1, 19, 0, Precision::F64) };
            let mut rows = Rows::with_capacity(&Budget::new(64 << 20, 1), shape, 0, 0).unwrap();
            for row in 0..70 {
                let (ids, values): (Vec<u32>, Vec<f64>) =
                    (0..19).map(|id| (id as u32, value(row, id))).filter(|entry| entry.1 != 0.0).unzip();
                rows.push(&[0.0], 1.0, &ids, &values).unwrap();
            }
            let (model, mut scored): (Vec<f64>, _) =
                ((0..20 * outputs).map(|cell| (cell % 11) as f64).collect(), 0);
            rows.for_each_score(&model, outputs, |row, scores| {
                let term = |id: usize, output: usize| {
                    model[id * outputs + output] * if id < 19 { value(row, id) } else { 1.0 }
                };
                assert!(
                    scores
                        .iter()
                        .copied()
                        .eq((0..outputs).map(|output| (0..20).map(|id| term(id, output)).sum::<f64>()))
                );
                scored += 1;
            });
            assert_eq!(scored, 70);

            let (ValueBuffer::F64(values), mut factors) = (&rows.values, padded(outputs)) else {
                unreachable!()
            };
            factors[..outputs].copy_from_slice(&model[..outputs]);
            let mut sums = vec![0.0; model.len()];
            rows.row(values, 1).add_outer(&factors, outputs, &mut sums);
            let expected = |cell: usize| {
                if cell < 19 * outputs { value(1, cell / outputs) * factors[cell % outputs] } else { 0.0 }
            };
            assert!(sums.iter().copied().eq((0..sums.len()).map(expected)));
        }
    }
}
