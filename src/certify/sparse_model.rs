//! Measures a model on a working set that has all its features.

use std::sync::Mutex;

use twofloat::TwoFloat;

use super::LossSum;
use crate::error::Result;
use crate::memory::Buffer;
use crate::problem::Objective;
use crate::runtime::lock;
use crate::store::{Column, ColumnSet, Duals, Store};

/// Rows whose weights are read at once.
const WINDOW: usize = 4096;

/// In the data's own units.
#[derive(Clone, Default)]
pub(crate) struct SparseModel {
    /// By ascending feature.
    pub weights: Vec<(u32, f64)>,
    pub intercept: f64,
}

impl SparseModel {
    /// From the `weights` of these `features` and then the intercept, in the units of `view`.
    pub fn from_units(view: &Store, features: &[u32], weights: &[f64]) -> Self {
        let mut model = Self { weights: Vec::new(), intercept: weights[features.len()] };
        for (&feature, &weight) in features.iter().zip(weights).filter(|own| *own.1 != 0.0) {
            let (factor, centre) = view.lens.units_of(feature as usize);
            model.weights.push((feature, weight * factor));
            model.intercept -= weight * factor * centre;
        }
        model
    }

    /// The other way. A weight of any other feature is dropped.
    pub fn to_units(&self, view: &Store, objective: &Objective, features: &[u32]) -> Vec<f64> {
        let mut weights = vec![0.0; features.len() + 1];
        self.for_each_in_units(view, objective, |feature, weight| {
            match features.binary_search(&(feature as u32)) {
                Ok(place) => weights[place] = weight,
                Err(_) if feature == view.features() => weights[features.len()] = weight,
                Err(_) => {}
            }
        });
        weights
    }

    /// Carries the move from `earlier` on by this share, but no weight past 0.
    pub fn extrapolated(&self, earlier: &Self, share: f64) -> Self {
        let onward = |&(feature, weight): &(u32, f64)| {
            let before = earlier
                .weights
                .binary_search_by_key(&feature, |own| own.0)
                .map_or(0.0, |place| earlier.weights[place].1);
            let new = weight + share * (weight - before);
            (feature, if new * weight > 0.0 { new } else { 0.0 })
        };
        Self {
            weights: self.weights.iter().map(onward).collect(),
            intercept: self.intercept + share * (self.intercept - earlier.intercept),
        }
    }

    /// Hands over its weights, and then its intercept, in the units of `view`.
    fn for_each_in_units(&self, view: &Store, objective: &Objective, mut take: impl FnMut(usize, f64)) {
        let mut intercept = self.intercept;
        for &(feature, weight) in &self.weights {
            let (factor, centre) = view.lens.units_of(feature as usize);
            intercept += weight * centre;
            take(feature as usize, objective.term(feature as usize).clamp(weight / factor));
        }
        take(view.features(), intercept);
    }
}

/// The rows as one problem sees them.
#[derive(Clone, Copy)]
pub(crate) struct Labelled<'a> {
    /// With that problem's lens.
    pub view: &'a Store,
    pub labels: &'a [f64],
}

/// A model with the sum of its rows' losses.
pub(crate) struct MeasuredModel {
    model: SparseModel,
    loss: f64,
    /// Under Cox's loss, that of the slopes which came with it.
    minorant: Option<f64>,
}

impl MeasuredModel {
    /// Fills `scores`, which are as long as the set's columns, and sums the losses of the rows of `view` at those.
    /// `labels` are all of those rows', and `ones` is a 1 for each. Under Cox's loss it fills `slopes` too.
    pub fn on_columns(
        model: SparseModel,
        (set, ones): (&ColumnSet, &[f64]),
        rows: Labelled,
        objective: &Objective,
        (scores, slopes): (&mut [f64], &mut [f64]),
    ) -> Result<Self> {
        scores.fill(model.intercept);
        for &(feature, weight) in &model.weights {
            let Ok(place) = set.features.binary_search(&feature) else { return Ok(Self::unmeasured(model)) };
            set.add_to(place, weight, ones, scores);
        }
        Self::at_scores(model, rows, objective, scores, slopes)
    }

    /// The same in one pass over a `set` that was [gathered](crate::store::gather) from the data as it is stored.
    pub fn on_rows(
        model: SparseModel,
        set: &Store,
        rows: Labelled,
        objective: &Objective,
        (scores, slopes): (&mut [f64], &mut [f64]),
    ) -> Result<Self> {
        let features = set.feature_indices()?;
        let mut weights = vec![0.0; features.len()];
        for &(feature, weight) in &model.weights {
            let Ok(place) = features.binary_search(&feature) else { return Ok(Self::unmeasured(model)) };
            weights[place] = weight;
        }
        weights.push(model.intercept);
        let all = Mutex::new(&mut *scores);
        set.scan(
            Duals::Ignore,
            || Ok([]),
            |_, segment| {
                let mut own = vec![0.0; segment.rows.len()];
                segment.rows.score_from(0, &weights, &mut own);
                lock(&all)[segment.first_row as usize..][..own.len()].copy_from_slice(&own);
                Ok(())
            },
        )?;
        Self::at_scores(model, rows, objective, scores, slopes)
    }

    fn unmeasured(model: SparseModel) -> Self {
        Self { model, loss: f64::INFINITY, minorant: None }
    }

    fn at_scores(
        model: SparseModel,
        Labelled { view, labels }: Labelled,
        objective: &Objective,
        scores: &[f64],
        slopes: &mut [f64],
    ) -> Result<Self> {
        if let Some(sets) = objective.risk_sets() {
            let loss = sets.differentiate(scores, |row, [_, slope, _]| slopes[row] = slope)?;
            let along = scores
                .iter()
                .zip(&*slopes)
                .fold(TwoFloat::default(), |sum, (score, slope)| sum + score * slope);
            return Ok(Self { model, loss, minorant: Some(along.hi() - loss) });
        }
        let (width, mut weights, mut loss) = (view.shape().label_width, Vec::new(), TwoFloat::default());
        for (first, labels) in (0..).step_by(WINDOW).zip(labels.chunks(WINDOW * width)) {
            if let Some(column) = &view.lens.weights {
                column.read_window(first as u64, labels.len() / width, &mut weights)?;
            }
            for (row, (labels, &score)) in labels.chunks_exact(width).zip(&scores[first..]).enumerate() {
                loss += objective.loss_at(labels, weights.get(row).copied().unwrap_or(1.0)).value(score);
            }
        }
        Ok(Self { model, loss: loss.hi(), minorant: None })
    }

    pub fn minorant(&self) -> Option<f64> {
        self.minorant
    }

    pub fn model(&self) -> &SparseModel {
        &self.model
    }

    /// As a solver on `view` holds it.
    pub fn in_units(&self, view: &Store, objective: &Objective) -> Result<(Column, LossSum)> {
        let column = Column::zeroed(view.features() as u64 + 1, &view.workspace)?;
        let mut cells = Buffer::zeroed(&view.workspace.budget, view.features() + 1, "the weights")?;
        self.model.for_each_in_units(view, objective, |feature, weight| cells[feature] = weight);
        column.write(0, &cells)?;
        Ok((column, LossSum::of(&cells, self.loss)))
    }
}
