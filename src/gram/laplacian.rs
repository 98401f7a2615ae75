//! An approximate Cholesky factor of a graph's Laplacian plus a diagonal (Kyng and Sachdeva 2016).
//!
//! Eliminating a vertex joins all its neighbours to each other. Here a random tree stands in for that clique and has it
//! for its mean, so the graph never grows. Conjugate gradients then need a few dozen iterations however poorly the
//! graph is connected, and on a chain only one.

use bytemuck::{Pod, Zeroable};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::error::Result;
use crate::matrix::add_multiple;
use crate::memory::Buffer;
use crate::runtime::Workspace;

const PURPOSE: &str = "the Hessian";
const NO_EDGE: u32 = u32::MAX;
/// The factor has room for this many entries for each edge. Any vertices beyond that keep only their pivots.
const FILL: usize = 2;

/// In the list of its earlier end.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Edge {
    later: u32,
    next: u32,
    weight: f32,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Entry {
    later: u32,
    /// The edge's weight over the pivot.
    share: f32,
}

/// Its vertices are eliminated in their own order, so those of the least degree should come first.
pub(super) struct Graph {
    firsts: Buffer<u32>,
    edges: Buffer<Edge>,
    /// The first of a list of edges that can be used again.
    spare: u32,
    /// What each vertex's diagonal has beyond the weights of its edges.
    pub excesses: Buffer<f64>,
    /// Weights are held as shares of this, which keeps them within the range of an `f32`.
    unit: f64,
    random: Pcg64Mcg,
}

pub(super) struct SampledFactor {
    inverse_pivots: Buffer<f64>,
    ends: Buffer<usize>,
    entries: Buffer<Entry>,
}

impl Graph {
    /// With its factor.
    pub fn bytes_needed(vertices: usize, edges: usize) -> usize {
        20 * vertices
            + (size_of::<Edge>() + FILL * size_of::<Entry>()) * edges
            + 5 * Buffer::<u8>::bytes_needed(1)
    }

    /// `unit` is about the largest weight.
    pub fn new(vertices: usize, most_edges: usize, unit: f64, workspace: &Workspace) -> Result<Self> {
        let mut firsts = Buffer::zeroed(&workspace.budget, vertices, PURPOSE)?;
        firsts.fill(NO_EDGE);
        Ok(Self {
            firsts,
            edges: Buffer::with_capacity(&workspace.budget, most_edges.min(NO_EDGE as usize / 2), PURPOSE)?,
            spare: NO_EDGE,
            excesses: Buffer::zeroed(&workspace.budget, vertices, PURPOSE)?,
            unit: if unit.is_normal() { unit } else { 1.0 },
            random: Pcg64Mcg::seed_from_u64(0),
        })
    }

    fn join(&mut self, ends: [u32; 2], weight: f64) -> Result<()> {
        let first = &mut self.firsts[ends[0].min(ends[1]) as usize];
        let edge = Edge { later: ends[0].max(ends[1]), next: *first, weight: (weight / self.unit) as f32 };
        if self.spare != NO_EDGE {
            *first = self.spare;
            self.spare = std::mem::replace(&mut self.edges[*first as usize], edge).next;
        } else if self.edges.len() < self.edges.capacity() {
            *first = self.edges.len() as u32;
            self.edges.push(edge)?;
        } else {
            ends.iter().for_each(|&end| self.excesses[end as usize] += weight);
        }
        Ok(())
    }

    /// Adds the edges that eliminating the centre of a `star` leaves, given its distinct neighbours with their weights.
    pub fn add_clique(&mut self, star: &mut [(u32, f64)], pivot: f64) -> Result<()> {
        star.sort_unstable_by(|one, other| one.1.total_cmp(&other.1));
        // From here on each has the weight of itself and all that are heavier.
        for place in (1..star.len()).rev() {
            star[place - 1].1 += star[place].1;
        }
        for place in 1..star.len() {
            let ((own, with_own), heavier) = (star[place - 1], &star[place..]);
            let draw = self.random.random::<f64>() * heavier[0].1;
            let partner = heavier[heavier.partition_point(|other| other.1 > draw).max(1) - 1].0;
            self.join([own, partner], (with_own - heavier[0].1) * (heavier[0].1 / pivot))?;
        }
        Ok(())
    }

    /// `pivot` has the last word on each vertex's pivot, which is 0 at the end of a component without any excess.
    pub fn factor(
        mut self,
        pivot: impl Fn(usize, f64) -> f64,
        workspace: &Workspace,
    ) -> Result<SampledFactor> {
        let (vertices, mut star) = (self.firsts.len(), Vec::new());
        let mut ends = Buffer::with_capacity(&workspace.budget, vertices, PURPOSE)?;
        let mut entries =
            Buffer::<Entry>::with_capacity(&workspace.budget, FILL * self.edges.len(), PURPOSE)?;
        for vertex in 0..vertices {
            if vertex % 4096 == 0 {
                workspace.check_interrupt()?;
            }
            self.take_star(vertex, &mut star);
            let (excess, total) = (self.excesses[vertex].max(0.0), star.iter().map(|own| own.1).sum::<f64>());
            let square = pivot(vertex, excess + total).max(total);
            self.excesses[vertex] = if square > 0.0 { 1.0 / square } else { 0.0 };
            let has_room = entries.len() + star.len() <= entries.capacity();
            for &(later, weight) in &star {
                self.excesses[later as usize] +=
                    if has_room { weight * (square - total) / square } else { weight };
            }
            if has_room {
                for &(later, weight) in &star {
                    entries.push(Entry { later, share: (weight / square) as f32 })?;
                }
                self.add_clique(&mut star, square)?;
            }
            ends.push(entries.len())?;
        }
        Ok(SampledFactor { inverse_pivots: self.excesses, ends, entries })
    }

    /// Removes a vertex's edges, and lists its neighbours with the sums of their weights.
    fn take_star(&mut self, vertex: usize, star: &mut Vec<(u32, f64)>) {
        star.clear();
        let mut next = self.firsts[vertex];
        while let Some(edge) = self.edges.get_mut(next as usize) {
            star.extend((edge.weight > 0.0).then(|| (edge.later, f64::from(edge.weight) * self.unit)));
            (next, edge.next, self.spare) = (edge.next, self.spare, next);
        }
        star.sort_unstable_by_key(|own| own.0);
        star.dedup_by(|repeat, first| {
            first.1 += if repeat.0 == first.0 { repeat.1 } else { 0.0 };
            repeat.0 == first.0
        });
    }
}

impl SampledFactor {
    /// Replaces `N` vectors, side by side, by about the inverse times them.
    #[inline(always)]
    pub fn solve<const N: usize>(&self, vectors: &mut [[f64; N]]) {
        let mut start = 0;
        for (vertex, &end) in self.ends.iter().enumerate() {
            let own = vectors[vertex];
            for entry in &self.entries[start..end] {
                add_multiple(&mut vectors[entry.later as usize], entry.share.into(), own);
            }
            start = end;
        }
        for vertex in (0..self.ends.len()).rev() {
            let start = if vertex == 0 { 0 } else { self.ends[vertex - 1] };
            let mut own = vectors[vertex].map(|number| number * self.inverse_pivots[vertex]);
            for entry in &self.entries[start..self.ends[vertex]] {
                add_multiple(&mut own, entry.share.into(), vectors[entry.later as usize]);
            }
            vectors[vertex] = own;
        }
    }
}
