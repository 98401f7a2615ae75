//! CoCoA and four forms of ADMM as one scheme on the weights and the dual variables
//! (*Distributed Primal-Dual Algorithms: Unification, Connections, and Insights*).
//!
//! All `K` blocks step their dual variables from the same aim `u`, in one of two ways:
//!
//! ```text
//! exact:   alpha_k = argmin_a  sum conjugate(a) - (X_k u) . a + rho K / 2 |X_k'(a - alpha_k)|^2
//! linear:  the same with tau |a - alpha_k|^2 for the last norm; tau is the largest |X_k|^2
//!
//! consensus:  u = w;                    afterwards w = prox(w - rho (2 mu_new - mu_old))
//! proximal:   w_new = prox(w - rho mu);  u = 2 w_new - w
//! cocoa:      u = w = -mu / lambda,      which is the proximal form's aim at rho = 1 / lambda
//! ```
//!
//! The consensus forms are usually stated with `beta = 1 / (rho K)`. Memory: two blocks, and [`cost`].

use rand_pcg::Pcg64Mcg;

use super::spectrum::largest_eigenvalue;
use crate::certify::{MuSum, Primal, SavedSums, add_to_mu};
use crate::error::Result;
use crate::matrix::{soft_threshold, squared_norm};
use crate::memory::Buffer;
use crate::problem::{Objective, VectorLoss};
use crate::run::retuned;
use crate::run::{Progress, Solver, Stage, Task};
use crate::solve::subproblem::Subproblem;
use crate::store::{BlockOrder, BlockStream, Duals, Segment, Sum};

pub(crate) fn bytes_needed(objective: &Objective, features: usize) -> usize {
    Subproblem::bytes_needed(objective, features)
        + 4 * Buffer::<f64>::bytes_needed((features + 1) * objective.outputs)
}

struct Scheme<'a> {
    task: &'a Task<'a>,
    stream: BlockStream<'a>,
    order: BlockOrder,
    random: Pcg64Mcg,
    /// None in the linearised forms.
    subproblem: Option<Subproblem<'a>>,
    model: Buffer<f64>,
    /// The aim; or in the consensus forms, whose aim is the model, `w / rho + mu_old`.
    partner: Buffer<f64>,
    /// Summed afresh in every round.
    mu: MuSum,
    /// Zero between blocks.
    block_mu: Buffer<f64>,
    blocks: f64,
    rho: f64,
    tau: f64,
}

pub(crate) fn solve(task: &Task, progress: &mut Progress, saved: Option<SavedSums>) -> Result<()> {
    let mut scheme = Scheme::new(task, task.load_model(&progress.best)?)?;
    saved.map_or(Ok(()), |saved| scheme.mu.guess_from(&saved))?;
    progress.blocks = scheme.blocks as usize;
    if scheme.subproblem.is_none() && progress.resuming().is_none() {
        scheme.measure_tau(progress)?;
    }
    scheme.stream.keep_resident()?;
    progress.run(|progress| {
        progress.save_point(Stage::Main, |archive| {
            if let Some(subproblem) = &mut scheme.subproblem {
                subproblem.persist(archive)?;
            }
            [&mut scheme.model, &mut scheme.partner]
                .into_iter()
                .try_for_each(|vector| archive.items(vector))?;
            [&mut scheme.rho, &mut scheme.tau].into_iter().try_for_each(|step| archive.value(step))?;
            scheme.mu.persist(archive)?;
            archive.value(&mut scheme.random)
        })?;
        scheme.round(progress)
    })
}

