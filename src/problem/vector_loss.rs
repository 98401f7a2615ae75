//! One row's loss as a function of all its scores, whatever the kind of loss and of labels.

use std::ops::Range;

use super::loss::WeightedLoss;
use super::{Objective, Samples};
use crate::matrix::{Rows, TILE_ROWS, add_up};

/// Is pointed at one row after another.
pub(crate) struct VectorLoss<'a> {
    objective: &'a Objective,
    targets: Vec<f64>,
    /// The row's class, for a joint loss.
    class: usize,
    weight: f64,
    offset: f64,
    room: [Vec<f64>; 2],
    /// The dual variables, scores and row curvatures of some of the classes.
    some: [Vec<f64>; 3],
}

impl<'a> VectorLoss<'a> {
    pub fn new(objective: &'a Objective) -> Self {
        let zeros = || vec![0.0; objective.outputs];
        Self {
            objective,
            targets: zeros(),
            class: 0,
            weight: 1.0,
            offset: 0.0,
            room: [zeros(), zeros()],
            some: Default::default(),
        }
    }

    #[inline(always)]
    pub fn take_row(&mut self, labels: &[f64], weight: f64) -> &mut Self {
        (self.class, self.weight) = (self.objective.targets.fill(labels, &mut self.targets), weight);
        self.offset = self.objective.extras.offset(labels);
        self
    }

    pub fn class(&self) -> usize {
        self.class
    }

    pub fn targets(&self) -> &[f64] {
        &self.targets
    }

    #[inline(always)]
    pub fn of_output(&self, output: usize) -> WeightedLoss<'a> {
        WeightedLoss {
            loss: &self.objective.loss,
            target: self.targets[output],
            offset: self.offset,
            weight: self.weight,
        }
    }

    #[inline(always)]
    pub fn value(&self, scores: &[f64]) -> f64 {
        match self.objective.named_loss.joint() {
            Some(joint) => self.weight * joint.value(self.class, scores),
            None => {
                scores.iter().enumerate().map(|(output, &score)| self.of_output(output).value(score)).sum()
            }
        }
    }

    /// Takes the exact step on `duals`, with a row curvature for each output. Those may be overwritten.
    #[inline(always)]
    pub fn dual_step(&mut self, duals: &mut [f64], scores: &[f64], row_curvature: &mut [f64]) {
        match self.objective.named_loss.joint() {
            _ if self.weight == 0.0 => duals.fill(0.0),
            Some(joint) => {
                duals.iter_mut().for_each(|dual| *dual /= self.weight);
                row_curvature.iter_mut().for_each(|row_curvature| *row_curvature *= self.weight);
                joint.dual_step(self.class, duals, scores, row_curvature, &mut self.room);
                duals.iter_mut().for_each(|dual| *dual *= self.weight);
                row_curvature.iter_mut().for_each(|row_curvature| *row_curvature /= self.weight);
            }
            None => {
                for (output, dual) in duals.iter_mut().enumerate() {
                    *dual = self.of_output(output).dual_step(*dual, scores[output], row_curvature[output]).0;
                }
            }
        }
    }

    /// The same on some `outputs` alone, ascending. Only a joint loss may leave any out, and never the row's own class.
    #[inline(always)]
    pub fn dual_step_on(
        &mut self,
        outputs: &[usize],
        duals: &mut [f64],
        scores: &[f64],
        row_curvature: &mut [f64],
    ) {
        let Some(joint) = self.objective.named_loss.joint().filter(|_| outputs.len() < duals.len()) else {
            return self.dual_step(duals, scores, row_curvature);
        };
        // These classes share what the others leave of the row's weight.
        let held = -outputs.iter().map(|&output| duals[output]).sum::<f64>();
        let (weight, class) = (self.weight - held, outputs.partition_point(|&output| output < self.class));
        duals[self.class] += held;
        self.some.iter_mut().for_each(Vec::clear);
        let [some_duals, some_scores, some_curvatures] = &mut self.some;
        for &output in outputs {
            some_duals.push(duals[output] / weight);
            some_scores.push(scores[output]);
            some_curvatures.push(row_curvature[output] * weight);
        }
        joint.dual_step(class, some_duals, some_scores, some_curvatures, &mut self.room);
        outputs.iter().zip(&*some_duals).for_each(|(&output, dual)| duals[output] = dual * weight);
        duals[self.class] -= held;
    }
}

