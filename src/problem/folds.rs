//! Deals rows to the folds of cross-validation.

use std::collections::BTreeMap;

use super::OutputKind;
use super::periods::period_starts;
use crate::error::{Error, Result};
use crate::matrix::{RowKeys, scramble};
use crate::source::{ClassIndex, LabelKind, quoted};
use crate::store::{Column, Store, value_of};

const USUAL_FOLDS: usize = 5;
/// A column with more values than this is unlikely to have been meant as one fold for each.
const MOST_OWN_FOLDS: usize = 1000;
/// More values than this are dealt by their hashes, which are then even enough.
const MOST_BALANCED_VALUES: usize = 1 << 12;
/// Of a row that is never held out.
const NO_FOLD: f64 = -1.0;

pub(crate) struct Folds {
    pub count: usize,
    /// Each row's fold.
    pub of_rows: Column,
    /// Where folds are periods of time: for each, the share of the rows that come before it.
    earlier: Option<Vec<f64>>,
}

/// The rows that a fit leaves out.
#[derive(Clone, Copy)]
pub(crate) struct HeldOut<'a> {
    pub folds: &'a Folds,
    pub fold: usize,
}

impl HeldOut<'_> {
    /// What a row of the fold `own` counts for. The rows that are left make up for those that are held out, so that
    /// a lambda means the same as on all the rows.
    pub fn share(self, own: f64) -> f64 {
        if own == NO_FOLD && self.folds.earlier.is_none() {
            return 1.0;
        }
        let is_later = self.folds.earlier.is_some() && own > self.fold as f64;
        if self.holds_out(own) || is_later { 0.0 } else { self.scale() }
    }

    /// What any row that is kept counts for, at most.
    pub fn scale(self) -> f64 {
        let Folds { count, earlier, .. } = self.folds;
        earlier.as_ref().map_or(*count as f64 / (count - 1) as f64, |earlier| 1.0 / earlier[self.fold])
    }

    /// Whether a row of the fold `own` is one that the fit is measured on.
    pub fn holds_out(self, own: f64) -> bool {
        own == self.fold as f64
    }
}

/// The classes of the rows, where each has one.
pub(super) fn class_index(store: &Store, kind: OutputKind) -> Option<ClassIndex> {
    let labels = &store.header.labels;
    (kind != OutputKind::Amounts && labels.kind == LabelKind::One).then(|| ClassIndex::new(&labels.classes))
}

/// The parts of a query are easier to rank than the whole, so a `column` that divides one would flatter every lambda.
fn refuse_split_queries(store: &Store, column: &str) -> Result<()> {
    let (extras, mut last) = (store.shape().extras, None);
    if !extras.has_fold || extras.keys.sample != RowKeys::QUERY {
        return Ok(());
    }
    store.labels_only()?.for_each_chunk(|rows, lines| {
        for row in (0..rows.len()).filter(|&row| rows.weight_of(row) > 0.0) {
            let labels = rows.labels_of(row);
            let (query, value) = (extras.sample(labels)[0], labels[labels.len() - 1]);
            if last.replace((query, value)).is_some_and(|last| last.0 == query && last.1 != value) {
                let place = store.header.origins.locate(lines[row]);
                return Err(Error::input(format!(
                    "{place}: a query stays in one fold, so its rows must have one value in the {column} column"
                )));
            }
        }
        Ok(())
    })
}

impl Folds {
    /// By the store's column of folds, or else in turn and each class apart. The store is shuffled, so that is at random.
    pub fn deal(store: &Store, kind: OutputKind, wanted: Option<usize>) -> Result<Self> {
        let (index, classes) = (
            class_index(store, kind).filter(|_| store.shape().extras.keys.sample != RowKeys::QUERY),
            &store.header.labels.classes,
        );
        let class_of = |labels: &[f64]| index.as_ref().and_then(|index| index.place(labels[0])).unwrap_or(0);
        refuse_split_queries(store, "fold")?;
        let by_value = store.shape().extras.has_fold.then(|| ByValue::new(store, wanted)).transpose()?;
        let count = by_value.as_ref().map_or(wanted.unwrap_or(USUAL_FOLDS), |by_value| by_value.folds);
        // A class begins where the one before it will end.
        let ends = classes.iter().scan(0, |rows, class| {
            *rows += class.rows;
            Some(*rows)
        });
        let peers = &store.workspace.peers;
        let mut turns: Vec<u64> = [0].into_iter().chain(ends).map(|end| end + peers.rank() as u64).collect();
        // For each class, the least and the greatest fold that it is in.
        let (mut spans, mut dealt) = (vec![(usize::MAX, 0); turns.len()], 0);
        let (extras, mut last_query) = (store.shape().extras, None);
        let folds = Self { count, of_rows: Column::zeroed(store.rows(), &store.workspace)?, earlier: None };
        folds.assign(store, |labels, weight, _| {
            if weight == 0.0 {
                return NO_FOLD;
            }
            // A query stays in one fold.
            let query = Some(extras.sample(labels))
                .filter(|keys| keys.len() == 1 && by_value.is_none())
                .map(|keys| keys[0]);
            if let Some((_, fold)) = last_query.filter(|last: &(f64, usize)| Some(last.0) == query) {
                return fold as f64;
            }
            let class = class_of(labels);
            let fold =
                by_value.as_ref().map_or(turns[class] as usize % count, |by_value| by_value.fold_of(labels));
            (turns[class], dealt, last_query) =
                (turns[class] + 1, dealt + 1, query.map(|query| (query, fold)));
            spans[class] = (spans[class].0.min(fold), spans[class].1.max(fold));
            fold as f64
        })?;
        let dealt = peers.total(dealt as f64) as usize;
        for span in spans.iter_mut().filter(|_| index.is_some()) {
            *span = (peers.least(span.0 as f64) as usize, peers.largest(span.1 as f64) as usize);
        }
        if dealt < count {
            let (name, what) = (store.name(), if last_query.is_some() { "queries" } else { "rows" });
            return Err(Error::usage(format!(
                "{name} has {dealt} {what} to learn from, too few for --folds {count}"
            )));
        }
        let is_lone = |class: usize| index.is_some() && spans[class].0 == spans[class].1;
        if let Some(class) = (0..classes.len()).find(|&class| is_lone(class)) {
            store.workspace.warn_once(&format!(
                "all rows with the label {} would be in one fold, so they are never held out",
                quoted(classes[class].spelling.as_bytes())
            ));
            folds.assign(store, |labels, _, fold| if is_lone(class_of(labels)) { NO_FOLD } else { fold })?;
        }
        Ok(folds)
    }

