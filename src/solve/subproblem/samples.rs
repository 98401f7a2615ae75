//! The steps of dual variables where a sample is several rows.

use rand::seq::SliceRandom;
use rand_pcg::Pcg64Mcg;

use super::{Movement, ProxInputs};
use crate::error::Result;
use crate::matrix::{Rows, Value, dot, vectorized, with_values};
use crate::problem::{Loss, Query, RiskRow, RowLoss, SampleLoss, SampleState, Samples};
use crate::store::Segment;

/// A length will do if the best one, by the curvature that it met, is within these multiples of it.
const NEAR: std::ops::Range<f64> = 0.75..1.6;
const MOST_TRIES: usize = 5;
/// A shorter move counts as this long where the steps are adapted, which shortens them. A few large queries cannot cancel
/// each other's moves as many rows do, so their steps would otherwise grow until no pass solved anything.
const LEAST_LENGTH: f64 = 0.4;

/// One sweep over a block.
pub(super) struct SampleSweep<'s, 'a> {
    prox_inputs: &'s mut ProxInputs<'a>,
    movement: &'s mut Movement,
    step_bound: f64,
    /// The last query's curvature, over what it would have been had its rows been at right angles.
    alignment: f64,
    query: Query,
    /// For each of its rows: the row curvature, and the way that its dual variable goes.
    rates: Vec<f64>,
    ways: Vec<f64>,
}

impl<'s, 'a> SampleSweep<'s, 'a> {
    pub fn new(prox_inputs: &'s mut ProxInputs<'a>, movement: &'s mut Movement, step_bound: f64) -> Self {
        Self {
            prox_inputs,
            movement,
            step_bound,
            alignment: 1.0,
            query: Query::default(),
            rates: Vec::new(),
            ways: Vec::new(),
        }
    }

    pub fn step_segment(
        &mut self,
        (samples, state): (&Samples, &SampleState),
        segment: &mut Segment,
        random: &mut Pcg64Mcg,
    ) -> Result<()> {
        let (rows, mut minorants) = (segment.rows, Vec::new());
        state.minorants.read_window(segment.first_row, rows.len(), &mut minorants)?;
        match samples {
            Samples::Queries(queries) => {
                let mut spans: Vec<_> = Query::spans(rows).collect();
                spans.shuffle(random);
                with_values!(&rows.values, |values| vectorized!(|| {
                    for span in spans {
                        self.query.take(rows, span.clone());
                        self.step_query(
                            &*queries.loss,
                            (rows, values),
                            segment.duals,
                            &mut minorants[span.start],
                        );
                    }
                }));
            }
            Samples::RiskSets(sets) => {
                let (mut at_risk, poisson) = (Vec::new(), Loss::Poisson.scalar());

                minorants.fill(0.0);
                let mut scores = minorants.clone();
                sets.for_each_row(&state.hazards(), segment.first_row, rows.len(), |row, own| {
                    at_risk.push((row, own))
                })?;
                at_risk.shuffle(random);
                with_values!(&rows.values, |values| vectorized!(|| {
                    for (row, own) in at_risk {
                        (scores[row], minorants[row]) =
                            self.step_at_risk(&poisson, own, (rows, values, row), &mut segment.duals[row]);
                    }
                }));
                state.stepped_scores.write(segment.first_row, &scores)?;
            }
        }
        state.minorants.write(segment.first_row, &minorants)
    }

