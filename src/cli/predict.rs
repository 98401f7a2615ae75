//! `bmtrain predict`

use std::borrow::Cow;
use std::cmp::Ordering;
use std::fmt::Display;
use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;

use super::eval::load_for_scoring;
use super::flags::{ResourceFlags, check_paths};
use super::output::is_standard;
use super::ranks::{RankFlag, guard_inputs, output_of_all, take_shards};
use super::text_flags::TextFlags;
use super::{Console, Output};
use crate::api::predict_rows;
use crate::encode::kept_cells;
use crate::error::{Error, IoContext, Result};
use crate::model::{Inputs, Model, Order, Prediction, Scored, as_cell};
use crate::problem::OutputKind;
use crate::source::{Input, ReadOptions, quoted};

const EXAMPLES: &str = "\
Examples:
  bmtrain predict model new.svm
  bmtrain predict model new.svm --output probability -o chances.txt
  bmtrain predict model new.csv --keep id --top 3";

/// Print one prediction a row, in the order of the input
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Predict {
    /// A model that fit or LIBLINEAR wrote
    model: PathBuf,

    /// LIBSVM text or a table, with or without labels, or a store; - is standard input
    #[arg(required = true)]
    data: Vec<PathBuf>,

    /// What to print; -o says where
    #[arg(long, value_name = "WHAT", default_value = "label")]
    output: Prediction,

    /// Print the K likeliest labels, each followed by its chance, or by its score if there is none or --output says so
    #[arg(long, value_name = "K")]
    top: Option<NonZeroUsize>,

    /// Print a header, and these columns of a table before each prediction; for genotypes, FID,IID
    #[arg(long, value_name = "COLUMNS", value_delimiter = ',')]
    keep: Vec<String>,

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

        let options = &ReadOptions { is_shard, keep: self.keep, ..self.text.options() };
        let inputs = Inputs { input: &Input::files(&self.data), options };
        let model = load_for_scoring(&self.model, inputs, Order::Input, &resources)?;
        let mut format = Format::new(&model, self.output, self.top)?;
        if let (Prediction::Probability, None, None, [_, positive]) =
            (self.output, self.top, model.about.training, &model.about.classes[..])
            && model.outputs() == 1
        {
            console.say(&format!(
                "each probability is that of the label {}",
                quoted(positive.spelling.as_bytes())
            ));
        }
        let output = Output::create(&self.path)?;
        let mut out = output.writer();
        predict_rows(&model, inputs, &resources, |row| {
            format.write_row(&mut out, row).cannot("write", output.name())
        })?;
        out.flush().cannot("write", output.name())?;
        drop(out);
        output.commit()
    }
}

/// How a row's scores are printed.
struct Format<'a> {
    model: &'a Model,
    what: Prediction,
    /// Under `--top`: how many labels, and all of them.
    top: Option<(usize, Vec<String>)>,
    has_header: bool,
}

impl<'a> Format<'a> {
    fn new(model: &'a Model, mut what: Prediction, top: Option<NonZeroUsize>) -> Result<Self> {
        let (loss, has_chances) = (model.loss().name(), model.loss().gives_chances());
        model.require(what)?;
        let Some(count) = top else { return Ok(Self { model, what, top: None, has_header: false }) };
        let labels: Vec<_> = match model.about.kind {
            OutputKind::Amounts => {
                return Err(Error::usage(format!("--top ranks labels, and a {loss} model predicts amounts")));
            }
            OutputKind::Binary if model.outputs() > 1 => model.output_names(),
            _ => model.about.classes.iter().map(|class| class.spelling.clone()).collect(),
        };
        if what == Prediction::Label {
            what = if has_chances { Prediction::Probability } else { Prediction::Score };
        }
        Ok(Self { model, what, top: Some((count.get().min(labels.len()), labels)), has_header: false })
    }

    /// Of the columns that follow the kept ones.
    fn names(&self) -> Vec<String> {
        let (model, name) = (
            self.model,
            match self.what {
                Prediction::Label => "prediction",
                Prediction::Score => "score",
                Prediction::Probability => "probability",
            },
        );
        let is_one_cell = self.what == Prediction::Label
            && matches!(model.about.kind, OutputKind::Classes | OutputKind::Sets);
        match (&self.top, model.output_names()) {
            (Some((count, _)), _) => {
                (1..=*count).map(|rank| format!("label_{rank}\t{name}_{rank}")).collect()
            }
            (None, outputs) if is_one_cell || outputs.is_empty() => vec![name.into()],
            (None, outputs) => outputs.iter().map(|output| as_cell(&format!("{name}_{output}"))).collect(),
        }
    }

    fn write_row(&mut self, out: &mut impl Write, row: Scored) -> io::Result<()> {
        // Every file begins with a heading, which has no scores.
        if row.scores.is_empty() && std::mem::replace(&mut self.has_header, true) {
            return Ok(());
        }
        if self.has_header {
            kept_cells(row.text).try_for_each(|cell| write!(out, "{}\t", as_cell(cell)))?;
        }
        let (model, scores, kind) = (self.model, row.scores, self.model.about.kind);
        match (&self.top, self.what) {
            _ if scores.is_empty() => write_joined(out, self.names().iter(), "\t"),
            (Some((count, labels)), _) => self.write_top(out, scores, *count, labels),
            (None, Prediction::Label) if kind == OutputKind::Amounts => {
                write_numbers(out, scores.iter().map(|&score| model.amount(score)))
            }
            (None, Prediction::Label) => {
                write_joined(out, model.labels(scores), if kind == OutputKind::Sets { "," } else { "\t" })
            }
            (None, _) => write_numbers(out, self.numbers(scores).iter().copied()),
        }?;
        writeln!(out)?;
        // Whoever feeds a pipe may wait for these lines before they send more.
        if row.ends_batch { out.flush() } else { Ok(()) }
    }

    /// The scores, or their chances.
    fn numbers<'s>(&self, scores: &'s [f64]) -> Cow<'s, [f64]> {
        let chances = (self.what == Prediction::Probability).then(|| self.model.probabilities(scores));
        chances.flatten().map_or(scores.into(), Cow::Owned)
    }

    fn write_top(
        &self,
        out: &mut impl Write,
        scores: &[f64],
        count: usize,
        labels: &[String],
    ) -> io::Result<()> {
        // Two classes share one score, which speaks for the second.
        let both = [0.0 - scores[0], scores[0]];
        let scores = if labels.len() > scores.len() { &both } else { scores };
        // Chances are rounded, so the scores decide. A stable sort gives a tie to the label that predict alone prints.
        let (mut order, numbers) = (Vec::from_iter(0..scores.len()), self.numbers(scores));
        order.sort_by(|&one, &other| scores[other].partial_cmp(&scores[one]).unwrap_or(Ordering::Equal));
        let pairs = order[..count].iter().map(|&place| format!("{}\t{:?}", labels[place], numbers[place]));
        write_joined(out, pairs, "\t")
    }
}

fn write_joined(
    out: &mut impl Write,
    cells: impl Iterator<Item = impl Display>,
    mark: &str,
) -> io::Result<()> {
    cells.enumerate().try_for_each(|(place, cell)| write!(out, "{}{cell}", if place > 0 { mark } else { "" }))
}

/// With as many digits as it takes to read each back.
fn write_numbers(out: &mut impl Write, numbers: impl Iterator<Item = f64>) -> io::Result<()> {
    numbers
        .enumerate()
        .try_for_each(|(place, number)| write!(out, "{}{number:?}", if place > 0 { "\t" } else { "" }))
}