/// Multiplies a number of each row by its weight. A row of weight 0 counts for nothing, even if its loss is infinite.
fn weigh(rows: &Rows, tile: Range<usize>, numbers: &mut [f64]) {
    for (number, &weight) in numbers.iter_mut().zip(rows.weights.get(tile).unwrap_or_default()) {
        *number = if weight == 0.0 { 0.0 } else { weight * *number };
    }
}

impl Objective {
    /// Adds the rows' offsets to their `scores`, where there is one output. Returns their targets.
    fn add_offsets(&self, rows: &Rows, tile: Range<usize>, scores: &mut [f64]) -> [f64; TILE_ROWS] {
        let (width, mut targets) = (rows.shape.label_width, [0.0; TILE_ROWS]);
        let labels = rows.labels[tile.start * width..tile.end * width].chunks_exact(width);
        for ((target, score), labels) in targets.iter_mut().zip(scores).zip(labels) {
            (*target, *score) = (self.targets.of(labels[0]), *score + self.extras.offset(labels));
        }
        targets
    }

    /// For one output: fills in each row's score, its loss, and the loss's slope and curvature.
    pub fn differentiate(
        &self,
        model: &[f64],
        rows: &Rows,
        [scores, values, slopes, curvatures]: [&mut [f64]; 4],
    ) {
        rows.score_from(0, model, scores);
        values.copy_from_slice(scores);
        for tile in rows.tiles() {
            let [values, slopes, curvatures] =
                [&mut *values, &mut *slopes, &mut *curvatures].map(|numbers| &mut numbers[tile.clone()]);
            self.loss.differentiate(
                &self.add_offsets(rows, tile.clone(), values),
                values,
                slopes,
                curvatures,
            );
            for numbers in [values, slopes, curvatures] {
                weigh(rows, tile.clone(), numbers);
            }
        }
    }

    /// The sum of the losses of `rows` under `model`.
    pub fn loss_of(&self, model: &[f64], rows: &Rows) -> f64 {
        let mut sum = 0.0;
        if let Some(Samples::Queries(queries)) = self.samples.as_deref() {
            sum = queries.loss_of(model, rows);
        } else if self.outputs == 1 {
            let mut scores = [0.0; TILE_ROWS];
            for tile in rows.tiles() {
                let scores = &mut scores[..tile.len()];
                rows.score_from(tile.start, model, scores);
                self.loss.values(&self.add_offsets(rows, tile.clone(), scores), scores);
                weigh(rows, tile, scores);
                sum += add_up(scores);
            }
        } else {
            let mut loss = VectorLoss::new(self);
            rows.for_each_score(model, self.outputs, |row, scores| {
                sum += loss.take_row(rows.labels_of(row), rows.weight_of(row)).value(scores)
            });
        }
        sum
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::problem::{Loss, Penalty, Problem};
    use crate::run::Settings;
    use crate::testing::on_fixture;

    #[test]
    fn a_step_on_some_classes_is_optimal_among_them_and_leaves_the_others() {
        on_fixture(
            "iris.svm",
            1,
            &Problem::new(Loss::Multinomial, Penalty::L1),
            &Settings::default(),
            |progress| {
                let (mut loss, weight) = (VectorLoss::new(progress.task.objective), 2.0);
                let own = loss
                    .take_row(&[f64::from_bits(progress.task.store.header.labels.classes[2].code)], weight)
                    .class();
                let (scores, curvatures, old) = ([0.3, 9.0, -0.4], [0.7, 1.0, 0.2], [0.5, 0.1, -0.6]);
                let mut new = old;
                loss.dual_step_on(&[0, 2], &mut new, &scores, &mut { curvatures });
                assert!(own == 2 && new[1] == old[1] && new.iter().sum::<f64>().abs() < 1e-15);
                // At the optimum each class's logarithm differs from the score that it reaches by one constant.
                let [first, third] =
                    [(0, new[0] / weight), (2, 1.0 + new[2] / weight)].map(|(class, chance)| {
                        chance.ln() - scores[class] + curvatures[class] * (new[class] - old[class])
                    });
                assert!((first - third).abs() < 1e-9 && new[0] != old[0], "{first} {third}");
                Ok(())
            },
        );
    }
}
