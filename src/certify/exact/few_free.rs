//! A bound where a few of many features have no penalty, as covariates have. Only their columns are read again.
//!
//! A [correction](super::correction) on those shows feasible dual variables nearby. The way there is at most its share
//! of the dual variables' length, which bounds what it does to every other `mu_j`.

use crate::certify::{Certificate, Certifier, DualBound, Proof, Rounding, SavedSums};
use crate::error::Result;
use crate::store::{Column, gather};

/// With more than this share of the features, a correction on all of them costs little more.
const FEW: usize = 8;

impl Certifier<'_> {
    /// None if the problem is not of that kind. The first call for some rows is a pass, and says so.
    pub fn bound_around_free(&self, sums: &SavedSums) -> Result<Option<(DualBound, bool)>> {
        let (objective, features) = (self.objective, self.store.features());
        let free: Vec<u32> =
            objective.regularizer.free_features(features).map(|feature| feature as u32).collect();
        if free.is_empty()
            || !matches!(self.proof(), Proof::Conjugates)
            || free.len() * FEW > features
            || objective.outputs > 1
            || !sums.proves_at(objective.regularizer.strength.l1)
        {
            return Ok(None);
        }
        let is_first = self.columns.free_features.get().is_none();
        let store = match self.columns.free_features.get() {
            Some(store) => store,
            None => gather(self.store, self.norms, &free)
                .map(|store| self.columns.free_features.get_or_init(|| store))?,
        };
        let (part, norms, model) = (
            objective.on_some(&free, store)?,
            store.column_norms()?,
            Column::zeroed(free.len() as u64 + 1, &store.workspace)?,
        );
        let correction = Certifier { store, objective: &part, norms: &norms, ..*self }.correction(&model)?;
        let Some(correction) = correction.filter(|correction| correction.has_all_features()) else {
            return Ok(None);
        };
        // Scaled values were rounded when they were copied.
        let distance =
            correction.measure(if self.store.lens.scaling.is_some() { 2.0 * f64::EPSILON } else { 0.0 })?;
        if distance.share > 1.0
            || distance.share.is_nan()
            || !(0..distance.aims.len()).all(|variable| distance.rooms.keeps(variable))
        {
            return Ok(None);
        }
        let rounding = Rounding { per_norm: distance.share * self.dual_length()?, ..sums.rounding };
        let (mut certificate, mut free) = (
            Certificate::of_balanced(*self, rounding)?,
            free.iter().map(|&feature| feature as usize).enumerate().peekable(),
        );
        sums.mu.for_each_window(|first, mu| {
            let (mut next, end) = (first as usize, first as usize + mu.len());
            while let Some((place, feature)) = free.next_if(|own| own.1 < end) {
                certificate.add_features(&mu[next - first as usize..], &self.norms[next..feature]);
                certificate.add_feature(
                    &[correction.first_variable(place).map_or(f64::NAN, |variable| distance.aims[variable])],
                    &[0.0],
                );
                next = feature + 1;
            }
            certificate.add_features(&mu[next - first as usize..], &self.norms[next..]);
            Ok(())
        })?;
        distance.finish(certificate).map(|dual_bound| Some((dual_bound, is_first)))
    }
}
