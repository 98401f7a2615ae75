//! Shrinks dual variables until each output's sum to zero, as a free intercept demands.
//!
//! For a loss of one score, the heavier sign of each output shrinks. A joint loss also needs each
//! row's to sum to zero, so whole rows shrink, by one factor for each true class.

use twofloat::TwoFloat;

use super::Certifier;
use super::compensated::CompensatedSum;
use super::duals::DualTile;
use crate::error::Result;
use crate::matrix::vectorized;
use crate::problem::{Objective, OutputKind};

pub(super) struct Balance {
    /// For each output, the factors on its negative and its positive dual variables.
    /// For a joint loss, each class's factor twice.
    factors: Vec<[f64; 2]>,
    /// Factors that balance exactly lie within this share below those.
    pub rounding: f64,
    pub outputs: Vec<Balanced>,
    is_joint: bool,
}

/// One output's dual variables.
#[derive(Clone, Copy, Default)]
pub(super) struct Balanced {
    pub length: f64,
    /// The length of the change that makes them feasible.
    pub moved: f64,
    /// Once they sum to zero, any one number can be taken off all their targets. This one cancels least.
    pub centre: f64,
}

/// Sums over one output's dual variables of one sign.
#[derive(Clone, Copy, Default)]
struct Side {
    size: CompensatedSum,
    squares: f64,
    defects: f64,
    moment: f64,
}

impl Side {
    fn join(self, other: Self) -> Self {
        Self {
            size: self.size.join(other.size),
            squares: self.squares + other.squares,
            defects: self.defects + other.defects,
            moment: self.moment + other.moment,
        }
    }

    /// Takes the dual variables that have this `sign`.
    #[inline(always)]
    fn add(&mut self, tile: &DualTile, sign: f64) {
        let size = |row: usize| {
            if sign * tile.slopes[row] <= 0.0 { 0.0 } else { tile.weights[row] * tile.slopes[row].abs() }
        };
        self.size.add(tile.precise_sum(size));
        self.squares += tile.sum(|row| size(row) * tile.slopes[row].abs());
        self.moment += tile.sum(|row| size(row) * tile.targets[row]);
    }
}

impl Balance {
    pub fn bytes_needed(objective: &Objective) -> usize {
        if objective.intercept && objective.is_joint() { 24 * objective.outputs.pow(2) } else { 0 }
    }

    pub fn find(certifier: &Certifier) -> Result<Self> {
        let (objective, peers) = (certifier.objective, certifier.peers());
        let empty = vec![[Side::default(); 2]; objective.outputs];
        let lanes = certifier.sum_tiles(empty, |sides, tile| {
            let [negative, positive] = &mut sides[tile.output];
            vectorized!(|| {
                negative.add(tile, -1.0);
                positive.add(tile, 1.0);
                // Only the sum of both sides' defects is used.
                positive.defects += tile.sum(|row| tile.weights[row] * tile.defects[row] * tile.defects[row]);
            })
        })?;
        let sums = |output: usize, sign: usize| {
            let all = lanes.iter().fold(Side::default(), |all, lane| all.join(lane[output][sign]));
            [all.size.get(), all.squares, all.defects, all.moment]
        };
        let mut sides: Vec<_> =
            (0..objective.outputs).map(|output| [sums(output, 0), sums(output, 1)]).collect();
        peers.sum(sides.as_flattened_mut().as_flattened_mut());

        let mut balance = Self {
            factors: vec![[1.0; 2]; objective.outputs],
            rounding: (2 * peers.ranks() + 6) as f64 * f64::EPSILON
                + certifier.samples().map_or(0.0, |(samples, state)| samples.rounding(state)),
            outputs: Vec::new(),
            is_joint: objective.is_joint(),
        };
        let is_centred = objective.intercept
            && objective.targets.kind() == OutputKind::Amounts
            && objective.loss.piecewise().is_some();
        for (factors, sides) in balance.factors.iter_mut().zip(sides) {
            let [size, squares, defects, moment] = std::array::from_fn(|sum| sides[0][sum] + sides[1][sum]);
            let (heavier, mut moved) = (usize::from(sides[1][0] > sides[0][0]), certifier.length_of(defects));
            // The tangents of a loss that no shift changes sum to zero by themselves.
            if objective.intercept && !balance.is_joint && objective.samples.is_none() && size != 0.0 {
                factors[heavier] = sides[1 - heavier][0] / sides[heavier][0];
                moved += (1.0 - factors[heavier]) * certifier.length_of(sides[heavier][1]);
            }
            let centre = if is_centred && size > 0.0 { moment / size } else { 0.0 };
            balance.outputs.push(Balanced { length: certifier.length_of(squares), moved, centre });
        }
        if objective.intercept && balance.is_joint {
            balance.by_class(certifier)?;
        }
        Ok(balance)
    }

