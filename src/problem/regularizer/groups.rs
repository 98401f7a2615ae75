//! The group lasso: the sum of the groups' Euclidean norms. A group is some features, with all their outputs.

use super::norm::{DualNorm, Norm, Strengths, Take};
use super::{Term, TermSums};
use crate::error::Result;
use crate::matrix::squared_norm;
use crate::memory::{Budget, Buffer};

const PURPOSE: &str = "the groups";

#[derive(Debug)]
pub(crate) struct Groups {
    /// Every feature's id, group after group.
    members: Buffer<u32>,
    ends: Buffer<u32>,
    pub(super) features: usize,
}

impl Groups {
    /// `listed` holds indices, of which the data has `indices`. A feature that is not listed is a group of its own.
    pub fn new(listed: &[Vec<u32>], indices: &[u32], budget: &Budget) -> Result<Self> {
        let list = || Buffer::with_capacity(budget, indices.len(), PURPOSE);
        let (mut groups, mut placed) = (
            Self { members: list()?, ends: list()?, features: indices.len() },
            Buffer::<u8>::zeroed(budget, indices.len(), PURPOSE)?,
        );
        for group in listed {
            let ids: std::collections::BTreeSet<_> =
                group.iter().filter_map(|index| indices.binary_search(index).ok()).collect();
            for id in ids {
                placed[id] = 1;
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

    pub(super) fn overlap(&self) -> bool {
        self.members.len() > self.features
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &[u32]> {
        let starts = [0].into_iter().chain(self.ends.iter().copied());
        starts.zip(self.ends.iter()).map(|(start, &end)| &self.members[start as usize..end as usize])
    }
}

/// Over the members of a group that have a penalty: each with its term.
pub(super) fn penalised<'a>(
    strengths: Strengths<'a>,
    members: &'a [u32],
) -> impl Iterator<Item = (usize, Term)> + Clone + 'a {
    members.iter().map(move |&id| (id as usize, strengths.term(id as usize))).filter(|own| own.1.l1 > 0.0)
}

fn is_bounded(term: Term) -> bool {
    term.lower.is_finite() || term.upper.is_finite()
}

impl Norm for Groups {
    fn value(&self, strengths: Strengths, weights: &[f64]) -> f64 {
        let (outputs, lambda) = (strengths.outputs, strengths.lambda());
        let square = |(id, term): (usize, Term)| {
            (term.l1 / lambda).powi(2) * squared_norm(&weights[id * outputs..][..outputs])
        };
        lambda
            * self
                .iter()
                .map(|members| penalised(strengths, members).map(square).sum::<f64>().sqrt())
                .sum::<f64>()
    }

    /// With the factors `f`, a group whose norm is `t` has `w_j = prox_input_j t / (inverse_step_j t + lambda f_j^2)`,
    /// moved within its bounds.
    fn shrink(
        &self,
        strengths: Strengths,
        prox_inputs: &[f64],
        inverse_step: &dyn Fn(usize) -> f64,
        take: Take,
    ) {
        let (outputs, lambda) = (strengths.outputs, strengths.lambda());
        let (inputs, mut weights) = (|id: usize| &prox_inputs[id * outputs..][..outputs], vec![0.0; outputs]);
        let squared_factor = |term: Term| (term.l1 / lambda).powi(2);
        let share = |id: usize, term: Term, norm: f64| {
            norm / (inverse_step(id) * norm + lambda * squared_factor(term))
        };
        for members in self.iter().map(|members| penalised(strengths, members)) {
            let norm = if members.clone().any(|own| is_bounded(own.1)) {
                let norm_at = |norm: f64| {
                    let square = |(id, term): (usize, Term)| {
                        squared_factor(term)
                            * inputs(id)
                                .iter()
                                .map(|input| term.clamp(share(id, term, norm) * input).powi(2))
                                .sum::<f64>()
                    };
                    members.clone().map(square).sum::<f64>().sqrt()
                };
                fixed_point(norm_at, norm_at(1e100) + norm_at(0.0))
            } else {
                let scaled = |(id, term)| {
                    [
                        squared_norm(inputs(id)) / squared_factor(term),
                        inverse_step(id) / squared_factor(term),
                        lambda,
                    ]
                };
                shrunk_norm(members.clone().map(scaled))
            };
            for (id, term) in members {
                let share = share(id, term, norm);
                weights
                    .iter_mut()
                    .zip(inputs(id))
                    .for_each(|(weight, input)| *weight = term.clamp(share * input));
                take(id, &weights);
            }
        }
    }

    fn dual_norm<'a>(&'a self, strengths: Strengths<'a>) -> Box<dyn DualNorm + 'a> {
        let numbers = Vec::with_capacity(self.bytes_needed(strengths) / 8);
        Box::new(Forces { groups: self, strengths, numbers })
    }

    fn bytes_needed(&self, strengths: Strengths) -> usize {
        8 * self.members.len() * if strengths.is_uniform() { 1 } else { 2 * strengths.outputs }
    }
}

/// The forces on the weights, which are minus their `mu`.
struct Forces<'a> {
    groups: &'a Groups,
    strengths: Strengths<'a>,
    /// For each feature the sum of their squares; or where features differ, the least and the most that each can be.
    numbers: Vec<f64>,
}

impl DualNorm for Forces<'_> {
    fn add_feature(&mut self, _: Term, mu: &[f64], slack: &[f64]) {
        let cells = mu.iter().zip(slack);
        if self.strengths.is_uniform() {
            self.numbers.push(cells.map(|(mu, slack)| (mu.abs() + slack).powi(2)).sum());
        } else {
            self.numbers
                .extend(cells.flat_map(|(mu, slack)| [(-mu - slack).next_down(), (-mu + slack).next_up()]));
        }
    }

