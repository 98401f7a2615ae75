//! One trainer's way along the lambdas, and how it solves those of a round.

use super::set::{PURPOSE, Rows, WorkingSet};
use crate::certify::{Labelled, MeasuredModel, SavedSums, SparseModel};
use crate::error::Result;
use crate::memory::Buffer;
use crate::problem::Objective;
use crate::runtime::Workspace;
use crate::solve::columns::ColumnDescent;
use crate::store::{ColumnSet, Lens};
use crate::train::Trainer;

/// A fold's round ends once its weights have grown by this factor, and this many more. Beyond that, the `mu` that
/// chose the set says little.
const GROWTH: (usize, usize) = (6, 300);
/// A feature outside the set is taken to be safe until lambda has fallen by its need to this power. With 1, its `mu`
/// would have to stay as it is, but most fall along with lambda.
const SAFE_FALL: i32 = 2;

#[derive(Default)]
pub(super) struct Track {
    /// The place of its next lambda.
    pub next: usize,
    /// The models of its last two lambdas, the later one last; and the next one's so far.
    pub models: Vec<SparseModel>,
    pub attempt: Option<SparseModel>,
    pub failures: usize,
    /// The lambda at which it found the needs that choose the next set.
    pub floor: f64,
    /// Whether solving by columns has proved too slow.
    pub is_slow: bool,
    pub points: Vec<Point>,
}

pub(super) struct Point {
    pub objective: Objective,
    pub measured: MeasuredModel,
    pub duals: Buffer<f64>,
    pub scores: Buffer<f64>,
}

/// What all tracks have in a round.
#[derive(Clone, Copy)]
pub(super) struct Round<'a> {
    pub set: &'a WorkingSet,
    pub labels: &'a [f64],
    pub lambdas: &'a [f64],
    /// The most points that one may solve.
    pub points: usize,
    /// The largest need outside the set.
    pub nearest: f64,
}

impl Track {
    /// Solves its next lambdas, with the threads of this `workspace` and, by rows, in its memory.
    pub fn solve(&mut self, trainer: &mut Trainer, round: Round, workspace: &Workspace) -> Result<()> {
        match round.set {
            _ if self.next == round.lambdas.len() => Ok(()),
            WorkingSet::Columns(set) => self.solve_by_columns(trainer, round, set, workspace.threads),
            WorkingSet::Rows(set) => self.solve_by_rows(trainer, round, set, workspace),
        }
    }

    fn solve_by_columns(
        &mut self,
        trainer: &Trainer,
        round: Round,
        set: &ColumnSet,
        threads: usize,
    ) -> Result<()> {
        let (view, objective) = trainer.seen();
        let mut descent =
            ColumnDescent::new(set, Labelled { view, labels: round.labels }, objective, threads)?;
        let mut models = self.models.clone();
        while let Some((lambda, start)) = self.next_start(&models, trainer, round) {
            let objective = trainer.objective_at(lambda);
            let Some(measured) = descent.solve(&objective, &start, trainer.settings.tol / 2.0)? else {
                self.is_slow = true;
                break;
            };
            let [mut scores, mut duals] = vectors(trainer)?;
            scores.copy_from_slice(&descent.scores[..view.rows() as usize]);
            duals.copy_from_slice(&descent.slopes[..view.rows() as usize]);
            models.push(measured.model().clone());
            self.points.push(Point { objective, measured, duals, scores });
        }
        Ok(())
    }

    fn solve_by_rows(
        &mut self,
        trainer: &mut Trainer,
        round: Round,
        set: &Rows,
        workspace: &Workspace,
    ) -> Result<()> {
        let lens = trainer.seen().0.lens.on_some(&set.features, &workspace.budget)?;
        let (seen, stored) =
            (set.store.through_in(lens, workspace)?, set.store.through_in(Lens::default(), workspace)?);
        let mut models = self.models.clone();
        while let Some((lambda, start)) = self.next_start(&models, trainer, round) {
            let (objective, [mut scores, mut duals]) = (trainer.objective_at(lambda), vectors(trainer)?);
            let mut weights = start.to_units(trainer.seen().0, &objective, &set.features);
            let part = objective.on_some(&set.features, &seen)?;
            trainer.driver.solve_on_set((&seen, &part), trainer.settings, &mut weights, &mut duals)?;
            let rows = Labelled { view: trainer.seen().0, labels: round.labels };
            let model = SparseModel::from_units(rows.view, &set.features, &weights);
            let measured =
                MeasuredModel::on_rows(model, &stored, rows, &objective, (&mut scores, &mut duals))?;
            models.push(measured.model().clone());
            self.points.push(Point { objective, measured, duals, scores });
        }
        Ok(())
    }

    /// The round's next lambda and where it starts, after these `models`, while the features outside the set seem safe.
    fn next_start(
        &self,
        models: &[SparseModel],
        trainer: &Trainer,
        round: Round,
    ) -> Option<(f64, SparseModel)> {
        let (place, lambdas) = (self.next + self.points.len(), round.lambdas);
        let lambda = *lambdas.get(place).filter(|_| self.points.len() < round.points)?;
        let before = self.attempt.iter().chain(self.models.last()).map(|model| model.weights.len()).max();
        let has_grown =
            |point: &Point| point.measured.model().weights.len() > GROWTH.0 * before.unwrap_or(0) + GROWTH.1;
        let is_unsafe = lambda < round.nearest.powi(SAFE_FALL) * self.floor;
        if self.points.last().is_some_and(|last| is_unsafe || has_grown(last)) {
            return None;
        }
        let start = match (models, self.attempt.as_ref().filter(|_| self.points.is_empty())) {
            (_, Some(attempt)) | ([attempt], _) => attempt.clone(),
            // Between its kinks, the lasso's path is straight.
            ([.., earlier, last], _) => last.extrapolated(
                earlier,
                ((lambdas[place - 1] - lambda) / (lambdas[place - 2] - lambdas[place - 1])).min(1.0),
            ),
            _ => {
                let intercept =
                    trainer.seen().1.log_labels.as_ref().map_or(0.0, |labels| labels.intercepts[0]);
                SparseModel { intercept, ..SparseModel::default() }
            }
        };
        Some((lambda, start))
    }
}

/// For a point's scores and dual variables.
fn vectors(trainer: &Trainer) -> Result<[Buffer<f64>; 2]> {
    let vector = || Buffer::zeroed(trainer.budget(), trainer.seen().0.rows() as usize, PURPOSE);
    Ok([vector()?, vector()?])
}

impl Point {
    /// Visits each feature whose `mu` is not 0, with the share of its threshold that it reaches.
    fn for_each_need(&self, mu: &SavedSums, mut visit: impl FnMut(usize, f64)) -> Result<()> {
        mu.column().for_each_entry(|feature, mu| {
            if mu[0] != 0.0 {
                let term = self.objective.term(feature);
                visit(feature, term.pressure_at_zero(mu[0]) / term.l1);
            }
        })
    }

    /// Whether a feature outside the set presses hard enough to take much of the gap that is allowed.
    pub fn is_spoilt(&self, mu: &SavedSums, set: &[u32], tol: f64) -> Result<bool> {
        let mut is_spoilt = false;
        self.for_each_need(mu, |feature, need| {
            is_spoilt |= need > 1.0 + tol / 4.0 && set.binary_search(&(feature as u32)).is_err()
        })?;
        Ok(is_spoilt)
    }

    pub fn note_needs(&self, mu: &SavedSums, needs: &mut [f32]) -> Result<()> {
        self.for_each_need(mu, |feature, need| {
            needs[feature] = needs[feature].max((need as f32).min(f32::MAX))
        })
    }
}
