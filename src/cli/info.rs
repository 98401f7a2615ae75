//! `bmtrain info`

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;
use serde_json::{Value, json};

use super::flags::ResourceFlags;
use super::output::{columns, table, write_json};
use super::wording::significant;
use super::{Console, Output};
use crate::certify::Cost;
use crate::error::{Error, Result};
use crate::model::{Model, estimates};
use crate::problem::Penalty;
use crate::runtime::Workspace;
use crate::source::{Class, LabelKind, Source};
use crate::store::{Container, FileKind, Store};

/// The most labels that the table lists; the JSON has them all.
const SHOWN_LABELS: usize = 10;

const ESTIMATES: &str = "estimates";

type Facts = Vec<(&'static str, Value)>;

/// Describe a store or a model
#[derive(Args)]
#[command(after_help = "Examples:\n  bmtrain info data.bm --verify\n  bmtrain info model --json")]
pub(super) struct Info {
    /// A store or a model
    file: PathBuf,

    /// Print JSON
    #[arg(long)]
    json: bool,

    /// How many of a model's largest weights to show; export prints them all
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u16).range(..=1000))]
    top: u16,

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
        let (mut facts, largest) = if Model::is_from_liblinear(&source) {
            let model = Model::open(source, &workspace)?.0;
            (
                [vec![("kind", json!("LIBLINEAR model"))], model_facts(&model)].concat(),
                Some(largest_weights(&model, self.top.into())),
            )
        } else {
            self.describe_own(source, &workspace)?
        };
        facts.extend(self.verify.then_some(("verified", json!(true))));
        console.clear();
        Output::standard().finish_with(|out| {
            if self.json {
                facts.extend(largest.map(|largest| ("largest_weights", Value::Array(largest))));
                return write_json(out, &facts.into_iter().collect::<Value>());
            }
            let estimates =
                facts.iter().position(|fact| fact.0 == ESTIMATES).map(|place| facts.remove(place).1);
            let rows: Vec<_> = facts
                .iter()
                .filter(|fact| !fact.1.is_null())
                .map(|(name, value)| (*name, plain(value)))
                .collect();
            write!(out, "{}", table(&rows))?;
            match (estimates, largest) {
                (Some(Value::Array(estimates)), _) => write!(out, "\n{}", listing(&estimates, 4)),
                (_, Some(largest)) if !largest.is_empty() => {
                    write!(out, "\nThe largest weights:\n{}", listing(&largest, 9))
                }
                _ => Ok(()),
            }
        })
    }

    /// The facts, and for a model its largest weights.
    fn describe_own(&self, source: Source, workspace: &Workspace) -> Result<(Facts, Option<Vec<Value>>)> {
        let refusal = |what: &str| Err(Error::input(format!("{} is {what}", source.name)));
        let kind = match FileKind::of(source.head()) {
            None => return refusal("not a bmtrain store or model; bmtrain convert makes a store from text"),
            Some(FileKind::Checkpoint) => return refusal("a checkpoint; info describes stores and models"),
            Some(kind) => kind,
        };
        let file = source.into_file(workspace)?;
        let version = Container::open_envelope(file.duplicate()?, kind)?.version;
        let facts = vec![
            ("kind", json!(kind.noun())),
            ("format_version", json!(version)),
            ("bytes", json!(file.size()?)),
        ];
        if kind == FileKind::Model {
            let model = Model::read(file, &workspace.budget)?.0;
            return Ok((
                [facts, model_facts(&model)].concat(),
                Some(largest_weights(&model, self.top.into())),
            ));
        }
        let store = Store::open(file, workspace)?;
        if self.verify {
            workspace.monitor.begin("verifying", Some(store.file_bytes()));
            store.verify()?;
        }
        Ok(([facts, store_facts(&store)].concat(), None))
    }
}

fn store_facts(store: &Store) -> Facts {
    vec![
        ("rows", json!(store.rows())),
        ("features", json!(store.features())),
        ("nonzeros", json!(store.header.nonzeros)),
        ("labels", labels(&store.header.labels.classes)),
        (
            "labels_a_row",
            match store.header.labels.kind {
                LabelKind::Sets => json!("any"),
                _ => json!(store.header.labels.width()),
            },
        ),
        ("row_weights", json!(store.shape().weighted)),
        ("offsets", json!(store.shape().extras.has_offset)),
        ("folds", json!(store.shape().extras.has_fold)),
        ("layout", json!(store.shape().layout)),
        ("precision", json!(store.shape().precision)),
        ("chunks", json!(store.chunk_count())),
        ("rff", json!(store.header.fourier)),
    ]
}

