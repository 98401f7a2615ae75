//! What a run reports about itself. Field names are a promise to programs that read `--report`.
//!
//! The checkpoint of a path holds reports, so a field that is added needs `#[serde(default)]`.

use serde::{Deserialize, Serialize};

use crate::run::{PassRecord, PhaseName, Solver, Status};

/// How a fit went. It serialises to the JSON of `bmtrain fit --report`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    /// Why the run ended.
    pub status: Status,
    /// Whether the predictions are the optimum's to well under 1%. If not, only `gap` is known, and a rare feature's
    /// weight may be far from its optimum.
    pub settled: bool,
    /// The method.
    pub solver: Solver,
    /// The objective of the model, over all rows.
    pub primal: f64,
    /// A lower bound on the optimum, if the solver has one.
    pub dual: Option<f64>,
    /// `(primal - dual) / primal`: the model is certainly within this share of the optimum.
    pub gap: Option<f64>,
    /// Where rounding kept the gap open: the column or the row to look at, in words.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub obstacle: Option<String>,
    /// From `sdca-admm`: the objective of the relaxed problem that it solves.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub relaxed_objective: Option<f64>,
    /// From the constrained solvers: the most by which the model breaks a row's constraint.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_violation: Option<f64>,
    /// Reads of the data after conversion.
    pub passes: u64,
    /// Reads of working sets, which hold a small part of the data.
    pub working_set_passes: u64,
    /// The blocks that the data was cut into.
    pub blocks: usize,
    /// The processes that shared the work.
    pub ranks: usize,
    /// What each of them put into exchanges with the others, after conversion.
    pub exchanged_bytes: u64,
    /// What was read from files and written to them after conversion, by the first rank.
    pub io_bytes: u64,
    /// The rows of the data, but for those that absorbed effects leave out.
    pub rows: u64,
    /// The rows left out as the only one of an absorbed level.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub singletons: u64,
    /// The rows left out because all labels of an absorbed level are alike.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub separated: u64,
    /// The distinct features that have a non-zero value in the data.
    pub features: usize,
    /// The scores that the model gives a row.
    pub outputs: usize,
    /// The model's non-zero weights, not counting the intercept.
    pub nonzero_weights: usize,
    /// The peak resident memory of the whole process, or the largest of any rank, where the system reports it.
    pub peak_rss_bytes: Option<u64>,
    /// Where the time went.
    pub seconds: Seconds,
    pub(crate) phases: Vec<PhaseTotal>,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

/// Where the time of a fit went. `total` is `convert + io_wait + communication + compute`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Seconds {
    /// From the input to the model.
    pub total: f64,
    /// Turning the input into a store.
    pub convert: f64,
    /// Reading, decoding and writing after that, summed over threads.
    pub io: f64,
    /// The part of `io` that the solver waited for.
    pub io_wait: f64,
    /// Exchanges with other ranks, and waiting for them.
    pub communication: f64,
    /// The rest.
    pub compute: f64,
}

/// What one part of the solver did, over all its turns.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct PhaseTotal {
    pub phase: PhaseName,
    pub passes: u64,
    pub seconds: f64,
    /// The gap after its last pass.
    pub gap: Option<f64>,
}

/// Adds passes up by phase, in the order that the phases first ran.
pub(crate) struct PhaseTally {
    pub totals: Vec<PhaseTotal>,
    last_seconds: f64,
}

impl PhaseTally {
    pub fn starting_at(seconds: f64) -> Self {
        Self { totals: Vec::new(), last_seconds: seconds }
    }

    pub fn add(&mut self, record: &PassRecord) {
        let seconds = record.seconds - std::mem::replace(&mut self.last_seconds, record.seconds);
        match self.totals.iter_mut().find(|total| total.phase == record.phase) {
            Some(total) => {
                *total = PhaseTotal {
                    passes: total.passes + 1,
                    seconds: total.seconds + seconds,
                    gap: record.gap,
                    ..*total
                }
            }
            None => self.totals.push(PhaseTotal { phase: record.phase, passes: 1, seconds, gap: record.gap }),
        }
    }
}
