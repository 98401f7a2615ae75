//! The group lasso: the sum of the groups' Euclidean norms. A group is some features, with all their outputs.

use crate::error::{Error, Result};
use crate::matrix::squared_norm;
use crate::memory::{Budget, Buffer};

const PURPOSE: &str = "the groups";

#[derive(Debug)]
pub(crate) struct Groups {
    /// Every feature's id, group after group.
    members: Buffer<u32>,
    ends: Buffer<u32>,
}

impl Groups {
    /// `listed` holds indices, of which the data has `indices`. A feature that is not listed is a group of its own.
    pub fn new(listed: &[Vec<u32>], indices: &[u32], budget: &Budget) -> Result<Self> {
        let list = || Buffer::with_capacity(budget, indices.len(), PURPOSE);
        let (mut groups, mut placed) =
            (Self { members: list()?, ends: list()? }, Buffer::<u8>::zeroed(budget, indices.len(), PURPOSE)?);
        for group in listed {
            for id in group.iter().filter_map(|index| indices.binary_search(index).ok()) {
                if std::mem::replace(&mut placed[id], 1) == 1 {
                    return Err(Error::usage(format!(
                        "feature {} is in two groups, and groups may not overlap",
                        indices[id]
                    )));
                }
                groups.members.push(id as u32)?;
            }
            groups.close()?;
        }
        for id in (0..indices.len()).filter(|&id| placed[id] == 0) {
            groups.members.push(id as u32)?;
            groups.close()?;
        }
        Ok(groups)
    }

    fn close(&mut self) -> Result<()> {
        let end = self.members.len() as u32;
        if end > self.ends.last().copied().unwrap_or(0) { self.ends.push(end) } else { Ok(()) }
    }

    pub fn features(&self) -> usize {
        self.members.len()
    }

    fn iter(&self) -> impl Iterator<Item = &[u32]> {
        let starts = [0].into_iter().chain(self.ends.iter().copied());
        starts.zip(self.ends.iter()).map(|(start, &end)| &self.members[start as usize..end as usize])
    }

    /// Each group's norm, from the features' squared norms.
    pub(super) fn norms(&self, square: impl Fn(usize) -> f64) -> impl Iterator<Item = f64> {
        self.iter().map(move |members| members.iter().map(|&id| square(id as usize)).sum::<f64>().sqrt())
    }

    /// A group whose weights have the norm `t` has `w_j = prox_input_j t / (inverse_step_j t + lambda)`.
    pub(super) fn shrink(
        &self,
        lambda: f64,
        prox_inputs: &[f64],
        outputs: usize,
        inverse_step: impl Fn(usize) -> f64,
        mut take: impl FnMut(usize, &[f64]),
    ) {
        let (own, mut weights) =
            (|id: u32| &prox_inputs[id as usize * outputs..][..outputs], vec![0.0; outputs]);
        for members in self.iter() {
            let norm = shrunk_norm(
                lambda,
                members.iter().map(|&id| (squared_norm(own(id)), inverse_step(id as usize))),
            );
            for &id in members {
                let factor = norm / (inverse_step(id as usize) * norm + lambda);
                weights
                    .iter_mut()
                    .zip(own(id))
                    .for_each(|(weight, prox_input)| *weight = factor * prox_input);
                take(id as usize, &weights);
            }
        }
    }
}

/// The `t` at which `sum square / (inverse_step t + lambda)^2` falls to 1, or 0 if it starts there. One over
/// the root of that sum is concave and nearly straight, so Newton's method climbs to it in a few steps.
fn shrunk_norm(lambda: f64, members: impl Iterator<Item = (f64, f64)> + Clone) -> f64 {
    let mut norm = 0.0;
    for _ in 0..100 {
        let (sum, rate) = members.clone().fold((0.0, 0.0), |(sum, rate), (square, inverse_step)| {
            let inverse = 1.0 / (inverse_step * norm + lambda);
            (sum + square * inverse * inverse, rate + square * inverse * inverse * (inverse_step * inverse))
        });
        if sum <= 1.0 + 1e-14 {
            break;
        }
        norm += (sum.sqrt() - 1.0) * (sum / rate);
    }
    norm
}
