//! The problem as a user states it.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::sync::Arc;

use super::targets::choose_loss;
use super::{ClassWeights, CustomLoss, CustomPenalty, Foreign, Loss, Penalty, SampleLoss};
use crate::error::{Error, IoContext, Result};
use crate::matrix::RowKeys;
use crate::store::{Store, encode};

/// Minimise `sum of s * loss(y, x . w + b) + lambda * penalty(w)`. The loss is summed, not averaged,
/// and `s` is the row's weight times that of its class.
///
/// | Field | Default | Range |
/// |---|---|---|
/// | `loss` | chosen from the labels | |
/// | `penalty` | [`Penalty::L1`] | |
/// | `lambda` | 1 | 0 or more |
/// | `intercept` | true | |
/// | `groups` | none | only with [`Penalty::GroupLasso`] |
/// | `class_weights` | [`ClassWeights::Equal`] | above 0 |
/// | `standardize` | false | |
/// | `penalty_factors` | 1 | 0 or more |
/// | `unpenalized` | none | |
/// | `lower`, `upper` | none | |
/// | `standard_errors` | none | only with `lambda` 0 and no bounds |
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Problem {
    /// `None` gives [`Loss::SquaredHinge`] for classes, [`Loss::Squared`] for amounts, and [`Loss::Poisson`] with an exposure.
    pub loss: Option<Loss>,
    /// The penalty on `w`.
    pub penalty: Penalty,
    /// The weight of the penalty: one over LIBLINEAR's `C`.
    pub lambda: f64,
    /// Whether to fit `b`.
    pub intercept: bool,
    /// The indices of the features in each group. They may overlap, and any other feature is a group of its own.
    pub groups: Vec<Vec<u32>>,
    /// What each class's rows count for.
    pub class_weights: ClassWeights,
    /// Whether the penalty is on the weights of features scaled to a standard deviation of 1.
    /// The model is in the data's own units either way.
    pub standardize: bool,
    /// What each feature's penalty is multiplied by.
    pub penalty_factors: PerFeature,
    /// Columns, by name or by number from 1, whose factor is 0.
    pub unpenalized: Vec<String>,
    /// The least that each weight may be, in the data's units.
    pub lower: PerFeature,
    /// The most that each weight may be.
    pub upper: PerFeature,
    /// Whether the model gets [standard errors](crate::Model::standard_errors), and which.
    pub standard_errors: Option<StandardErrors>,
    /// Whether its data has absorbed terms, whose levels have no penalty.
    pub(crate) has_effects: bool,
    pub(crate) noise: Option<Noise>,
    pub(crate) custom_loss: Foreign<dyn CustomLoss>,
    pub(crate) custom_sample_loss: Foreign<dyn SampleLoss>,
    pub(crate) custom_penalty: Foreign<dyn CustomPenalty>,
}

/// A number for every feature.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize)]
#[non_exhaustive]
pub struct PerFeature {
    /// For those that are not named.
    pub all: Option<f64>,
    /// A name is a column, which stands for all its features, or `column=category`. Where features are numbered, it
    /// is an index or a range such as `4-9`. A later entry replaces an earlier.
    pub named: Vec<(String, f64)>,
}

impl PerFeature {
    fn values(&self) -> impl Iterator<Item = f64> {
        self.all.into_iter().chain(self.named.iter().map(|named| named.1))
    }
}

/// How standard errors are estimated.
// Models store a variant by its position.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
#[serde(rename_all = "lowercase")]
pub enum StandardErrors {
    /// From the expected information, with row weights as precisions
    Model,
    /// The sandwich (HC0), which does not trust the loss's variance
    Robust,
    /// The sandwich over the [clusters](crate::ReadOptions::clusters) of the data, whose rows may be correlated
    Cluster,
}

/// How uncertain each row's features are, for the robust SVM.
#[derive(Clone, Debug, serde::Serialize)]
pub(crate) struct Noise {
    #[serde(skip)]
    pub file: PathBuf,
    /// Whether the file holds factors of covariances, and not deviations.
    pub is_factor: bool,
    /// The chance that a row may have of missing its margin.
    pub delta: f64,
}

