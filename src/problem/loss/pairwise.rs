//! The ranking SVM: the squared hinge over the pairs of a query's rows whose labels differ.
//!
//! A row's pairs that miss the margin are a range of scores and a range of labels. So a walk in the order of the scores,
//! with a tree of sums over the labels, takes `m log m` for `m` rows (Lee and Lin 2014).

use super::{DIRECTIONS, Kind, SampleLoss};
use crate::matrix::{add_multiple, vectorized};

pub(super) const KIND: Kind = Kind::of_samples("pairwise");

pub(super) struct Pairwise;

struct Ranked {
    /// By ascending score: that less the median, the rank of the label, and the row.
    rows: Vec<(f64, u32, u32)>,
    levels: usize,
}

impl Ranked {
    fn new(labels: &[f64], scores: &[f64]) -> Self {
        // Most labels are a few grades, which need no sort.
        let is_graded = labels.iter().all(|&label| f64::from(label as u8 & 15) == label);
        let mut distinct = if is_graded { Vec::new() } else { labels.to_vec() };
        distinct.sort_unstable_by(f64::total_cmp);
        distinct.dedup();
        let level = |label: f64| {
            if is_graded { label as u32 } else { distinct.partition_point(|&other| other < label) as u32 }
        };
        let mut rows: Vec<_> = scores
            .iter()
            .zip(labels)
            .zip(0..)
            .map(|((&score, &label), row)| (score, level(label), row))
            .collect();
        rows.sort_unstable_by(|one, other| one.0.total_cmp(&other.0));
        let median = rows[rows.len() / 2].0;
        rows.iter_mut().for_each(|row| row.0 -= median);
        Self { levels: rows.iter().map(|row| row.1 as usize + 1).max().unwrap_or(0), rows }
    }

    /// Visits each row twice: with the sum of `numbers` over the better rows that do not lead it by the margin, and
    /// the side 1; and with that over the worse rows that it does not lead so, and -1. Both are also told its score.
    #[inline(always)]
    fn sum_partners<const N: usize>(
        &self,
        numbers: impl Fn(usize, f64) -> [f64; N],
        mut visit: impl FnMut(usize, f64, f64, [f64; N]),
    ) {
        let (len, mut tree) = (self.rows.len(), vec![[0.0; N]; self.levels]);
        for side in [1.0, -1.0] {
            let at = |turn: usize| {
                let (score, level, row) = self.rows[if side > 0.0 { turn } else { len - 1 - turn }];
                (
                    score,
                    if side > 0.0 { self.levels - 1 - level as usize } else { level as usize },
                    row as usize,
                )
            };
            tree.fill([0.0; N]);
            let mut added = 0;
            for (score, level, row) in (0..len).map(at) {
                while added < len && side * (at(added).0 - score) < 1.0 {
                    let (score, mut cell, partner) = at(added);
                    while let Some(sums) = tree.get_mut(cell) {
                        add_multiple(sums, 1.0, numbers(partner, score));
                        cell |= cell + 1;
                    }
                    added += 1;
                }
                let (mut sums, mut end) = ([0.0; N], level);
                while end > 0 {
                    add_multiple(&mut sums, 1.0, tree[end - 1]);
                    end &= end - 1;
                }
                visit(row, score, side, sums);
            }
        }
    }
}

impl SampleLoss for Pairwise {
    fn value_and_slopes(&self, labels: &[f64], scores: &[f64], slopes: &mut [f64]) -> f64 {
        let mut value = 0.0;
        slopes.fill(0.0);
        Ranked::new(labels, scores).sum_partners(
            |_, score| [1.0, score],
            |row, score, side, [count, sum]| {
                // A pair's shortfall is `1 - better + worse`, and its square is shared between its rows by that.
                let shortfalls = count + side * (count * score - sum);
                slopes[row] += 2.0 * side * shortfalls;
                value += shortfalls * (0.5 + side * score);
            },
        );
        if value < 0.0 { 0.0 } else { value }
    }

    /// Twice the Laplacian of a graph.
    fn smoothness(&self, labels: &[f64]) -> f64 {
        2.0 * labels.len() as f64
    }

    fn curve(&self, labels: &[f64], scores: &[f64], directions: &mut [[f64; DIRECTIONS]]) {
        let (ranked, given, mut partners) =
            (Ranked::new(labels, scores), directions.to_vec(), vec![0.0; scores.len()]);
        ranked.sum_partners(|_, _| [1.0], |row, _, _, [count]| partners[row] += count);
        vectorized!(|| {
            for (own, count) in directions.iter_mut().zip(&partners) {
                own.iter_mut().for_each(|number| *number *= 2.0 * count);
            }
            ranked.sum_partners(
                #[inline(always)]
                |row, _| given[row],
                #[inline(always)]
                |row, _, _, sums| add_multiple(&mut directions[row], -2.0, sums),
            );
        });
    }
}
