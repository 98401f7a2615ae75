//! Weighted Gram matrices of the free features and the intercept, or of what absorbed effects leave of those features.

use crate::error::Result;
use crate::gram::{Factor, Gram, GramForm, Within};
use crate::matrix::{Row, Rows, prefetch_item, with_values};
use crate::memory::Buffer;
use crate::problem::{Effects, Objective, VectorLoss};
use crate::store::{Duals, Segment, Store, Sum};

/// A variable is spanned if the others leave less than this share of its square. A Gram matrix has half the
/// digits of its columns, so less than this could be rounding.
const SPANNED: f64 = 1e-11;
/// The same where absorbed effects are taken out, which is done by iterating.
const ABSORBED: f64 = 1e-10;
const ABSENT: u32 = u32::MAX;

/// Its variables are the features in turn, and then the intercept if it has one.
pub(super) struct Design<'a> {
    pub store: &'a Store,
    pub objective: &'a Objective,
    /// Ascending.
    pub features: Vec<usize>,
    /// Those that stand in for the intercept.
    pub effects: Option<&'a Effects>,
    form: GramForm,
    /// For each feature of the store, what it explains of each of these. Rows are shown without that.
    projection: Option<Buffer<f64>>,
}

/// One row that has a weight.
pub(super) struct DesignRow<'a> {
    pub loss: &'a VectorLoss<'a>,
    /// Empty without a model.
    pub scores: &'a [f64],
    /// Of the design's features, by their places in it.
    pub values: Row<'a, f64>,
    /// Where it stands in the data.
    pub rows: &'a Rows,
    pub index: usize,
}

impl<'a> Design<'a> {
    /// Absorbed effects that Newton's method takes out together are not among its features.
    pub fn new(
        store: &'a Store,
        objective: &'a Objective,
        free: impl Iterator<Item = usize>,
    ) -> Result<Self> {
        if let Some(effects) = objective.eliminated() {
            return Ok(Self::square(
                store,
                objective,
                free.filter(|&feature| !effects.is_in_base(feature)),
                Some(effects),
            ));
        }
        let features: Vec<usize> = free.collect();
        let variables = features.iter().copied().chain(objective.intercept.then_some(store.features()));
        let form =
            objective.gram_form(store).of_some(&Vec::from_iter(variables.map(|id| id as u32)), store)?;
        Ok(Self { store, objective, features, effects: None, form, projection: None })
    }

    /// One whose matrices have no pattern.
    pub fn square(
        store: &'a Store,
        objective: &'a Objective,
        free: impl Iterator<Item = usize>,
        effects: Option<&'a Effects>,
    ) -> Self {
        let features: Vec<usize> = free.collect();
        let size = features.len() + usize::from(objective.intercept && effects.is_none());
        let form = if effects.is_some() {
            GramForm::square(size, size, size as f64)
        } else {
            objective.gram_form(store).resized(size, 1)
        };
        Self { store, objective, features, effects, form, projection: None }
    }

    pub fn size(&self) -> usize {
        self.form.size
    }

    pub fn has_intercept(&self) -> bool {
        self.size() > self.features.len()
    }

    pub fn empty_gram(&self) -> Result<Gram> {
        Gram::new(&self.form, &self.store.workspace.budget)
    }

    /// One pass. `weigh` gives a row's weight in each matrix, and may add to a sum of its own, which `start` makes.
    pub fn grams<const N: usize, S: Sum>(
        &self,
        model: Option<&[f64]>,
        start: impl Fn() -> Result<S>,
        weigh: impl Fn(&mut S, DesignRow) -> Result<[f64; N]> + Sync,
    ) -> Result<(Vec<Gram>, S)> {
        let places = self.places()?;
        let start = || Ok(((0..N).map(|_| self.empty_gram()).collect::<Result<Vec<_>>>()?, start()?));
        self.store.scan(Duals::Ignore, start, |(grams, sum), Segment { rows, .. }| {
            let (mut ids, mut kept) = (Vec::new(), Vec::new());
            self.for_each_row(rows, &places, model, |row| {
                let mut values = row.values;
                if self.has_intercept() {
                    ids.clear();
                    kept.clear();
                    values.for_each(|place, value| {
                        ids.push(place as u32);
                        kept.push(value);
                    });
                    ids.push(self.features.len() as u32);
                    kept.push(1.0);
                    values = Row::Sparse { ids: &ids, values: &kept };
                }
                grams
                    .iter_mut()
                    .zip(weigh(sum, row)?)
                    .filter(|own| own.1 != 0.0)
                    .try_for_each(|(gram, weight)| gram.add(values, weight))
            })
        })
    }

    /// The same for one matrix, of all the store's features.
    fn whole_gram<S: Sum>(
        &self,
        model: Option<&[f64]>,
        start: impl Fn() -> Result<S>,
        weigh: impl Fn(&mut S, DesignRow) -> f64 + Sync,
    ) -> Result<(Gram, S)> {
        let (places, form) = (self.places()?, self.objective.gram_form(self.store));
        let start = || Ok((Gram::new(&form, &self.store.workspace.budget)?, start()?));
        self.store.scan(Duals::Ignore, start, |(gram, sum), Segment { rows, .. }| {
            let mut weights = vec![0.0; rows.len()];
            self.for_each_row(rows, &places, model, |row| {
                let index = row.index;
                weights[index] = weigh(sum, row);
                Ok(())
            })?;
            gram.add_rows(rows, &weights)
        })
    }

