//! Finds a limit that will do for absorbed effects whose levels are too many even to convert.
//!
//! The table is read again with its categories hashed, and its distinct features and pairs are counted from a sample.

use std::collections::HashMap;

use super::memory::bytes_of_effects;
use crate::encode::TOO_MANY_CATEGORIES;
use crate::error::{Error, ErrorKind, Result};
use crate::gram::{COMMON, DistinctKeys};
use crate::runtime::Workspace;
use crate::source::{Input, ParsedRow};
use crate::store::{Conversion, Sum, for_each_hashed_row};

/// The keys that a thread keeps of each kind.
const SAMPLE: usize = 1 << 12;
/// The features that a thread watches for being common.
const WATCHED: usize = 1 << 10;
/// What a level's name takes.
const NAME_BYTES: usize = 64;

struct Sizes {
    features: DistinctKeys,
    pairs: DistinctKeys,
    /// The rows so far, and at most those of some features, after Misra and Gries.
    rows: f64,
    frequent: HashMap<u32, f64>,
}

impl Sizes {
    fn is_common(&self, index: u32) -> bool {
        self.frequent.get(&index).is_some_and(|&count| count >= 1.1 * COMMON * self.rows)
    }

    fn add(&mut self, row: ParsedRow) -> Result<()> {
        self.rows += 1.0;
        for (place, &index) in row.indices.iter().enumerate() {
            *self.frequent.entry(index).or_default() += 1.0;
            self.features.add(u64::from(index) + 1)?;
            for &other in row.indices[..place].iter() {
                if !self.is_common(index) && !self.is_common(other) {
                    self.pairs.add(u64::from(index) << 32 | u64::from(other))?;
                }
            }
        }
        if self.frequent.len() > WATCHED + row.indices.len() {
            self.frequent.retain(|_, count| {
                *count -= 1.0;
                *count > 0.0
            });
        }
        Ok(())
    }
}

/// If `error` says that a table with absorbed effects outgrew the memory, one that names a limit for the whole fit.
pub(super) fn with_full_advice(
    error: Error,
    input: &Input,
    conversion: &Conversion,
    workspace: &Workspace,
) -> Error {
    let has_effects = conversion.reading.formula.as_deref().is_some_and(crate::formula::absorbs);
    let is_of_memory = error.kind() == ErrorKind::Memory || error.to_string().contains(TOO_MANY_CATEGORIES);
    // A failure ends the other ranks, which are not here to read again.
    if !(has_effects && is_of_memory && workspace.peers.ranks() == 1 && matches!(input.size(), Ok(Some(_)))) {
        return error;
    }
    bytes_needed(input, conversion, workspace)
        .map_or(error, |bytes| workspace.budget.shortfall(bytes, "the absorbed effects"))
}

fn bytes_needed(input: &Input, conversion: &Conversion, workspace: &Workspace) -> Result<usize> {
    let keys = || DistinctKeys::new(&workspace.budget, SAMPLE);
    let mut sizes = [Sizes { features: keys()?, pairs: keys()?, rows: 0.0, frequent: HashMap::new() }];
    for_each_hashed_row(input, conversion, &mut sizes, Sizes::add, workspace)?;
    let [mut sizes] = sizes;
    [&mut sizes.features, &mut sizes.pairs].into_iter().try_for_each(|keys| keys.unite(&workspace.peers))?;
    let common = sizes.frequent.values().filter(|&&count| count >= COMMON / 2.0 * sizes.rows).count();
    Ok(bytes_of_effects(sizes.features.count(), common + 1, sizes.pairs.count())
        + NAME_BYTES * sizes.features.count())
}
