//! How much each column of a sparse store holds.

use super::{Duals, Store, Streams};
use crate::error::Result;
use crate::matrix::with_values;
use crate::memory::Buffer;

/// For each feature, its entries and the bits of the sum of their sizes.
pub(crate) struct Census(Buffer<[u32; 2]>);

impl Census {
    /// One pass, on fewer than 2^32 rows.
    pub fn take(store: &Store) -> Result<Self> {
        let (mut stream, width) =
            Streams::new(store, 1, 1).for_scanning(Buffer::<[u32; 2]>::cost(store.features()), 1)?;
        let lane = |_| {
            Buffer::<[u32; 2]>::zeroed(&store.workspace.budget, store.features(), "the sizes of the columns")
        };
        let mut lanes = (0..width).map(lane).collect::<Result<Vec<_>>>()?;
        let add = |[count, mass]: &mut [u32; 2], more: u32, size: f32| {
            (*count, *mass) = (*count + more, (f32::from_bits(*mass) + size).to_bits())
        };
        stream.scan(&mut lanes, Duals::Ignore, |cells, segment| {
            let (cells, ids) = (&mut cells[..], &segment.rows.ids[..]);
            with_values!(&segment.rows.values, |values| ids.iter().zip(values.iter()).for_each(
                |(&id, &value)| { add(&mut cells[id as usize], 1, Into::<f64>::into(value).abs() as f32) }
            ));
            Ok(())
        })?;
        let mut all = lanes.remove(0);
        lanes.iter().for_each(|lane| {
            all.iter_mut().zip(lane.iter()).for_each(|(cell, own)| add(cell, own[0], f32::from_bits(own[1])))
        });
        Ok(Self(all))
    }

    pub fn entries(&self, feature: usize) -> usize {
        self.0[feature][0] as usize
    }

    /// At least the sum of the sizes of a feature's values, whatever was rounded off.
    pub fn mass(&self, feature: usize) -> f64 {
        let [count, mass] = self.0[feature];
        let lost = (f64::from(count) + 1.0) * f64::from(f32::EPSILON);
        (f64::from(f32::from_bits(mass)) + f64::from(count) * f64::from(f32::MIN_POSITIVE))
            / (1.0 - lost).max(0.0)
    }
}
