//! The Hessian of Cox's loss: the rows' Gram matrix by their expected events, less the squares of the risk sets' mean rows.
//!
//! A mean for each time could take as much memory as the data. So neighbouring times with few events share a *bin*, and
//! their means are averaged. That is exact while each time has its own, and otherwise leaves the Hessian a hair too large.

use std::ops::Range;

use super::{Hazards, RiskRow, RiskSets};
use crate::error::Result;
use crate::gram::Gram;
use crate::matrix::{Row, Rows, Value, vectorized, with_values};
use crate::problem::Events;

/// However little memory there is, a bin has at most one event in so many.
const LEAST_BINS: usize = 64;
/// A bin's sums: of its rows by their risks; the same by the hazard that they are spared in it; and room for a third.
/// Once finished they are its mean; the sum of all means up to its end by their hazards; and what ties take off that.
const VECTORS: usize = 3;

pub(crate) struct RiskMeans<'a> {
    sets: &'a RiskSets,
    /// The features, and then a 1.
    size: usize,
    /// The times of each. None crosses strata.
    bins: Vec<Range<u32>>,
}

impl<'a> RiskMeans<'a> {
    pub fn new(sets: &'a RiskSets, size: usize, bytes: usize) -> Self {
        let wanted = (bytes / (8 * VECTORS * size)).max(LEAST_BINS);
        let quota = if sets.events.len() <= wanted {
            0.0
        } else {
            sets.events.iter().map(|own| own[0]).sum::<f64>() / wanted as f64
        };
        let mut bins = Vec::new();
        for stratum in sets.strata() {
            let mut held = f64::INFINITY;
            for time in stratum {
                held += sets.events[time][0];
                if held > quota {
                    bins.push(time as u32..time as u32);
                    held = sets.events[time][0];
                }
                bins.last_mut().into_iter().for_each(|bin| bin.end += 1);
            }
        }
        Self { sets, size, bins }
    }

    pub fn len(&self) -> usize {
        self.bins.len() * VECTORS * self.size
    }

    /// A row's bin, and the hazard that it is spared there.
    #[inline(always)]
    fn place(&self, hazards: &Hazards, row: RiskRow) -> (usize, f64) {
        let bin = self.bins.partition_point(|bin| bin.end as usize <= row.slot / 2);
        (bin, hazards.table[self.bins[bin].end as usize - 1][0] - row.hazard)
    }

    pub(super) fn add(
        &self,
        hazards: &Hazards,
        (rows, first_row): (&Rows, u64),
        scores: &[f64],
        gram: &mut Gram,
        sums: &mut [f64],
    ) -> Result<()> {
        let (size, mut curvatures) = (self.size, vec![0.0; rows.len()]);
        with_values!(&rows.values, |values| vectorized!(|| {
            self.sets.for_each_row(
                hazards,
                first_row,
                rows.len(),
                #[inline(always)]
                |row, own| {
                    let ((bin, spared), risk) = (self.place(hazards, own), own.risk(scores[row]));
                    // With one time only its events are spared, and all alike, so that factor can wait.
                    let spared = if self.bins[bin].len() == 1 { (own.slot % 2) as f64 } else { spared };
                    for (sums, factor) in
                        sums[bin * VECTORS * size..].chunks_exact_mut(size).zip([risk, risk * spared])
                    {
                        if factor != 0.0 {
                            rows.row(values, row).add_to(factor, sums);
                            sums[size - 1] += factor;
                        }
                    }
                    curvatures[row] = own.hazard * risk;
                },
            )
        }))?;
        gram.add_rows(rows, &curvatures)
    }

