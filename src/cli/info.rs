//! `bmtrain info`

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;
use serde_json::{Value, json};

use super::flags::ResourceFlags;
use super::output::{table, write_json};
use super::summary::significant;
use super::{Console, Output};
use crate::error::{Error, Result};
use crate::input::{Class, Source};
use crate::model::Model;
use crate::objective::Penalty;
use crate::solver::relative_gap;
use crate::store::{FileKind, Store};

/// The most labels that the table lists; the JSON has them all.
const SHOWN_LABELS: usize = 10;

/// Describe a store or a model
#[derive(Args)]
#[command(after_help = "Examples:\n  bmtrain info data.bm --verify\n  bmtrain info model --json")]
pub(super) struct Info {
    /// A store or a model
    file: PathBuf,

    /// Print JSON
    #[arg(long)]
    json: bool,

    /// Read the whole file against its checksums
    #[arg(long)]
    verify: bool,

    #[command(flatten)]
    resources: ResourceFlags,
}

impl Info {
    pub fn run(self, console: &Arc<Console>) -> Result<()> {
        let workspace = self.resources.workspace(console)?;
        let source = Source::open(&self.file, &workspace)?;
        let kind = FileKind::of(source.head()).ok_or_else(|| {
            Error::input(format!(
                "{} is not a bmtrain store or model; bmtrain convert makes a store from text",
                source.name
            ))
        })?;
        let file = source.into_file(&workspace)?;
        let mut facts = vec![
            ("kind", json!(kind.noun())),
            ("format_version", json!(kind.version())),
            ("bytes", json!(file.size()?)),
        ];
        facts.extend(match kind {
            FileKind::Model => model_facts(&Model::read(file, &workspace.budget)?.0),
            FileKind::Checkpoint => {
                return Err(Error::input(format!(
                    "{} is a checkpoint; info describes stores and models",
                    file.name()
                )));
            }
            FileKind::Store => {
                let store = Store::open(file, &workspace)?;
                if self.verify {
                    workspace.monitor.begin("verifying", Some(store.file_bytes()));
                    store.verify()?;
                }
                store_facts(&store)
            }
        });
        facts.extend(self.verify.then_some(("verified", json!(true))));
        console.clear();
        Output::standard().finish_with(|out| {
            if self.json {
                return write_json(out, &facts.into_iter().collect::<Value>());
            }
            let rows: Vec<_> = facts
                .iter()
                .filter(|fact| !fact.1.is_null())
                .map(|(name, value)| (*name, plain(value)))
                .collect();
            write!(out, "{}", table(&rows))
        })
    }
}

fn store_facts(store: &Store) -> Vec<(&'static str, Value)> {
    vec![
        ("rows", json!(store.rows())),
        ("features", json!(store.features())),
        ("nonzeros", json!(store.header.nonzeros)),
        ("labels", labels(&store.header.labels.classes)),
        ("layout", json!(store.shape().layout)),
        ("precision", json!(store.shape().precision)),
        ("chunks", json!(store.chunk_count())),
        ("rff", json!(store.header.fourier)),
    ]
}

fn model_facts(model: &Model) -> Vec<(&'static str, Value)> {
    let about = &model.about;
    let mut facts = vec![("loss", json!(about.loss.name()))];
    facts.extend(about.loss.parameter().map(|(_, value)| ("loss_parameter", json!(value))));
    facts.push(("penalty", json!(about.penalty.name())));
    if let Penalty::ElasticNet(ratio) = about.penalty {
        facts.push(("l1_ratio", json!(ratio)));
    }
    facts.extend([
        ("lambda", json!(about.lambda)),
        ("labels", labels(&about.classes)),
        ("intercept", json!(about.intercept)),
        ("rff", json!(about.fourier)),
        ("nonzero_weights", json!(model.weights.len())),
        ("rows", json!(about.rows)),
        ("features", json!(about.features)),
        ("primal", json!(about.primal)),
        ("dual", json!(about.dual)),
        ("gap", json!(about.dual.map(|dual| relative_gap(about.primal, dual)))),
    ]);
    facts
}

/// Null where the labels are amounts too many to list.
fn labels(classes: &[Class]) -> Value {
    let listed = classes.iter().map(|class| json!({"label": class.spelling, "rows": class.rows}));
    if classes.is_empty() { Value::Null } else { listed.collect() }
}

fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Number(number) if number.is_f64() => significant(number.as_f64().unwrap_or(f64::NAN), 9),
        Value::Array(labels) if labels.len() > SHOWN_LABELS => format!("{} distinct", labels.len()),
        Value::Array(labels) => {
            let shown =
                labels.iter().map(|label| format!("{} ({} rows)", plain(&label["label"]), label["rows"]));
            shown.collect::<Vec<_>>().join(", ")
        }
        other => other.to_string(),
    }
}
