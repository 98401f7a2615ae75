//! Shrinks dual variables until each output's sum to zero, as a free intercept demands.
//!
//! For a loss of one score, the heavier sign of each output shrinks. A joint loss also needs each
//! row's to sum to zero, so whole rows shrink, by one factor for each true class.

use crate::error::Result;
use crate::problem::{Objective, RowColumns, VectorLoss};

pub(super) struct Balance {
    /// For each output, the factors on its negative and its positive dual variables.
    /// For a joint loss, each class's factor twice.
    pub factors: Vec<[f64; 2]>,
    /// For each output, the norm of the change that the factors make.
    pub moved: Vec<f64>,
}

impl Balance {
    pub fn cost(objective: &Objective) -> usize {
        if objective.intercept && objective.named_loss.joint().is_some() {
            8 * objective.outputs.pow(2)
        } else {
            0
        }
    }

    pub fn none(outputs: usize) -> Self {
        Self { factors: vec![[1.0; 2]; outputs], moved: vec![0.0; outputs] }
    }

    pub fn find(objective: &Objective, columns: &RowColumns) -> Result<Self> {
        match objective.named_loss.joint() {
            _ if !objective.intercept => Ok(Self::none(objective.outputs)),
            Some(_) => Self::by_class(objective, columns),
            None => Self::by_sign(objective.outputs, columns),
        }
    }

    fn by_sign(outputs: usize, columns: &RowColumns) -> Result<Self> {
        // For each output and sign, the sum of the sizes and of their squares.
        let mut totals = vec![[[0.0; 2]; 2]; outputs];
        columns.duals.for_each_window(|_, duals| {
            // Summing by window first keeps the rounding small on billions of rows.
            for (output, sides) in totals.iter_mut().enumerate() {
                for (total, sign) in sides.iter_mut().zip([-1.0, 1.0]) {
                    let sizes = duals[output..].iter().step_by(outputs).map(|dual| (sign * dual).max(0.0));
                    let (sum, square) =
                        sizes.fold((0.0, 0.0), |(sum, square), size| (sum + size, square + size * size));
                    *total = [total[0] + sum, total[1] + square];
                }
            }
            Ok(())
        })?;
        columns.peers.sum(totals.as_flattened_mut().as_flattened_mut());
        let mut balance = Self::none(outputs);
        for (output, sides) in totals.iter().enumerate().filter(|(_, sides)| sides[0][0] != sides[1][0]) {
            let heavier = usize::from(sides[1][0] > sides[0][0]);
            let factor = sides[1 - heavier][0] / sides[heavier][0];
            balance.factors[output][heavier] = factor;
            balance.moved[output] = (1.0 - factor) * sides[heavier][1].sqrt();
        }
        Ok(balance)
    }

    fn by_class(objective: &Objective, columns: &RowColumns) -> Result<Self> {
        let (classes, mut loss) = (objective.outputs, VectorLoss::new(objective));
        let mut flows = vec![0.0; classes * classes];
        columns.for_each_row(|duals, labels, weight| {
            let from = &mut flows[loss.take_row(labels, weight).class() * classes..];
            from.iter_mut().zip(duals).for_each(|(flow, dual)| *flow += dual);
        })?;
        columns.peers.sum(&mut flows);
        let (factors, mut squares) = (steady_state(&mut flows, classes), vec![0.0; classes]);
        columns.for_each_row(|duals, labels, weight| {
            let lost = 1.0 - factors[loss.take_row(labels, weight).class()];
            squares.iter_mut().zip(duals).for_each(|(square, dual)| *square += (lost * dual).powi(2));
        })?;
        columns.peers.sum(&mut squares);
        Ok(Self {
            factors: factors.iter().map(|&factor| [factor; 2]).collect(),
            moved: squares.into_iter().map(f64::sqrt).collect(),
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
