//! How ranks that read the same input divide it.

use super::Part;
use crate::runtime::Peers;

/// Says of each piece of a file in turn whether it is this rank's. By default all are.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Turns {
    /// The pieces that are still to be passed over, and the other ranks.
    wait: usize,
    others: usize,
    /// Whether nothing after the first piece is wanted, and whether that has gone.
    ends_early: bool,
    has_ended: bool,
}

impl Turns {
    pub const FIRST_ONLY: Self = Self { wait: 0, others: 0, ends_early: true, has_ended: false };

    pub fn of(peers: &Peers) -> Self {
        Self { wait: peers.rank(), others: peers.ranks() - 1, ..Self::default() }
    }

    pub fn ranks(self) -> usize {
        self.others + 1
    }

    pub(super) fn has_ended(self) -> bool {
        self.has_ended
    }

    pub(super) fn is_own(&mut self) -> bool {
        let is_own = self.wait == 0;
        (self.wait, self.has_ended) = (if is_own { self.others } else { self.wait - 1 }, self.ends_early);
        is_own
    }
}

/// What one rank reads.
pub(crate) struct Division {
    pub parts: Vec<Part>,
    /// Whether the other ranks have other parts. If not, they take turns at these.
    pub is_apart: bool,
    /// The first of all parts, where it is common to all ranks.
    pub first: Option<Part>,
}

impl Division {
    /// Where there are enough files, each rank takes a run of them, and never opens the rest.
    pub fn new(mut parts: Vec<Part>, is_shard: bool, may_skip_files: bool, peers: &Peers) -> Self {
        let (count, first) =
            (parts.len(), parts.first().filter(|_| !is_shard && peers.ranks() > 1).and_then(Part::twin));
        let takes_a_run = first.is_some() && may_skip_files && count >= peers.ranks();
        if takes_a_run {
            let [start, end] = [peers.rank(), peers.rank() + 1].map(|rank| rank * count / peers.ranks());
            parts = parts.drain(start..end).collect();
        }
        Self { parts, is_apart: is_shard || takes_a_run, first }
    }

    pub fn turns(&self, peers: &Peers) -> Turns {
        if self.is_apart { Turns::default() } else { Turns::of(peers) }
    }
}
