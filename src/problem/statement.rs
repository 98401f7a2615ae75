//! The problem as a user states it.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;

use super::targets::choose_loss;
use super::{ClassWeights, Loss, Penalty};
use crate::error::{Error, IoContext, Result};
use crate::store::{Store, encode};

/// Minimise `sum of s * loss(y, x . w + b) + lambda * penalty(w)`. The loss is summed, not averaged,
/// and `s` is the row's weight times that of its class.
///
/// | Field | Default | Range |
/// |---|---|---|
/// | `loss` | chosen from the labels | |
/// | `penalty` | [`Penalty::L1`] | |
/// | `lambda` | 1 | above 0 |
/// | `intercept` | true | |
/// | `groups` | none | only with [`Penalty::GroupLasso`] |
/// | `class_weights` | [`ClassWeights::Equal`] | above 0 |
/// | `standardize` | false | |
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Problem {
    /// `None` gives [`Loss::SquaredHinge`] for classes and [`Loss::Squared`] for amounts.
    pub loss: Option<Loss>,
    /// The penalty on `w`.
    pub penalty: Penalty,
    /// The weight of the penalty: one over LIBLINEAR's `C`.
    pub lambda: f64,
    /// Whether to fit `b`.
    pub intercept: bool,
    /// The indices of the features in each group. Any other feature is a group of its own.
    pub groups: Vec<Vec<u32>>,
    /// What each class's rows count for.
    pub class_weights: ClassWeights,
    /// Whether the penalty is on the weights of features scaled to a standard deviation of 1.
    /// The model is in the data's own units either way.
    pub standardize: bool,
    pub(crate) noise: Option<Noise>,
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
            noise: None,
        }
    }
}

impl Problem {
    /// The default problem with this loss and penalty.
    pub fn new(loss: Loss, penalty: Penalty) -> Self {
        Self { loss: Some(loss), penalty, ..Self::default() }
    }

    /// The checks that need no data.
    pub(crate) fn validate(&self) -> Result<()> {
        if !(self.lambda.is_normal() && self.lambda > 0.0) {
            return Err(Error::usage(format!(
                "--lambda must be above 0 for an optimum to be certified, not {}",
                self.lambda
            )));
        }
        if !self.groups.is_empty() && self.penalty != Penalty::GroupLasso {
            return Err(Error::usage("--groups needs --penalty group-lasso"));
        }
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
        let (loss, reason) = choose_loss(store.name(), &store.header.labels)?;
        store.workspace.monitor.note(&format!("using --loss {loss}, as {reason}"));
        Ok(loss)
    }
}
