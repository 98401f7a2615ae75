//! Measures the features' means and spreads, for a [`Scaling`].

use super::{Lens, Scaling, Store};
use crate::error::Result;
use crate::matrix::{Layout, Rows, runs, with_values};
use crate::memory::{Budget, Buffer};
use crate::runtime::Workspace;
use crate::store::NormBound;

const PURPOSE: &str = "standardising the features";

/// With more sparse features than this, the few that could be centred do not repay changing every entry.
const MOST_SPARSE_FEATURES: usize = 4096;

/// Rows, in which a column that is seldom anything but 1 is still likely to show that.
const LEAST_SAMPLE: u64 = 64;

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
    /// Of sparse rows: the features that every one so far has stored, once there has been one.
    common: Option<Buffer<u32>>,
}

impl Moments {
    fn new(budget: &Budget, features: usize) -> Result<Self> {
        Ok(Self { features: Buffer::zeroed(budget, features, PURPOSE)?, weight: 0.0, common: None })
    }

    /// Welford's update, in a form that neither a large mean nor unlike weights can spoil.
    fn add(&mut self, rows: &Rows, budget: &Budget) -> Result<()> {
        let features = &mut self.features[..];
        for row in (0..rows.len()).filter(|&row| rows.weight_of(row) > 0.0) {
            let weight = rows.weight_of(row);
            self.weight += weight;
            with_values!(&rows.values, |values| rows.row(values, row).for_each(|id, value| {
                let [before, mean, spread] = features[id];
                let (deviation, total) = (value - mean, before + weight);
                let (heavier, lighter) = if weight > before { (value, -before) } else { (mean, weight) };
                let step = deviation * (lighter / total);
                features[id] =
                    [total, heavier + step, spread + (deviation * step).abs() * weight.max(before)];
            }));
            if rows.shape.layout == Layout::Sparse {
                keep_common(&mut self.common, &rows.ids[rows.span(row..row + 1)], budget)?;
            }
        }
        Ok(())
    }

    fn is_in_every_row(&self, feature: usize) -> bool {
        self.common.as_ref().is_none_or(|common| common.binary_search(&(feature as u32)).is_ok())
    }

    /// Makes these the moments of all ranks' rows.
    fn unite(&mut self, workspace: &Workspace) -> Result<()> {
        let peers = &workspace.peers;
        if peers.ranks() == 1 {
            return Ok(());
        }
        self.weight = peers.total(self.weight);
        let mut common = Buffer::with_capacity(&workspace.budget, 0, PURPOSE)?;
        for run in runs(self.features.len(), 1, 4096) {
            let own = |feature: usize| {
                let [stored, mean, _] = self.features[feature];
                [stored, stored * mean, f64::from(!self.is_in_every_row(feature))]
            };
            let mut sums: Vec<_> = run.clone().map(own).collect();
            peers.sum(sums.as_flattened_mut());
            let means = sums.iter().map(|&[stored, sum, _]| if stored > 0.0 { sum / stored } else { 0.0 });
            let mut spreads: Vec<_> = (self.features[run.clone()].iter().zip(means.clone()))
                .map(|(&[stored, mean, spread], all)| spread + stored * (mean - all).powi(2))
                .collect();
            peers.sum(&mut spreads);
            for (feature, ((&[stored, _, lacking], mean), spread)) in
                run.zip(sums.iter().zip(means).zip(spreads))
            {
                self.features[feature] = [if lacking == 0.0 { self.weight } else { stored }, mean, spread];
                if lacking == 0.0 {
                    common.push(feature as u32)?;
                }
            }
        }
        self.common = Some(common);
        Ok(())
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
        spread + stored * (mean - centre).powi(2) + (self.weight - stored).max(0.0) * centre * centre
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
    /// Whether some feature that can be centred lies over `deviations` standard deviations from 0, which
    /// makes it nearly the intercept's column. A constant one then becomes 0, and gets no weight. The rows are shuffled, so the first can tell.
    pub fn is_off_centre(&self, deviations: f64) -> Result<bool> {
        let workspace = &self.workspace;
        if workspace
            .peers
            .any(self.shape().layout == Layout::Sparse && self.features() > MOST_SPARSE_FEATURES)
        {
            return Ok(false);
        }
        let mut sample = Moments::new(&workspace.budget, self.features())?;
        let chunks = self.chunks_of(&(0..self.rows().min(LEAST_SAMPLE))).end;
        self.for_first_chunks(chunks, self.shape(), |rows, _| sample.add(rows, &workspace.budget))?;
        sample.unite(workspace)?;
        let is_far = |feature: usize| {
            let variance = sample.variance(feature);
            sample.is_in_every_row(feature) && sample.mean(feature).abs() > deviations * variance.sqrt()
        };
        Ok(workspace.peers.any((0..self.features()).any(is_far)))
    }

    /// The same rows with their features scaled, after one read. Rows count by their weights, and a
    /// constant feature keeps its scale.
    pub fn scaled(&self, may_centre: bool, spread: Spread) -> Result<Self> {
        let (budget, features, rows) = (&self.workspace.budget, self.features(), self.all_rows() as f64);
        let mut moments = Moments::new(budget, features)?;
        self.for_each_chunk(|rows, _| moments.add(rows, budget))?;
        moments.unite(&self.workspace)?;
        let is_centred = |feature: usize| may_centre && moments.is_in_every_row(feature);
        let centred = if (0..features).any(is_centred) { features } else { 0 };
        let mut scaling = Scaling {
            factors: Buffer::zeroed(budget, features, PURPOSE)?,
            centres: Buffer::zeroed(budget, centred, PURPOSE)?,
        };
        let mut norms = Buffer::with_capacity(budget, features, PURPOSE)?;
        let common = match spread {
            Spread::Own => None,
            Spread::Common => Some((0..features).map(|feature| moments.variance(feature)).sum::<f64>()),
            Spread::Kept => Some(1.0),
        };
        for feature in 0..features {
            let (mean, variance) = (moments.mean(feature), moments.variance(feature));
            let deviation = common.unwrap_or(variance).sqrt();
            scaling.factors[feature] = if deviation.is_normal() { 1.0 / deviation } else { 1.0 };
            if is_centred(feature) {
                scaling.centres[feature] =
                    if spread == Spread::Kept { rounded(mean, variance) } else { mean };
            }
            let squares = moments.squares_about(feature, scaling.centre(feature));
            // The certificate needs an upper bound, and each row may have rounded the mean.
            let rounding = if squares > 0.0 { rows * f64::EPSILON * mean.abs() } else { 0.0 };
            let norm =
                ((squares / moments.weight).sqrt() + rounding) * rows.sqrt() * scaling.factors[feature];
            norms.push(NormBound::of_column(norm))?;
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