impl<'a> Scheme<'a> {
    fn new(task: &'a Task<'a>, model: Buffer<f64>) -> Result<Self> {
        let (partner, mu, block_mu) =
            (task.zero_model()?, MuSum::new(task.store, task.outputs())?, task.zero_model()?);
        let is_exact = !matches!(task.settings.solver, Solver::LinConsensusPd | Solver::Proximal2Pd);
        let stream = task.streams().of_large_blocks(if is_exact {
            Subproblem::bytes_needed(task.objective, task.features())
        } else {
            0
        })?;
        let subproblem =
            is_exact.then(|| Subproblem::without_penalty(task, stream.block_rows())).transpose()?;
        let (order, blocks) = (stream.order()?, task.all_blocks(stream.blocks()) as f64);
        let rho = match (task.settings.solver, task.settings.rho) {
            (Solver::Cocoa, _) => 1.0 / task.objective.regularizer.elastic_net().l2,
            (Solver::ConsensusPd | Solver::LinConsensusPd, Some(beta)) => 1.0 / (beta * blocks),
            (_, given) => given.unwrap_or(1.0 / (blocks * task.row_square() * task.objective.curvature(1.0))),
        };
        Ok(Self {
            task,
            stream,
            order,
            random: task.random(0),
            subproblem,
            model,
            partner,
            mu,
            block_mu,
            blocks,
            rho,
            tau: 0.0,
        })
    }

    fn is_consensus(&self) -> bool {
        matches!(self.task.settings.solver, Solver::ConsensusPd | Solver::LinConsensusPd)
    }

    /// One pass, which also measures the first model.
    fn measure_tau(&mut self, progress: &mut Progress) -> Result<()> {
        let (task, model) = (self.task, &self.model[..]);
        let mut rows = Buffer::with_capacity(task.budget(), self.stream.block_rows(), "a block of rows")?;
        let meter = task.certifier().meter(model);
        self.stream.sweep(
            &self.order,
            Duals::Ignore,
            |segment| meter.add(segment),
            |_, block| {
                Segment::list_rows(block, &mut rows)?;
                self.tau = self.tau.max(largest_eigenvalue(
                    task,
                    block,
                    &rows,
                    [&mut self.partner, &mut self.block_mu],
                ));
                Ok(())
            },
        )?;
        self.tau = task.peers().largest(self.tau);
        self.partner.fill(0.0);
        self.block_mu.fill(0.0);
        progress.offer_model(model, meter.finish()?)?;
        progress.offer_zero_bound();
        progress.end_pass(task.settings.solver)
    }

    fn round(&mut self, progress: &mut Progress) -> Result<()> {
        let task = self.task;
        self.take_aim();
        let (primal, dual_size) = self.step_blocks()?;
        progress.offer_model(&self.model, primal)?;
        progress.offer_bound(task.certifier().dual_bound(&self.mu)?);
        if self.is_consensus() {
            self.partner.iter_mut().zip(self.mu.iter()).for_each(|(prox_input, mu)| *prox_input -= 2.0 * mu);
            task.objective.shrink(&self.partner, 1.0 / self.rho, &mut self.model);
        }
        progress.extras.rho =
            Some(if self.is_consensus() { 1.0 / (self.rho * self.blocks) } else { self.rho });
        if task.settings.rho.is_none() && task.settings.solver != Solver::Cocoa {
            // The step at which the weights and the dual variables are equally far from their start.
            let ideal = (squared_norm(&self.model) / (self.blocks * dual_size)).sqrt();
            self.rho =
                retuned(self.rho, if ideal == 0.0 { self.rho * 10.0 } else { ideal }, progress.passes + 1);
        }
        progress.end_pass(task.settings.solver)
    }

    fn take_aim(&mut self) {
        let (objective, inverse_step) = (self.task.objective, 1.0 / self.rho);
        let sign = if self.is_consensus() { 1.0 } else { -1.0 };
        for ((prox_input, weight), mu) in self.partner.iter_mut().zip(self.model.iter()).zip(self.mu.iter()) {
            *prox_input = inverse_step * weight + sign * mu;
        }
        if self.is_consensus() {
            return;
        }
        objective.shrink(&self.partner, inverse_step, &mut self.block_mu);
        // CoCoA has no step for an intercept, so that takes the proximal form's.
        let by_cocoa =
            if self.task.settings.solver == Solver::Cocoa { self.model.len() - objective.outputs } else { 0 };
        for (cell, (aim, weight)) in self.partner.iter_mut().zip(self.model.iter_mut()).enumerate() {
            let new = std::mem::take(&mut self.block_mu[cell]);
            (*aim, *weight) = if cell < by_cocoa {
                let weight =
                    soft_threshold(-self.mu[cell], objective.regularizer.elastic_net().l1) * self.rho;
                (weight, weight)
            } else {
                (2.0 * new - *weight, new)
            };
        }
    }

