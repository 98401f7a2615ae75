//! The certifier's own reads of the data.

use super::{Certifier, DualBound, Meter, MuSum, Primal};
use crate::error::Result;
use crate::problem::SampleState;
use crate::store::{Duals, Segment};

impl Certifier<'_> {
    pub fn measure(&self, model: &[f64]) -> Result<Primal> {
        let meter = self.meter(model);
        self.store.scan(
            Duals::Ignore,
            || Ok([]),
            |_, segment| {
                meter.add(&segment);
                Ok(())
            },
        )?;
        meter.finish()
    }

    /// `mu` for the saved dual variables.
    pub fn sum_afresh(&self) -> Result<MuSum> {
        self.sum_mu(Duals::Read(&self.columns.duals), |_| Ok(()))
    }

    /// The same, with the objective at `model`.
    /// Under Cox's loss only tangents prove anything, so it takes those.
    pub fn sum_and_measure(&self, model: &[f64]) -> Result<(MuSum, Primal)> {
        if self.objective.risk_sets().is_some() {
            return self.take_slopes(model);
        }
        let meter = self.meter(model);
        let sums = self.sum_mu(Duals::Read(&self.columns.duals), |segment| {
            meter.add(segment);
            Ok(())
        })?;
        Ok((sums, meter.finish()?))
    }

    /// The same, after setting the dual variables to the slopes of the losses under `model`.
    pub fn take_slopes(&self, model: &[f64]) -> Result<(MuSum, Primal)> {
        if let Some(samples) = self.samples() {
            let measured = self.objective.risk_sets().map(|_| self.measure(model)).transpose()?;
            return self.take_tangents(model, measured, |meter| {
                self.sum_mu(Duals::Update(&self.columns.duals), |segment| {
                    meter.add_tangents(samples, segment).map(drop)
                })
            });
        }
        let meter = self.meter(model);
        let sums = self.sum_mu(Duals::Update(&self.columns.duals), |segment| {
            let mut curvatures = vec![0.0; self.objective.outputs];
            meter.add_showing(segment, |_, loss, scores, duals| {
                curvatures.fill(0.0);
                loss.dual_step(duals, scores, &mut curvatures);
            });
            self.columns.note_labels(std::slice::from_ref(segment))
        })?;
        self.columns.mark_filled();
        Ok((sums, meter.finish()?))
    }

    /// Under Cox's loss, the bound from the tangents at the scores that DA-BCD's last steps left. Those are far nearer its
    /// dual variables than the tangents at its model are. The dual variables themselves stay as they are.
    pub fn bound_at_stepped_scores(&self) -> Result<DualBound> {
        let columns = self.columns.with_other_duals(self.store, self.objective)?;
        let own = Certifier { columns: &columns, ..*self };
        let (Some(samples), Some((_, stepped)), Some(sets)) =
            (own.samples(), self.samples(), self.objective.risk_sets())
        else {
            return Ok(DualBound::of_fresh(0.0));
        };
        samples.1.scores.copy_from(&stepped.stepped_scores)?;
        if samples.1.measure(sets)?.is_infinite() {
            return Ok(DualBound::of_fresh(0.0));
        }
        let meter = own.meter(&[]);
        let sums = own.sum_mu(Duals::Update(&columns.duals), |segment| {
            meter.add_tangents(samples, segment).map(drop)
        })?;
        own.dual_bound(&sums)
    }

    /// Has `pass` [add the tangents](Meter::add_tangents) at `model`. Cox's loss must have been `measured` there first.
    pub fn take_tangents<T>(
        &self,
        model: &[f64],
        measured: Option<Primal>,
        pass: impl FnOnce(&Meter) -> Result<T>,
    ) -> Result<(T, Primal)> {
        let meter = self.meter(model);
        let sums = pass(&meter)?;
        self.columns.mark_filled();
        self.columns.samples.iter().for_each(SampleState::note_tangents);
        Ok((sums, measured.map_or_else(|| meter.finish(), Ok)?))
    }

    /// `prepare` may change a segment's dual variables first.
    fn sum_mu(&self, duals: Duals, prepare: impl Fn(&mut Segment) -> Result<()> + Sync) -> Result<MuSum> {
        self.store.scan(
            duals,
            || MuSum::new(self.store, self.objective.outputs),
            |sums, mut segment| {
                prepare(&mut segment)?;
                sums.add(segment.rows, segment.duals)
            },
        )
    }
}
