//! Queries: runs of rows with one key, each of which a [`SampleLoss`] takes whole.

use std::ops::Range;
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::gram::Gram;
use crate::matrix::{Row, Rows, Value, dot, scramble, vectorized, with_values};
use crate::memory::format_size;
use crate::problem::loss::DIRECTIONS;
use crate::problem::{Loss, SampleLoss, check_sample_loss};
use crate::store::{QUERY_SHARE, Store};

/// The queries of each chunk that the mean curvature is taken from.
const MEASURED: usize = 2;

pub(crate) struct Queries {
    pub loss: Arc<dyn SampleLoss>,
    /// Of any one.
    pub most_rows: usize,
    /// This rank's largest, as an error names it.
    pub largest: String,
    pub curvature: f64,
}

/// Is pointed at one query after another. Rows of weight 0 are no part of one.
#[derive(Default)]
pub(crate) struct Query {
    /// Their places in the segment.
    pub rows: Vec<usize>,
    pub labels: Vec<f64>,
    /// Without their offsets.
    pub scores: Vec<f64>,
    pub slopes: Vec<f64>,
    pub weight: f64,
    offsets: Vec<f64>,
    shifted: Vec<f64>,
}

fn key_of(rows: &Rows, row: usize) -> f64 {
    rows.shape.extras.sample(rows.labels_of(row))[0]
}

impl Query {
    /// Memory for each row of the largest, with what a loss works in.
    pub const ROW_BYTES: usize = 160;

    /// From each one's first row to its last.
    pub fn spans(rows: &Rows) -> impl Iterator<Item = Range<usize>> {
        let mut weighed = (0..rows.len()).filter(|&row| rows.weight_of(row) > 0.0).peekable();
        std::iter::from_fn(move || {
            let first = weighed.next()?;
            let others =
                std::iter::from_fn(|| weighed.next_if(|&row| key_of(rows, row) == key_of(rows, first)));
            Some(first..others.last().unwrap_or(first) + 1)
        })
    }

    /// All but its scores.
    pub fn take(&mut self, rows: &Rows, span: Range<usize>) {
        self.weight = rows.weight_of(span.start);
        self.rows.clear();
        self.rows.extend(span.filter(|&row| rows.weight_of(row) > 0.0));
        [&mut self.labels, &mut self.offsets, &mut self.scores].into_iter().for_each(Vec::clear);
        self.labels.extend(self.rows.iter().map(|&row| rows.labels_of(row)[0]));
        self.offsets.extend(self.rows.iter().map(|&row| rows.shape.extras.offset(rows.labels_of(row))));
        self.slopes.resize(self.rows.len(), 0.0);
    }

    pub fn for_each(rows: &Rows, scores: &[f64], mut visit: impl FnMut(&mut Self)) {
        let mut query = Self::default();
        for span in Self::spans(rows) {
            query.take(rows, span);
            query.scores.extend(query.rows.iter().map(|&row| scores[row]));
            visit(&mut query);
        }
    }

    fn shift(&mut self) {
        self.shifted.clear();
        self.shifted.extend(self.scores.iter().zip(&self.offsets).map(|(score, offset)| score + offset));
    }

    /// Fills in its slopes. Returns its loss, and the minorant of that tangent.
    pub fn differentiate(&mut self, loss: &dyn SampleLoss) -> (f64, f64) {
        self.shift();
        let value = self.weight * loss.value_and_slopes(&self.labels, &self.shifted, &mut self.slopes);
        self.slopes.iter_mut().for_each(|slope| *slope *= self.weight);
        (value, dot(&self.slopes, &self.scores) - value)
    }
}

impl Queries {
    /// Refuses rows that make no sound queries.
    pub fn new(named: Loss, loss: Arc<dyn SampleLoss>, store: &Store) -> Result<Self> {
        let fault =
            |line: u64, cause: &str| Error::input(format!("{}: {cause}", store.header.origins.locate(line)));
        let (mut query, mut most_rows, mut last_key) = (Query::default(), 0, None);
        let ([mut curvature, mut measured, mut telling], mut largest) = ([0.0; 3], (0.0, 0));
        store.labels_only()?.for_each_chunk(|rows, lines| {
            for (turn, span) in Query::spans(rows).enumerate() {
                let (key, line) = (key_of(rows, span.start), lines[span.start]);
                query.take(rows, span);
                let line_where = |holds: &dyn Fn(usize) -> bool| {
                    query.rows.iter().find(|&&row| holds(row)).map(|&row| lines[row])
                };
                let clusters_of = |row: usize| rows.shape.extras.clusters(rows.labels_of(row));
                if key < 0.0 {
                    return Err(fault(line, "the row has no qid:, and others have"));
                } else if last_key.replace(key) == Some(key) {
                    return Err(fault(line, &too_large(key, store)));
                } else if let Some(line) = line_where(&|row| rows.weight_of(row) != query.weight) {
                    return Err(fault(line, "the rows of a query must have one weight, or 0 to be left out"));
                } else if let Some(line) =
                    line_where(&|row| named == Loss::Listwise && rows.labels_of(row)[0] < 0.0)
                {
                    return Err(fault(
                        line,
                        "the label is negative, and the listwise loss needs labels of 0 or more",
                    ));
                } else if let Some(line) = line_where(&|row| clusters_of(row) != clusters_of(query.rows[0])) {
                    return Err(fault(line, "the rows of a query must be in one cluster"));
                } else if named == Loss::CustomSample && most_rows == 0 {
                    check_sample_loss(&*loss, &query.labels)?;
                }
                if query.rows.len() > most_rows {
                    (most_rows, largest) = (query.rows.len(), (key, line));
                }
                telling += f64::from(query.labels.iter().any(|&label| label != query.labels[0]));
                if turn < MEASURED {
                    (curvature, measured) =
                        (curvature + trace(&*loss, &query.labels), measured + query.rows.len() as f64);
                }
            }
            Ok(())
        })?;
        let peers = &store.workspace.peers;
        let [curvature, measured, telling] = peers.totals([curvature, measured, telling]);
        if telling == 0.0 && named != Loss::CustomSample {
            return Err(Error::input(format!(
                "no query of {} has rows with different labels, so there is nothing to rank",
                store.name()
            )));
        }
        let curvature = Some(curvature / measured).filter(|own| own.is_normal()).unwrap_or(1.0);
        let largest = format!(
            "the {most_rows} rows of {} ({})",
            name_of(largest.0),
            store.header.origins.locate(largest.1)
        );
        Ok(Self { loss, largest, most_rows: peers.largest(most_rows as f64) as usize, curvature })
    }

