//! What a store or a model is.

use std::borrow::Cow;
use std::path::Path;
use std::sync::Arc;

use serde::Serialize;
use serde_json::{Map, Value, json};

use crate::certify::relative_gap;
use crate::encode::Schema;
use crate::error::{Error, Result};
use crate::matrix::RowKeys;
use crate::model::Model;
use crate::problem::{Penalty, Ties};
use crate::runtime::{Resources, Workspace};
use crate::source::{Class, LabelKind, Source};
use crate::store::{Container, FileKind, Store};

/// A model with more features than this is not listed term by term.
const MOST_LISTED: usize = 1000;

type Facts = Vec<(&'static str, Value)>;

/// Facts about a store or a model. It serialises to the JSON of `bmtrain info`.
#[derive(Clone, Debug, Serialize)]
pub struct Description(pub(crate) Map<String, Value>);

impl Description {
    fn of(facts: Facts) -> Self {
        Self(facts.into_iter().map(|(name, value)| (name.into(), value)).collect())
    }
}

impl Model {
    /// What [`describe`] says of it, but for its file and its largest weights.
    pub fn describe(&self) -> Description {
        Description::of(model_facts(&self.without_effects()))
    }
}

/// Describes a store, or a model with so many of its `largest` weights. With `verifies`, it reads the whole file
/// against its checksums.
///
/// ```
/// let found = bmtrain::describe("fixtures/digits-liblinear.model", 3, false, &bmtrain::Resources::default())?;
/// assert_eq!(serde_json::json!(found)["loss"], "logistic");
/// # Ok::<(), bmtrain::Error>(())
/// ```
pub fn describe(
    path: impl AsRef<Path>,
    largest: usize,
    verifies: bool,
    resources: &Resources,
) -> Result<Description> {
    describe_listing(path.as_ref(), largest, verifies, false, resources)
}

/// The same, where a model's absorbed effects may be listed too.
pub(crate) fn describe_listing(
    path: &Path,
    largest: usize,
    verifies: bool,
    lists_effects: bool,
    resources: &Resources,
) -> Result<Description> {
    let workspace = &Workspace::new(resources)?;
    let (source, verified) =
        (Source::open(path, workspace)?, Vec::from_iter(verifies.then_some(("verified", json!(true)))));
    let of_model = |facts: Facts, model: Model| {
        let model = if lists_effects { Cow::Borrowed(&model) } else { model.without_effects() };
        let largest = vec![("largest_weights", largest_weights(&model, largest).into())];
        Description::of([facts, model_facts(&model), verified.clone(), largest].concat())
    };
    let refusal = |what: &str| Err(Error::input(format!("{} is {what}", source.name)));
    let kind = match FileKind::of(source.head()) {
        _ if Model::is_from_liblinear(&source) => {
            return Ok(of_model(vec![("kind", json!("LIBLINEAR model"))], Model::open(source, workspace)?.0));
        }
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
        return Ok(of_model(facts, Model::read(file, &workspace.budget)?.0));
    }
    let store = Store::open(file, workspace)?;
    if verifies {
        workspace.observer.begin("verifying", Some(store.file_bytes()));
        store.verify()?;
    }
    Ok(Description::of([facts, store_facts(&store), verified].concat()))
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
        ("queries", json!(store.shape().extras.keys.sample == RowKeys::QUERY)),
        (
            "clusters",
            json!(store.schema.as_ref().map(|schema| schema.cluster_columns()).filter(|own| !own.is_empty())),
        ),
        ("layout", json!(store.shape().layout)),
        ("precision", json!(store.shape().precision)),
        ("chunks", json!(store.chunk_count())),
        ("rff", json!(store.header.fourier)),
        ("formula", json!(store.schema.as_ref().and_then(|schema| schema.formula()))),
    ]
}

fn model_facts(model: &Model) -> Facts {
    let (about, table) = (&model.about, model.schema.as_ref().filter(|schema| !schema.is_numbered()));
    let mut facts = vec![("loss", json!(about.loss.name())), ("predicts", json!(about.kind.name()))];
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
        ("formula", json!(table.and_then(|schema| schema.formula()))),
        ("index_range", json!(model.extent)),
        ("columns", json!(table.map(|schema| schema.feature_columns()))),
        (
            "hashed_indices",
            json!(
                table
                    .map(|schema| schema.hashed())
                    .filter(|hashed| !hashed.is_empty())
                    .map(|hashed| [hashed.start, hashed.end - 1])
            ),
        ),
        ("nonzero_weights", json!(model.nonzero_weights())),
    ]);
    let Some(training) = about.training else { return facts };
    facts.extend(about.loss.parameter().map(|(_, value)| ("loss_parameter", json!(value))));
    facts.extend(
        about.loss.ties().map(|ties| ("ties", json!(if ties == Ties::Efron { "efron" } else { "breslow" }))),
    );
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
        ("gap", json!(training.dual.map(|dual| relative_gap(training.primal, dual)))),
    ]);
    facts.extend(
        model
            .schema
            .iter()
            .flat_map(|schema| schema.offsets_of_flags())
            .map(|(flag, column)| (flag, json!(column))),
    );
    facts.extend(group_facts(model));
    facts.extend(model.errors.as_ref().map(|(kind, _)| ("standard_errors", json!(kind))));
    let degrees = model.degrees_of_freedom();
    facts.extend(degrees.map(|degrees| ("degrees_of_freedom", json!(degrees as u64))));
    let estimator = model.estimator(0);
    facts.extend(model.errors.as_ref().map(|_| ("estimates", json!(estimator.nonzero()))));
    let is_listed = |schema: &&Arc<Schema>| {
        (schema.formula().is_some() || model.errors.is_some())
            && (schema.variants.is_none() && schema.hashed().is_empty() && about.fourier.is_none())
            && schema.features().nth(MOST_LISTED).is_none()
    };
    facts.extend(
        table.filter(is_listed).filter(|_| model.outputs() == 1).map(|_| ("terms", json!(estimator.all()))),
    );
    facts
}

fn group_facts(model: &Model) -> Facts {
    let (groups, mut facts) = (&model.groups, Vec::new());
    let counted = |names: Vec<&str>, counts: &[u64]| {
        Value::from_iter(names.into_iter().zip(counts).map(|(name, &count)| (name, count)))
    };
    if let Some(schema) = model.schema.as_ref().filter(|_| model.has_effects()) {
        facts.push(("levels", counted(schema.absorbed(), &groups.levels)));
        facts.extend([("singletons", json!(groups.singletons)), ("separated", json!(groups.separated))]);
        facts.push(("r2_within", json!(groups.r2_within)));
    }
    let clustered = model.schema.as_ref().filter(|_| !groups.clusters.is_empty());
    facts.extend(clustered.map(|schema| ("clusters", counted(schema.cluster_columns(), &groups.clusters))));
    facts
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
