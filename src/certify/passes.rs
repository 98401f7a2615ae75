//! Reads of the data that sum `mu` afresh.

use super::{Certifier, Cost, MuSum};
use crate::error::Result;
use crate::memory::Buffer;
use crate::problem::VectorLoss;
use crate::store::{Duals, Segment, Streams};

impl Certifier<'_> {
    /// `mu` for the saved dual variables.
    pub fn sum_afresh(&self) -> Result<MuSum> {
        Ok(self.scan(Duals::Read(&self.columns.duals), |_| Ok(0.0))?.0)
    }

    /// The same, with the cost of `model`.
    pub fn sum_and_measure(&self, model: &[f64]) -> Result<(MuSum, Cost)> {
        let measure = |segment: &mut Segment| Ok(self.objective.loss_of(model, segment.rows));
        let (sums, loss) = self.scan(Duals::Read(&self.columns.duals), measure)?;
        Ok((sums, self.cost(model, loss)))
    }

    /// The same, after setting the dual variables to the slopes of the losses under `model`.
    pub fn take_slopes(&self, model: &[f64]) -> Result<(MuSum, Cost)> {
        let outputs = self.objective.outputs;
        let (sums, loss) = self.scan(Duals::Update(&self.columns.duals), |segment| {
            self.columns.note_labels(std::slice::from_ref(segment))?;
            let (rows, mut loss, mut total) = (segment.rows, VectorLoss::new(self.objective), 0.0);
            let mut stiffness = vec![0.0; outputs];
            rows.for_each_score(model, outputs, |row, scores| {
                stiffness.fill(0.0);
                total += loss.take_row(rows.labels_of(row), rows.weight_of(row)).value(scores);
                loss.dual_step(&mut segment.duals[row * outputs..][..outputs], scores, &mut stiffness);
            });
            Ok(total)
        })?;
        self.columns.mark_filled();
        Ok((sums, self.cost(model, loss)))
    }

    /// `prepare` may change a segment's dual variables first, and what it returns is summed over this rank's.
    fn scan(
        &self,
        duals: Duals,
        prepare: impl Fn(&mut Segment) -> Result<f64> + Sync,
    ) -> Result<(MuSum, f64)> {
        let (outputs, lane_cost) = (self.objective.outputs, Buffer::<f64>::cost(self.cells()));
        let mut lanes = vec![(MuSum::new(self.store, outputs)?, 0.0)];
        let (mut stream, width) =
            Streams::new(self.store, outputs, 1).for_more_lanes(lane_cost + lane_cost / 8)?;
        for _ in 1..width {
            lanes.push((MuSum::new(self.store, outputs)?, 0.0));
        }
        stream.scan(&mut lanes, duals, |(sums, total), mut segment| {
            *total += prepare(&mut segment)?;
            sums.add(segment.rows, segment.duals)
        })?;
        let (mut sums, mut total) = lanes.remove(0);
        for (mut other, own) in lanes {
            sums.absorb(&mut other)?;
            total += own;
        }
        sums.finish(self.peers()).map(|()| (sums, total))
    }
}
