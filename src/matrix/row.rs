//! One row, and its products with a vector.
//!
//! Kernels are plain loops over fixed lanes, which the compiler turns into the SIMD instructions
//! that `vectorized!` enables. The order of every sum is fixed, so all processors agree.

use bytemuck::Pod;

use super::prefetch::{Lookahead, prefetch_start};

/// Independent partial sums: two AVX-512 registers, to hide the latency of an add.
pub(super) const LANES: usize = 16;

/// A type that feature values are stored in.
pub(crate) trait Value: Pod + Into<f64> + PartialEq + Send + Sync {
    fn from_f64(value: f64) -> Self;
    fn from_count(count: i32) -> Self;

    /// The bit pattern, for comparing and hashing.
    fn bits(self) -> u64;
}

impl Value for f32 {
    #[inline(always)]
    fn from_count(count: i32) -> Self {
        count as f32
    }

    #[inline(always)]
    fn from_f64(value: f64) -> Self {
        value as f32
    }

    #[inline(always)]
    fn bits(self) -> u64 {
        self.to_bits().into()
    }
}

impl Value for f64 {
    #[inline(always)]
    fn from_count(count: i32) -> Self {
        count.into()
    }

    #[inline(always)]
    fn from_f64(value: f64) -> Self {
        value
    }

