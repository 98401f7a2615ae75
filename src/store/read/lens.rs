//! Changes that rows undergo as they are read, so that one store serves weighted, held-out and
//! standardised fits without a copy.

use std::sync::Arc;

use bytemuck::Pod;

use super::Scaling;
use crate::error::{Error, Result};
use crate::matrix::{Rows, with_values};
use crate::memory::{Budget, Buffer};
use crate::store::{Column, NormBound};

#[derive(Default)]
pub(crate) struct Lens {
    /// Takes the place of the stored weights.
    pub weights: Option<Arc<Column>>,
    pub scaling: Option<Scaling>,
    /// Of the columns as they are then seen, with each row counted by its weight over the mean weight.
    pub norms: Option<Buffer<NormBound>>,
}

impl Lens {
    /// The factor and the centre with which it shows a feature.
    pub fn units_of(&self, feature: usize) -> (f64, f64) {
        self.scaling.as_ref().map_or((1.0, 0.0), |scaling| (scaling.factor(feature), scaling.centre(feature)))
    }

    /// For a store that has only the `chosen` features.
    pub fn on_some(&self, chosen: &[u32], budget: &Budget) -> Result<Self> {
        fn some_of<T: Pod>(all: &[T], chosen: &[u32], budget: &Budget) -> Result<Buffer<T>> {
            let mut some = Buffer::with_capacity(budget, chosen.len(), "the scales of the features")?;
            chosen.iter().filter_map(|&id| all.get(id as usize)).try_for_each(|&own| some.push(own))?;
            Ok(some)
        }
        let scaling = |all: &Scaling| {
            let (factors, centres) =
                (some_of(&all.factors, chosen, budget)?, some_of(&all.centres, chosen, budget)?);
            Ok::<_, Error>(Scaling { features: chosen.len(), factors, centres })
        };
        Ok(Self {
            weights: self.weights.clone(),
            scaling: self.scaling.as_ref().map(scaling).transpose()?,
            norms: self.norms.as_ref().map(|all| some_of(all, chosen, budget)).transpose()?,
        })
    }

    /// Changes `rows` from `place` on, which are the store's from `first_row` on.
    pub(super) fn apply(&self, rows: &mut Rows, place: usize, first_row: u64) -> Result<()> {
        if let Some(scaling) = &self.scaling {
            scaling.apply(rows, place);
        }
        if let Some(weights) = &self.weights {
            weights.read(first_row, &mut rows.weights[place..])?;
        }
        if rows.shape.weighted && (self.weights.is_some() || self.scaling.is_some()) {
            empty_weightless_rows(rows, place);
        }
        Ok(())
    }
}

/// Such a row may hold anything, and 0 times an overflow is not 0.
fn empty_weightless_rows(rows: &mut Rows, place: usize) {
    for row in place..rows.len() {
        if rows.weights[row] == 0.0 {
            let (span, width) = (rows.span(row..row + 1), rows.shape.label_width);
            with_values!(&mut rows.values, |values| values[span].fill(0.0));
            rows.labels[row * width..][..width].fill(0.0);
        }
    }
}
