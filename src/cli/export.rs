//! `bmtrain export`

use std::borrow::Cow;
use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use clap::{Args, ValueEnum};

use super::flags::{ResourceFlags, check_paths};
use super::output::write_json;
use super::{Console, Output};
use crate::error::{Error, Result};
use crate::model::{LiblinearForm, Model, Prediction, write_tsv};
use crate::runtime::Workspace;
use crate::source::Source;

/// How many times its own size a model takes while it is put into SQL or JSON.
const TEXT_GROWTH: usize = 40;

/// Print a model's weights, or the model as SQL or JSON
#[derive(Args)]
#[command(
    after_help = "Examples:\n  bmtrain export model -o weights.tsv\n  bmtrain export model --format sql\n  bmtrain export model --format liblinear -o model.txt"
)]
pub(super) struct Export {
    /// A model that fit wrote
    model: PathBuf,

    /// The form to write
    #[arg(long, default_value = "tsv")]
    format: Format,

    /// What the SQL gives, as for predict --output [default: label]
    #[arg(long, value_name = "label|score|probability", hide_possible_values = true)]
    value: Option<Prediction>,

    /// List absorbed effects in the TSV too, with their mean as the intercept. SQL and JSON always have them
    #[arg(long)]
    effects: bool,

    /// Where to write it
    #[arg(short, long, value_name = "FILE", default_value = "-")]
    output: PathBuf,

    #[command(flatten)]
    resources: ResourceFlags,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    /// A header, the intercept, and a line for each feature with a non-zero weight
    Tsv,
    /// A model file that liblinear-predict reads
    Liblinear,
    /// For genotypes: each variant's id, effect allele and weight, as plink --score reads them
    Plink,
    /// One expression over the raw columns, with the value that predict prints
    Sql,
    /// All that scoring needs: terms, knots, reference levels, fill values, weights and errors
    Json,
}

impl Export {
    pub fn run(self, console: &Arc<Console>) -> Result<()> {
        check_paths(std::slice::from_ref(&self.model), &[&self.output])?;
        if self.value.is_some() && !matches!(self.format, Format::Sql) {
            return Err(Error::usage("--value goes with --format sql"));
        }
        let workspace = Workspace::new(&self.resources.resources(console))?;
        let (model, _held) = Model::open(Source::open(&self.model, &workspace)?, &workspace)?;
        if matches!(self.format, Format::Sql | Format::Json) {
            workspace.budget.require(TEXT_GROWTH * model.whole_bytes(), "the model as text")?;
        }
        let name = &crate::source::display_name(&self.model);
        match self.format {
            Format::Tsv => {
                let model = if self.effects { Cow::Borrowed(&model) } else { model.without_effects() };
                Output::create(&self.output)?.finish_with(|out| write_tsv(&model, "weight", out))
            }
            Format::Liblinear => {
                let form = LiblinearForm::of(&model, name)?;
                Output::create(&self.output)?.finish_with(|out| form.write(out))
            }
            Format::Sql => {
                let sql = model.sql(self.value.unwrap_or(Prediction::Label), name)?;
                Output::create(&self.output)?.finish_with(|out| writeln!(out, "{sql}"))
            }
            Format::Json => Output::create(&self.output)?.finish_with(|out| write_json(out, &model.json())),
            Format::Plink => {
                model.require_alleles(name)?;
                Output::create(&self.output)?.finish_with(|out| model.write_plink_scores(out))
            }
        }
    }
}
