//! The penalty and the bounds of each weight, where those differ from feature to feature.

use super::Term;
use crate::error::{Error, Result};
use crate::memory::{Budget, Buffer};
use crate::problem::{Effects, ElasticNet, Problem};
use crate::store::{Lens, Store};

/// For each feature of a store: its factor on the penalty, and its bounds in the units that solvers see.
#[derive(Debug)]
pub(crate) struct Terms {
    of_features: Buffer<[f64; 3]>,
    /// Those end with the last feature that is no absorbed level. Each level after that is free, or held at 0 by a 1 here.
    held_levels: Buffer<u8>,
    /// Other terms that leave the optimum as it is, and that a certificate can meet. By ascending feature.
    equivalents: Vec<(usize, Term)>,
}

impl Terms {
    pub fn new(problem: &Problem, store: &Store, effects: Option<&Effects>) -> Result<Self> {
        let is_level = |id: usize| effects.is_some_and(|effects| effects.is_level(id));
        let listed = (0..store.features()).rfind(|&id| !is_level(id)).map_or(0, |last| last + 1);
        let (indices, budget) = (store.feature_indices()?, &store.workspace.budget);
        let mut terms = Buffer::<[f64; 3]>::zeroed(budget, listed, "the bounds and factors")?;
        terms.fill(problem.per_feature().map(|(_, given, default)| given.all.unwrap_or(default)));
        let (names, _lookup) = store.feature_names(&indices)?;
        let mut set = |flag: &str, found: Result<Vec<u32>, String>, part: usize, value: f64| {
            let found = found.map_err(|fault| Error::usage(format!("--{flag}: {fault}")))?;
            if found.is_empty() && store.workspace.peers.rank() == 0 {
                store
                    .workspace
                    .observer
                    .warning(&format!("--{flag} names a feature that {} does not have", store.name()));
            }
            let excludes_zero = (flag == "lower" && value > 0.0) || (flag == "upper" && value < 0.0);
            if excludes_zero && found.iter().any(|index| indices.binary_search(index).is_err()) {
                store.workspace.warn_once(&format!(
                    "--{flag} names a feature that is 0 in every row, whose weight stays 0"
                ));
            }
            found
                .iter()
                .filter_map(|index| indices.binary_search(index).ok())
                .filter(|&id| id < listed)
                .for_each(|id| terms[id][part] = value);
            Ok::<_, Error>(())
        };
        for (part, (flag, given, _)) in problem.per_feature().into_iter().enumerate() {
            given.named.iter().try_for_each(|(name, value)| set(flag, names.find(name), part, *value))?;
        }
        problem
            .unpenalized
            .iter()
            .try_for_each(|name| set("unpenalized", names.find_columns(name), 0, 0.0))?;
        (0..listed)
            .filter(|&id| is_level(id))
            .for_each(|id| terms[id] = [0.0, f64::NEG_INFINITY, f64::INFINITY]);
        for (id, [_, lower, upper]) in terms.iter_mut().enumerate() {
            if lower > upper {
                return Err(Error::usage(format!(
                    "{} has --lower {lower} above its --upper {upper}",
                    store.name_of_feature(id)?
                )));
            }
        }
        Self::of(terms, indices.len() - listed, budget)
    }

    fn of(of_features: Buffer<[f64; 3]>, levels: usize, budget: &Budget) -> Result<Self> {
        Ok(Self {
            of_features,
            held_levels: Buffer::zeroed(budget, levels, "the bounds and factors")?,
            equivalents: Vec::new(),
        })
    }

    /// Each feature's factor, lower bound and upper bound.
    #[cfg(test)]
    pub(super) fn given(terms: &[[f64; 3]], budget: &Budget) -> Self {
        let mut of_features = Buffer::with_capacity(budget, terms.len(), "a test").unwrap();
        of_features.extend_from_slice(terms).unwrap();
        Self::of(of_features, 0, budget).unwrap()
    }

    /// Takes the bounds from the data's units to those that `lens` shows.
    pub fn rescale(&mut self, lens: &Lens) {
        for (id, [_, lower, upper]) in self.of_features.iter_mut().enumerate() {
            let factor = lens.units_of(id).0;
            // The written weight is the solver's times the factor, and must not round out of bounds.
            let inward = |bound: f64, step: fn(f64) -> f64, is_out: fn(&f64, &f64) -> bool| {
                if is_out(&(bound / factor * factor), &bound) { step(bound / factor) } else { bound / factor }
            };
            (*lower, *upper) =
                (inward(*lower, f64::next_up, f64::lt), inward(*upper, f64::next_down, f64::gt));
            *lower = lower.min(*upper);
        }
    }

    /// For a store that has only these features.
    pub(super) fn of_some(&self, chosen: &[u32], budget: &Budget) -> Result<Self> {
        let (listed, levels) =
            chosen.split_at(chosen.partition_point(|&id| (id as usize) < self.of_features.len()));
        let mut some = Self::of(
            Buffer::with_capacity(budget, listed.len(), "the bounds and factors")?,
            levels.len(),
            budget,
        )?;
        listed.iter().try_for_each(|&id| some.of_features.push(self.of_features[id as usize]))?;
        for (held, &id) in some.held_levels.iter_mut().zip(levels) {
            *held = self.held_levels[id as usize - self.of_features.len()];
        }
        Ok(some)
    }

    /// The intercept, which comes after the last feature, is free.
    #[inline(always)]
    pub fn get(&self, feature: usize, ElasticNet { l1, l2 }: ElasticNet) -> Term {
        match self.of_features.get(feature) {
            Some(&[factor, lower, upper]) => Term { l1: factor * l1, l2: factor * l2, lower, upper },
            None if self.held_levels.get(feature - self.of_features.len()) == Some(&1) => {
                Term { lower: 0.0, upper: 0.0, ..Term::FREE }
            }
            None => Term::FREE,
        }
    }

    /// The same with each penalised weight held as near to 0 as its bounds allow.
    pub(super) fn at_rest(mut self) -> Self {
        for [_, lower, upper] in self.of_features.iter_mut().filter(|term| term[0] > 0.0) {
            *lower = lower.max(upper.min(0.0));
            *upper = *lower;
        }
        self
    }

    /// The term that a bound is made with.
    pub fn for_bound(&self, feature: usize, penalty: ElasticNet) -> Term {
        let found = self.equivalents.binary_search_by_key(&feature, |own| own.0);
        found.map_or_else(|_| self.get(feature, penalty), |place| self.equivalents[place].1)
    }

    /// An absorbed level can be held only at 0.
    pub fn hold_at(&mut self, feature: usize, weight: f64) {
        match self.of_features.get_mut(feature) {
            Some(term) => *term = [0.0, weight, weight],
            None => self.held_levels[feature - self.of_features.len()] = 1,
        }
    }

    pub fn set_for_bound(&mut self, feature: usize, term: Term) {
        self.equivalents.retain(|own| own.0 != feature);
        self.equivalents.insert(self.equivalents.partition_point(|own| own.0 < feature), (feature, term));
    }
}