fn model_facts(model: &Model) -> Facts {
    let about = &model.about;
    let mut facts = vec![("loss", json!(about.loss.name()))];
    facts.extend([
        ("outputs", json!(model.outputs())),
        ("output_names", json!(Some(model.output_names()).filter(|names| !names.is_empty()))),
        ("labels", labels(&about.classes)),
        (
            "intercept",
            if model.outputs() == 1 {
                json!(model.intercepts().map(|only| only[0]))
            } else {
                json!(about.intercepts)
            },
        ),
        ("rff", json!(about.fourier)),
        ("nonzero_weights", json!(model.nonzero_weights())),
    ]);
    let Some(training) = about.training else { return facts };
    facts.extend(about.loss.parameter().map(|(_, value)| ("loss_parameter", json!(value))));
    facts.push(("penalty", json!(training.penalty.name())));
    if let Penalty::ElasticNet(ratio) = training.penalty {
        facts.push(("l1_ratio", json!(ratio)));
    }
    facts.extend([
        ("lambda", json!(training.lambda)),
        ("standardize", json!(training.standardize)),
        ("rows", json!(training.rows)),
        ("features", json!(training.features)),
        ("primal", json!(training.primal)),
        ("dual", json!(training.dual)),
        ("gap", json!(training.dual.map(|dual| Cost::unchecked(training.primal).gap(dual)))),
    ]);
    facts.extend(
        model.schema.iter().flat_map(|schema| schema.offsets()).map(|(flag, column)| (flag, json!(column))),
    );
    facts.extend(model.errors.as_ref().map(|(kind, _)| ("standard_errors", json!(kind))));
    let describe = |(feature, estimate, error): (String, f64, f64)| {
        let z = estimate / error;
        json!({"feature": feature, "estimate": estimate, "std_error": error, "z": z, "p": libm::erfc(z.abs() / std::f64::consts::SQRT_2)})
    };
    facts.extend(estimates(model).map(|all| (ESTIMATES, all.into_iter().map(describe).collect())));
    facts
}

/// Objects with the same fields as a table, without the columns that are null throughout.
fn listing(objects: &[Value], digits: usize) -> String {
    let fields = objects.first().and_then(Value::as_object).into_iter().flat_map(|first| first.keys());
    let names: Vec<_> =
        fields.filter(|&name| objects.iter().any(|own| !own[name].is_null())).cloned().collect();
    let cell =
        |value: &Value| value.as_f64().map_or_else(|| plain(value), |number| significant(number, digits));
    let lines = objects.iter().map(|own| names.iter().map(|name| cell(&own[name])).collect());
    columns(&[names.clone()].into_iter().chain(lines).collect::<Vec<_>>())
}

fn largest_weights(model: &Model, count: usize) -> Vec<Value> {
    let names = model.output_names();
    let describe = |(index, output, weight): (u32, usize, f64)| json!({"feature": model.name_of(index), "output": names.get(output), "weight": weight});
    model.largest_weights(count).into_iter().map(describe).collect()
}

/// Null where the labels are amounts too many to list.
fn labels(classes: &[Class]) -> Value {
    let listed = classes
        .iter()
        .map(|class| json!({"label": class.spelling, "rows": Some(class.rows).filter(|&rows| rows > 0)}));
    if classes.is_empty() { Value::Null } else { listed.collect() }
}

fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Number(number) if number.is_f64() => significant(number.as_f64().unwrap_or(f64::NAN), 9),
        Value::Array(items) if items.len() > SHOWN_LABELS => format!("{} of them; see --json", items.len()),
        Value::Array(items) => items.iter().map(plain).collect::<Vec<_>>().join(", "),
        Value::Object(_) if value["rows"].is_u64() => {
            format!("{} ({} rows)", plain(&value["label"]), value["rows"])
        }
        Value::Object(_) if value["label"].is_string() => plain(&value["label"]),
        other => other.to_string(),
    }
}