    /// One pass, for a matrix whose factor shows which variables the others span, absorbed effects among those. With
    /// effects that keep theirs, it also returns the matrix of all features.
    pub fn gram_of_spans<S: Sum>(
        &self,
        model: Option<&[f64]>,
        start: impl Fn() -> Result<S>,
        weigh: impl Fn(&mut S, DesignRow) -> f64 + Sync,
    ) -> Result<(Within, S, Option<Gram>)> {
        let Some(effects) = self.effects else {
            let (mut grams, sum) = self.grams(model, start, |sum, row| Ok([weigh(sum, row)]))?;
            return Ok((Within::whole(grams.swap_remove(0)), sum, None));
        };
        let (gram, sum) = self.whole_gram(model, start, weigh)?;
        let within = effects.take_base_out(
            &gram,
            self.features.clone(),
            self.store.all_rows() as f64,
            &self.store.workspace,
        )?;
        Ok((within, sum, Some(gram).filter(|_| effects.keeps_gram)))
    }

    /// From then on its rows lack what any effects explain of them, under these weights. Returns the passes that it took.
    pub fn take_effects_out(
        &mut self,
        model: Option<&[f64]>,
        weigh: impl Fn(DesignRow) -> f64 + Sync,
    ) -> Result<u64> {
        let Some(effects) = self.effects.filter(|_| !self.features.is_empty()) else { return Ok(0) };
        let summed;
        let gram = match effects.kept.get() {
            Some((gram, _)) => gram,
            None => {
                (summed, []) = self.whole_gram(model, || Ok([]), |_, row| weigh(row))?;
                &summed
            }
        };
        self.projection = Some(effects.projection(
            gram,
            &self.features,
            |level| self.objective.term(level).is_free(),
            &self.store.workspace,
        )?);
        Ok(u64::from(!effects.keeps_gram))
    }

    /// For each feature of the store up to its own last, its place here.
    fn places(&self) -> Result<Buffer<u32>> {
        let len = self.features.last().map_or(0, |last| last + 1);
        let mut places = Buffer::<u32>::zeroed(&self.store.workspace.budget, len, "the list of features")?;
        places.fill(ABSENT);
        self.features.iter().zip(0..).for_each(|(&feature, place)| places[feature] = place);
        Ok(places)
    }

    #[inline(always)]
    fn for_each_row(
        &self,
        rows: &Rows,
        places: &[u32],
        model: Option<&[f64]>,
        mut visit: impl FnMut(DesignRow) -> Result<()>,
    ) -> Result<()> {
        let (mut loss, mut scores, count) =
            (VectorLoss::new(self.objective), Vec::new(), self.features.len());
        let (outputs, mut ids, mut kept) =
            (model.map_or(0, |_| self.objective.outputs), Vec::new(), Vec::new());
        if let Some(model) = model {
            rows.for_each_score(model, outputs, |_, own| scores.extend_from_slice(own));
        }
        let place_of = |id: usize| places.get(id).copied().filter(|&place| place != ABSENT);
        for index in (0..rows.len()).filter(|&row| rows.weight_of(row) > 0.0) {
            ids.clear();
            kept.clear();
            let values = if let Some(projection) = &self.projection {
                rows.ids_of(index + 8).iter().for_each(|&id| prefetch_item(projection, id as usize * count));
                kept.resize(count, 0.0);
                with_values!(&rows.values, |values| rows.row(values, index).for_each(|id, value| {
                    match place_of(id) {
                        Some(place) => kept[place as usize] += value,
                        None => Row::Dense(&projection[id * count..][..count]).add_to(-value, &mut kept),
                    }
                }));
                Row::Dense(&kept[..])
            } else {
                with_values!(&rows.values, |values| rows.row(values, index).for_each(|id, value| {
                    if let Some(place) = place_of(id) {
                        ids.push(place);
                        kept.push(value);
                    }
                }));
                Row::Sparse { ids: &ids, values: &kept }
            };
            let loss = loss.take_row(rows.labels_of(index), rows.weight_of(index));
            visit(DesignRow { loss, scores: &scores[index * outputs..][..outputs], values, rows, index })?;
        }
        Ok(())
    }

    /// The intercept, and then the features at these places.
    pub fn after_intercept(&self, places: impl Iterator<Item = usize>) -> Vec<usize> {
        (self.features.len()..self.size()).chain(places).collect()
    }

    /// Passes over each variable in `order` that those before it span, to within the `noise` in their squares.
    pub fn factor(
        &self,
        within: &Within,
        order: &[usize],
        may_lead: impl Fn(usize) -> bool,
        noise: &[f64],
    ) -> Result<Factor> {
        let share = if within.squares.is_empty() { SPANNED } else { ABSORBED };
        let pivot = |variable: usize, explained: f64| {
            let left = within.gram.diagonal(variable) - noise.get(variable).unwrap_or(&0.0) - explained;
            (left
                > share
                    * within.squares.get(variable).copied().unwrap_or_else(|| within.gram.diagonal(variable)))
            .then_some(left)
        };
        Factor::of(&within.gram, order, may_lead, &pivot, &self.store.workspace)
    }

    /// The features at these places, as a message lists them.
    pub fn names(&self, places: &[usize]) -> Result<String> {
        self.store.names_of_features(&Vec::from_iter(
            places.iter().filter_map(|&place| self.features.get(place).copied()),
        ))
    }
}
