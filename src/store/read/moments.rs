//! Measures the features' means and spreads, for a [`Scaling`].

use super::{Scaling, Store};
use crate::error::Result;
use crate::matrix::{Layout, Rows, with_values};
use crate::memory::{Budget, Buffer};
use crate::runtime::Peers;
use crate::store::NormBound;

const PURPOSE: &str = "standardising the features";

/// With more sparse features than this, the few that could be centred do not repay changing every entry.
const MOST_SPARSE_FEATURES: usize = 4096;

/// Standard deviations between 0 and a feature's mean, from which centring saves more than it costs.
const FAR: f64 = 4.0;

/// What gets a standard deviation of 1.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Spread {
    /// Each feature.
    Own,
    /// Whole rows, by one factor that keeps the ratios of distances.
    Common,
    /// Nothing, so that the problem stays the same.
    Kept,
}

/// For each feature, over its stored entries: their weight, mean, and sum of squared deviations.
struct Moments {
    features: Buffer<[f64; 3]>,
    weight: f64,
}

impl Moments {
    fn new(budget: &Budget, features: usize) -> Result<Self> {
        Ok(Self { features: Buffer::zeroed(budget, features, PURPOSE)?, weight: 0.0 })
    }

    /// Welford's update, which a large mean does not spoil.
    fn add(&mut self, rows: &Rows, weigh: impl Fn(f64) -> f64) {
        let features = &mut self.features[..];
        for row in (0..rows.len()).filter(|&row| rows.weight_of(row) > 0.0) {
            let weight = weigh(rows.weight_of(row));
            self.weight += weight;
            with_values!(&rows.values, |values| rows.row(values, row).for_each(|id, value| {
                let [total, mean, spread] = &mut features[id];
                let deviation = value - *mean;
                *total += weight;
                *mean += deviation * (weight / *total);
                *spread += weight * deviation * (value - *mean);
            }));
        }
    }

    /// Makes these the moments of all ranks' rows.
    fn unite(&mut self, peers: &Peers) {
        if peers.ranks() == 1 {
            return;
        }
        let own_weight = self.weight;
        self.weight = peers.total(own_weight);
        for own in self.features.chunks_mut(4096) {
            // What a feature lacks is exactly 0 if every row has it, in whatever order the ranks are summed.
            let mut sums: Vec<_> =
                own.iter().map(|&[stored, mean, _]| [stored, stored * mean, own_weight - stored]).collect();
            peers.sum(sums.as_flattened_mut());
            let means = sums.iter().map(|&[stored, sum, _]| if stored > 0.0 { sum / stored } else { 0.0 });
            let mut spreads: Vec<_> = own
                .iter()
                .zip(means.clone())
                .map(|(&[stored, mean, spread], common)| spread + stored * (mean - common).powi(2))
                .collect();
            peers.sum(&mut spreads);
            own.iter_mut().zip(sums.iter().zip(means).zip(spreads)).for_each(
                |(own, ((sums, mean), spread))| {
                    *own = [if sums[2] == 0.0 { self.weight } else { sums[0] }, mean, spread]
                },
            );
        }
    }

    fn mean(&self, feature: usize) -> f64 {
        let [stored, mean, _] = self.features[feature];
        mean * (stored / self.weight)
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
        spread + stored * (mean - centre).powi(2) + (self.weight - stored) * centre * centre
    }
}

impl Scaling {
    /// Whether some feature that can be centred lies far from 0 for its spread, which makes it
    /// nearly the intercept's column. The rows are shuffled, so the first chunk can tell.
    pub fn is_off_centre(store: &Store) -> Result<bool> {
        let workspace = &store.workspace;
        if workspace
            .peers
            .any(store.shape().layout == Layout::Sparse && store.features() > MOST_SPARSE_FEATURES)
        {
            return Ok(false);
        }
        let mut sample = Moments::new(&workspace.budget, store.features())?;
        store.for_first_chunks(1, |rows, _| {
            sample.add(rows, |weight| weight);
            Ok(())
        })?;
        sample.unite(&workspace.peers);
        let is_far = |feature: usize| {
            let variance = sample.variance(feature);
            sample.features[feature][0] == sample.weight
                && variance > 0.0
                && sample.mean(feature).abs() > FAR * variance.sqrt()
        };
        Ok(workspace.peers.any((0..store.features()).any(is_far)))
    }

    /// Reads `store` once. Rows count by their weights. A constant feature keeps its scale.
    pub fn measure(store: &Store, may_centre: bool, spread: Spread) -> Result<Self> {
        let (budget, features) = (&store.workspace.budget, store.features());
        let mut weighted = Moments::new(budget, features)?;
        let mut plain = store.shape().weighted.then(|| Moments::new(budget, features)).transpose()?;
        store.for_each_chunk(|rows, _| {
            weighted.add(rows, |weight| weight);
            plain.iter_mut().for_each(|plain| plain.add(rows, |_| 1.0));
            Ok(())
        })?;
        [Some(&mut weighted), plain.as_mut()]
            .into_iter()
            .flatten()
            .for_each(|moments| moments.unite(&store.workspace.peers));
        let is_centred = |&[stored, ..]: &[f64; 3]| may_centre && stored == weighted.weight;
        let centred = if weighted.features.iter().any(is_centred) { features } else { 0 };
        let mut scaling = Self {
            factors: Buffer::zeroed(budget, features, PURPOSE)?,
            centres: Buffer::zeroed(budget, centred, PURPOSE)?,
            norms: Buffer::with_capacity(budget, features, PURPOSE)?,
        };
        let common = match spread {
            Spread::Own => None,
            Spread::Common => Some((0..features).map(|feature| weighted.variance(feature)).sum::<f64>()),
            Spread::Kept => Some(1.0),
        };
        for (feature, moments) in weighted.features.iter().enumerate() {
            let (mean, deviation) =
                (weighted.mean(feature), common.unwrap_or(weighted.variance(feature)).sqrt());
            scaling.factors[feature] = if deviation.is_normal() { 1.0 / deviation } else { 1.0 };
            if is_centred(moments) {
                scaling.centres[feature] =
                    if spread == Spread::Kept { rounded(mean, weighted.variance(feature)) } else { mean };
            }
            let squares = plain.as_ref().unwrap_or(&weighted).squares_about(feature, scaling.centre(feature));
            let norm = squares.sqrt() * scaling.factors[feature];
            // Solvers take their steps from the norms, and a column of zeros may have any.
            scaling.norms.push(NormBound::above(if norm > 0.0 { norm } else { 1.0 }))?;
        }
        Ok(scaling)
    }
}

/// A centre near `mean` with few digits, so that subtracting it seldom rounds a value.
fn rounded(mean: f64, variance: f64) -> f64 {
    let unit = (variance.sqrt() / 16.0).log2().floor().exp2();
    if unit.is_normal() { (mean / unit).round() * unit } else { mean }
}
