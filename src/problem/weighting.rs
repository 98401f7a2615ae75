//! What each row counts for: its own weight, times its class's, unless it is held out.

use std::sync::Arc;

use super::OutputKind;
use crate::error::{Error, Result};
use crate::matrix::with_values;
use crate::memory::Buffer;
use crate::source::{ClassIndex, LabelKind, label_code, quoted};
use crate::store::{Column, Lens, NormBound, Store};

const PURPOSE: &str = "the scales of the features";

/// A factor on the loss of each row, by its class.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize)]
#[non_exhaustive]
pub enum ClassWeights {
    /// 1 for every class.
    #[default]
    Equal,
    /// All rows, over the number of classes times the class's rows.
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
                let even = store.all_rows() as f64 / classes.len() as f64;
                factors = classes.iter().map(|class| Some(even / class.rows as f64)).collect();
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

/// Deals the rows of a store to folds in turn, each class apart. The store is shuffled, so the folds are random.
pub(crate) struct Dealer {
    folds: u64,
    /// Of the rows, where they have one each.
    classes: Option<ClassIndex>,
    /// For each class, the turn of its next row. A class begins where the one before it will end.
    turns: Vec<u64>,
}

impl Dealer {
    pub fn new(store: &Store, kind: OutputKind, folds: usize) -> Self {
        let classes = has_one_class(store, kind).then_some(&store.header.labels.classes);
        let ends = classes.into_iter().flatten().scan(0, |rows, class| {
            *rows += class.rows;
            Some(*rows)
        });
        Self {
            folds: folds as u64,
            turns: [0].into_iter().chain(ends).collect(),
            classes: classes.map(|classes| ClassIndex::new(classes)),
        }
    }

    /// The fold of the next row of the store, which has these labels.
    pub fn deal(&mut self, labels: &[f64]) -> usize {
        let turn =
            &mut self.turns[self.classes.as_ref().and_then(|index| index.place(labels[0])).unwrap_or(0)];
        *turn += 1;
        ((*turn - 1) % self.folds) as usize
    }
}

fn has_one_class(store: &Store, kind: OutputKind) -> bool {
    kind != OutputKind::Amounts && store.header.labels.kind == LabelKind::One
}

/// The rows that a fit leaves out: those of one fold.
#[derive(Clone, Copy)]
pub(crate) struct HeldOut {
    pub fold: usize,
    pub folds: usize,
}

/// The store with each row's weight, and their mean; none if all are 1. Otherwise this reads the store once.
///
/// The rows that are not held out make up for those that are, so that a lambda means the same in a
/// fold as on all the rows.
pub(crate) fn weigh(
    store: &Store,
    kind: OutputKind,
    by_class: &ClassWeights,
    held_out: Option<HeldOut>,
) -> Result<Option<(Store, f64)>> {
    let has_classes = has_one_class(store, kind);
    if *by_class == ClassWeights::Equal && held_out.is_none() && !store.shape().weighted {
        return Ok(None);
    } else if *by_class != ClassWeights::Equal && !has_classes {
        return Err(Error::usage("--class-weight is for rows that have one class each; weigh others by row"));
    }
    let index = ClassIndex::new(&store.header.labels.classes);
    let factors = if has_classes { by_class.factors(store, &index)? } else { vec![1.0] };
    let HeldOut { fold, folds } = held_out.unwrap_or(HeldOut { fold: 1, folds: 1 });
    let (mut dealer, make_up) = (Dealer::new(store, kind, folds), folds as f64 / (folds - 1).max(1) as f64);
    let (column, budget) = (Column::zeroed(store.rows(), &store.workspace)?, &store.workspace.budget);
    let (mut totals, mut weights, mut first_row) = (vec![0.0; factors.len()], Vec::new(), 0);
    let mut squares = Buffer::<f64>::zeroed(budget, store.features(), PURPOSE)?;
    store.for_each_chunk(|rows, _| {
        weights.clear();
        for row in 0..rows.len() {
            let class = index.place(rows.labels_of(row)[0]).filter(|_| has_classes).unwrap_or(0);
            let share = if dealer.deal(rows.labels_of(row)) == fold { 0.0 } else { make_up };
            weights.push(share * factors[class] * rows.weight_of(row));
            totals[class] += weights[row];
            if weights[row] > 0.0 {
                with_values!(&rows.values, |values| rows
                    .row(values, row)
                    .add_squares_to(weights[row], &mut squares));
            }
        }
        first_row += rows.len() as u64;
        column.write(first_row - rows.len() as u64, &weights)
    })?;
    store.workspace.peers.sum(&mut totals);
    if let Some(class) = totals.iter().position(|&total| total == 0.0) {
        let label = store.header.labels.classes.get(class).filter(|_| has_classes);
        let rows = label.map_or_else(
            || "every row".into(),
            |class| format!("every row with the label {}", quoted(class.spelling.as_bytes())),
        );
        let fault =
            if held_out.is_some() { "is in one fold or has the weight 0" } else { "has the weight 0" };
        return Err(Error::input(format!(
            "{}: {rows} {fault}, which leaves nothing to learn from{}",
            store.name(),
            if held_out.is_some() { "; cv needs two rows of each class" } else { "" }
        )));
    }
    let mean = totals.iter().sum::<f64>() / store.all_rows() as f64;
    let mut norms = Buffer::with_capacity(budget, store.features(), PURPOSE)?;
    store.workspace.peers.sum(&mut squares);
    squares.iter().try_for_each(|square| norms.push(NormBound::of_column((square / mean).sqrt())))?;
    let lens = Lens { weights: Some(Arc::new(column)), scaling: None, norms: Some(norms) };
    Ok(Some((store.through(lens)?, mean)))
}
