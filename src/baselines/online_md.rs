//! Stochastic mirror descent for l1 (SMIDAS: Shalev-Shwartz and Tewari 2011).
//!
//! ```text
//! theta = soft_threshold(theta - step * slope * x, step * lambda / rows)
//! w_j   = sign(theta_j) |theta_j|^(p - 1) / |theta|_p^(p - 2),    p about 2 ln(features)
//! ```
//!
//! The threshold touches every feature, so it is applied for several rows at once, as soon as they
//! have held four entries for every feature. The step falls with the root of the passes.
//! There are no dual variables, and so no certificate.

use rand::seq::SliceRandom;

use crate::certify::SavedSums;
use crate::error::Result;
use crate::matrix::{Row, Value, soft_threshold, with_values};
use crate::memory::Buffer;
use crate::problem::{Objective, WeightedLoss};
use crate::run::{Progress, Stage, Task};
use crate::store::{Duals, Segment};

/// The steps that are tried on the first block, as powers of ten.
const STEP_POWERS: [f64; 9] = [-2.0, -1.5, -1.0, -0.5, 0.0, 0.5, 1.0, 1.5, 2.0];

pub(crate) fn bytes_needed(_: &Objective, features: usize) -> usize {
    4 * Buffer::<f64>::bytes_needed(features + 1)
}

struct Learner<'a> {
    task: &'a Task<'a>,
    /// The intercept comes last, and is never thresholded.
    theta: Buffer<f64>,
    /// `sign(theta) |theta|^(p - 1)`
    powers: Buffer<f64>,
    /// `sum |theta|^p`
    power_sum: f64,
    /// Even, so that powers keep their sign.
    p: i32,
    /// The threshold owed, and the entries seen since it was last applied.
    owed: (f64, usize),
}

pub(crate) fn solve(task: &Task, progress: &mut Progress, _: Option<SavedSums>) -> Result<()> {
    let p = 2 * ((task.features() as f64 + 1.0).ln().round() as i32).max(1);
    let mut learner = Learner {
        task,
        theta: task.zero_model()?,
        powers: task.zero_model()?,
        power_sum: 0.0,
        p,
        owed: (0.0, 0),
    };
    let (mut model, mut candidate) = (task.load_model(&progress.best)?, task.zero_model()?);
    let mut stream = task.streams().of_small_blocks(0)?;
    let (mut order, mut random) = (stream.order()?, task.random(0));
    let mut turns = Buffer::with_capacity(task.budget(), stream.block_rows(), "a block of rows")?;
    let (mut first_step, mut is_new) = (task.settings.step, true);
    progress.blocks = stream.blocks();
    stream.keep_resident()?;
    progress.run(|progress| {
        progress.save_point(Stage::Main, |archive| {
            order.persist(archive)?;
            [&mut model, &mut learner.theta, &mut learner.powers]
                .into_iter()
                .try_for_each(|vector| archive.items(vector))?;
            archive.value(&mut learner.power_sum)?;
            archive.value(&mut first_step)?;
            archive.value(&mut is_new)?;
            archive.value(&mut random)
        })?;
        order.mix_segments(&mut random);
        let meter = task.certifier().meter(&model);
        stream.sweep(
            &order,
            Duals::Ignore,
            |segment| meter.add(segment),
            |_, block| {
                Segment::list_rows(block, &mut turns)?;
                turns.shuffle(&mut random);
                task.columns.note_labels(block)?;
                let step =
                    *first_step.get_or_insert_with(|| learner.choose_step(block, &turns, &mut candidate));
                if std::mem::take(&mut is_new) {
                    learner.start_at(&model);
                }
                learner.learn(block, &turns, step / (progress.passes as f64 + 1.0).sqrt());
                Ok(())
            },
        )?;
        task.columns.mark_filled();
        progress.offer_model(&model, meter.finish()?)?;
        learner.write_model(&mut model);
        progress.end_pass(task.settings.solver)
    })
}