    #[inline(always)]
    fn bits(self) -> u64 {
        self.to_bits()
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Row<'a, V> {
    /// Ids ascend strictly.
    Sparse { ids: &'a [u32], values: &'a [V] },
    /// One value for every feature.
    Dense(&'a [V]),
}

impl<'a, V: Value> Row<'a, V> {
    #[inline(always)]
    pub fn values(self) -> &'a [V] {
        let (Row::Sparse { values, .. } | Row::Dense(values)) = self;
        values
    }

    /// Starts loading the row into the cache, for a caller that will not reach it in order.
    #[inline(always)]
    pub fn prefetch(self) {
        if let Row::Sparse { ids, .. } = self {
            prefetch_start(ids);
        }
        prefetch_start(self.values());
    }

    #[inline(always)]
    pub fn dot(self, weights: &[f64]) -> f64 {
        match self {
            Row::Sparse { ids, values } => sparse_dot(ids, values, weights),
            Row::Dense(values) => dense_dot(values, weights),
        }
    }

    /// `sums += factor * row`
    #[inline(always)]
    pub fn add_to(self, factor: f64, sums: &mut [f64]) {
        self.add_terms(sums, |value| factor * value);
    }

    #[inline(always)]
    pub fn add_squares_to(self, weight: f64, sums: &mut [f64]) {
        self.add_terms(sums, |value| weight * value * value);
    }

    #[inline(always)]
    fn add_terms(self, sums: &mut [f64], term: impl Fn(f64) -> f64) {
        match self {
            Row::Sparse { ids, values } => {
                let ahead = Lookahead::new(sums, ids);
                scatter(ids, values, term, ahead, |id, term| sums[id] += term);
            }
            Row::Dense(values) => {
                for (sum, &value) in sums.iter_mut().zip(values) {
                    *sum += term(value.into());
                }
            }
        }
    }

    /// Visits the stored entries, which in a dense row include its zeros.
    #[inline(always)]
    pub fn for_each(self, mut visit: impl FnMut(usize, f64)) {
        match self {
            Row::Sparse { ids, values } => {
                ids.iter().zip(values).for_each(|(&id, &value)| visit(id as usize, value.into()))
            }
            Row::Dense(values) => values.iter().enumerate().for_each(|(id, &value)| visit(id, value.into())),
        }
    }
}

pub(crate) fn dot(left: &[f64], right: &[f64]) -> f64 {
    Row::Dense(left).dot(right)
}

/// In four sums, which need not wait for each other.
#[inline(always)]
pub(crate) fn add_up(numbers: &[f64]) -> f64 {
    let ((groups, rest), mut sums) = (numbers.as_chunks::<4>(), [0.0; 4]);
    for group in groups {
        sums = std::array::from_fn(|lane| sums[lane] + group[lane]);
    }
    (sums[0] + sums[2]) + (sums[1] + sums[3]) + rest.iter().sum::<f64>()
}

pub(crate) fn squared_norm(numbers: &[f64]) -> f64 {
    dot(numbers, numbers)
}

/// Calls `add(id, term(value))` for each entry. Terms are worked out a group at a time, in SIMD.
#[inline(always)]
pub(super) fn scatter<V: Value, T>(
    ids: &[u32],
    values: &[V],
    term: impl Fn(f64) -> f64,
    mut ahead: Lookahead<T, 8>,
    mut add: impl FnMut(usize, f64),
) {
    let (id_groups, last_ids) = ids.as_chunks::<8>();
    let (value_groups, last_values) = values.as_chunks::<8>();
    for (ids, values) in id_groups.iter().zip(value_groups) {
        ahead.advance();
        let (ids, mut terms) = (*ids, [0.0; 8]);
        for lane in 0..8 {
            terms[lane] = term(values[lane].into());
        }
        for lane in 0..8 {
            add(ids[lane] as usize, terms[lane]);
        }
    }
    last_ids.iter().zip(last_values).for_each(|(&id, &value)| add(id as usize, term(value.into())));
}

#[inline(always)]
fn sparse_dot<V: Value>(ids: &[u32], values: &[V], weights: &[f64]) -> f64 {
    let (id_groups, last_ids) = ids.as_chunks::<4>();
    let (value_groups, last_values) = values.as_chunks::<4>();
    let (mut sums, mut ahead) = ([0.0; 4], Lookahead::<_, 4>::new(weights, ids));
    for (ids, values) in id_groups.iter().zip(value_groups) {
        ahead.advance();
        for lane in 0..4 {
            sums[lane] += weights[ids[lane] as usize] * values[lane].into();
        }
    }
    let last = last_ids.iter().zip(last_values);
    let rest = last.fold(0.0, |sum, (&id, &value)| sum + weights[id as usize] * value.into());
    (sums[0] + sums[2]) + (sums[1] + sums[3]) + rest
}

#[inline(always)]
fn dense_dot<V: Value>(values: &[V], weights: &[f64]) -> f64 {
    let (value_groups, last_values) = values.as_chunks::<LANES>();
    let (weight_groups, last_weights) = weights[..values.len()].as_chunks::<LANES>();
    let rest =
        last_weights.iter().zip(last_values).fold(0.0, |sum, (weight, &value)| sum + weight * value.into());
    if value_groups.is_empty() {
        return rest;
    }
    let mut sums = [0.0; LANES];
    for (values, weights) in value_groups.iter().zip(weight_groups) {
        for lane in 0..LANES {
            sums[lane] += weights[lane] * values[lane].into();
        }
    }
    add_lanes(sums) + rest
}

/// Folds halves together, as a SIMD register would.
#[inline(always)]
pub(super) fn add_lanes<const N: usize>(lanes: [f64; N]) -> f64 {
    // If the compiler sees this sum, it regroups the lanes of the loop before it, and slows that.
    let mut lanes = std::hint::black_box(lanes);
    let mut width = N / 2;
    while width > 0 {
        for lane in 0..width {
            lanes[lane] += lanes[lane + width];
        }
        width /= 2;
    }
    lanes[0]
}

/// For a few vectors side by side.
#[inline(always)]
pub(crate) fn add_multiple<const N: usize>(sums: &mut [f64; N], factor: f64, terms: [f64; N]) {
    let mut new = *sums;
    for lane in 0..N {
        new[lane] += factor * terms[lane];
    }
    *sums = new;
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::matrix::vectorized;

    #[test]
    fn products_match_the_closed_form_at_every_length() {
        for len in 0..70u32 {
            let ids: Vec<u32> = (0..len).collect();
            let values: Vec<f32> = ids.iter().map(|&id| id as f32).collect();
            let weights: Vec<f64> = ids.iter().map(|&id| id.into()).collect();
            let n = f64::from(len);
            for row in [Row::Dense(&values), Row::Sparse { ids: &ids, values: &values }] {
                assert_eq!(vectorized!(|| row.dot(&weights)), (n - 1.0) * n * (2.0 * n - 1.0) / 6.0);
                let mut sums = weights.clone();
                row.add_to(-1.0, &mut sums);
                assert!(sums.iter().all(|&sum| sum == 0.0));
            }
        }
    }
}
