//! Standardisation: each feature is divided by its standard deviation.
//!
//! With a free intercept, centring a feature changes no optimum, though it speeds the solver. So
//! only features that every row stores are centred, and sparse data stays sparse.

use crate::error::Result;
use crate::matrix::{Layout, Rows, Value, vectorized, with_values};
use crate::memory::Buffer;
use crate::store::{Column, NormBound};

pub(crate) struct Scaling {
    pub(super) factors: Buffer<f64>,
    /// Empty if no feature is centred.
    pub(super) centres: Buffer<f64>,
    /// Of the changed columns, over the rows that have a weight.
    pub(super) norms: Buffer<NormBound>,
}

impl Scaling {
    pub fn factor(&self, feature: usize) -> f64 {
        self.factors[feature]
    }

    #[inline(always)]
    pub fn centre(&self, feature: usize) -> f64 {
        self.centres.get(feature).copied().unwrap_or(0.0)
    }

    /// Standardises `rows` from `place` on.
    pub(super) fn apply(&self, rows: &mut Rows, place: usize) {
        let (span, layout) = (rows.span(place..rows.len()), rows.shape.layout);
        let (factors, centres) = (&self.factors[..], &self.centres[..]);
        let changed = |value: f64, id: usize| (value - centres.get(id).copied().unwrap_or(0.0)) * factors[id];
        with_values!(&mut rows.values, |values| vectorized(
            #[inline(always)]
            || match layout {
                Layout::Sparse => {
                    for (value, &id) in values[span.clone()].iter_mut().zip(&rows.ids[span]) {
                        change(value, |value| changed(value, id as usize));
                    }
                }
                Layout::Dense => {
                    for row in values[span].chunks_exact_mut(factors.len()) {
                        for (id, value) in row.iter_mut().enumerate() {
                            change(value, |value| changed(value, id));
                        }
                    }
                }
            }
        ));
    }

    /// Turns a point among the scaled rows into one among the stored. Returns the length that 1 stood for.
    pub fn to_original_point(&self, point: &mut [f64]) -> f64 {
        point
            .iter_mut()
            .enumerate()
            .for_each(|(feature, value)| *value = *value / self.factors[feature] + self.centre(feature));
        self.factors.first().map_or(1.0, |factor| factor.recip())
    }

    /// Turns a model of the standardised features into one of the stored features.
    pub fn to_original(&self, model: &Column) -> Result<()> {
        self.convert(model, |weight, factor, centre| (weight * factor, -weight * factor * centre))
    }

    pub fn to_standard(&self, model: &Column) -> Result<()> {
        self.convert(model, |weight, factor, centre| (weight / factor, weight * centre))
    }

    /// `converted` gives a weight's new value, and what that adds to the intercept.
    fn convert(&self, model: &Column, converted: impl Fn(f64, f64, f64) -> (f64, f64)) -> Result<()> {
        let mut shifts = vec![0.0; model.width()];
        model.update_entries(|feature, weights| {
            for (weight, shift) in weights.iter_mut().zip(&mut shifts) {
                let Some(&factor) = self.factors.get(feature) else {
                    *weight += *shift;
                    continue;
                };
                let (new, added) = converted(*weight, factor, self.centre(feature));
                (*weight, *shift) = (new, *shift + added);
            }
        })
    }
}

/// A row without weight can lie any number of deviations out, and must stay finite.
#[inline(always)]
fn change<V: Value>(value: &mut V, to: impl Fn(f64) -> f64) {
    *value = V::from_f64(to((*value).into()).clamp(-1e38, 1e38));
}