    /// The sum of the losses of the queries in `rows`.
    pub fn loss_of(&self, model: &[f64], rows: &Rows) -> f64 {
        let (mut scores, mut sum) = (vec![0.0; rows.len()], 0.0);
        rows.score_from(0, model, &mut scores);
        Query::for_each(rows, &scores, |query| sum += query.differentiate(&*self.loss).0);
        sum
    }

    /// The numbers that [`add_hessian`](Self::add_hessian) allocates.
    pub(super) fn curving_room(&self) -> usize {
        3 * DIRECTIONS * self.most_rows
    }

    /// Adds `X' H X` for each query, a panel of its columns at a time.
    pub(super) fn add_hessian(&self, rows: &Rows, scores: &[f64], gram: &mut Gram) {
        let mut panel = Vec::new();
        with_values!(&rows.values, |values| Query::for_each(rows, scores, |query| {
            let members: Vec<_> = query.rows.iter().map(|&row| rows.row(values, row)).collect();
            query.shift();
            panel.resize(members.len(), [0.0; DIRECTIONS]);
            for first in (0..rows.shape.features).step_by(DIRECTIONS) {
                vectorized!(|| {
                    for (part, &row) in panel.iter_mut().zip(&members) {
                        *part = part_of(row, first);
                    }
                    if panel.as_flattened().iter().any(|&value| value != 0.0) {
                        self.loss.curve(&query.labels, &query.shifted, &mut panel);
                        add_products(&members, &panel, first, query.weight, gram);
                    }
                });
            }
        }));
    }
}

/// A key that is no whole number is the hash of a text.
fn name_of(key: f64) -> String {
    if key.fract() == 0.0 { format!("the query {key}") } else { "a query".into() }
}

fn too_large(key: f64, store: &Store) -> String {
    let name = name_of(key);
    let limit = format_size(store.workspace.budget.limit() as u64);
    format!(
        "{name} is too large for the --mem-limit that the data was read with, which is now {limit}; that must be {QUERY_SHARE} times what its rows take in memory"
    )
}

/// About that of a query's Hessian where all its scores are 0, from directions of random signs.
fn trace(loss: &dyn SampleLoss, labels: &[f64]) -> f64 {
    let signs = |row: usize| {
        std::array::from_fn(|lane| if scramble(row as u64 + 1) >> lane & 1 == 1 { 1.0 } else { -1.0 })
    };
    let labels = &labels[..labels.len().min(1024)];
    let mut products: Vec<[f64; DIRECTIONS]> = (0..labels.len()).map(signs).collect();
    loss.curve(labels, &vec![0.0; labels.len()], &mut products);
    products.iter().enumerate().map(|(row, own)| dot(own, &signs(row))).sum::<f64>() / DIRECTIONS as f64
}

/// A row's values of the features from `first` on.
#[inline(always)]
fn part_of<V: Value>(row: Row<V>, first: usize) -> [f64; DIRECTIONS] {
    let mut part = [0.0; DIRECTIONS];
    match row {
        Row::Dense(values) => {
            part.iter_mut().zip(&values[first..]).for_each(|(own, &value)| *own = value.into())
        }
        _ => row.for_each(|feature, value| {
            part.get_mut(feature.wrapping_sub(first)).into_iter().for_each(|own| *own = value)
        }),
    }
    part
}

/// Adds each row's values, from `first` on, times its line of the `panel`.
#[inline(always)]
fn add_products<V: Value>(
    rows: &[Row<V>],
    panel: &[[f64; DIRECTIONS]],
    first: usize,
    weight: f64,
    gram: &mut Gram,
) {
    if let Some(Row::Dense(values)) = rows.first() {
        for feature in first..values.len() {
            let mut sums = [0.0; DIRECTIONS];
            for (row, line) in rows.iter().zip(panel) {
                let value: f64 = row.values()[feature].into();
                for lane in 0..DIRECTIONS {
                    sums[lane] += value * line[lane];
                }
            }
            gram.add_to_row(feature, first, weight, &sums);
        }
        return;
    }
    for (row, line) in rows.iter().zip(panel) {
        row.for_each(|feature, value| {
            if feature >= first {
                gram.add_to_row(feature, first, weight * value, line);
            }
        });
    }
}
