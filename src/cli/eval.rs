//! `bmtrain eval`

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;

use super::flags::{ResourceFlags, check_paths};
use super::output::{table, write_json};
use super::summary::significant;
use super::text_flags::TextFlags;
use super::{Console, Output, load_model};
use crate::error::Result;
use crate::model::{Inputs, evaluate};

/// Measure a model: accuracy, AUC and log loss, or RMSE, MAE and R2
#[derive(Args)]
#[command(after_help = "Example:\n  bmtrain eval model test.svm --json")]
pub(super) struct Eval {
    /// A model that fit wrote
    model: PathBuf,

    /// Labelled LIBSVM text, CSV or a store; - is standard input
    #[arg(required = true)]
    data: Vec<PathBuf>,

    /// Print JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    resources: ResourceFlags,
    #[command(flatten)]
    text: TextFlags,
}

impl Eval {
    pub fn run(self, console: &Arc<Console>) -> Result<()> {
        check_paths(&[std::slice::from_ref(&self.model), &self.data].concat(), &[])?;
        let workspace = self.resources.workspace(console)?;
        let (model, _weights) = load_model(&self.model, &workspace)?;
        let metrics =
            evaluate(&model, Inputs { paths: &self.data, options: &self.text.options() }, &workspace)?;
        console.clear();
        let mut rows = vec![("rows", metrics.rows().to_string())];
        rows.extend(metrics.named().into_iter().map(|(name, value)| (name, significant(value, 6))));
        Output::standard().finish_with(|out| {
            if self.json { write_json(out, &metrics) } else { write!(out, "{}", table(&rows)) }
        })
    }
}
