//! A row as it waits in a sorted run: quick to write and read, and small enough to spare the disk.

use bytemuck::{Pod, Zeroable, pod_read_unaligned};

use crate::error::Result;
use crate::matrix::Value;
use crate::source::ParsedRow;
use crate::store::RunWriter;

/// Followed by the labels with any extras, the weight, the steps from each index to the next, and the values but for the
/// ones at their end.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
pub(super) struct RecordHead {
    pub line: u64,
    pub count: u32,
    first_index: u32,
    value_count: u32,
    /// Bytes in each step: 0 if all steps are one, else from 1 to 4.
    step_bytes: u8,
    label_count: u16,
    /// 1 if a weight follows the labels, else 0.
    weight_count: u8,
}

impl RecordHead {
    #[inline(always)]
    pub fn of(record: &[u8]) -> Self {
        pod_read_unaligned(&record[..size_of::<Self>()])
    }

    pub fn on_line(self, line: u64) -> Self {
        Self { line, ..self }
    }

    #[inline(always)]
    fn steps_len(self) -> usize {
        (self.count as usize).saturating_sub(1) * usize::from(self.step_bytes)
    }

    #[inline(always)]
    fn numbers_len(self) -> usize {
        8 * (usize::from(self.label_count) + usize::from(self.weight_count))
    }

    #[inline(always)]
    pub fn record_len<V>(self) -> usize {
        size_of::<Self>() + self.numbers_len() + self.steps_len() + self.value_count as usize * size_of::<V>()
    }
}

#[inline(always)]
pub(super) fn write_record<V: Value>(row: &ParsedRow, key: u64, runs: &mut RunWriter) -> Result<()> {
    let mut step_bits = 0;
    for place in 1..row.indices.len() {
        step_bits |= row.indices[place] - row.indices[place - 1];
    }
    let step_bytes = match step_bits {
        0..=1 => 0,
        2..=0xff => 1,
        0x100..=0xffff => 2,
        0x1_0000..=0xff_ffff => 3,
        _ => 4,
    };
    let first_index = row.indices.first().copied().unwrap_or(0);
    let head = RecordHead {
        line: row.line,
        label_count: (row.labels.len() + row.keys.len() + row.extras.len()) as u16,
        weight_count: row.weight.is_some().into(),
        count: row.indices.len() as u32,
        first_index,
        value_count: row.values.iter().rposition(|&value| value != 1.0).map_or(0, |last| last as u32 + 1),
        step_bytes,
    };
    let (head_bytes, rest) = runs.push(key, head.record_len::<V>())?.split_at_mut(size_of::<RecordHead>());
    head_bytes.copy_from_slice(bytemuck::bytes_of(&head));
    let (numbers, rest) = rest.split_at_mut(head.numbers_len());
    for (place, number) in numbers
        .as_chunks_mut()
        .0
        .iter_mut()
        .zip(row.labels.iter().chain(row.keys).chain(row.extras).chain(&row.weight))
    {
        *place = number.to_le_bytes();
    }
    let (packed_steps, values) = rest.split_at_mut(head.steps_len());
    match step_bytes {
        0 => {}
        1 => write_steps::<1>(row.indices, packed_steps),
        2 => write_steps::<2>(row.indices, packed_steps),
        3 => write_steps::<3>(row.indices, packed_steps),
        _ => write_steps::<4>(row.indices, packed_steps),
    }
    if size_of::<V>() == 8 {
        values.copy_from_slice(bytemuck::cast_slice(&row.values[..head.value_count as usize]));
    } else {
        for (place, &value) in values.as_chunks_mut().0.iter_mut().zip(row.values) {
            *place = (value as f32).to_le_bytes();
        }
    }
    Ok(())
}

#[inline(always)]
fn write_steps<const BYTES: usize>(indices: &[u32], bytes: &mut [u8]) {
    let steps = bytes.as_chunks_mut::<BYTES>().0;
    let (before, after) = (&indices[..steps.len()], &indices[1..=steps.len()]);
    for place in 0..steps.len() {
        steps[place].copy_from_slice(&(after[place] - before[place]).to_le_bytes()[..BYTES]);
    }
}

/// Replaces `labels`, and returns the weight.
#[inline(always)]
pub(super) fn read_labels(record: &[u8], labels: &mut Vec<f64>) -> f64 {
    let head = RecordHead::of(record);
    let numbers = record[size_of::<RecordHead>()..][..head.numbers_len()].as_chunks().0;
    let (own, weight) = numbers.split_at(head.label_count.into());
    labels.clear();
    labels.extend(own.iter().map(|&bytes| f64::from_le_bytes(bytes)));
    weight.first().map_or(1.0, |&bytes| f64::from_le_bytes(bytes))
}

/// Fills `indices` and `values`, which are as long as the head's count.
#[inline(always)]
pub(super) fn read_record<V: Value>(record: &[u8], indices: &mut [u32], values: &mut [V]) {
    let head = RecordHead::of(record);
    let (steps, value_bytes) = record[size_of::<RecordHead>() + head.numbers_len()..head.record_len::<V>()]
        .split_at(head.steps_len());
    let (kept, ones) = values.split_at_mut(head.value_count as usize);
    bytemuck::cast_slice_mut(kept).copy_from_slice(value_bytes);
    ones.fill(V::from_f64(1.0));
    match head.step_bytes {
        0 => {
            for (place, index) in indices.iter_mut().enumerate() {
                *index = head.first_index + place as u32;
            }
        }
        1 => add_up_steps::<1>(head.first_index, steps, indices),
        2 => add_up_steps::<2>(head.first_index, steps, indices),
        3 => add_up_steps::<3>(head.first_index, steps, indices),
        _ => add_up_steps::<4>(head.first_index, steps, indices),
    }
}

#[inline(always)]
fn add_up_steps<const BYTES: usize>(mut running: u32, steps: &[u8], indices: &mut [u32]) {
    indices[0] = running;
    for (index, step) in indices[1..].iter_mut().zip(steps.as_chunks::<BYTES>().0) {
        let mut widened = [0; 4];
        widened[..BYTES].copy_from_slice(step);
        running += u32::from_le_bytes(widened);
        *index = running;
    }
}
