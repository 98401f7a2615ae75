//! Changes that rows undergo as they are read, so that one store serves weighted, held-out and
//! standardised fits without a copy.

use std::sync::Arc;

use crate::error::Result;
use crate::matrix::Rows;
use crate::store::{Column, Scaling};

#[derive(Default)]
pub(crate) struct Lens {
    /// Takes the place of the stored weights.
    pub weights: Option<Arc<Column>>,
    pub scaling: Option<Scaling>,
}

impl Lens {
    /// Changes `rows` from `place` on, which are the store's from `first_row` on.
    pub(super) fn apply(&self, rows: &mut Rows, place: usize, first_row: u64) -> Result<()> {
        self.scaling.iter().for_each(|scaling| scaling.apply(rows, place));
        self.weights.as_ref().map_or(Ok(()), |weights| weights.read(first_row, &mut rows.weights[place..]))
    }
}
