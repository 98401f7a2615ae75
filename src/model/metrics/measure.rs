//! The measures, and which of them a model has.

use serde::Serialize;

use crate::model::About;
use crate::problem::{Link, Loss, OutputKind};

/// One number for how good a model is.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
#[serde(rename_all = "kebab-case")]
pub enum Measure {
    /// The share of rows whose labels are all right
    Accuracy,
    /// The area under the ROC curve, for two classes
    Auc,
    /// The mean of the classes' or labels' F1
    MacroF1,
    /// F1 over all labels together, for rows with several
    MicroF1,
    /// The share of single labels that are wrong, for rows with several
    HammingLoss,
    /// For logistic and multinomial models
    LogLoss,
    /// The root of the mean squared error
    Rmse,
    /// The mean absolute error
    Mae,
    /// The share of the variance that is explained
    R2,
    /// The mean unit deviance, for poisson, gamma and tweedie
    Deviance,
    /// The share of the deviance that is explained
    D2,
    /// The mean of the loss that is trained
    Loss,
    /// The mean NDCG at 10 of the queries that have a relevant row
    Ndcg,
    /// Harrell's concordance within strata, for cox
    Concordance,
}

impl Measure {
    pub(crate) const ALL: [(&str, Self); 14] = [
        ("accuracy", Self::Accuracy),
        ("auc", Self::Auc),
        ("macro-f1", Self::MacroF1),
        ("micro-f1", Self::MicroF1),
        ("hamming-loss", Self::HammingLoss),
        ("log-loss", Self::LogLoss),
        ("rmse", Self::Rmse),
        ("mae", Self::Mae),
        ("r2", Self::R2),
        ("deviance", Self::Deviance),
        ("d2", Self::D2),
        ("loss", Self::Loss),
        ("ndcg", Self::Ndcg),
        ("concordance", Self::Concordance),
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Accuracy => "accuracy",
            Self::Auc => "AUC",
            Self::MacroF1 => "macro F1",
            Self::MicroF1 => "micro F1",
            Self::HammingLoss => "Hamming loss",
            Self::LogLoss => "log loss",
            Self::Rmse => "RMSE",
            Self::Mae => "MAE",
            Self::R2 => "R2",
            Self::Deviance => "deviance",
            Self::D2 => "D2",
            Self::Loss => "loss",
            Self::Ndcg => "NDCG",
            Self::Concordance => "concordance",
        }
    }

    pub(crate) fn is_better_higher(self) -> bool {
        matches!(
            self,
            Self::Accuracy
                | Self::Auc
                | Self::MacroF1
                | Self::MicroF1
                | Self::R2
                | Self::D2
                | Self::Ndcg
                | Self::Concordance
        )
    }

    /// The one to choose a lambda by. Counts of right labels cannot tell models apart where a class is rare, and
    /// chances mean little once classes are weighted.
    pub(crate) fn for_choosing(about: &About, has_class_weights: bool) -> Self {
        match (Family::of(about), about.loss) {
            (Family::Amounts, Loss::Quantile(_)) => Self::Loss,
            (Family::Amounts | Family::Samples, _) => Self::all_for(about)[0],
            (_, loss) if loss.gives_chances() && !has_class_weights => Self::LogLoss,
            (Family::Classes, _) if about.classes.len() == 2 => Self::Auc,
            _ if has_class_weights => Self::MacroF1,
            _ => Self::Loss,
        }
    }

    /// Those that a model has, the usual one first. Some rows may leave one undefined.
    pub(crate) fn all_for(about: &About) -> Vec<Self> {
        let mut all = match Family::of(about) {
            Family::Amounts if about.loss.link() != Link::Identity => {
                vec![Self::Deviance, Self::D2, Self::Rmse, Self::Mae, Self::R2]
            }
            Family::Amounts => vec![Self::Rmse, Self::Mae, Self::R2],
            Family::Classes if about.classes.len() == 2 => vec![Self::Accuracy, Self::Auc, Self::MacroF1],
            Family::Classes => vec![Self::Accuracy, Self::MacroF1],
            Family::Samples => vec![if about.loss.takes_queries() { Self::Ndcg } else { Self::Concordance }],
            Family::Sets => vec![Self::MicroF1, Self::MacroF1, Self::Accuracy, Self::HammingLoss],
        };
        all.extend(about.loss.gives_chances().then_some(Self::LogLoss));
        all.push(Self::Loss);
        all
    }
}

pub(super) enum Family {
    Amounts,
    Classes,
    Sets,
    Samples,
}

impl Family {
    pub fn of(about: &About) -> Self {
        match about.kind {
            _ if about.loss.ties_rows() => Self::Samples,
            OutputKind::Amounts => Self::Amounts,
            OutputKind::Binary if about.outputs > 1 => Self::Sets,
            OutputKind::Binary | OutputKind::Classes => Self::Classes,
            OutputKind::Sets => Self::Sets,
        }
    }
}

/// What a meter found in one row.
pub(super) struct Reading {
    pub loss: f64,
    pub has_unknown_label: bool,
}