    /// Each period but the first is a fold.
    pub fn of_periods(store: &Store, wanted: Option<usize>) -> Result<Self> {
        refuse_split_queries(store, "time")?;
        let count = wanted.unwrap_or(USUAL_FOLDS);
        let (starts, mut sizes) = (period_starts(store, count + 1)?, vec![0.0; count + 1]);
        let mut folds =
            Self { count, of_rows: Column::zeroed(store.rows(), &store.workspace)?, earlier: None };
        folds.assign(store, |labels, weight, _| {
            let period = starts[1..].partition_point(|&start| start <= labels[labels.len() - 1]);
            sizes[period] += f64::from(weight > 0.0);
            period as f64 + NO_FOLD
        })?;
        store.workspace.peers.sum(&mut sizes);
        let all: f64 = sizes.iter().sum();
        folds.earlier = Some((1..=count).map(|end| sizes[..end].iter().sum::<f64>() / all).collect());
        Ok(folds)
    }

    /// `fold_of` is given a row's labels, its weight and its fold so far.
    fn assign(&self, store: &Store, mut fold_of: impl FnMut(&[f64], f64, f64) -> f64) -> Result<()> {
        let (mut first_row, mut folds) = (0, Vec::new());
        store.labels_only()?.for_each_chunk(|rows, _| {
            self.of_rows.read_window(first_row, rows.len(), &mut folds)?;
            for (row, fold) in folds.iter_mut().enumerate() {
                *fold = fold_of(rows.labels_of(row), rows.weight_of(row), *fold);
            }
            first_row += rows.len() as u64;
            self.of_rows.write(first_row - rows.len() as u64, &folds)
        })
    }
}

/// The fold of each value in the column of folds.
struct ByValue {
    folds: usize,
    /// Empty where hashes decide.
    dealt: BTreeMap<u64, usize>,
}

impl ByValue {
    fn code(labels: &[f64]) -> u64 {
        labels[labels.len() - 1] as u64
    }

    fn new(store: &Store, wanted: Option<usize>) -> Result<Self> {
        let mut sizes = BTreeMap::<u64, u64>::new();
        store.labels_only()?.for_each_chunk(|rows, _| {
            for row in (0..rows.len()).filter(|&row| rows.weight_of(row) > 0.0) {
                if sizes.len() <= MOST_BALANCED_VALUES {
                    *sizes.entry(Self::code(rows.labels_of(row))).or_default() += 1;
                }
            }
            Ok(())
        })?;
        let (peers, own) = (&store.workspace.peers, sizes.clone());
        for from in (0..peers.ranks()).filter(|_| peers.ranks() > 1) {
            for (code, size) in value_of(peers, from, &own)?.into_iter().filter(|_| from != peers.rank()) {
                if sizes.len() <= MOST_BALANCED_VALUES {
                    *sizes.entry(code).or_default() += size;
                }
            }
        }
        let (values, folds, name) = (sizes.len(), wanted.unwrap_or(sizes.len()), store.name());
        if values > MOST_BALANCED_VALUES && wanted.is_some() {
            return Ok(Self { folds, dealt: BTreeMap::new() });
        } else if values < folds.max(2) {
            return Err(Error::usage(format!(
                "the fold column of {name} has {values} value(s), too few for {} folds",
                folds.max(2)
            )));
        } else if wanted.is_none() && values > MOST_OWN_FOLDS {
            return Err(Error::usage(format!(
                "the fold column of {name} has over {MOST_OWN_FOLDS} values; --folds K deals them to K folds"
            )));
        }
        // The largest first, each to the smallest fold so far.
        let (mut sizes, mut filled) = (Vec::from_iter(sizes), vec![0; folds]);
        sizes.sort_by_key(|&(_, size)| std::cmp::Reverse(size));
        let deal = |(code, size)| {
            let fold = (0..folds).min_by_key(|&fold| filled[fold]).unwrap_or(0);
            filled[fold] += size;
            (code, fold)
        };
        Ok(Self { folds, dealt: sizes.into_iter().map(deal).collect() })
    }

    fn fold_of(&self, labels: &[f64]) -> usize {
        let code = Self::code(labels);
        self.dealt.get(&code).copied().unwrap_or(scramble(code) as usize % self.folds)
    }
}
