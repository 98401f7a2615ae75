//! `bmtrain predict`

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use clap::{Args, ValueEnum};

use super::flags::{ResourceFlags, check_paths, is_standard};
use super::text_flags::TextFlags;
use super::{Console, Output, load_model};
use crate::error::{Error, IoContext, Result};
use crate::input::Missing;
use crate::model::{Inputs, Order, score_inputs};

const EXAMPLES: &str = "\
Examples:
  bmtrain predict model new.svm
  bmtrain predict model new.svm --output probability -o chances.txt";

/// Print one prediction a row, in the order of the input
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Predict {
    /// A model that fit wrote
    model: PathBuf,

    /// LIBSVM text or CSV, with or without labels, or a store; - is standard input
    #[arg(required = true)]
    data: Vec<PathBuf>,

    /// What to print
    #[arg(long, value_name = "WHAT", default_value = "label")]
    output: Prediction,

    /// Where to write the predictions
    #[arg(short = 'o', value_name = "FILE", default_value = "-")]
    path: PathBuf,

    #[command(flatten)]
    resources: ResourceFlags,
    #[command(flatten)]
    text: TextFlags,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Prediction {
    /// The label as the training data spelled it; for regression, the predicted amount
    Label,
    /// x . w + b
    Score,
    /// The chance of the larger label, from a logistic model
    Probability,
}

impl Predict {
    pub fn run(self, console: &Arc<Console>) -> Result<()> {
        check_paths(&[std::slice::from_ref(&self.model), &self.data].concat(), &[&self.path])?;
        if self.text.options().missing == Missing::Skip {
            return Err(Error::usage(
                "predict prints a line for every row, so it cannot skip one; use --missing zero",
            ));
        }
        if is_standard(&self.path) {
            console.give_way_to_output();
        }
        let workspace = self.resources.workspace(console)?;
        let (model, _weights) = load_model(&self.model, &workspace)?;
        if self.output == Prediction::Probability && model.probability(0.0).is_none() {
            let loss = model.loss().name();
            return Err(Error::usage(format!(
                "a {loss} model gives no probabilities; train with --loss logistic, or use --output score"
            )));
        }
        let output = Output::create(&self.path)?;
        let mut out = output.writer();
        score_inputs(
            &model,
            Inputs { paths: &self.data, options: &self.text.options() },
            Order::Input,
            &workspace,
            |rows, _| {
                let written = rows.iter().try_for_each(|row| match (self.output, model.label(row.score)) {
                    (Prediction::Label, Some(label)) => writeln!(out, "{label}"),
                    (Prediction::Probability, _) => {
                        writeln!(out, "{:?}", model.probability(row.score).unwrap_or(f64::NAN))
                    }
                    _ => writeln!(out, "{:?}", row.score),
                });
                written.cannot("write", output.name())
            },
        )?;
        out.flush().cannot("write", output.name())?;
        drop(out);
        output.commit()
    }
}
