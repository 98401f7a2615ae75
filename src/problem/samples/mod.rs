//! Losses whose sample is several rows: a query, which lies within a segment; or a stratum of Cox's model, which need not fit in memory.
//!
//! They have no conjugate to hand. So their dual variables `alpha` come with a *minorant* `c`, which is known to have
//! `loss(z) >= alpha . z - c` for all scores, as a tangent does and any mean of tangents. Then `c` is at least the conjugate.

mod queries;
mod risk_means;
mod risk_sets;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{RwLock, RwLockReadGuard};

pub(crate) use queries::{Queries, Query};
pub(crate) use risk_means::RiskMeans;
pub(crate) use risk_sets::{Hazards, RiskRow, RiskSets};

use super::{Loss, Problem};
use crate::error::{Error, Result};
use crate::gram::Gram;
use crate::matrix::{RowKeys, Rows};
use crate::store::{Archive, Column, Store};

pub(crate) enum Samples {
    Queries(Queries),
    RiskSets(Box<RiskSets>),
}

/// What a solve keeps of them beside the dual variables.
pub(crate) struct SampleState {
    /// Each row's share of the minorant.
    pub minorants: Column,
    /// Those that have stepped the dual variables since they were all tangents.
    sweeps: AtomicU64,
    /// For Cox: the scores of the model that was last measured, and those that the rows' last steps left.
    pub scores: Column,
    pub stepped_scores: Column,
    /// Of one or the other.
    hazards: RwLock<Hazards>,
}

/// Refuses a loss that does not go with the keys of the rows.
pub(super) fn check_keys(loss: Loss, store: &Store) -> Result<()> {
    let (keys, data, name) = (store.shape().extras.keys.sample, store.name(), loss.name());
    let cause = if loss.takes_queries() && keys != RowKeys::QUERY {
        format!(
            "the {name} loss needs queries, and {data} has none; give qid: in LIBSVM text, or --query with a table's column"
        )
    } else if loss.ties().is_some() && keys != RowKeys::SURVIVAL {
        "the cox loss needs a table, and --formula 'Surv(time, event) ~ ...'".into()
    } else if loss.ties().is_none() && keys == RowKeys::SURVIVAL {
        format!("Surv(time, event) goes with the cox loss, and not with {name}")
    } else if loss.ties_rows() && (store.header.labels.width() > 1 || store.absorbed_terms() > 0) {
        format!("the {name} loss takes one label, and absorbs no effects")
    } else {
        if keys == RowKeys::QUERY && !loss.takes_queries() {
            store.workspace.warn_once(&format!(
                "the {name} loss takes no notice of queries; to rank, give --loss pairwise or listwise"
            ));
        }
        return Ok(());
    };
    Err(Error::usage(cause))
}

impl Samples {
    /// Reads the labels. `store` must give the rows their weights.
    pub fn new(loss: Loss, problem: &Problem, store: &Store) -> Result<Option<Self>> {
        Ok(match (loss.ties(), loss.of_queries(&problem.custom_sample_loss)) {
            (Some(ties), _) => Some(Self::RiskSets(RiskSets::new(ties, store)?.into())),
            (_, Some(code)) => Some(Self::Queries(Queries::new(loss, code, store)?)),
            _ if loss.takes_queries() => {
                return Err(Error::usage("a custom loss needs Problem::set_sample_loss"));
            }
            _ => None,
        })
    }

    /// That of an average row, while all scores are 0.
    pub fn curvature(&self) -> f64 {
        match self {
            Self::Queries(queries) => queries.curvature,
            Self::RiskSets(sets) => sets.events_a_row,
        }
    }

    /// The share of their sizes by which dual variables, and minorants, may differ from exact ones.
    pub fn rounding(&self, state: &SampleState) -> f64 {
        let terms = match self {
            Self::Queries(queries) => queries.most_rows,
            Self::RiskSets(sets) => sets.most_terms,
        };
        (terms as u64 + 16 + 2 * state.sweeps.load(Relaxed)) as f64 * f64::EPSILON
    }

    /// False while Cox's dual variables are those of its Poisson surrogate, and only estimate a bound.
    pub fn is_proof(&self, state: &SampleState) -> bool {
        matches!(self, Self::Queries(_)) || state.sweeps.load(Relaxed) == 0
    }

    /// Fills in the `slopes` of some rows at their `scores`, and saves their minorants. Under Cox's loss those scores
    /// must have been measured last. Returns the sum of the rows' losses.
    pub fn take_tangents(
        &self,
        state: &SampleState,
        (rows, first_row): (&Rows, u64),
        scores: &[f64],
        slopes: &mut [f64],
    ) -> Result<f64> {
        let (mut minorants, mut total) = (vec![0.0; scores.len()], 0.0);
        slopes.fill(0.0);
        match self {
            Self::Queries(queries) => Query::for_each(rows, scores, |query| {
                let (value, minorant) = query.differentiate(&*queries.loss);
                query.rows.iter().zip(&query.slopes).for_each(|(&row, &slope)| slopes[row] = slope);
                (minorants[query.rows[0]], total) = (minorant, total + value);
            }),
            Self::RiskSets(sets) => {
                sets.for_each_row(&state.hazards(), first_row, scores.len(), |row, own| {
                    let [value, slope, _] = own.derivatives(scores[row]);
                    (slopes[row], minorants[row], total) =
                        (slope, slope * scores[row] - value, total + value);
                })?
            }
        }
        state.minorants.write(first_row, &minorants).map(|()| total)
    }