impl Noise {
    /// A pipe is left alone, as it can be read only once.
    pub fn add_file_to(&self, checksum: &mut crc32fast::Hasher) -> Result<()> {
        if self.file.is_file() {
            let mut file = BufReader::new(File::open(&self.file).cannot("read", self.file.display())?);
            while let bytes @ [_, ..] = file.fill_buf().cannot("read", self.file.display())? {
                checksum.update(bytes);
                let len = bytes.len();
                file.consume(len);
            }
        }
        Ok(())
    }

    /// The deviations that a row's score must keep from its margin.
    pub fn kappa(&self) -> f64 {
        ((1.0 - self.delta) / self.delta).sqrt()
    }
}

impl Default for Problem {
    fn default() -> Self {
        Self {
            loss: None,
            penalty: Penalty::L1,
            lambda: 1.0,
            intercept: true,
            groups: Vec::new(),
            class_weights: ClassWeights::Equal,
            standardize: false,
            penalty_factors: PerFeature::default(),
            unpenalized: Vec::new(),
            lower: PerFeature::default(),
            upper: PerFeature::default(),
            standard_errors: None,
            has_effects: false,
            noise: None,
            custom_loss: Foreign::default(),
            custom_sample_loss: Foreign::default(),
            custom_penalty: Foreign::default(),
        }
    }
}

impl Problem {
    /// The default problem with this loss and penalty.
    pub fn new(loss: Loss, penalty: Penalty) -> Self {
        Self { loss: Some(loss), penalty, ..Self::default() }
    }

    /// Gives it a loss of your own. See [`custom`](crate::custom).
    pub fn set_loss(&mut self, loss: impl CustomLoss + 'static) {
        self.loss = Some(Loss::Custom { classifies: loss.classifies() });
        self.custom_loss = Foreign(Some(Arc::new(loss)));
    }

    /// Gives it a loss of your own on the rows of each query. Its models have no intercept.
    pub fn set_sample_loss(&mut self, loss: impl SampleLoss + 'static) {
        self.loss = Some(Loss::CustomSample);
        self.custom_sample_loss = Foreign(Some(Arc::new(loss)));
    }

    /// Gives it a penalty of your own. See [`custom`](crate::custom).
    pub fn set_penalty(&mut self, penalty: impl CustomPenalty + 'static) {
        self.penalty = Penalty::Custom;
        self.custom_penalty = Foreign(Some(Arc::new(penalty)));
    }

    pub(crate) fn is_custom(&self) -> bool {
        matches!(self.loss, Some(Loss::Custom { .. } | Loss::CustomSample)) || self.penalty == Penalty::Custom
    }

    /// Makes it a robust SVM, in which a row may miss its margin with the chance `delta`. Each line of `file` has the
    /// standard deviations of that line of the data, as `index:value` pairs; or one line has those of all.
    pub fn set_deviations(&mut self, file: impl Into<PathBuf>, delta: f64) {
        self.noise = Some(Noise { file: file.into(), is_factor: false, delta });
    }

    /// The same, where a line has the rows of a matrix `F`, with `|` between them, and `F'F` is the covariance.
    pub fn set_noise_factor(&mut self, file: impl Into<PathBuf>, delta: f64) {
        self.noise = Some(Noise { file: file.into(), is_factor: true, delta });
    }

    /// Whether features differ in their penalty or have bounds, or none has a penalty.
    pub(crate) fn has_terms(&self) -> bool {
        self.lambda == 0.0
            || self.has_effects
            || !self.unpenalized.is_empty()
            || self.per_feature().iter().any(|own| own.1.values().next().is_some())
    }

    pub(super) fn has_bounds(&self) -> bool {
        self.lower.values().chain(self.upper.values()).next().is_some()
    }

