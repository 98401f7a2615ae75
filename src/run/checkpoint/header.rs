//! What a checkpoint says of itself. The order of fields is the file format: see docs/formats.md.

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::run::Task;
use crate::store::{Container, Section};

/// Of the problem and of the starting model.
#[derive(Clone, Copy)]
pub(crate) struct ProblemChecksums {
    pub plain: u32,
    /// What version 1 has in its place, where it holds a model of centred or standardised features.
    pub scaled: u32,
}

/// The run that it belongs to.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Identity {
    pub mem_limit: u64,
    pub threads: u64,
    data: [u64; 3],
    pub problem: u32,
    tol: f64,
    solver: String,
    tuning: [Option<f64>; 8],
    counts: [u64; 4],
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Header {
    pub run: Identity,
    /// Counts the saves from 1.
    pub generation: u64,
    /// The counts, the best model and the dual variables, which every later version continues from.
    pub state: Option<Section>,
    pub cache: Option<Cache>,
    /// Of the store: text must be converted alike to be known as the same data.
    pub has_codes: bool,
}

/// The solver's private state.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Cache {
    /// The only version that can read it.
    pub writer: String,
    pub stage: u32,
    pub section: Section,
}

impl Header {
    pub fn read(container: &Container) -> Result<Self> {
        if container.version > 1 {
            return container.header();
        }
        let (run, generation, state): (_, _, Option<(u32, Section)>) = container.header()?;
        Ok(Self {
            run,
            generation,
            state: state.map(|(_stage, section)| section),
            cache: None,
            has_codes: false,
        })
    }
}

impl Identity {
    pub fn of(task: &Task, problem: u32) -> Self {
        let (store, workspace, settings) = (task.store, &task.store.workspace, task.settings);
        Self {
            mem_limit: workspace.budget.limit() as u64,
            threads: workspace.threads as u64,
            data: [store.rows(), store.header.chunks.checksum.into(), store.header.indices.checksum.into()],
            problem,
            tol: settings.tol,
            solver: settings.solver.name().into(),
            tuning: [
                settings.eta,
                settings.rho,
                settings.multiplier_step,
                settings.step,
                settings.sweeps.map(|sweeps| sweeps as f64),
                settings.batch.map(|rows| rows as f64),
                settings.sample,
                settings.sample_growth,
            ],
            counts: [
                settings.blocks as u64,
                settings.seed,
                settings.polish as u64,
                task.peers().ranks() as u64,
            ],
        }
    }

    /// How the run that was `found` is another than this one, if it is.
    pub fn difference(&self, found: &Self) -> Option<&'static str> {
        let differences = [
            (found.counts[3] != self.counts[3], "of another number of ranks"),
            (found.data != self.data, "of other data, or another --seed or --precision"),
            ((found.problem, found.tol) != (self.problem, self.tol), "of another problem, --init or --tol"),
            (
                (&found.solver, found.tuning, found.counts) != (&self.solver, self.tuning, self.counts),
                "of other solver flags",
            ),
            (
                (found.mem_limit, found.threads) != (self.mem_limit, self.threads),
                "of another --mem-limit or --threads",
            ),
        ];
        differences.into_iter().find_map(|(differs, what)| differs.then_some(what))
    }
}
