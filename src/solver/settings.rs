//! How to solve a problem, and when to stop.

use std::time::Duration;

use crate::error::{Error, Result};

/// The method.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Solver {
    /// Dual-Augmented Block Minimization
    #[default]
    DaBcd,
}

/// Whether DA-BCD may hand over to an exact method once what is left fits in memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Polish {
    /// Where it fits the memory limit and is likely to pay
    #[default]
    Auto,
    /// Never
    Off,
}

/// How to solve, and when to stop. The same data, settings and resources give the same model, bit
/// for bit, unless `max_time` ends the run.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// Stop when `primal - dual <= tol * primal`. The default is `1e-3`.
    pub tol: f64,
    /// Stop after this many reads of the data.
    pub max_passes: Option<u64>,
    /// Stop at the end of the pass in which this much time has gone, conversion included.
    pub max_time: Option<Duration>,
    /// The method.
    pub solver: Solver,
    /// Whether to finish with an exact method.
    pub polish: Polish,
    /// One fixed proximal step for all features. `None` adapts a step for each to the data.
    pub eta: Option<f64>,
    /// Use at least this many blocks, even where fewer would fit.
    pub blocks: usize,
    /// Decides the order in which rows are visited.
    pub seed: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            tol: 1e-3,
            max_passes: None,
            max_time: None,
            solver: Solver::DaBcd,
            polish: Polish::Auto,
            eta: None,
            blocks: 1,
            seed: 0,
        }
    }
}

impl Settings {
    pub(crate) fn validate(&self) -> Result<()> {
        let require = |holds: bool, message: &str| if holds { Ok(()) } else { Err(Error::usage(message)) };
        require((0.0..1.0).contains(&self.tol), "--tol must be at least 0 and below 1")?;
        require(self.max_passes != Some(0), "--max-passes must be at least 1")?;
        require(self.eta.is_none_or(|eta| eta.is_normal() && eta > 0.0), "--eta must be above 0")?;
        require(self.blocks > 0, "--blocks must be at least 1")
    }
}
