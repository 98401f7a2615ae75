//! Measures the features' means and spreads, for a [`Scaling`].

use super::{Duals, Lens, Scaling, Store, Sum};
use crate::error::Result;
use crate::matrix::{Layout, Rows, with_values};
use crate::memory::{Budget, Buffer};
use crate::runtime::Peers;
use crate::store::NormBound;

const PURPOSE: &str = "standardising the features";

/// For each feature that might be centred: its moments, its centre and its norm.
const CENTRING_BYTES: usize = 48;

/// Rows, in which a column that is seldom anything but 1 is still likely to show that.
const LEAST_SAMPLE: u64 = 64;

/// What gets a standard deviation of 1.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Spread {
    /// Each feature.
    Own,
    /// Whole rows, by one factor that keeps the ratios of distances.
    Common,
}

/// For each of the first features, over its stored entries: their weight, mean, and sum of squared deviations.
struct Moments {
    features: Buffer<[f64; 3]>,
    weight: f64,
    /// Of sparse rows: the features that every one so far has stored, once there has been one.
    common: Option<Buffer<u32>>,
    budget: Budget,
}

impl Moments {
    /// One pass.
    fn of(store: &Store, features: usize) -> Result<Self> {
        let budget = &store.workspace.budget;
        let start = || {
            Ok(Self {
                features: Buffer::zeroed(budget, features, PURPOSE)?,
                weight: 0.0,
                common: None,
                budget: budget.clone(),
            })
        };
        store.scan(Duals::Ignore, start, |moments, segment| moments.add(segment.rows))
    }

    fn add(&mut self, rows: &Rows) -> Result<()> {
        for row in (0..rows.len()).filter(|&row| rows.weight_of(row) > 0.0) {
            let (features, weight) = (&mut self.features[..], rows.weight_of(row));
            self.weight += weight;
            with_values!(&rows.values, |values| rows.row(values, row).for_each(|id, value| {
                if let Some(own) = features.get_mut(id) {
                    *own = joined(*own, [weight, value, 0.0]);
                }
            }));
            if rows.shape.layout == Layout::Sparse {
                keep_common(&mut self.common, &rows.ids[rows.span(row..row + 1)], &self.budget)?;
            }
        }
        Ok(())
    }

    fn is_in_every_row(&self, feature: usize) -> bool {
        self.common.as_ref().is_none_or(|common| common.binary_search(&(feature as u32)).is_ok())
    }

    fn mean(&self, feature: usize) -> f64 {
        let [stored, mean, _] = self.features[feature];
        if self.is_in_every_row(feature) { mean } else { mean * (stored / self.weight) }
    }

    /// 0 if it is only rounding.
    fn variance(&self, feature: usize) -> f64 {
        let (mean, variance) =
            (self.mean(feature), self.squares_about(feature, self.mean(feature)) / self.weight);
        if variance.sqrt() > 4.0 * f64::EPSILON * mean.abs() { variance } else { 0.0 }
    }

    /// The sum over all rows, zeros included, of the squared distance from `centre`.
    fn squares_about(&self, feature: usize, centre: f64) -> f64 {
        let [stored, mean, spread] = self.features[feature];
        let of_zeros = if self.is_in_every_row(feature) { 0.0 } else { (self.weight - stored).max(0.0) };
        spread + stored * (mean - centre).powi(2) + of_zeros * centre * centre
    }
}

/// Chan's update, in a form that neither a large mean nor unlike weights can spoil.
#[inline(always)]
fn joined(one: [f64; 3], other: [f64; 3]) -> [f64; 3] {
    let ([heavier, mean, spread], [lighter, other_mean, other_spread]) =
        if other[0] > one[0] { (other, one) } else { (one, other) };
    if lighter == 0.0 {
        return [heavier, mean, spread];
    }
    let (deviation, total) = (other_mean - mean, heavier + lighter);
    let step = deviation * (lighter / total);
    [total, mean + step, spread + other_spread + deviation * step * heavier]
}

impl Sum for Moments {
    fn absorb(&mut self, other: &mut Self) -> Result<()> {
        self.weight += other.weight;
        self.features
            .iter_mut()
            .zip(other.features.iter())
            .for_each(|(own, &other)| *own = joined(*own, other));
        other.common.as_ref().map_or(Ok(()), |ids| keep_common(&mut self.common, ids, &self.budget))
    }

    fn unite(&mut self, peers: &Peers) -> Result<()> {
        if peers.ranks() == 1 {
            return Ok(());
        }
        self.weight = peers.total(self.weight);
        peers.fold(&mut self.features, |all, &theirs| *all = joined(*all, theirs));
        let own = self.common.take();
        for from in 0..peers.ranks() {
            let len = peers.take_from(from, own.as_ref().map_or(-1.0, |ids| ids.len() as f64));
            let mut ids = own.as_deref().unwrap_or_default().to_vec();
            ids.resize(len as usize, 0);
            peers.broadcast(from, bytemuck::cast_slice_mut(&mut ids));
            if len >= 0.0 {
                keep_common(&mut self.common, &ids, &self.budget)?;
            }
        }
        Ok(())
    }
}

fn keep_common(common: &mut Option<Buffer<u32>>, ids: &[u32], budget: &Budget) -> Result<()> {
    let Some(common) = common else {
        return common.insert(Buffer::with_capacity(budget, ids.len(), PURPOSE)?).extend_from_slice(ids);
    };
    let mut kept = 0;
    for place in 0..common.len() {
        common[kept] = common[place];
        kept += usize::from(ids.binary_search(&common[kept]).is_ok());
    }
    common.truncate(kept);
    Ok(())
}

