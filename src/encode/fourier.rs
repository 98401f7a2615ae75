//! Random Fourier features (Rahimi and Recht), whose inner products approximate the Gaussian
//! kernel `exp(-gamma |x - y|^2)`:
//!
//! ```text
//! feature k = sqrt(2 / D) * cos(phase_k + sum_j frequency_jk * x_j)
//! ```
//!
//! Frequencies and phases are hashes of the seed, so three numbers hold the whole map. Models depend
//! on these hashes: they are part of the file format.

use std::f64::consts::TAU;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::matrix::{Row, scramble};
use crate::memory::{Budget, Buffer};
use crate::source::ParsedRow;

const MAX_FEATURES: u32 = 1 << 24;
const PURPOSE: &str = "the random Fourier features";

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct FourierMap {
    pub features: u32,
    pub gamma: f64,
    pub seed: u64,
}

impl FourierMap {
    pub fn validate(self) -> Result<()> {
        if !(1..=MAX_FEATURES).contains(&self.features) {
            return Err(Error::usage(format!("--rff must be from 1 to {MAX_FEATURES}")));
        }
        if self.gamma.is_normal() && self.gamma > 0.0 {
            Ok(())
        } else {
            Err(Error::usage("--rff-gamma must be above 0"))
        }
    }

    /// The flags that give this map.
    pub fn flags(self) -> String {
        format!("--rff {} --rff-gamma {} --seed {}", self.features, self.gamma, self.seed)
    }

    /// A number in (0, 1]. Stream 0 holds the phases, and two more belong to each input index.
    fn uniform(self, stream: u64, feature: usize) -> f64 {
        let bits = scramble(scramble(self.seed.wrapping_add(1)) ^ (stream << 24 | feature as u64));
        ((bits >> 11) + 1) as f64 / (1u64 << 53) as f64
    }

    fn phase(self, feature: usize) -> f64 {
        TAU * self.uniform(0, feature)
    }

    /// Normal with variance `2 gamma`, by Box and Muller's transform.
    fn frequency(self, index: u32, feature: usize) -> f64 {
        let [radius, angle] = [1, 2].map(|stream| self.uniform(2 * u64::from(index) + stream, feature));
        (-4.0 * self.gamma * radius.ln()).sqrt() * (TAU * angle).cos()
    }

    fn amplitude(self) -> f64 {
        (2.0 / f64::from(self.features)).sqrt()
    }

    /// The feature with this index, from 1, of one row. For many rows a [`FourierMapper`] is faster.
    pub fn feature(self, index: u32, row: &[(u32, f64)]) -> f64 {
        let feature = index.saturating_sub(1) as usize;
        let angle = row.iter().fold(self.phase(feature), |angle, &(index, value)| {
            angle + value * self.frequency(index, feature)
        });
        self.amplitude() * angle.cos()
    }
}

/// Maps rows, remembering the frequencies of as many input indices as its memory holds.
pub(crate) struct FourierMapper {
    map: FourierMap,
    /// For each slot, the input index whose frequencies it holds, plus one.
    held: Buffer<u64>,
    frequencies: Buffer<f64>,
    phases: Buffer<f64>,
    indices: Buffer<u32>,
    values: Buffer<f64>,
}

impl FourierMapper {
    /// Takes about `room` from the budget, or what a single slot needs.
    pub fn new(map: FourierMap, budget: &Budget, room: usize) -> Result<Self> {
        let features = map.features as usize;
        let slots = (room / (8 * features + 8)).clamp(1, 1 << 20);
        let mut mapper = Self {
            map,
            held: Buffer::zeroed(budget, slots, PURPOSE)?,
            frequencies: Buffer::zeroed(budget, slots * features, PURPOSE)?,
            phases: Buffer::zeroed(budget, features, PURPOSE)?,
            indices: Buffer::zeroed(budget, features, PURPOSE)?,
            values: Buffer::zeroed(budget, features, PURPOSE)?,
        };
        for feature in 0..features {
            (mapper.phases[feature], mapper.indices[feature]) = (map.phase(feature), feature as u32 + 1);
        }
        Ok(mapper)
    }

    #[inline(always)]
    pub fn apply<'a>(&'a mut self, row: ParsedRow<'a>) -> ParsedRow<'a> {
        let features = self.values.len();
        self.values.copy_from_slice(&self.phases);
        for (&index, &value) in row.indices.iter().zip(row.values) {
            let slot = index as usize % self.held.len();
            let frequencies = &mut self.frequencies[slot * features..][..features];
            if std::mem::replace(&mut self.held[slot], u64::from(index) + 1) != u64::from(index) + 1 {
                frequencies
                    .iter_mut()
                    .enumerate()
                    .for_each(|(feature, frequency)| *frequency = self.map.frequency(index, feature));
            }
            Row::Dense(frequencies).add_to(value, &mut self.values);
        }
        let amplitude = self.map.amplitude();
        self.values.iter_mut().for_each(|angle| *angle = amplitude * angle.cos());
        ParsedRow { indices: &self.indices, values: &self.values, ..row }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn inner_products_approximate_the_gaussian_kernel() {
        let map = FourierMap { features: 40_000, gamma: 0.3, seed: 5 };
        let mut mapper = FourierMapper::new(map, &Budget::new(64 << 20, 1), 700_000).unwrap();
        let mut mapped = |values: &[f64]| {
            mapper
                .apply(ParsedRow {
                    extras: &[],
                    keys: &[],
                    line: 1,
                    labels: &[],
                    weight: None,
                    spelling: b"",
                    indices: &[0, 1, u32::MAX],
                    values,
                })
                .values
                .to_vec()
        };
        let origin = mapped(&[0.5, -1.0, 2.0]);
        for (other, squared_distance) in
            [([0.5, -1.0, 2.0], 0.0), ([1.5, -1.0, 2.0], 1.0), ([0.5, 1.0, 1.0], 5.0)]
        {
            let product = Row::Dense(&mapped(&other)).dot(&origin);
            assert!((product - f64::exp(-0.3 * squared_distance)).abs() < 0.02, "{product}");
        }
        assert_eq!(origin[6], map.feature(7, &[(0, 0.5), (1, -1.0), (u32::MAX, 2.0)]));
    }
}
