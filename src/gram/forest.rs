//! A spanning forest of the levels of one or two categories, which proves bounds on `r' A^-1 r` for their Gram matrix `A`.
//!
//! Each row joins its two levels, or with one category its level and the ground. With the signs of one category turned,
//! `A` is that graph's Laplacian, and `r' A^-1 r` is the least energy of any flow that carries `r` away. The flow along a
//! forest is one of those. Each component's `r` must sum to 0, as any sum over the rows does, so roots are not read.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use bytemuck::{Pod, Zeroable};

use super::Gram;
use crate::error::Result;
use crate::memory::Buffer;
use crate::runtime::Workspace;

const PURPOSE: &str = "the certificate";
const GROUND: u32 = u32::MAX;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Branch {
    level: u32,
    parent: u32,
    /// At least the root of one over the edge's weight.
    resistance: f32,
}

pub(crate) struct Forest {
    /// Parents come before their children.
    branches: Buffer<Branch>,
    /// The most that the bound can be for an `r` whose entries, each over the root of its diagonal, have the length 1.
    stretch: f64,
}

impl Forest {
    /// What it keeps.
    pub fn bytes_needed(variables: usize) -> usize {
        Buffer::<Branch>::bytes_needed(variables)
    }

    /// The paths to the roots have the least resistance, so they are short and avoid light edges.
    pub fn new(
        gram: &Gram,
        is_level: impl Fn(usize) -> bool,
        is_grounded: bool,
        workspace: &Workspace,
    ) -> Result<Self> {
        let (size, budget) = (gram.form.size, &workspace.budget);
        let branch = |level: usize, parent: u32, weight: f64| Branch {
            level: level as u32,
            parent,
            resistance: (weight.sqrt().recip() as f32).next_up(),
        };
        let levels = || (0..size).filter(|&level| is_level(level) && gram.diagonal(level) > 0.0);
        let mut branches = Buffer::with_capacity(budget, size, PURPOSE)?;
        if is_grounded {
            levels().try_for_each(|level| branches.push(branch(level, GROUND, gram.diagonal(level))))?;
        }
        // The distance of a level is infinite until it is met, and negative once it has its branch.
        let (mut distances, mut parents) =
            (Buffer::<f64>::zeroed(budget, size, PURPOSE)?, Buffer::<u32>::zeroed(budget, size, PURPOSE)?);
        levels().filter(|_| !is_grounded).for_each(|level| distances[level] = f64::INFINITY);
        let (mut heap, mut held) = (BinaryHeap::new(), budget.reserve(0, PURPOSE)?);
        let heaviest = levels().max_by(|&one, &other| gram.diagonal(one).total_cmp(&gram.diagonal(other)));
        for root in heaviest.into_iter().chain(levels()) {
            if distances[root].is_infinite() {
                (distances[root], parents[root]) = (0.0, GROUND);
                heap.push(Reverse((0u64, root as u32)));
            }
            while let Some(Reverse((_, level))) = heap.pop() {
                let (level, distance) =
                    (level as usize, std::mem::replace(&mut distances[level as usize], -1.0));
                if distance < 0.0 {
                    continue;
                } else if parents[level] != GROUND {
                    branches.push(branch(
                        level,
                        parents[level],
                        gram.entry(level, parents[level] as usize),
                    ))?;
                }
                let mut outcome = Ok(());
                gram.for_each_in_row(level, |other, weight| {
                    let further = (distance + 1.0 / weight).min(f64::MAX);
                    if !(weight > 0.0 && further < distances[other]) {
                        return;
                    }
                    if weight == gram.diagonal(other) && gram.degree(other) <= 1 && gram.is_isolated(other) {
                        // Most levels of a panel are leaves, and need not wait their turn.
                        distances[other] = -1.0;
                        outcome = branches.push(branch(other, level as u32, weight));
                    } else {
                        (distances[other], parents[other]) = (further, level as u32);
                        heap.push(Reverse((further.to_bits(), other as u32)));
                    }
                });
                outcome?;
                if 32 * heap.capacity() > held.bytes() {
                    held = budget.reserve(32 * heap.capacity(), PURPOSE)?;
                    workspace.check_interrupt()?;
                }
            }
        }
        let mut weights = distances;
        weights.iter_mut().enumerate().for_each(|(level, weight)| *weight = gram.diagonal(level));
        let mut stretch = 0.0;
        for &Branch { level, parent, resistance } in branches.iter().rev() {
            let below = weights[level as usize];
            stretch += below * f64::from(resistance).powi(2);
            if let Some(above) = weights.get_mut(parent as usize) {
                *above += below;
            }
        }
        Ok(Self { branches, stretch: stretch.sqrt() })
    }

    /// At least the root of `r' A^-1 r`, for `N` vectors side by side, which are overwritten. Each may be off by errors
    /// that have the length `noise`, once each is divided by the root of its diagonal.
    pub fn most_lengths<const N: usize>(&self, flows: &mut [[f64; N]], noise: [f64; N]) -> [f64; N] {
        let add_squares = |sums: &mut [f64; N], numbers: [f64; N], resistance: f32| {
            *sums = std::array::from_fn(|lane| sums[lane] + (numbers[lane] * f64::from(resistance)).powi(2));
        };
        let (mut sizes, mut energies) = ([0.0; N], [0.0; N]);
        self.branches
            .iter()
            .for_each(|branch| add_squares(&mut sizes, flows[branch.level as usize], branch.resistance));
        for &Branch { level, parent, resistance } in self.branches.iter().rev() {
            let flow = flows[level as usize];
            add_squares(&mut energies, flow, resistance);
            if let Some(above) = flows.get_mut(parent as usize) {
                *above = std::array::from_fn(|lane| above[lane] - flow[lane]);
            }
        }
        // The last factor is for the rounding of the weights, and of these sums.
        let adding = self.branches.len() as f64 * f64::EPSILON;
        std::array::from_fn(|lane| {
            (energies[lane].sqrt() + self.stretch * (noise[lane] + adding * sizes[lane].sqrt())) * 1.01
        })
    }
}