impl Store {
    /// If a feature that every row stores lies so many `deviations` from 0, it is nearly the intercept's column. Then
    /// this is how many of the first features include all that can be centred. The rows are shuffled, so the first can
    /// tell.
    pub fn off_centre_features(&self, deviations: f64) -> Result<Option<usize>> {
        let (sample, peers) =
            (self.sample(self.chunks_of(&(0..self.rows().min(LEAST_SAMPLE))).end)?, &self.workspace.peers);
        let (mut features, mut deviations) = (self.features(), deviations);
        if peers.any(self.shape().layout == Layout::Sparse) {
            let common = Moments::of(&sample, 0)?.common;
            features = common.and_then(|ids| ids.last().copied()).map_or(0, |id| id as usize + 1);
            // Among many entries, one does less harm.
            let entries = self.entries_of(0..self.chunk_count()) as f64 / self.rows() as f64;
            deviations = deviations.max(peers.largest(entries).sqrt());
        }
        if features == 0 || peers.any(3 * CENTRING_BYTES * features > self.workspace.budget.available()) {
            return Ok(None);
        }
        let moments = Moments::of(&sample, features)?;
        let is_far = |feature: usize| {
            let (mean, variance) = (moments.mean(feature), moments.variance(feature));
            // A sparse feature that is 1 in all of a sample is most often a category with a few rows elsewhere.
            let is_category = moments.common.is_some() && variance == 0.0 && (mean - 1.0).abs() < 1e-9;
            moments.is_in_every_row(feature) && !is_category && mean.abs() > deviations * variance.sqrt()
        };
        Ok((0..features).any(is_far).then_some(features))
    }

    /// The same rows with those of the first `features` centred that every row stores, after one read. None if there
    /// are none.
    pub fn centred(&self, features: usize) -> Result<Option<Self>> {
        let moments = Moments::of(self, features)?;
        let (mut scaling, is_absorbed) = (self.unit_scaling(0, features)?, self.absorbed_test()?);
        for feature in
            (0..features).filter(|&feature| moments.is_in_every_row(feature) && !is_absorbed(feature))
        {
            scaling.centres[feature] = rounded(moments.mean(feature), moments.variance(feature));
        }
        let has_centres = scaling.centres.iter().any(|&centre| centre != 0.0);
        has_centres.then(|| self.seen_with(scaling, moments)).transpose()
    }

    /// The same rows with their features scaled, after one read. Rows count by their weights, and a
    /// constant feature keeps its scale.
    pub fn scaled(&self, may_centre: bool, spread: Spread) -> Result<Self> {
        let (features, moments) = (self.features(), Moments::of(self, self.features())?);
        let is_absorbed = self.absorbed_test()?;
        let is_centred =
            |feature: usize| may_centre && moments.is_in_every_row(feature) && !is_absorbed(feature);
        let centred = (0..features).rfind(|&feature| is_centred(feature)).map_or(0, |last| last + 1);
        let mut scaling = self.unit_scaling(features, centred)?;
        let common = (spread == Spread::Common)
            .then(|| (0..features).map(|feature| moments.variance(feature)).sum::<f64>());
        for feature in 0..features {
            let deviation = common.unwrap_or(moments.variance(feature)).sqrt();
            scaling.factors[feature] =
                if deviation.is_normal() && !is_absorbed(feature) { 1.0 / deviation } else { 1.0 };
            if is_centred(feature) {
                scaling.centres[feature] = moments.mean(feature);
            }
        }
        self.seen_with(scaling, moments)
    }

    /// Whether a feature is an absorbed level, which must stay a 1.
    fn absorbed_test(&self) -> Result<impl Fn(usize) -> bool> {
        let terms = self.absorbed_terms();
        let categories = (terms > 0).then(|| self.categories()).transpose()?;
        Ok(move |feature: usize| {
            categories.as_ref().is_some_and(|all| (1..=terms).contains(&all[feature].into()))
        })
    }

    fn unit_scaling(&self, factors: usize, centres: usize) -> Result<Scaling> {
        let zeros = |len| Buffer::zeroed(&self.workspace.budget, len, PURPOSE);
        Ok(Scaling { features: self.features(), factors: zeros(factors)?, centres: zeros(centres)? })
    }

    /// The `moments` are of all the features that `scaling` changes.
    fn seen_with(&self, scaling: Scaling, moments: Moments) -> Result<Self> {
        let (rows, mut norms) = (self.all_rows() as f64, self.column_norms()?);
        for (feature, bound) in norms.iter_mut().enumerate().take(moments.features.len()) {
            let squares = moments.squares_about(feature, scaling.centre(feature));
            // The certificate needs an upper bound, and each row may have rounded the mean.
            let rounding =
                if squares > 0.0 { rows * f64::EPSILON * moments.mean(feature).abs() } else { 0.0 };
            let norm = ((squares / moments.weight).sqrt() + rounding) * rows.sqrt() * scaling.factor(feature);
            *bound = NormBound::of_column(norm);
        }
        drop(moments);
        self.through(Lens { weights: self.lens.weights.clone(), scaling: Some(scaling), norms: Some(norms) })
    }
}

/// A centre near `mean` with few digits, so that subtracting it seldom rounds a value.
fn rounded(mean: f64, variance: f64) -> f64 {
    let unit = (variance.sqrt() / 16.0).log2().floor().exp2();
    if unit.is_normal() { (mean / unit).round() * unit } else { mean }
}
