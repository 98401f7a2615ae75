//! What each row counts for: its own weight, times its class's, unless it is held out.

use std::sync::Arc;

use super::folds::class_index;
use super::{Effects, HeldOut, OutputKind};
use crate::error::{Error, Result};
use crate::matrix::with_values;
use crate::memory::Buffer;
use crate::source::{ClassIndex, label_code, quoted};
use crate::store::{Column, Duals, Lens, NormBound, Segment, Store};

/// With fewer, a pass for the exact norms is cheap, and one far-off row that is held out would matter more.
const MANY_FEATURES: usize = 2000;
const PURPOSE: &str = "the scales of the features";

/// A factor on the loss of each row, by its class.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize)]
#[non_exhaustive]
pub enum ClassWeights {
    /// 1 for every class.
    #[default]
    Equal,
    /// The weight of all rows, over the number of classes times that of the class's rows.
    Balanced,
    /// Labels with their factors. Any other class has 1.
    ByLabel(Vec<(String, f64)>),
}

impl ClassWeights {
    pub(super) fn validate(&self) -> Result<()> {
        let Self::ByLabel(given) = self else { return Ok(()) };
        given.iter().find(|(_, weight)| !(1e-100..=1e100).contains(weight)).map_or(
            Ok(()),
            |(label, weight)| {
                Err(Error::usage(format!("the weight of the class '{label}' must be above 0, not {weight}")))
            },
        )
    }

    fn factors(&self, store: &Store, index: &ClassIndex) -> Result<Vec<f64>> {
        let classes = &store.header.labels.classes;
        let mut factors = vec![None; classes.len()];
        match self {
            Self::Equal => {}
            Self::Balanced => {
                let totals = weights_of_classes(store, index)?;
                let even = totals.iter().sum::<f64>() / classes.len() as f64;
                factors = totals.iter().map(|&total| (total > 0.0).then(|| even / total)).collect();
            }
            Self::ByLabel(given) => {
                for (label, weight) in given {
                    let class = label_code(label.as_bytes()).ok().and_then(|code| index.place(code));
                    let class = class.ok_or_else(|| {
                        Error::usage(format!(
                            "--class-weight names '{label}', and no row of {} has that label",
                            store.name()
                        ))
                    })?;
                    if factors[class].replace(*weight).is_some() {
                        return Err(Error::usage(format!("--class-weight names '{label}' twice")));
                    }
                }
            }
        }
        Ok(factors.into_iter().map(|factor| factor.unwrap_or(1.0)).collect())
    }
}

/// The weight of each class's rows, over all ranks.
fn weights_of_classes(store: &Store, index: &ClassIndex) -> Result<Vec<f64>> {
    let classes = &store.header.labels.classes;
    if !store.shape().weighted {
        return Ok(classes.iter().map(|class| class.rows as f64).collect());
    }
    let start = || Buffer::<f64>::zeroed(&store.workspace.budget, classes.len(), PURPOSE);
    let totals = store.labels_only()?.scan(Duals::Ignore, start, |totals, Segment { rows, .. }| {
        for row in 0..rows.len() {
            totals[index.place(rows.labels_of(row)[0]).unwrap_or(0)] += rows.weight_of(row);
        }
        Ok(())
    })?;
    Ok(totals.to_vec())
}

/// A store whose rows have their weights.
pub(crate) struct Weighted {
    pub store: Store,
    pub mean_weight: f64,
    /// The reads that it took.
    pub passes: u64,
}

/// Without a read of the data: the norms of all rows bound those of some.
fn hold_out(store: &Store, held_out: HeldOut) -> Result<Weighted> {
    let (weights, mut total) = (held_out.folds.of_rows.copy_to_disk()?, 0.0);
    weights.update_entries(|_, weight| {
        weight[0] = held_out.share(weight[0]);
        total += weight[0];
    })?;
    let (mean_weight, mut norms) =
        (store.workspace.peers.total(total) / store.all_rows() as f64, store.column_norms()?);
    let growth = (held_out.scale() / mean_weight).sqrt();
    norms.iter_mut().for_each(|norm| *norm = NormBound::above(norm.get() * growth));
    let lens = Lens { weights: Some(Arc::new(weights)), scaling: None, norms: Some(norms) };
    Ok(Weighted { store: store.through(lens)?, mean_weight, passes: 0 })
}

/// None if all weights are 1. The rows that `trimmed` effects leave out get 0.
pub(crate) fn weigh(
    store: &Store,
    kind: OutputKind,
    by_class: &ClassWeights,
    held_out: Option<HeldOut>,
    trimmed: Option<&Effects>,
) -> Result<Option<Weighted>> {
    let index = class_index(store, kind);
    if *by_class == ClassWeights::Equal && held_out.is_none() && !store.shape().weighted && trimmed.is_none()
    {
        return Ok(None);
    } else if *by_class != ClassWeights::Equal && index.is_none() {
        return Err(Error::usage("--class-weight is for rows that have one class each; weigh others by row"));
    }
    if let Some(held_out) = held_out.filter(|_| {
        *by_class == ClassWeights::Equal
            && !store.shape().weighted
            && store.features() > MANY_FEATURES
            && trimmed.is_none()
    }) {
        return hold_out(store, held_out).map(Some);
    }
    let factors = index.as_ref().map_or(Ok(vec![1.0]), |index| by_class.factors(store, index))?;
    let (column, budget) = (Column::zeroed(store.rows(), &store.workspace)?, &store.workspace.budget);
    let zeros = |len| Buffer::<f64>::zeroed(budget, len, PURPOSE);
    let start = || Ok((zeros(factors.len())?, zeros(store.features())?));
    let (totals, squares) = store.scan(Duals::Update(&column), start, |(totals, squares), segment| {
        let Segment { first_row, rows, duals: weights } = segment;
        if let Some(held_out) = held_out {
            held_out.folds.of_rows.read(first_row, weights)?;
        }
        for (row, weight) in weights.iter_mut().enumerate() {
            let class = index.as_ref().and_then(|index| index.place(rows.labels_of(row)[0])).unwrap_or(0);
            *weight = held_out.map_or(1.0, |held_out| held_out.share(*weight))
                * factors[class]
                * rows.weight_of(row)
                * f64::from(!trimmed.is_some_and(|effects| effects.leaves_out(rows, row)));
            totals[class] += *weight;
            if *weight > 0.0 {
                with_values!(&rows.values, |values| rows.row(values, row).add_squares_to(*weight, squares));
            }
        }
        Ok(())
    })?;
    if let Some(class) = totals.iter().position(|&total| total == 0.0) {
        let label = index.and(store.header.labels.classes.get(class));
        let which = label
            .map(|class| format!(" with the label {}", quoted(class.spelling.as_bytes())))
            .unwrap_or_default();
        let name = store.name();
        return Err(Error::input(format!(
            "{name}: every row{which} has the weight 0, which leaves nothing to learn from"
        )));
    }
    let mean_weight = totals.iter().sum::<f64>() / store.all_rows() as f64;
    let mut norms = Buffer::with_capacity(budget, store.features(), PURPOSE)?;
    squares.iter().try_for_each(|square| norms.push(NormBound::of_column((square / mean_weight).sqrt())))?;
    let lens = Lens { weights: Some(Arc::new(column)), scaling: None, norms: Some(norms) };
    let passes = 1 + u64::from(*by_class == ClassWeights::Balanced && store.shape().weighted);
    Ok(Some(Weighted { store: store.through(lens)?, mean_weight, passes }))
}
