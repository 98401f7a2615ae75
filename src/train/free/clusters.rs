//! The middle of the sandwich where the rows of a cluster may be correlated, after Cameron, Gelbach and Miller (2011).
//!
//! It sums the outer products of the clusters' gradients. With two ways to cluster, the sum for the cells in which those
//! cross is counted twice, and taken off once.

use super::design::{Design, DesignRow};
use crate::error::Result;
use crate::gram::Gram;
use crate::matrix::scramble;
use crate::memory::{Buffer, MIB};
use crate::runtime::{Peers, on_own_threads};
use crate::store::{KeyedSums, Sum};

/// The least and the most memory for the sums of one way on one thread.
pub(super) const WAY_BYTES: [usize; 2] = [MIB / 2, 48 * MIB];
/// In place of a level's cluster, once it has been met in two.
const CROSSED: u32 = 1;

/// One thread's share of a pass.
pub(super) struct ClusterSums {
    /// For each way, and then for the cells of two.
    sums: Vec<KeyedSums>,
    /// With absorbed effects, for each feature and way: 31 bits of the key of the one cluster that it is in; or 0.
    homes: Buffer<u32>,
    /// For each absorbed term and way, whether a level is known to be in two clusters. Its others then do not matter.
    is_crossed: Vec<bool>,
    levels: Vec<usize>,
}

/// What the clusters come to.
pub(super) struct Clusters {
    pub meat: Gram,
    /// For each way.
    pub counts: Vec<u64>,
    /// For each absorbed term, whether it is nested in the clusters of some way.
    pub is_nested: Vec<bool>,
}

fn join_homes(home: &mut u32, other: &u32) {
    *home = if *home == 0 || *other == 0 || home == other { *other.max(home) } else { CROSSED };
}

impl ClusterSums {
    /// `available` is the memory of all threads together.
    pub fn new(design: &Design, available: usize) -> Result<Self> {
        let (workspace, ways) = (&design.store.workspace, usize::from(design.objective.extras.keys.clusters));
        let (terms, count) = (design.effects.map_or(0, |effects| effects.levels.len()), 2 * ways - 1);
        let bytes = (available / 4 / count / workspace.threads).clamp(WAY_BYTES[0], WAY_BYTES[1]);
        Ok(Self {
            sums: (0..count)
                .map(|_| KeyedSums::new(design.size(), bytes, workspace))
                .collect::<Result<_>>()?,
            homes: Buffer::zeroed(
                &workspace.budget,
                design.store.features() * ways * terms.min(1),
                "the clusters",
            )?,
            is_crossed: vec![false; terms * ways],
            levels: vec![0; terms],
        })
    }

    #[inline(always)]
    pub fn add(&mut self, design: &Design, row: &DesignRow, slope: f64) -> Result<()> {
        let keys = design.objective.extras.clusters(row.rows.labels_of(row.index));
        let of_cell = (keys.len() == 2).then(|| scramble(scramble(keys[0].to_bits()) ^ keys[1].to_bits()));
        for (sums, key) in self.sums.iter_mut().zip(keys.iter().map(|key| key.to_bits() << 1).chain(of_cell))
        {
            let sum = sums.of(key)?;
            row.values.add_to(slope, sum);
            sum[design.features.len()..]
                .iter_mut()
                .filter(|_| design.objective.samples.is_none())
                .for_each(|intercept| *intercept += slope);
        }
        let Some(effects) = design.effects.filter(|_| self.is_crossed.contains(&false)) else {
            return Ok(());
        };
        effects.list_levels(row.rows, row.index, &mut self.levels);
        for (&level, is_crossed) in self.levels.iter().zip(self.is_crossed.chunks_exact_mut(keys.len())) {
            for (way, is_crossed) in is_crossed.iter_mut().enumerate().filter(|own| !*own.1) {
                let home = &mut self.homes[level * keys.len() + way];
                join_homes(home, &(keys[way].to_bits() as u32 | 2));
                *is_crossed = *home == CROSSED;
            }
        }
        Ok(())
    }

    pub fn finish(self, design: &Design) -> Result<Clusters> {
        let (ways, mut meat, mut counts) = (self.sums.len().div_ceil(2), design.empty_gram()?, Vec::new());
        let mut is_nested = vec![vec![true; ways]; self.levels.len()];
        for (cell, _) in self.homes.iter().enumerate().filter(|own| *own.1 == CROSSED) {
            if let Some(term) = design.effects.and_then(|effects| effects.term_of(cell / ways)) {
                is_nested[term][cell % ways] = false;
            }
        }
        on_own_threads(|| {
            for (sums, sign) in self.sums.into_iter().zip([1.0, 1.0, -1.0]) {
                let mut count = 0;
                sums.for_each_sum(|sum| {
                    count += 1;
                    meat.add(sum, sign)
                })?;
                counts.push(count);
            }
            meat.flush();
            Ok(())
        })?;
        meat.mirror();
        counts.truncate(ways);
        Ok(Clusters {
            meat,
            counts,
            is_nested: is_nested.iter().map(|by_way| by_way.contains(&true)).collect(),
        })
    }
}

impl Sum for ClusterSums {
    fn absorb(&mut self, other: &mut Self) -> Result<()> {
        self.homes.iter_mut().zip(other.homes.iter()).for_each(|(home, other)| join_homes(home, other));
        self.sums.absorb(&mut other.sums)
    }

    fn unite(&mut self, peers: &Peers) -> Result<()> {
        peers.fold(&mut self.homes, join_homes);
        Ok(())
    }
}