    /// The factors and the bounds, each with its flag and its default.
    pub(in crate::problem) fn per_feature(&self) -> [(&'static str, &PerFeature, f64); 3] {
        [
            ("penalty-factor", &self.penalty_factors, 1.0),
            ("lower", &self.lower, f64::NEG_INFINITY),
            ("upper", &self.upper, f64::INFINITY),
        ]
    }

    fn validate_per_feature(&self) -> Result<()> {
        self.per_feature().into_iter().try_for_each(|(flag, given, default)| {
            let (range, need) = if default == 1.0 {
                (0.0..=1e100, "a number, 0 or more")
            } else {
                (-1e100..=1e100, "a number")
            };
            let fault = given.values().find(|value| !range.contains(value) && *value != default);
            fault.map_or(Ok(()), |value| Err(Error::usage(format!("--{flag} takes {need}, not {value}"))))
        })
    }

    /// An estimate should be far nearer the optimum than its standard error, which `usual` does not ensure.
    pub(crate) fn usual_tol(&self, usual: f64) -> f64 {
        self.standard_errors.map_or(usual, |_| usual.min(1e-9))
    }

    /// The checks that need no data.
    pub(crate) fn validate(&self) -> Result<()> {
        if !(self.lambda == 0.0 || (self.lambda.is_normal() && self.lambda > 0.0)) {
            return Err(Error::usage(format!("--lambda must be 0 or more, not {}", self.lambda)));
        } else if self.penalty == Penalty::Nuclear && self.lambda > 0.0 && self.has_bounds() {
            return Err(Error::usage(
                "the nuclear norm is not of single weights, so it takes no --lower or --upper",
            ));
        } else if self.standard_errors.is_some() && (self.lambda > 0.0 || self.has_bounds()) {
            return Err(Error::usage(
                "--standard-errors needs --lambda 0 and no bounds, as a penalty or a bound biases the estimates",
            ));
        }
        if !self.groups.is_empty() && self.penalty != Penalty::GroupLasso {
            return Err(Error::usage("--groups needs --penalty group-lasso"));
        }
        if let Some(Noise { delta, .. }) = self
            .noise
            .as_ref()
            .filter(|noise| !(noise.delta.is_normal() && (0.0..1.0).contains(&noise.delta)))
        {
            return Err(Error::usage(format!("--delta must be between 0 and 1, not {delta}")));
        }
        self.validate_per_feature()?;
        self.class_weights.validate()?;
        self.loss.map_or(Ok(()), Loss::validate)?;
        self.penalty.validate()
    }

    /// Tells this problem from others, for a checkpoint. The order of the fields is part of its format.
    pub(crate) fn checksum(&self, loss: Loss) -> Result<crc32fast::Hasher> {
        let mut checksum = crc32fast::Hasher::new();
        let fields = (
            loss,
            self.penalty,
            self.lambda,
            self.intercept,
            self.standardize,
            &self.class_weights,
            &self.noise,
        );
        checksum.update(&encode(&fields)?);
        if self.has_terms() {
            checksum.update(&encode(&(self.per_feature(), &self.unpenalized))?);
        }
        self.groups
            .iter()
            .try_for_each(|group| encode(group).map(|bytes| checksum.update(&bytes)))
            .map(|()| checksum)
    }

    /// The loss that was given, or else the one that the labels call for.
    pub(crate) fn loss_for(&self, store: &Store) -> Result<Loss> {
        if let Some(loss) = self.loss {
            return Ok(loss);
        }

        let (loss, reason) = if store.shape().extras.keys.sample == RowKeys::SURVIVAL {
            (Loss::Cox, "the formula has Surv")
        } else if store.schema.as_ref().is_some_and(|schema| schema.query_column().is_some()) {
            (Loss::Pairwise, "the rows have a query")
        } else if store.has_exposure() {
            (Loss::Poisson, "the rows have an exposure")
        } else if store.absorbed_terms() > 0
            && !store.header.labels.classes.iter().any(|class| class.is_text())
        {
            (Loss::Squared, "the formula absorbs effects")
        } else {
            choose_loss(store.name(), &store.header.labels)?
        };
        store.workspace.observer.note(&format!("using --loss {loss}, as {reason}"));
        Ok(loss)
    }
}
