//! The list of solvers, and the problems that each takes.

use crate::error::{Error, Result};
use crate::problem::{Link, Loss, Objective, Penalty, Problem};

/// The method. The default is the one to use; the others are there to be compared with it, or for
/// problems of their own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Solver {
    /// Dual-Augmented Block Minimization, with adaptive steps and polish
    #[default]
    DaBcd,
    /// The same as its paper has it: a fixed step, fixed blocks, no extrapolation and no polish
    DaBcdPublished,
    /// Dual block minimization without the proximal term; it may stall under l1
    DBcd,
    /// Consensus ADMM, with each block's weights and multiplier swapped to disk
    Admm,
    /// ADMM that updates the consensus after every block
    BcAdmm,
    /// Stochastic mirror descent (SMIDAS), for l1 only and without a certificate
    OnlineMd,
    /// Blocks solved side by side in the dual, for penalties with an l2 term
    Cocoa,
    /// Consensus ADMM in primal-dual form
    ConsensusPd,
    /// The same with one linearised step in place of each block's solve
    LinConsensusPd,
    /// Proximal ADMM in primal-dual form
    #[serde(rename = "proximal-1-pd")]
    Proximal1Pd,
    /// The same with one linearised step in place of each block's solve
    #[serde(rename = "proximal-2-pd")]
    Proximal2Pd,
    /// ADMM whose first rounds read a growing sample of each block
    SampledAdmm,
    /// Stochastic ADMM on a relaxed problem, in which the blocks' models need only be alike
    SdcaAdmm,
    /// Mini-batch distributed dual coordinate ascent, for penalties with an l2 term
    DistSdca,
    /// ADMM over blocks of columns
    FeatureAdmm,
    /// ADMM for one constraint a row, in two loops: the robust SVM
    ConstrainedAdmm,
    /// Its baseline in three loops
    NestedAdmm,
}