    /// Returns the objective at the model, and the squared size of all the dual variables in the step's own norm.
    fn step_blocks(&mut self) -> Result<(Primal, f64)> {
        let (task, row_curvature) = (self.task, self.rho * self.blocks);
        let (model, aim, mut dual_size) =
            (&self.model[..], if self.is_consensus() { &self.model[..] } else { &self.partner[..] }, 0.0);
        self.mu.clear();
        let duals = Duals::Update(&task.columns.duals);
        let meter = task.certifier().meter(model);
        self.stream.sweep(
            &self.order,
            duals,
            |segment| meter.add(segment),
            |_, block| {
                task.columns.note_labels(block)?;
                let Some(subproblem) = &mut self.subproblem else {
                    for segment in block {
                        step_linearly(task, segment, aim, row_curvature * self.tau);
                        self.mu.add(segment.rows, segment.duals)?;
                        dual_size += self.tau * squared_norm(segment.duals);
                    }
                    return Ok(());
                };
                subproblem.centre_on(aim, 1.0 / row_curvature);
                subproblem.solve(block, task.settings.sweeps(), &mut self.random, |_| Ok(()))?;
                block.iter().for_each(|segment| add_to_mu(segment.rows, segment.duals, &mut self.block_mu));
                dual_size += squared_norm(&self.block_mu);
                self.block_mu.fill(0.0);
                block.iter().try_for_each(|segment| self.mu.add(segment.rows, segment.duals))
            },
        )?;
        task.columns.mark_filled();
        self.mu.unite(task.peers())?;
        Ok((meter.finish()?, task.peers().total(dual_size)))
    }
}

fn step_linearly(task: &Task, segment: &mut Segment, aim: &[f64], row_curvature: f64) {
    let (rows, outputs) = (segment.rows, task.outputs());
    let (mut loss, mut room) = (VectorLoss::new(task.objective), vec![0.0; outputs]);
    rows.for_each_score(aim, outputs, |row, scores| {
        room.fill(row_curvature);
        loss.take_row(rows.labels_of(row), rows.weight_of(row)).dual_step(
            &mut segment.duals[row * outputs..][..outputs],
            scores,
            &mut room,
        );
    });
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::problem::{Loss, Penalty, Problem};
    use crate::run::Settings;
    use crate::testing::on_fixture;

    fn dual_iterate(solver: Solver, rho: f64, rounds: u64) -> Vec<f64> {
        let problem = Problem { lambda: 4.0, ..Problem::new(Loss::Hinge, Penalty::L2) };
        let settings = Settings {
            solver,
            rho: Some(rho),
            blocks: 5,
            tol: 0.0,
            max_passes: Some(rounds),
            ..Settings::default()
        };
        on_fixture("digits-3-8.svm", 2, &problem, &settings, |progress| {
            let (task, mut duals) = (progress.task, vec![0.0; progress.task.store.rows() as usize]);
            solve(task, progress, None)?;
            task.columns.duals.read(0, &mut duals).map(|()| duals)
        })
    }

    #[test]
    fn cocoa_is_the_proximal_form_at_one_over_lambda() {
        for rounds in [2, 7, 40] {
            let cocoa = dual_iterate(Solver::Cocoa, 1.0, rounds);
            let distance = |rho| {
                cocoa
                    .iter()
                    .zip(dual_iterate(Solver::Proximal1Pd, rho, rounds))
                    .map(|(a, b)| (a - b).abs())
                    .fold(0.0, f64::max)
            };
            assert!(distance(0.25) < 1e-12 && distance(0.2) > 1e-3, "{} {}", distance(0.25), distance(0.2));
        }
    }
}
