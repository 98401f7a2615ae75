use rand::SeedableRng;
use rand::seq::SliceRandom;
use rand_pcg::Pcg64Mcg;

use super::knob;
use super::progress::{Phase, Progress};
use super::subproblem::{Movement, Subproblem};
use super::task::Task;
use crate::error::Result;
use crate::memory::Buffer;
use crate::objective::RowLoss;
use crate::store::{BlockStream, Column, Duals};

pub(super) struct DaBcd<'a> {
    task: &'a Task<'a>,
    stream: BlockStream<'a>,
    subproblem: Subproblem,
    latest: Buffer<f64>,
    pulls: Column,
    eta: f64,
    eta_b: f64,
    random: Pcg64Mcg,
    streak: f64,
    last_primal: f64,
    passes: u64,
    log_ratio: f64,
}

impl<'a> DaBcd<'a> {
    pub fn cost(features: usize) -> usize {
        Subproblem::cost(features) + Buffer::<f64>::cost(features + 1)
    }

    pub fn new(task: &'a Task<'a>) -> Result<Self> {
        let pulls = Column::zeroed(task.features() as u64 + 1, &task.store.workspace)?;
        let mut stream = task.stream(Self::cost(task.features()))?;
        let mut subproblem = Subproblem::new(task, stream.largest_block().0)?;
        let latest = task.zero_model()?;
        stream.keep_resident()?;
        let n = task.store.rows() as f64;
        let p = task.objective.penalty;
        let target = knob("Q0", 1.0) / task.objective.loss.smoothness().min(2.0);
        let q = |eta: f64| task.norms.iter().step_by(task.features() / 5000 + 1).map(|x| x.get()).filter(|x| *x * knob("ACT", 1.0) > p.l1).map(|x| x * x / n).map(|m| m / (m / eta + p.l2)).sum::<f64>() * (task.features() / 5000 + 1) as f64;
        let mut eta = target * 1e-9;
        while eta < target * 1e3 && q(eta) < target { eta *= 1.5; }
        if p.l2 == 0.0 { eta = eta.min(target); }
        let eta_b = (knob("BSH", 0.05) * target).max(eta.min(target));
        for j in 0..=task.features() {
            subproblem.set(j, 0.0, task.norms.get(j).map_or(1.0 / eta_b, |x| x.get().powi(2) / n / eta));
        }
        Ok(Self { task, stream, subproblem, latest, pulls, eta, eta_b, random: Pcg64Mcg::seed_from_u64(task.settings.seed), streak: 0.0, last_primal: f64::INFINITY, passes: 0, log_ratio: 0.0 })
    }

    pub fn blocks(&self) -> usize { self.stream.blocks() }

    pub fn pass(&mut self, progress: &mut Progress) -> Result<()> {
        let (task, latest) = (self.task, &self.latest[..]);
        let n = task.store.rows() as f64;
        let mut order: Vec<usize> = (0..self.stream.blocks()).collect();
        if knob("BORD", 0.0) > 0.0 { order.shuffle(&mut self.random); }
        let mut loss = 0.0;
        self.subproblem.movement = Movement::default();
        self.stream.sweep(|turn| order[turn], Duals::Update(&task.columns.duals), |rows| task.objective.loss_of(latest, rows), |mut block, part| {
            loss += part;
            if progress.passes == 0 { task.note_targets(&block)?; }
            self.subproblem.sweep(&mut block, &mut self.random)
        })?;
        self.passes += 1;
        let primal = loss + task.objective.penalty_of(latest);
        progress.offer_model(latest, primal)?;

        let (eta, eta_b) = (self.eta, self.eta_b);
        let grip = |j: usize, eta: f64, eta_b: f64| task.norms.get(j).map_or(1.0 / eta_b, |x| x.get().powi(2) / n / eta);
        let mut certificate = task.certificate()?;
        let (mut residual, mut turn, mut moved, mut active) = (0.0, 0.0, 0.0, 0);
        self.pulls.for_each_window(|start, pulls| {
            for (j, pull) in (start as usize..).zip(pulls) {
                let (level, w) = self.subproblem.get(j);
                if let Some(&norm) = task.norms.get(j) { certificate.add_feature(*pull - level, norm); }
                let g = grip(j, eta, eta_b);
                let r = g * w - *pull;
                residual += r * r / g;
                turn += r * (w - latest[j]);
                moved += g * (w - latest[j]).powi(2);
                active += usize::from(w != 0.0);
            }
            Ok(())
        })?;
        let dual = certificate.finish(&task.columns.targets)?;
        progress.offer_bound(dual);
        let m = self.subproblem.movement;
        let smooth = task.objective.loss.smoothness().is_finite();
        let kappa = m.energy / (m.total_energy - m.energy).max(1e-300);
        let ratio = (if knob("MOVED", 0.0) > 0.0 { moved } else { residual } + 1e-300) / (m.energy + 1e-300);
        let mode = knob("MODE", 0.0);
        let factor = if smooth && mode == 0.0 {
            (knob("KAPPA", 1.0) / kappa).powf(0.5).clamp(0.25, 4.0)
        } else if mode == 2.0 { 1.0 } else {
            let gain = knob("GAIN", 0.5) / (self.passes as f64).powf(knob("DECAY", 0.5));
            (ratio / knob("RHO", 1.0)).clamp(1e-2, 1e2).powf(gain)
        };
        let factor = if factor.is_finite() && m.energy > 0.0 { factor } else { 2.0 };
        let mean_q = m.stiffness / m.rows.max(1.0);
        self.eta = (eta * factor).min(1e12);
        self.eta_b = (knob("BSH", 0.05) * mean_q * factor).max(self.eta.min(mean_q * factor * 0.5)).max(1e-30);
        if m.rows == 0.0 { self.eta_b = eta_b; }
        let rs = knob("RS", 1.0) as u32;
        let restart = (rs & 1 > 0 && turn < 0.0) || (rs & 2 > 0 && primal > self.last_primal) || (rs & 4 > 0 && primal > self.last_primal && primal - progress.primal > knob("RISE", 0.1) * (progress.primal - progress.dual.unwrap()));
        self.last_primal = primal;
        self.streak = if restart { self.streak * knob("BACK", 0.0) } else { self.streak + 1.0 };
        let beta = ((self.streak - 1.0) / (self.streak + 2.0)).clamp(0.0, knob("BMAX", 1.0));
        if knob("LOG", 0.0) > 0.0 && self.passes % knob("LOG", 0.0) as u64 == 0 {
            eprintln!("{:4} P {:.7} D {:.7} gap {:.1e} eta {:.2e} q {:.2e} kappa {:.2e} ratio {:.2e} beta {:.2} act {active} rows {} t {:.2}", self.passes, primal, dual, progress.gap(), eta, mean_q, kappa, ratio, beta, m.rows, progress.limits.started.elapsed().as_secs_f64());
        }
        let (eta, eta_b) = (self.eta, self.eta_b);
        self.pulls.update_windows(|start, pulls| {
            for (j, pull) in (start as usize..).zip(pulls) {
                let (level, w) = self.subproblem.get(j);
                let mu = *pull - level;
                let g = grip(j, eta, eta_b);
                *pull = g * (w + beta * (w - self.latest[j]));
                self.latest[j] = w;
                self.subproblem.set(j, *pull - mu, g);
            }
            Ok(())
        })?;
        progress.end_pass(Phase::DaBcd)
    }
}
