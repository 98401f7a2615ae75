//! How ranks divide their data, and agree on what it is.
//!
//! Each rank ends with a store of its own rows whose features, labels, layout and column norms are those of all.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::container::{MAX_SCHEMA_BYTES, decode};
use super::feature_set::FeatureSet;
use super::spool::NAMES;
use super::{Store, encode};
use crate::error::{Error, Result};
use crate::input::{LabelTally, Schema};
use crate::matrix::scramble;
use crate::memory::Reservation;
use crate::runtime::{Peers, Workspace};

/// With fewer chunks for each rank, whole chunks would share a store out unevenly.
const CHUNKS_A_RANK: usize = 8;

/// Indices in one message.
const WINDOW: usize = 1 << 14;

/// The rows that this rank keeps of its input.
#[derive(Clone, Copy)]
pub(super) struct Share {
    rank: u64,
    ranks: u64,
}

impl Share {
    pub fn new(peers: &Peers, is_shard: bool) -> Self {
        if is_shard {
            Self { rank: 0, ranks: 1 }
        } else {
            Self { rank: peers.rank() as u64, ranks: peers.ranks() as u64 }
        }
    }

    #[inline(always)]
    pub fn has_line(self, line: u64) -> bool {
        self.ranks == 1 || scramble(!line) % self.ranks == self.rank
    }

    /// Whether this rank is the one to count what all can see.
    pub fn counts_the_whole(self) -> bool {
        self.rank == 0
    }
}

/// Whether ranks can each take a run of the chunks of `store`, with no copy.
pub(super) fn can_share_chunks(store: &Store, is_shard: bool) -> bool {
    let ranks = store.workspace.peers.ranks();
    ranks == 1 || (!is_shard && store.chunk_count() >= CHUNKS_A_RANK * ranks)
}

/// Refuses common data that is not the same on all ranks. `checksum` is of what each has found.
pub(super) fn require_same(peers: &Peers, name: &str, checksum: u32) -> Result<()> {
    if peers.agree_on(checksum) {
        return Ok(());
    }
    Err(Error::input(format!("{name} is not the same on all ranks; for shards, put {{rank}} in the name")))
}

pub(super) fn require_same_columns(peers: &Peers, schema: Option<&Schema>) -> Result<()> {
    if peers.ranks() == 1 || peers.agree_on(crc32fast::hash(&encode(&schema)?)) {
        return Ok(());
    }
    Err(Error::input(
        "the shards must be all tables or none, and tables from pipes must list the same categories in the same order",
    ))
}

/// What rank `from` gave as its `own`.
fn value_of<T: Serialize + DeserializeOwned>(peers: &Peers, from: usize, own: &T) -> Result<T> {
    let mut bytes = encode(own)?;
    bytes.resize(peers.take_from(from, bytes.len() as f64) as usize, 0);
    peers.broadcast(from, &mut bytes);
    decode::<_, MAX_SCHEMA_BYTES>(&bytes)
        .ok_or_else(|| Error::input("the ranks run different versions of bmtrain"))
}

/// The columns and categories of all ranks, numbered alike on each.
pub(super) fn unite_columns(workspace: &Workspace, own: &Schema) -> Result<(Schema, Reservation)> {
    let (peers, budget) = (&workspace.peers, &workspace.budget);
    let _in_transit = budget.reserve(2 * peers.largest(own.cost() as f64) as usize, NAMES)?;
    let mut all = value_of(peers, 0, own)?;
    let mut held = budget.reserve(all.cost(), NAMES)?;
    for from in 1..peers.ranks() {
        all.absorb(&value_of(peers, from, own)?, &mut held).map_err(|why| {
            Error::input(format!("shard {from} cannot be joined to those before it: {why}"))
        })?;
    }
    Ok((all, held))
}

/// The labels of all ranks.
pub(super) fn unite_labels(peers: &Peers, own: LabelTally, is_shard: bool) -> Result<LabelTally> {
    if peers.ranks() == 1 {
        return Ok(own);
    }
    let mut all = LabelTally::default();
    (0..peers.ranks()).try_for_each(|from| value_of(peers, from, &own).map(|labels| all.merge(labels)))?;
    if is_shard {
        all.keep_lines_of(&own);
    }
    Ok(all)
}

/// The features of all ranks.
pub(super) fn unite_features(workspace: &Workspace, own: FeatureSet) -> Result<FeatureSet> {
    let peers = &workspace.peers;
    if peers.ranks() == 1 || peers.any(!own.is_whole()) {
        return Ok(own);
    }
    let (own, mut window) = (own.into_sorted()?, Vec::new());
    let all = FeatureSet::new(&workspace.budget)?;
    for from in 0..peers.ranks() {
        let count = peers.take_from(from, own.len() as f64) as usize;
        for start in (0..count).step_by(WINDOW) {
            window.clear();
            window.extend(own.iter().skip(start).take(WINDOW));
            window.resize(WINDOW.min(count - start), 0u32);
            peers.broadcast(from, bytemuck::cast_slice_mut(&mut window));
            all.add(&window)?;
        }
    }
    Ok(all)
}
