//! How ranks divide their data, and agree on what it is.
//!
//! Each rank ends with a store of its own rows whose features, labels, layout and column norms are those of all.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::feature_set::FeatureSet;
use crate::error::{Error, Result};

use crate::runtime::{Peers, Workspace};
use crate::source::LabelTally;
use crate::store::container::{MAX_SCHEMA_BYTES, decode};
use crate::store::{Origins, Store, encode};

/// With fewer chunks for each rank, whole chunks would share a store out unevenly.
const CHUNKS_A_RANK: usize = 8;

/// Indices in one message.
const WINDOW: usize = 1 << 14;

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
pub(crate) fn value_of<T: Serialize + DeserializeOwned>(peers: &Peers, from: usize, own: &T) -> Result<T> {
    let mut bytes = encode(own)?;
    bytes.resize(peers.take_from(from, bytes.len() as f64) as usize, 0);
    peers.broadcast(from, &mut bytes);
    decode::<_, MAX_SCHEMA_BYTES>(&bytes)
        .ok_or_else(|| Error::input("the ranks run different versions of bmtrain"))
}

/// The files of all ranks as one input, and the lines in it that come before this rank's.
pub(super) fn unite_origins(peers: &Peers, own: &Origins) -> Result<(Origins, u64)> {
    let mut all = Origins::default();
    (0..peers.ranks()).try_for_each(|from| value_of(peers, from, own).map(|origins| all.join(origins)))?;
    Ok((all, peers.total_before(own.lines as f64) as u64))
}

/// The labels of all ranks.
pub(super) fn unite_labels(peers: &Peers, own: LabelTally, keeps_lines: bool) -> Result<LabelTally> {
    if peers.ranks() == 1 {
        return Ok(own);
    }
    let mut all = LabelTally::default();
    (0..peers.ranks()).try_for_each(|from| value_of(peers, from, &own).map(|labels| all.merge(labels)))?;
    if keeps_lines {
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