impl Learner<'_> {
    /// The step after which the block, a random sample of the rows, has the least objective.
    fn choose_step(&mut self, block: &[Segment], turns: &[[u32; 2]], candidate: &mut [f64]) -> f64 {
        let (objective, share) = (self.task.objective, turns.len() as f64 / self.task.store.rows() as f64);
        let mut best = (f64::INFINITY, 10f64.powf(STEP_POWERS[0]));
        for step in STEP_POWERS.map(|power| 10f64.powf(power)) {
            self.learn(block, turns, step);
            self.write_model(candidate);
            let loss: f64 = block.iter().map(|segment| objective.loss_of(candidate, segment.rows)).sum();
            let value = loss + share * objective.regularizer.value(candidate);
            best = if value < best.0 { (value, step) } else { best };
            self.theta.fill(0.0);
            self.apply_threshold();
        }
        self.task.store.workspace.observer.note(&format!("using --step {:.3}, the best on a sample", best.1));
        best.1
    }

    /// The link's inverse is the same link for the conjugate exponent.
    fn start_at(&mut self, model: &[f64]) {
        let q = f64::from(self.p) / f64::from(self.p - 1);
        let scale = model.iter().map(|weight| weight.abs().powf(q)).sum::<f64>().powf((2.0 - q) / q);
        for (theta, weight) in self.theta.iter_mut().zip(model) {
            *theta = scale * weight.abs().powf(q - 1.0).copysign(*weight);
        }
        self.apply_threshold();
    }

    fn learn(&mut self, block: &[Segment], turns: &[[u32; 2]], step: f64) {
        for &[place, row] in turns {
            let (rows, row) = (block[place as usize].rows, row as usize);
            with_values!(&rows.values, |values| self.learn_row(
                rows.row(values, row),
                self.task.objective.loss_of_row(rows, row),
                step
            ));
        }
    }

    fn learn_row<V: Value>(&mut self, row: Row<V>, loss: WeightedLoss, step: f64) {
        let (objective, features) = (self.task.objective, self.task.features());
        let score = (row.dot(&self.powers) + self.powers[features]) * self.scale();
        let slope = loss.dual_step(0.0, score, 0.0).0;
        if slope != 0.0 {
            let (theta, powers) = (&mut self.theta[..], &mut self.powers[..]);
            let mut descend = |feature: usize, value: f64| {
                self.power_sum -= powers[feature] * theta[feature];
                theta[feature] -= step * slope * value;
                powers[feature] = theta[feature].powi(self.p - 1);
                self.power_sum += powers[feature] * theta[feature];
            };
            row.for_each(&mut descend);
            descend(features, f64::from(objective.intercept));
        }
        self.owed = (
            self.owed.0 + step * objective.regularizer.elastic_net().l1 / self.task.store.rows() as f64,
            self.owed.1 + row.values().len() + 1,
        );
        if self.owed.1 > 4 * features {
            self.apply_threshold();
        }
    }

    fn apply_threshold(&mut self) {
        let (threshold, features) = (std::mem::take(&mut self.owed).0, self.task.features());
        self.power_sum = 0.0;
        for (feature, (theta, power)) in self.theta.iter_mut().zip(self.powers.iter_mut()).enumerate() {
            *theta = soft_threshold(*theta, if feature < features { threshold } else { 0.0 });
            *power = if *theta == 0.0 { 0.0 } else { theta.powi(self.p - 1) };
            self.power_sum += *power * *theta;
        }
    }

    fn scale(&self) -> f64 {
        if self.power_sum > 0.0 {
            self.power_sum.powf(f64::from(2 - self.p) / f64::from(self.p))
        } else {
            0.0
        }
    }

    fn write_model(&mut self, model: &mut [f64]) {
        self.apply_threshold();
        let scale = self.scale();
        model.iter_mut().zip(self.powers.iter()).for_each(|(weight, power)| *weight = power * scale);
    }
}