impl Solver {
    pub(crate) const ALL: [Self; 17] = [
        Self::DaBcd,
        Self::DaBcdPublished,
        Self::DBcd,
        Self::Admm,
        Self::BcAdmm,
        Self::OnlineMd,
        Self::Cocoa,
        Self::ConsensusPd,
        Self::LinConsensusPd,
        Self::Proximal1Pd,
        Self::Proximal2Pd,
        Self::SampledAdmm,
        Self::SdcaAdmm,
        Self::DistSdca,
        Self::FeatureAdmm,
        Self::ConstrainedAdmm,
        Self::NestedAdmm,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::DaBcd => "da-bcd",
            Self::DaBcdPublished => "da-bcd-published",
            Self::DBcd => "d-bcd",
            Self::Admm => "admm",
            Self::BcAdmm => "bc-admm",
            Self::OnlineMd => "online-md",
            Self::Cocoa => "cocoa",
            Self::ConsensusPd => "consensus-pd",
            Self::LinConsensusPd => "lin-consensus-pd",
            Self::Proximal1Pd => "proximal-1-pd",
            Self::Proximal2Pd => "proximal-2-pd",
            Self::SampledAdmm => "sampled-admm",
            Self::SdcaAdmm => "sdca-admm",
            Self::DistSdca => "dist-sdca",
            Self::FeatureAdmm => "feature-admm",
            Self::ConstrainedAdmm => "constrained-admm",
            Self::NestedAdmm => "nested-admm",
        }
    }

    pub(crate) fn is_block_descent(self) -> bool {
        matches!(self, Self::DaBcd | Self::DaBcdPublished | Self::DBcd)
    }

    /// Whether it has a bound from one dual variable for each score.
    pub(crate) fn has_plain_bound(self) -> bool {
        !(self.is_constrained() || matches!(self, Self::OnlineMd | Self::SdcaAdmm))
    }

    pub(crate) fn is_consensus(self) -> bool {
        matches!(self, Self::Admm | Self::BcAdmm | Self::SampledAdmm)
    }

    pub(crate) fn is_primal_dual(self) -> bool {
        matches!(
            self,
            Self::Cocoa | Self::ConsensusPd | Self::LinConsensusPd | Self::Proximal1Pd | Self::Proximal2Pd
        )
    }

    pub(crate) fn is_constrained(self) -> bool {
        matches!(self, Self::ConstrainedAdmm | Self::NestedAdmm)
    }

    /// Whether it reads the setting that this flag gives.
    pub(crate) fn takes_flag(self, flag: &str) -> bool {
        match flag {
            "eta" => matches!(self, Self::DaBcd | Self::DaBcdPublished),
            "rho" => {
                !(self.is_block_descent() || matches!(self, Self::OnlineMd | Self::Cocoa | Self::DistSdca))
            }
            "multiplier-step" => self.is_consensus(),
            "step" => self == Self::OnlineMd,
            "sweeps" => {
                self.is_block_descent()
                    || self.is_consensus()
                    || matches!(self, Self::Cocoa | Self::ConsensusPd | Self::Proximal1Pd | Self::FeatureAdmm)
            }
            "polish" => matches!(self, Self::DaBcd | Self::ConstrainedAdmm),
            "batch" => matches!(self, Self::SdcaAdmm | Self::DistSdca),
            "sample" | "sample-growth" => self == Self::SampledAdmm,
            _ => true,
        }
    }

    /// Refuses a problem that this method cannot solve.
    pub(crate) fn accept(self, problem: &Problem) -> Result<()> {
        let (penalty, name) = (problem.penalty, self.name());
        let has_log_link = problem.loss.is_some_and(|loss| loss.link() == Link::Log);
        let only = match self {
            _ if !self.is_block_descent() && (problem.has_terms() || has_log_link) => {
                let what =
                    if has_log_link { "no loss with a log link" } else { "no bounds, factors or --lambda 0" };
                return Err(Error::usage(format!("{name} takes {what}; da-bcd does")));
            }
            _ if problem.noise.is_some() && (problem.loss, penalty) != (Some(Loss::Hinge), Penalty::L2) => {
                return Err(Error::usage("--deviations and --noise-factor need --loss hinge --penalty l2"));
            }
            _ if problem.noise.is_some() && !self.is_constrained() => {
                return Err(Error::usage(format!("{name} takes no noise; constrained-admm does")));
            }
            _ if self.is_constrained() && (problem.loss, penalty) != (Some(Loss::Hinge), Penalty::L2) => {
                "--loss hinge --penalty l2"
            }
            Self::OnlineMd if penalty.is_structured() || penalty.l1_ratio() < 1.0 => "--penalty l1",
            Self::Cocoa | Self::DistSdca if penalty.l1_ratio() == 1.0 => "--penalty l2 or elastic-net",
            _ if penalty.is_structured() && (self.is_consensus() || self == Self::FeatureAdmm) => {
                "--penalty l1, l2 or elastic-net"
            }
            _ => return Ok(()),
        };
        Err(Error::usage(format!("{name} takes only {only}; da-bcd takes every loss and penalty")))
    }

    /// The same once the labels and the ranks are known.
    pub(crate) fn accept_checked(self, objective: &Objective, ranks: usize) -> Result<()> {
        if objective.named_loss.ties_rows() && self != Self::DaBcd {
            return Err(Error::usage(format!(
                "{} takes no {} loss; da-bcd does",
                self.name(),
                objective.named_loss.name()
            )));
        } else if objective.extras.has_offset && !self.is_block_descent() {
            return Err(Error::usage(format!(
                "{} takes no --offset or --exposure; da-bcd does",
                self.name()
            )));
        }
        let (name, outputs) = (self.name(), objective.outputs);
        if outputs > 1 && !(self.is_block_descent() || self.is_consensus() || self.is_primal_dual()) {
            return Err(Error::usage(format!(
                "{name} takes one score a row, as with two classes or one target, and this problem has {outputs}"
            )));
        } else if ranks > 1 && matches!(self, Self::DBcd | Self::BcAdmm | Self::OnlineMd | Self::FeatureAdmm)
        {
            return Err(Error::usage(format!("{name} runs in one process, so it does not take --mpi")));
        }
        Ok(())
    }
}