    /// Takes the means off `gram`, and leaves them in `sums`.
    pub(super) fn finish(&self, hazards: &Hazards, gram: &mut Gram, sums: &mut [f64]) {
        let (size, mut first_bin) = (self.size, 0);
        let mut subtract = |vector: &[f64], weight: f64| {
            for (variable, &entry) in vector.iter().enumerate().filter(|own| *own.1 * weight != 0.0) {
                gram.add_to_row(variable, 0, -weight * entry, &vector[..=variable]);
            }
        };
        for stratum in self.sets.strata() {
            let bins = &self.bins[first_bin
                ..first_bin + self.bins[first_bin..].partition_point(|bin| bin.end as usize <= stratum.end)];
            let sums = &mut sums[first_bin * VECTORS * size..][..bins.len() * VECTORS * size];
            let (mut running, mut before) = (vec![0.0; size], 0.0);
            for own in sums.chunks_exact_mut(VECTORS * size).rev() {
                Row::Dense(&own[..size]).add_to(1.0, &mut running);
                own[..size].copy_from_slice(&running);
            }
            running.fill(0.0);
            for (bin, own) in bins.iter().zip(sums.chunks_exact_mut(VECTORS * size)) {
                let (times, (mean, rest)) = (bin.start as usize..bin.end as usize, own.split_at_mut(size));
                let ((spared, spread), [hazard, of_events, _]) =
                    (rest.split_at_mut(size), hazards.table[times.end - 1]);
                let weight: f64 = self.sets.events[times.clone()].iter().map(|own| own[1]).sum();
                let (step, mut factor, mut of_ties) =
                    (hazard - std::mem::replace(&mut before, hazard), 1.0, [0.0; 3]);
                if times.len() == 1 {
                    let events = Events {
                        count: self.sets.events[times.start][0],
                        weight,
                        risk: spared[size - 1],
                        at_risk: mean[size - 1],
                    };
                    (factor, of_ties) = (hazard - of_events, self.moments_of_ties(events));
                    (0..size).for_each(|variable| {
                        spread[variable] = events.risk * mean[variable] / events.at_risk - spared[variable]
                    });
                }
                for variable in 0..size {
                    mean[variable] = (step * mean[variable] - factor * spared[variable]) / weight;
                    running[variable] += step * mean[variable] + of_ties[1] * spread[variable];
                }
                vectorized!(|| [(&*mean, weight), (&*spread, of_ties[0])]
                    .into_iter()
                    .for_each(|(vector, weight)| subtract(vector, weight)));
                spared.copy_from_slice(&running);
                spread.iter_mut().for_each(|own| *own *= of_ties[2]);
            }
            first_bin += bins.len();
        }
    }

    /// Under Efron's rule each part of a tie has a mean of its own, and those lie on a line. Of their distances from
    /// their centre: the sum of the squares by weight, the sum by hazard, and the sum by the hazard that events are spared.
    fn moments_of_ties(&self, events: Events) -> [f64; 3] {
        let parts = events.parts(self.sets.ties);
        let (count, each) = (parts.len() as f64, events.weight / parts.len() as f64);
        let centre = parts.clone().map(|(share, step)| share * step / each).sum::<f64>() / count;
        parts.fold([0.0; 3], |sums, (share, step)| {
            let distance = share * step / each - centre;
            [
                sums[0] + each * distance * distance,
                sums[1] + step * distance,
                sums[2] + share * step * distance,
            ]
        })
    }

    /// Visits each row's share of the gradient, given finished `sums` (Lin and Wei 1989).
    pub fn for_each_residual<V: Value>(
        &self,
        (hazards, sums): (&Hazards, &[f64]),
        (rows, values, first_row): (&Rows, &[V], u64),
        scores: &[f64],
        mut visit: impl FnMut(usize, &[f64]),
    ) -> Result<()> {
        let mut residual = vec![0.0; self.size];
        self.sets.for_each_row(hazards, first_row, rows.len(), |row, own| {
            let ((bin, spared), risk) = (self.place(hazards, own), own.risk(scores[row]));
            residual.fill(0.0);
            rows.row(values, row).add_to(own.hazard * risk - own.event, &mut residual);
            let factors = [own.event + risk * spared, -risk, risk * (own.slot % 2) as f64];
            for (vector, factor) in sums[bin * VECTORS * self.size..].chunks_exact(self.size).zip(factors) {
                Row::Dense(&vector[..self.size - 1]).add_to(factor, &mut residual);
            }
            visit(row, &residual);
        })
    }
}