    fn by_class(&mut self, certifier: &Certifier) -> Result<()> {
        let (classes, peers) = (self.outputs.len(), certifier.peers());
        // For each true class and output: the sum of the dual variables as two numbers, and the sum of their squares.
        let (mut sums, mut cell_squares) = (vec![[0.0; 2]; classes * classes], vec![0.0; classes * classes]);
        certifier.for_each_tile(|tile| {
            for row in 0..tile.len {
                let (cell, dual) =
                    (tile.classes[row] * classes + tile.output, tile.weights[row] * tile.slopes[row]);
                let sum = TwoFloat::new_add(sums[cell][0], dual);
                sums[cell] = [sum.hi(), sums[cell][1] + sum.lo()];
                cell_squares[cell] += dual * tile.slopes[row];
            }
        })?;
        let flows = sums.as_flattened_mut();
        (0..classes * classes).for_each(|cell| flows[cell] = flows[2 * cell] + flows[2 * cell + 1]);
        peers.sum(&mut flows[..classes * classes]);
        let (factors, mut squares) = (steady_state(flows, classes), vec![0.0; classes]);
        for (cell, own) in cell_squares.iter().enumerate() {
            squares[cell % classes] += (1.0 - factors[cell / classes]).powi(2) * own;
        }
        peers.sum(&mut squares);
        self.outputs
            .iter_mut()
            .zip(squares)
            .for_each(|(output, squares)| output.moved += certifier.length_of(squares));
        self.factors = factors.iter().map(|&factor| [factor; 2]).collect();
        // A steady state is as accurate as its flows, times the states; the elimination's own error is cubic in them.
        self.rounding = 4.0 * classes as f64 * self.rounding + 2.0 * (classes as f64).powi(3) * f64::EPSILON;
        Ok(())
    }

    /// For dual variables that are known to balance as they are.
    pub fn without_factors(mut self) -> Self {
        self.factors.fill([1.0; 2]);
        self
    }

    /// Balances a tile's slopes, shrinks them by `factor` too, and centres its targets.
    pub fn apply(&self, tile: &mut DualTile, factor: f64) {
        let (own, centre) = (self.factors[tile.output], self.outputs[tile.output].centre);
        vectorized!(|| {
            for (slope, &class) in tile.slopes[..tile.len].iter_mut().zip(&tile.classes) {
                let by_sign = if *slope > 0.0 { own[1] } else { own[0] };
                *slope *= factor * if self.is_joint { self.factors[class][0] } else { by_sign };
            }
            tile.targets[..tile.len].iter_mut().for_each(|target| *target -= centre);
        })
    }
}

/// The largest factors, up to 1, on each state's outflows with which every state takes in what it
/// gives out. The diagonal of `flows` is ignored. This is Grassmann, Taksar and Heyman's elimination,
/// which never subtracts; a state with no way on to the rest stays, as the root of a closed group.
fn steady_state(flows: &mut [f64], states: usize) -> Vec<f64> {
    let (mut left, mut eliminated): (Vec<usize>, _) = ((0..states).collect(), Vec::new());
    for state in 0..states {
        let onward = flows[state * states..][..states].to_vec();
        let outflow: f64 = left.iter().filter(|&&to| to != state).map(|&to| onward[to]).sum();
        if outflow > 0.0 {
            left.retain(|&other| other != state);
            for &from in &left {
                let inflow = flows[from * states + state];
                left.iter().for_each(|&to| flows[from * states + to] += inflow * (onward[to] / outflow));
            }
            eliminated.push((state, outflow));
        }
    }
    let (mut factors, mut roots): (_, Vec<usize>) = (vec![0.0; states], (0..states).collect());
    left.iter().for_each(|&root| factors[root] = 1.0);
    for &(state, outflow) in eliminated.iter().rev() {
        for &from in left.iter().filter(|&&from| flows[from * states + state] > 0.0) {
            factors[state] += factors[from] * flows[from * states + state] / outflow;
            roots[state] = if factors[from] > 0.0 { roots[from] } else { roots[state] };
        }
        left.push(state);
    }
    let mut largest = vec![1.0f64; states];
    roots.iter().zip(&factors).for_each(|(&root, &factor)| largest[root] = largest[root].max(factor));
    roots.iter().zip(&factors).map(|(&root, factor)| factor / largest[root]).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn groups_that_never_meet_are_scaled_apart() {
        let mut flows = [0.0; 25];
        (flows[1], flows[5], flows[13], flows[17]) = (2.0, 1.0, 1.0, 4.0);
        assert_eq!(steady_state(&mut flows, 5), [0.5, 1.0, 1.0, 0.25, 1.0]);
    }

    proptest! {
        #![proptest_config(seeded(500))]
        #[test]
        fn every_state_balances(draws in prop::collection::vec(0.0..1.0f64, 25), rarity in 0.0..0.9f64) {
            let flows: Vec<f64> = draws.iter().map(|draw| (draw - rarity).max(0.0)).collect();
            let factors = steady_state(&mut flows.clone(), 5);
            prop_assert!(factors.contains(&1.0) && factors.iter().all(|factor| (0.0..=1.0).contains(factor)));
            for state in 0..5 {
                let net = (0..5).map(|other| factors[other] * flows[other * 5 + state] - factors[state] * flows[state * 5 + other]);
                prop_assert!(net.sum::<f64>().abs() < 1e-12);
            }
        }
    }
}
