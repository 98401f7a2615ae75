//! How a model's cells fall into blocks that a Hessian does not join.

use std::ops::Range;

use crate::problem::Objective;
use crate::run::Task;

/// Each output is a block, with one Gram matrix of the rows. Under a joint loss all are one block, whose
/// Hessian is `sum (e_k - e_l)(e_k - e_l)' (x) G_kl` with a Gram matrix for each pair of classes.
#[derive(Clone, Copy)]
pub(crate) struct Variables {
    pub features: usize,
    /// The features, and the intercept if there is one.
    pub size: usize,
    pub outputs: usize,
    pub is_joint: bool,
}

impl Variables {
    pub fn of(task: &Task) -> Self {
        let (features, objective) = (task.features(), task.objective);
        let size = features + usize::from(objective.intercept);
        Self { features, size, outputs: objective.outputs, is_joint: objective.is_joint() }
    }

    pub fn blocks(self) -> usize {
        if self.is_joint { 1 } else { self.outputs }
    }

    /// The outputs in a block.
    pub fn width(self) -> usize {
        self.outputs / self.blocks()
    }

    pub fn outputs_of(self, block: usize) -> Range<usize> {
        block * self.width()..(block + 1) * self.width()
    }

    pub fn grams(self) -> usize {
        if self.is_joint { self.outputs * (self.outputs - 1) / 2 } else { self.outputs }
    }

    /// The classes of each Gram matrix of a joint loss, in order.
    pub fn pairs(self) -> impl Iterator<Item = (usize, usize)> {
        (0..self.outputs).flat_map(|one| (0..one).map(move |other| (one, other)))
    }

    /// Where a block's variables stand in a model.
    pub fn cells(self, block: usize) -> impl Iterator<Item = usize> + Clone {
        (block..self.size * self.outputs).step_by(self.blocks())
    }

    /// Those of them that are weights.
    pub fn penalised(self, block: usize) -> impl Iterator<Item = usize> {
        self.cells(block).take(self.features * self.width())
    }

    pub fn penalty_of(self, objective: &Objective, block: usize, model: &[f64]) -> f64 {
        self.penalised(block).map(|cell| objective.term(cell / self.outputs).value(model[cell])).sum()
    }
}
