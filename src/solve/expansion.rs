//! What one lambda of a path leaves the next, where every Hessian must be built whole.

use super::hessian::Lane;
use crate::certify::SavedSums;
use crate::error::Result;
use crate::run::Task;
use crate::store::Column;

/// The losses to the second order, around a model. They are the same under any lambda.
pub(super) struct Expansion {
    model: Column,
    pub loss: f64,
    gradient: SavedSums,
    hessian: Column,
}

impl Expansion {
    /// From the sums of a pass at `model`.
    pub fn keep(task: &Task, model: &[f64], loss: f64, sums: &Lane) -> Result<Self> {
        let copy = |numbers: &[f64]| {
            let column = Column::zeroed(numbers.len() as u64, &task.store.workspace)?;
            column.write(0, numbers).map(|()| column)
        };
        let (gradient, hessian) = (SavedSums::guess(copy(&sums.sums[0])?), copy(&sums.grams[0].cells)?);
        Ok(Self { model: copy(model)?, loss, gradient, hessian })
    }

    pub fn is_at(&self, model: &[f64]) -> Result<bool> {
        let mut is_same = true;
        self.model.for_each_entry(|cell, own| is_same &= own[0] == model[cell])?;
        Ok(is_same)
    }

    pub fn restore(&self, sums: &mut Lane) -> Result<()> {
        sums.sums[0].guess_from(&self.gradient)?;
        self.hessian.read(0, &mut sums.grams[0].cells)
    }
}