    /// Moves a query's dual variables, and their `minorant`, toward the tangent at its scores, as far as that raises the
    /// dual. This is the step of Shalev-Shwartz and Zhang (2016), with a curvature that is measured and not bounded.
    #[inline(always)]
    fn step_query<V: Value>(
        &mut self,
        loss: &dyn SampleLoss,
        (rows, values): (&Rows, &[V]),
        duals: &mut [f64],
        minorant: &mut f64,
    ) {
        let Self { prox_inputs, movement, query, rates, ways, .. } = self;
        rates.clear();
        for &row in &query.rows {
            let (score, rate) = prox_inputs.probe(rows.row(values, row), self.step_bound);
            query.scores.push(score);
            rates.push(rate);
        }
        let tangent = query.differentiate(loss).1;
        ways.clear();
        ways.extend(query.rows.iter().zip(&query.slopes).map(|(&row, slope)| slope - duals[row]));
        let along = dot(ways, &query.scores);
        // The conjugate of a smooth loss is strongly convex, so between two points it lies this far below their chord.
        let bulge =
            dot(ways, ways) / (2.0 * query.weight * loss.smoothness(&query.labels).max(f64::MIN_POSITIVE));
        let gain = (along - (tangent - *minorant)).max(bulge) + bulge;
        let best = |curvature: f64| (gain / (curvature + 2.0 * bulge)).min(1.0);
        let apart: f64 = ways.iter().zip(&*rates).map(|(way, rate)| way * way * rate).sum();
        if !(gain > 0.0 && gain.is_finite()) {
            return;
        }
        let (mut length, mut wanted, mut curvature) = (0.0, best(self.alignment * apart), 0.0);
        for tries in 1..=MOST_TRIES {
            for (&row, way) in query.rows.iter().zip(&*ways) {
                prox_inputs.shift(rows.row(values, row), (wanted - length) * way);
            }
            movement.weighted_squares += (wanted - length).powi(2) * dot(ways, ways) / query.weight;
            length = wanted;
            let mut now = 0.0;
            for (&row, way) in query.rows.iter().zip(&*ways).take_while(|_| tries < MOST_TRIES) {
                now += way * prox_inputs.probe(rows.row(values, row), 0.0).0;
            }
            if tries < MOST_TRIES {
                curvature = ((along - now) / length).max(0.0);
                wanted = best(curvature);
            }
            if NEAR.contains(&(wanted / length)) || wanted == 0.0 {
                break;
            }
        }
        let alignment = if apart > 0.0 { curvature / apart } else { 1.0 };
        self.alignment = if alignment > 0.0 { (self.alignment * alignment).sqrt() } else { self.alignment };
        movement.energy += alignment * apart * (LEAST_LENGTH.powi(2) - length.powi(2)).max(0.0);
        *minorant += length * (tangent - *minorant) - length * (1.0 - length) * bulge;
        for ((&row, way), rate) in query.rows.iter().zip(&*ways).zip(&*rates) {
            duals[row] += length * way;
            movement.add(length * way, alignment * rate, query.weight);
        }
    }

    /// The exact step on a row's Poisson loss under the last hazards. Returns its new score, and its conjugate.
    #[inline(always)]
    fn step_at_risk<V: Value>(
        &mut self,
        poisson: &impl RowLoss,
        own: RiskRow,
        (rows, values, index): (&Rows, &[V], usize),
        dual: &mut f64,
    ) -> (f64, f64) {
        let (row, shift, mut step_bound) =
            (rows.row(values, index), own.shift + own.hazard.ln(), self.step_bound);
        let (intercept, intercept_rate) = self.prox_inputs.probe_intercept();
        let (score, change, rate) = loop {
            let (score, rate) = self.prox_inputs.probe(row, step_bound);
            let change =
                poisson.dual_step(own.event, *dual, score + intercept + shift, rate + intercept_rate).0
                    - *dual;
            if change.abs() <= step_bound || step_bound != self.step_bound || change.is_nan() {
                break (score + intercept, change, rate + intercept_rate);
            }
            step_bound = change.abs();
        };
        if change != 0.0 && change.is_finite() {
            *dual += change;
            self.prox_inputs.shift(row, change);
            self.prox_inputs.shift_intercept(change);
            self.movement.add(change, rate, rows.weight_of(index));
        }
        let expected = *dual + own.event;
        let conjugate = if expected > 0.0 { expected * (expected.ln() - shift - 1.0) } else { 0.0 };
        (score - rate * change, conjugate - own.constant)
    }
}
