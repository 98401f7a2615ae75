//! How ranks divide their data, and agree on what it is.
//!
//! Each rank ends with a store of its own rows whose features, labels, layout and column norms are those of all.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::feature_set::FeatureSet;
use crate::error::{Error, Result};
use crate::matrix::scramble;
use crate::runtime::{Peers, Workspace};
use crate::source::LabelTally;
use crate::store::container::{MAX_SCHEMA_BYTES, decode};
use crate::store::{Store, encode};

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

/// What rank `from` gave as its `own`.
pub(super) fn value_of<T: Serialize + DeserializeOwned>(peers: &Peers, from: usize, own: &T) -> Result<T> {
    let mut bytes = encode(own)?;
    bytes.resize(peers.take_from(from, bytes.len() as f64) as usize, 0);
    peers.broadcast(from, &mut bytes);
    decode::<_, MAX_SCHEMA_BYTES>(&bytes)
        .ok_or_else(|| Error::input("the ranks run different versions of bmtrain"))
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
