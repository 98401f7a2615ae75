//! Absorbed effects: categories whose levels have weights without a penalty, and are not themselves of interest.

mod trim;

use std::sync::OnceLock;

use crate::error::Result;
use crate::gram::{Additions, Forest, Gram, GramForm, Levels, Within};
use crate::memory::Buffer;
use crate::runtime::Workspace;
use crate::store::Column;

const PURPOSE: &str = "the absorbed effects";
/// A proof treats the levels of a third effect as it does columns of numbers, at the price of a solve for each. It takes
/// up to so many, and as many as visit these entries of the Hessian: in all, or for each row.
const MOST_FURTHER: usize = 1000;
const FURTHER_WORK: (f64, f64) = (3e8, 32.0);

pub(crate) struct Effects {
    /// For each feature, the term that it is a level of, counted from 1; or 0.
    terms: Buffer<u8>,
    /// For each level, about its rows that count. It is 0 if the level is left out.
    rows: Buffer<f32>,
    /// For each term, its levels that have any.
    pub levels: Vec<usize>,
    /// The rows that are left out as singletons, and because their level separates them.
    pub left_out: [u64; 2],
    pub method: Method,
    /// The terms that are taken out together, the largest first. Any others are among the regressors.
    pub base: Vec<u8>,
    /// One level of each of those, which is held at 0, as the intercept and the others span it.
    references: Vec<usize>,
    /// Whether one Gram matrix, under the rows' own weights, serves the whole job, as it can for a quadratic loss.
    pub keeps_gram: bool,
    /// That matrix, and what the base leaves of the other free features.
    pub kept: OnceLock<(Gram, Within)>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Method {
    /// Newton's method, and a bound from a spanning forest.
    Certified,
    /// Newton's method alone.
    Uncertified,
    /// The levels are like any other features without a penalty, because Newton's method cannot take the problem.
    Plain,
}

impl Effects {
    /// Its place among the terms, if the feature is a level.
    #[inline(always)]
    pub fn term_of(&self, feature: usize) -> Option<usize> {
        self.terms.get(feature).and_then(|&term| usize::from(term).checked_sub(1))
    }

    #[inline(always)]
    pub fn is_level(&self, feature: usize) -> bool {
        self.term_of(feature).is_some()
    }

    #[inline(always)]
    pub fn is_left_out(&self, feature: usize) -> bool {
        self.is_level(feature) && self.rows[feature] == 0.0
    }

    #[inline(always)]
    pub fn is_in_base(&self, feature: usize) -> bool {
        self.terms.get(feature).is_some_and(|term| self.base.contains(term))
    }

    /// The features that are levels, left out or not.
    pub fn features(&self) -> usize {
        self.terms.iter().filter(|&&term| term > 0).count()
    }

    /// The levels of the terms that are not in the base.
    pub fn further_levels(&self) -> usize {
        (1..).zip(&self.levels).filter(|own| !self.base.contains(&own.0)).map(|own| own.1).sum()
    }

    /// Has Newton's method take the levels out, for a Hessian of this `form`.
    pub fn eliminate(&mut self, form: &GramForm, all_rows: f64) {
        self.base = Vec::from_iter(1..=self.levels.len() as u8);
        self.base.sort_by_key(|&term| std::cmp::Reverse(self.levels[usize::from(term) - 1]));
        let further: usize = self.base.iter().skip(2).map(|&term| self.levels[usize::from(term) - 1]).sum();
        let is_affordable = (further * form.len()) as f64 <= FURTHER_WORK.0.max(FURTHER_WORK.1 * all_rows);
        self.method =
            if further <= MOST_FURTHER && is_affordable { Method::Certified } else { Method::Uncertified };
        if self.method == Method::Certified {
            self.base.truncate(2);
        }
        let largest = |&term: &u8| {
            let levels = (0..self.terms.len()).filter(|&feature| self.terms[feature] == term);
            levels.max_by(|&one, &other| self.rows[one].total_cmp(&self.rows[other]))
        };
        self.references = self.base.iter().filter_map(largest).collect();
    }

    /// The levels whose weights stay 0: the references, and those that are left out.
    pub fn held(&self) -> impl Iterator<Item = usize> {
        let left_out = (0..self.terms.len()).filter(|&feature| self.is_left_out(feature));
        left_out.chain(self.references.iter().copied())
    }

    /// What the base leaves of these `variables` of a Gram matrix of all features, with its proof if there can be one.
    pub fn take_base_out(
        &self,
        gram: &Gram,
        variables: Vec<usize>,
        all_rows: f64,
        workspace: &Workspace,
    ) -> Result<Within> {
        let has = |feature: usize| self.is_in_base(feature);
        let most_rows = (0..self.terms.len())
            .filter(|&feature| has(feature))
            .fold(0.0, |most, level| self.rows[level].max(most));
        // The sums of threads and ranks are added up too.
        let merges = (workspace.threads + workspace.peers.ranks()) as f64;
        let additions =
            Additions { of_levels: f64::from(most_rows.next_up()) + merges, of_all: all_rows + merges };
        let forest = (self.method == Method::Certified)
            .then(|| Forest::new(gram, has, self.base.len() == 1, workspace));
        let forest = forest.transpose()?.map(|forest| (forest, additions));
        Levels { gram, has: &has, grounded: &self.references[1..], workspace }.take_out_of(variables, forest)
    }

    /// For each variable of such a matrix, its share in what all the effects explain of each of these.
    pub fn projection(
        &self,
        gram: &Gram,
        variables: &[usize],
        is_free: impl Fn(usize) -> bool + Sync,
        workspace: &Workspace,
    ) -> Result<Buffer<f64>> {
        // The first reference is held only because of the intercept.
        let is_spanned =
            |level: usize| self.method != Method::Plain && !is_free(level) && level != self.references[0];
        let has = |feature: usize| self.is_level(feature) && !is_spanned(feature);
        Levels { gram, has: &has, grounded: &[], workspace }.projection(variables)
    }

    /// Moves each term's mean over the rows into the intercept, so that a level without a weight is an average one.
    pub fn centre(&self, model: &Column) -> Result<()> {
        let mut sums = vec![[0.0; 2]; self.levels.len()];
        model.for_each_entry(|feature, weight| {
            if let Some(term) = self.term_of(feature) {
                let rows = f64::from(self.rows[feature]);
                sums[term] = [sums[term][0] + rows * weight[0], sums[term][1] + rows];
            }
        })?;
        let means: Vec<f64> = sums.iter().map(|[sum, rows]| sum / rows).collect();
        model.update_entries(|feature, weight| match self.term_of(feature) {
            Some(term) if !self.is_left_out(feature) => weight[0] -= means[term],
            None if feature == self.terms.len() => weight[0] += means.iter().sum::<f64>(),
            _ => {}
        })
    }
}