    /// What a Hessian of this `size` is summed with, which for Cox's loss takes about so many `bytes`.
    pub fn curving(&self, size: usize, bytes: usize) -> Curving<'_> {
        match self {
            Self::Queries(queries) => Curving::Queries(queries),
            Self::RiskSets(sets) => Curving::RiskSets(RiskMeans::new(sets, size, bytes)),
        }
    }
}

/// Sums a Hessian, which is a square.
pub(crate) enum Curving<'a> {
    Queries(&'a Queries),
    RiskSets(RiskMeans<'a>),
}

impl Curving<'_> {
    /// The numbers that each thread sums beside its matrix, or works in.
    pub fn room(&self) -> usize {
        match self {
            Self::Queries(queries) => queries.curving_room(),
            Self::RiskSets(means) => means.len(),
        }
    }

    pub fn add(
        &self,
        hazards: &Hazards,
        (rows, first_row): (&Rows, u64),
        scores: &[f64],
        gram: &mut Gram,
        room: &mut [f64],
    ) -> Result<()> {
        match self {
            Self::Queries(queries) => queries.add_hessian(rows, scores, gram),
            Self::RiskSets(means) => means.add(hazards, (rows, first_row), scores, gram, room)?,
        }
        Ok(())
    }

    /// Once all rows are in. A shift of all scores changes nothing, so an intercept is cut loose from the features.
    pub fn finish(&self, hazards: &Hazards, gram: &mut Gram, room: &mut [f64], has_intercept: bool) {
        if let Self::RiskSets(means) = self {
            means.finish(hazards, gram, room);
        }
        if has_intercept {
            let size = gram.form.size;
            gram.cells[(size - 1) * size..].fill(0.0);
            gram.cells[size * size - 1] = 1.0;
        }
        gram.mirror();
    }
}

impl SampleState {
    pub fn new(samples: &Samples, store: &Store) -> Result<Self> {
        let sets = if let Samples::RiskSets(sets) = samples { Some(&**sets) } else { None };
        let state = Self {
            minorants: Column::zeroed(store.rows(), &store.workspace)?,
            sweeps: AtomicU64::new(0),
            scores: Column::zeroed(sets.map_or(0, |_| store.rows()), &store.workspace)?,
            stepped_scores: Column::zeroed(sets.map_or(0, |_| store.rows()), &store.workspace)?,
            hazards: RwLock::new(Hazards::new(sets, &store.workspace.budget)?),
        };
        sets.map(|sets| state.measure(sets)).transpose()?;
        Ok(state)
    }

    pub fn hazards(&self) -> RwLockReadGuard<'_, Hazards> {
        self.hazards.read().unwrap_or_else(std::sync::PoisonError::into_inner)
    }

    /// Finds the hazards of the measured scores. Returns the loss over all ranks.
    pub fn measure(&self, sets: &RiskSets) -> Result<f64> {
        self.take_hazards(sets, &self.scores)
    }

    /// Finds those of the stepped scores, which are a pass newer.
    pub fn follow_steps(&self, sets: &RiskSets) -> Result<()> {
        self.take_hazards(sets, &self.stepped_scores).map(drop)
    }

    fn take_hazards(&self, sets: &RiskSets, scores: &Column) -> Result<f64> {
        let mut hazards = self.hazards.write().unwrap_or_else(std::sync::PoisonError::into_inner);
        sets.measure(|first_row, own| scores.read(first_row, own), &mut hazards)
    }

    pub fn note_sweeps(&self, sweeps: usize) {
        self.sweeps.fetch_add(sweeps as u64, Relaxed);
    }

    /// Once every row has had its tangent taken at one model.
    pub fn note_tangents(&self) {
        self.sweeps.store(0, Relaxed);
    }

    /// For dual variables that are a tangent with this `minorant`.
    pub fn take_tangent(&self, minorant: f64) -> Result<()> {
        self.note_tangents();
        self.minorants.update_entries(|row, own| own[0] = if row == 0 { minorant } else { 0.0 })
    }

    pub fn persist(&self, archive: &mut Archive) -> Result<()> {
        let mut sweeps = self.sweeps.load(Relaxed);
        archive.value(&mut sweeps)?;
        self.sweeps.store(sweeps, Relaxed);
        archive.column(&self.minorants)?;
        self.hazards.write().unwrap_or_else(std::sync::PoisonError::into_inner).persist(archive)
    }
}
