//! Chooses the features of a round, and loads them: as columns in memory if they fit, and otherwise as rows on disk.

use crate::error::Result;
use crate::memory::{Buffer, MIB};
use crate::solve::size_for_next_lambda;
use crate::store::{ColumnSet, Sizes, Store, gather, sort_key};

pub(super) const PURPOSE: &str = "the working set";
/// A set of columns takes this share of the data, or this many times what its weights need if that is more.
const SET_SIZE: (f64, usize) = (0.33, 3);
/// A feature whose `mu` is below this share of its threshold is in no set.
const FAR: f32 = 0.1;

pub(super) enum WorkingSet {
    Columns(Box<ColumnSet>),
    Rows(Box<Rows>),
}

pub(super) struct Rows {
    pub store: Store,
    /// Ascending.
    pub features: Buffer<u32>,
}

/// The features that may be in a set, the most pressing first.
pub(super) struct Candidates<'a> {
    sizes: &'a Sizes<'a>,
    /// For each feature, the share of its threshold that its `mu` reaches. It is infinite for one with a weight.
    needs: &'a [f32],
    ranked: Buffer<u64>,
}

impl<'a> Candidates<'a> {
    pub fn rank(sizes: &'a Sizes, needs: &'a [f32]) -> Result<Self> {
        let near = || needs.iter().zip(0..).filter(|own| *own.0 > FAR);
        let mut ranked = Buffer::with_capacity(&sizes.store.workspace.budget, near().count(), PURPOSE)?;
        near()
            .try_for_each(|(&need, feature)| ranked.push(sort_key(-f64::from(need)) >> 32 << 32 | feature))?;
        ranked.sort_unstable();
        Ok(Self { sizes, needs, ranked })
    }

    fn count_above(&self, need: f32) -> usize {
        self.ranked.partition_point(|&rank| self.needs[rank as u32 as usize] > need)
    }

    /// How many to hold as columns, for so many `lanes`. None if there is no `room` for those that have a weight.
    pub fn count_as_columns(&self, room: usize, lanes: usize) -> Option<usize> {
        let cost = |&rank: &u64| self.sizes.bytes_needed(rank as u32 as usize, lanes) + 4;
        let used: usize = self.ranked[..self.count_above(f32::MAX)].iter().map(cost).sum();
        let all: usize = (0..self.needs.len()).map(|feature| self.sizes.bytes_needed(feature, 0)).sum();
        let mut left = room.min(((SET_SIZE.0 * all as f64) as usize).max(SET_SIZE.1 * used).max(4 * MIB));
        let fitting = self
            .ranked
            .iter()
            .take_while(|rank| left.checked_sub(cost(rank)).map(|rest| left = rest).is_some());
        (used + used / 8 <= room).then(|| fitting.count())
    }

    /// How many to copy as rows, where lambda will `fall` to this share. Each is read in every pass, so few are spare.
    pub fn count_as_rows(&self, fall: f64) -> usize {
        let used = self.count_above(f32::MAX);
        size_for_next_lambda(used, self.count_above((fall as f32).min(1.0)) - used).min(self.ranked.len())
    }

    /// The first `count` by their places, and the largest need among the others.
    pub fn take(self, count: usize) -> Result<(Buffer<u32>, f64)> {
        let mut features = Buffer::with_capacity(&self.sizes.store.workspace.budget, count, PURPOSE)?;
        self.ranked[..count].iter().try_for_each(|&rank| features.push(rank as u32))?;
        features.sort_unstable();
        Ok((features, self.ranked.get(count).map_or(FAR, |&rank| self.needs[rank as u32 as usize]).into()))
    }
}

impl WorkingSet {
    /// Returns the passes that it took too.
    pub fn load(sizes: &Sizes, features: Buffer<u32>, as_columns: bool) -> Result<(Self, u64)> {
        if as_columns {
            return ColumnSet::load(sizes, features).map(|(set, passes)| (Self::Columns(set.into()), passes));
        }
        let store = gather(sizes.store, &sizes.store.column_norms()?, &features)?;
        Ok((Self::Rows(Rows { store, features }.into()), 1))
    }

    /// Frees the rest.
    pub fn into_features(self) -> Buffer<u32> {
        match self {
            Self::Columns(set) => set.into_features(),
            Self::Rows(set) => set.features,
        }
    }
}
