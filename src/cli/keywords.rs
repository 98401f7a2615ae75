//! The keyword arguments of the Python package. They are the flags, so one parser keeps the two alike.

use std::ffi::OsString;
use std::sync::Arc;

use clap::{CommandFactory, FromArgMatches, Parser};
use serde_json::{Value, json};

use super::checkpoint_flags::CheckpointFlags;
use super::flags::{ConversionFlags, ResourceFlags};
use super::grid_flags::PlanFlags;
use super::method_flags::MethodFlags;
use super::spelling::as_keywords;
use crate::error::{Error, Result};
use crate::matrix::RowKeys;
use crate::memory::{Budget, MIB, default_limit};
use crate::problem::{Loss, Penalty, Problem};
use crate::run::Settings;
use crate::runtime::{Host, Observer, Resources, Unobserved};
use crate::select::Plan;
use crate::source::{Input, hush_guarded_panics};
use crate::store::Conversion;
use crate::train::Dataset;

/// The host's chunks of rows on their way here, and the code pages that a library may not let go of.
const HOST_BYTES: usize = 8 * MIB;
/// The share of a larger limit that the host has, for turning a sparse matrix on its side.
const HOST_SHARE: usize = 8;

/// The flags of all commands that train or score.
#[derive(Parser)]
#[command(no_binary_name = true)]
pub struct Keywords {
    /// Whether the estimator predicts classes, if it is known what it predicts.
    #[arg(long)]
    classifies: Option<bool>,
    /// Whether the rows' folds are periods of time.
    #[arg(long)]
    periods: bool,
    /// The names of one group's features, with tabs between.
    #[arg(long)]
    group: Vec<String>,
    /// Takes the place of the default tolerance, and like that gives way to rounding.
    #[arg(long, conflicts_with = "tol")]
    usual_tol: Option<f64>,
    #[command(flatten)]
    checkpoint: CheckpointFlags,
    #[command(flatten)]
    plan: PlanFlags,
    #[command(flatten)]
    method: MethodFlags,
    #[command(flatten)]
    resources: ResourceFlags,
    #[command(flatten)]
    conversion: ConversionFlags,
}

impl Keywords {
    /// A list is given by repeating its flag, so its items may hold commas.
    pub fn read(flags: Vec<OsString>) -> Result<Self> {
        hush_guarded_panics();
        let matches = Self::command().mut_args(|flag| flag.value_delimiter(None)).try_get_matches_from(flags);
        matches.and_then(|matches| Self::from_arg_matches(&matches)).map_err(|error| {
            let (mut text, mut command) = (error.to_string(), Self::command());
            command.build();
            for option in command.get_arguments() {
                text = text
                    .replace(&format!("'{option}'"), &format!("--{}", option.get_long().unwrap_or_default()));
            }
            let cause = text.trim_start_matches("error: ").split("\n\n").next().unwrap_or_default();
            Error::usage(cause.split_whitespace().collect::<Vec<_>>().join(" "))
        })
    }

    /// `message` with keywords in the place of flags.
    pub fn respell(message: &str) -> String {
        as_keywords(message, &Self::command())
    }

    /// Each keyword with its help.
    pub fn help() -> Value {
        let command = super::in_order_of_need(Self::command());
        let describe = |flag: &clap::Arg| {
            let choices: Vec<_> =
                flag.get_possible_values().iter().map(|own| format!("{:?}", own.get_name())).collect();
            let mut help = as_keywords(&flag.get_help()?.to_string(), &command);
            if flag.get_action().takes_values() && !choices.is_empty() {
                help += &format!(" [one of {}]", choices.join(", "));
            }
            help.extend(
                flag.get_default_values().iter().map(|own| format!(" [default: {}]", own.to_string_lossy())),
            );
            Some((flag.get_long()?.replace('-', "_"), help))
        };
        command.get_arguments().filter_map(describe).collect()
    }

    /// What each loss predicts, its link, and the keyword of its parameter.
    pub fn losses() -> Value {
        let describe = |loss: Loss| {
            let parameter = loss.parameter().map(|own| own.0.flag.replace('-', "_"));
            (
                loss.name(),
                json!({ "classifies": loss.classifies(), "link": loss.link(), "parameter": parameter }),
            )
        };
        Loss::all(|parameter| parameter.default).map(describe).collect()
    }

    /// The part of the limit that is left to the host.
    pub fn host_bytes(&self) -> usize {
        let limit = self.resources.in_host(Host::default()).mem_limit.unwrap_or_else(default_limit);
        HOST_BYTES.min(limit.saturating_sub(Budget::MINIMUM) / 2).max(limit / HOST_SHARE)
    }

    /// What the job may use.
    pub fn resources(&self, observer: Arc<dyn Observer>) -> Resources {
        self.resources.in_host(Host {
            observer: Some(observer),
            bytes: Some(self.host_bytes()),
            ..Host::default()
        })
    }

    /// How the data is read.
    pub fn conversion(&self) -> Conversion {
        self.conversion.conversion()
    }

    /// For a path, or cross-validation.
    pub fn plan(&self) -> Result<Plan> {
        Ok(Plan { has_periods: self.periods, ..self.plan.plan()? })
    }

    /// Checks the flags, reads `input`, and calls `train`.
    pub fn train<T>(
        &self,
        input: &Input,
        resources: &Resources,
        train: impl FnOnce(&Dataset, &Problem, &Settings) -> Result<T>,
    ) -> Result<T> {
        let (mut problem, mut settings) = self.method.problem_and_settings(
            self.conversion.seed,
            resources.host.observer.as_deref().unwrap_or(&Unobserved),
        )?;
        if let Some(loss) = problem.loss.filter(|loss| self.classifies == Some(!loss.classifies())) {
            let owner = if loss.classifies() { "classifier" } else { "regressor" };
            return Err(Error::usage(format!("the {} loss is for a {owner}", loss.name())));
        } else if !self.group.is_empty() && problem.penalty != Penalty::GroupLasso {
            return Err(Error::usage("--groups needs --penalty group-lasso"));
        }
        let (mut conversion, mut resources) = (self.conversion(), resources.clone());
        conversion.reading.labels_are_amounts =
            problem.loss.map(Loss::classifies).or(self.classifies) == Some(false);
        conversion.reading.keeps_qid = problem.loss.is_some_and(Loss::takes_queries);
        if let Some(tol) = self.usual_tol {
            settings = settings.with_usual_tol(tol);
        }
        self.checkpoint.prepare(&problem, &mut conversion, &mut settings, &mut resources)?;
        let data = Dataset::read(input, &conversion, &resources)?;
        let usual = if data.store.shape().extras.keys.sample == RowKeys::SURVIVAL {
            Loss::Cox
        } else if data.store.has_exposure() {
            Loss::Poisson
        } else {
            Loss::Squared
        };
        problem.loss = problem
            .loss
            .or(self.classifies.map(|classifies| if classifies { Loss::SquaredHinge } else { usual }));
        let _held = self.method.problem.complete(&mut problem, &data.store)?;
        for group in &self.group {
            problem.groups.push(
                group.split('\t').map(|name| data.find_features(name)).collect::<Result<Vec<_>>>()?.concat(),
            );
        }
        train(&self.conversion.check(data)?, &problem, &settings)
    }
}
