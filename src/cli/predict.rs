//! `bmtrain predict`

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use clap::{Args, ValueEnum};

use super::flags::{ResourceFlags, check_paths};
use super::output::is_standard;
use super::ranks::{RankFlag, guard_inputs, output_of_all, take_shards};
use super::text_flags::TextFlags;
use super::{Console, Output, load_model};
use crate::api::predict;
use crate::error::{Error, IoContext, Result};
use crate::model::Model;
use crate::problem::OutputKind;
use crate::runtime::Workspace;
use crate::source::{Input, ReadOptions, quoted};

const EXAMPLES: &str = "\
Examples:
  bmtrain predict model new.svm
  bmtrain predict model new.svm --output probability -o chances.txt";

/// Print one prediction a row, in the order of the input
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Predict {
    /// A model that fit or LIBLINEAR wrote
    model: PathBuf,

    /// LIBSVM text or a table, with or without labels, or a store; - is standard input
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
    pub ranks: RankFlag,
    #[command(flatten)]
    text: TextFlags,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Prediction {
    /// The label as the training data spelled it; for regression, the predicted amount
    Label,
    /// x . w + b and any offset, with a tab between outputs
    Score,
    /// From a logistic or multinomial model: the chance of the larger of two labels, or of each
    Probability,
}

impl Predict {
    pub fn run(mut self, console: &Arc<Console>) -> Result<()> {
        let resources = self.resources.resources(console);
        let is_shard = take_shards(&mut self.data, &resources, console)?;
        guard_inputs(&self.data, &[Some(&self.path)], console)?;
        self.path = output_of_all(Some(self.path), is_shard, console)?.unwrap_or_default();
        check_paths(
            &[std::slice::from_ref(&self.model), &self.data, self.text.phenotypes.as_slice()].concat(),
            &[&self.path],
        )?;
        if is_standard(&self.path) {
            console.give_way_to_output();
        }

        let model = load_model(&self.model, &Workspace::new(&resources)?)?;
        if self.output == Prediction::Probability && !model.loss().gives_chances() {
            let loss = model.loss().name();
            return Err(Error::usage(format!(
                "a {loss} model gives no probabilities; train with --loss logistic or multinomial, or use --output score"
            )));
        }
        if let (Prediction::Probability, None, [_, positive]) =
            (self.output, model.about.training, &model.about.classes[..])
            && model.outputs() == 1
        {
            console.say(&format!(
                "each probability is that of the label {}",
                quoted(positive.spelling.as_bytes())
            ));
        }
        let output = Output::create(&self.path)?;
        let mut out = output.writer();
        predict(
            &model,
            &Input::files(&self.data),
            &ReadOptions { is_shard, ..self.text.options() },
            &resources,
            |scores| write_line(&mut out, &model, self.output, scores).cannot("write", output.name()),
        )?;
        out.flush().cannot("write", output.name())?;
        drop(out);
        output.commit()
    }
}

fn write_line(out: &mut impl Write, model: &Model, what: Prediction, scores: &[f64]) -> io::Result<()> {
    let kind = model.about.kind;
    let chances = (what == Prediction::Probability).then(|| model.probabilities(scores)).flatten();
    if what == Prediction::Label && kind != OutputKind::Amounts {
        let mark = if kind == OutputKind::Sets { "," } else { "\t" };
        model
            .labels(scores)
            .enumerate()
            .try_for_each(|(place, label)| write!(out, "{}{label}", if place > 0 { mark } else { "" }))?;
    } else {
        let shown = |&number: &f64| if what == Prediction::Label { model.amount(number) } else { number };
        let mut numbers = chances.as_deref().unwrap_or(scores).iter().map(shown).enumerate();
        numbers
            .try_for_each(|(place, number)| write!(out, "{}{number:?}", if place > 0 { "\t" } else { "" }))?;
    }
    writeln!(out)
}