    fn finish(&self) -> (f64, TermSums) {
        let (mut largest, mut sums) = (0.0, TermSums::NONE);
        for members in self.groups.iter() {
            let norm = if self.strengths.is_uniform() {
                members.iter().map(|&id| self.numbers[id as usize]).sum::<f64>().sqrt()
            } else {
                self.split(members, &mut sums)
            };
            largest = if norm > largest || norm.is_nan() { norm } else { largest };
        }
        (largest / self.strengths.lambda(), sums)
    }
}

impl Forces<'_> {
    /// A group whose norm is `t` bears a force up to `lambda f^2 bound / t` on each weight, and the bound pays for the
    /// rest. Any `t` gives a true bound. Adds what is paid, and returns the dual norm of what is borne.
    fn split(&self, members: &[u32], sums: &mut TermSums) -> f64 {
        let (outputs, lambda) = (self.strengths.outputs, self.strengths.lambda());
        let cells = penalised(self.strengths, members).flat_map(|(id, term)| {
            let forces = self.numbers[2 * id * outputs..][..2 * outputs].as_chunks::<2>().0;
            forces.iter().map(move |&force| (term, term.l1 / lambda, force))
        });
        let takes = |term: Term, factor: f64, norm: f64| {
            [term.lower, term.upper].map(|bound| bound / norm * term.l1 * factor)
        };
        let borne = |norm: f64| {
            let square = |(term, factor, force): (Term, f64, [f64; 2])| {
                let [least, most] = takes(term, factor, norm);
                let [low, high] = force.map(|force| force.max(least).min(most).abs() + 0.0 * force);
                ((low.max(high) + 0.0 * (low + high)) / factor).powi(2)
            };
            cells.clone().map(square).sum::<f64>().sqrt()
        };
        let finite = |bound: f64| if bound.is_finite() { bound.abs() } else { 0.0 };
        let reach: f64 =
            cells.clone().map(|(term, factor, _)| factor * finite(term.lower).max(finite(term.upper))).sum();
        let norm = if reach == 0.0 {
            1.0
        } else {
            fixed_point(|norm| norm * borne(norm) / lambda, 1e8 * reach).max(1e-30 * reach)
        };
        for (term, factor, force) in cells.clone() {
            sums.add_bound(term, force, takes(term, factor, norm));
        }
        borne(norm)
    }
}

/// The least `t` up to `most` at which `image(t) <= t`, where `image(t) / t` falls. It is 0 if all have that.
fn fixed_point(image: impl Fn(f64) -> f64, most: f64) -> f64 {
    let (mut low, mut high) = (1e-30 * most, most);
    if image(low) <= low {
        return 0.0;
    }
    for _ in 0..60 {
        let middle = low.sqrt() * high.sqrt();
        *(if image(middle) <= middle { &mut high } else { &mut low }) = middle;
    }
    high
}

/// The `t` at which `sum square / (rate t + base)^2` falls to 1, or 0 if it starts there. One over
/// the root of that sum is concave and nearly straight, so Newton's method climbs to it in a few steps.
pub(super) fn shrunk_norm(members: impl Iterator<Item = [f64; 3]> + Clone) -> f64 {
    // No one term is above 1 at the root.
    let mut norm =
        members.clone().fold(0.0f64, |least, [square, rate, base]| least.max((square.sqrt() - base) / rate));
    for _ in 0..100 {
        let (sum, rate) = members.clone().fold((0.0, 0.0), |(sum, fall), [square, rate, base]| {
            let inverse = 1.0 / (rate * norm + base);
            (sum + square * inverse * inverse, fall + square * inverse * inverse * (rate * inverse))
        });
        if sum <= 1.0 + 1e-14 {
            break;
        }
        norm += (sum.sqrt() - 1.0) * (sum / rate);
    }
    norm
}
