//! A row as it waits in a sorted run: quick to write and read, and small enough to spare the disk.

use bytemuck::{Pod, Zeroable, pod_read_unaligned};

use super::RunWriter;
use crate::error::Result;
use crate::input::ParsedRow;
use crate::matrix::Value;

/// Followed by the steps from each index to the next, and then the values.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
pub(super) struct RecordHead {
    pub line: u64,
    pub label: f64,
    pub count: u32,
    first_index: u32,
    /// Bytes in each step: 0 if all steps are one, else 1, 2 or 4.
    step_bytes: u8,
}

impl RecordHead {
    #[inline(always)]
    pub fn of(record: &[u8]) -> Self {
        pod_read_unaligned(&record[..size_of::<Self>()])
    }

    #[inline(always)]
    fn steps_len(self) -> usize {
        (self.count as usize).saturating_sub(1) * usize::from(self.step_bytes)
    }

    #[inline(always)]
    pub fn record_len<V>(self) -> usize {
        size_of::<Self>() + self.steps_len() + self.count as usize * size_of::<V>()
    }
}

#[inline(always)]
pub(super) fn write_record<V: Value>(row: &ParsedRow, key: u64, runs: &mut RunWriter) -> Result<()> {
    let steps = || row.indices.iter().zip(row.indices.iter().skip(1)).map(|(before, after)| after - before);
    let step_bytes = match steps().fold(0, |bits, step| bits | step) {
        0..=1 => 0,
        2..=0xff => 1,
        0x100..=0xffff => 2,
        _ => 4,
    };
    let first_index = row.indices.first().copied().unwrap_or(0);
    let head = RecordHead {
        line: row.line,
        label: row.label,
        count: row.indices.len() as u32,
        first_index,
        step_bytes,
    };
    let (head_bytes, rest) = runs.push(key, head.record_len::<V>())?.split_at_mut(size_of::<RecordHead>());
    head_bytes.copy_from_slice(bytemuck::bytes_of(&head));
    let (packed_steps, values) = rest.split_at_mut(head.steps_len());
    match step_bytes {
        1 => write_unaligned(packed_steps, steps().map(|step| step as u8)),
        2 => write_unaligned(packed_steps, steps().map(|step| step as u16)),
        _ => write_unaligned(packed_steps, steps()),
    }
    write_unaligned(values, row.values.iter().map(|&value| V::from_f64(value)));
    Ok(())
}

#[inline(always)]
fn write_unaligned<T: Pod>(bytes: &mut [u8], items: impl Iterator<Item = T>) {
    for (place, item) in bytes.chunks_exact_mut(size_of::<T>()).zip(items) {
        place.copy_from_slice(bytemuck::bytes_of(&item));
    }
}

/// Fills `indices` and `values`, which are as long as the head's count.
#[inline(always)]
pub(super) fn read_record<V: Value>(record: &[u8], indices: &mut [u32], values: &mut [V]) {
    let head = RecordHead::of(record);
    let (steps, value_bytes) =
        record[size_of::<RecordHead>()..head.record_len::<V>()].split_at(head.steps_len());
    bytemuck::cast_slice_mut(values).copy_from_slice(value_bytes);
    match head.step_bytes {
        0 => (0..).zip(indices).for_each(|(place, index)| *index = head.first_index + place),
        1 => add_up_steps::<u8>(head.first_index, steps, indices),
        2 => add_up_steps::<u16>(head.first_index, steps, indices),
        _ => add_up_steps::<u32>(head.first_index, steps, indices),
    }
}

#[inline(always)]
fn add_up_steps<T: Pod + Into<u32>>(mut running: u32, steps: &[u8], indices: &mut [u32]) {
    indices[0] = running;
    for (index, step) in indices[1..].iter_mut().zip(steps.chunks_exact(size_of::<T>())) {
        running += pod_read_unaligned::<T>(step).into();
        *index = running;
    }
}
