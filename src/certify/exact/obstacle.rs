//! What stands in the way of a certificate.

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::runtime::Peers;
use crate::store::Store;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Obstacle {
    /// A feature, by its id.
    Column(usize),
    /// A row, by its line.
    Row(u64),
    /// An objective that is all but 0.
    ExactFit,
}

impl Obstacle {
    /// The row with the largest size on any rank, from this rank's.
    pub(super) fn largest_row((size, line): (f64, u64), peers: &Peers) -> Self {
        Self::Row(if peers.largest(size) == size { line } else { u64::MAX })
    }

    pub fn describe(self, store: &Store) -> Result<String> {
        Ok(match self {
            Self::Column(id) => format!(
                "{} has no penalty, or is so large that lambda is lost in its rounding; look for a fill value in it, \
                 or for other columns that it nearly repeats, and then leave it out, or try --precision f64 or --standardize",
                store.name_of_feature(id)?
            ),
            Self::ExactFit => "the model fits the rows all but exactly, and no relative gap can be shown from an optimum of 0".into(),
            Self::Row(line) => format!(
                "rounding hides the rest of the gap, and most of it comes from {}; look at that row's label, \
                 weight and values, or give a larger --tol",
                store.header.origins.locate(line)
            ),
        })
    }
}
