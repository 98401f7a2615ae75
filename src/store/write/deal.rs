//! Deals the rows of all ranks out afresh, so that each has an equal and random share, however unlike their inputs were.

use super::record::RecordHead;
use super::sink::Counts;
use crate::error::{Error, Result};
use crate::matrix::{Precision, scramble};
use crate::memory::{Buffer, MIB};
use crate::runtime::Workspace;
use crate::store::{Merger, RunWriter, Runs};

const PURPOSE: &str = "dealing rows to the ranks";
/// What a rank sends to all others in one round.
const ROUND_BYTES: usize = MIB;

/// `lines_before` is added to the rows' lines, and `seed` shuffles them by those. Without one they keep their keys,
/// and the rows of one key, which are a query, go to one rank.
pub(super) fn deal(
    runs: Runs,
    counts: &mut Counts,
    (lines_before, seed): (u64, Option<u64>),
    precision: Precision,
    workspace: &Workspace,
) -> Result<Runs> {
    let (peers, budget) = (&workspace.peers, &workspace.budget);
    let hand = || Buffer::<u8>::with_capacity(budget, ROUND_BYTES / peers.ranks(), PURPOSE);
    let mut hands = (0..peers.ranks()).map(|_| hand()).collect::<Result<Vec<_>>>()?;
    let (mut merger, mut dealt) = (
        Merger::new(runs, workspace, budget.available() / 4)?,
        RunWriter::new(workspace, budget.available() / 2)?,
    );
    // The runs are in a random order, so dealing them in turn is at random too.
    let mut next = peers.total_before(counts.rows as f64) as usize;
    workspace.observer.begin("dealing", Some(counts.rows));
    let text_bytes = (peers.total(counts.text_bytes as f64) / peers.ranks() as f64) as u64;
    *counts = Counts { text_bytes, weighted: counts.weighted, ..Counts::default() };

    while peers.any(merger.peek().is_some()) {
        let (mut bytes, first) = (0, next);
        while let Some((key, record)) = merger.peek().filter(|_| bytes < ROUND_BYTES) {
            let head = RecordHead::of(record);
            // Each hand goes so many places up the ring.
            let rank = if seed.is_some() { next } else { key as u32 as usize };
            let hand = &mut hands[(rank + peers.ranks() - peers.rank()) % peers.ranks()];
            hand.extend_from_slice(
                &seed.map_or(key, |seed| scramble((lines_before + head.line) ^ seed)).to_le_bytes(),
            )?;
            hand.extend_from_slice(bytemuck::bytes_of(&head.on_line(lines_before + head.line)))?;
            hand.extend_from_slice(&record[size_of::<RecordHead>()..])?;
            (bytes, next) = (bytes + record.len(), next + 1);
            merger.advance()?;
        }
        workspace.observer.advance((next - first) as u64);
        workspace.check_interrupt()?;
        let longest = peers.largest(hands.iter().map(|hand| hand.len()).max().unwrap_or(0) as f64) as usize;
        for (places, hand) in hands.iter_mut().enumerate() {
            if places > 0 {
                let len = hand.len() as u64;
                hand.set_len(longest + 8)?;
                hand[longest..].copy_from_slice(&len.to_le_bytes());
                peers.rotate(&mut hand[..], places);
                hand.truncate(bytemuck::pod_read_unaligned::<u64>(&hand[longest..]) as usize);
            }
            take_hand(hand, &mut dealt, counts, precision)?;
            hand.clear();
        }
    }
    if seed.is_none() && peers.any(counts.rows == 0) {
        return Err(Error::input("there are too few queries for so many ranks; use fewer"));
    }
    dealt.finish()
}

fn take_hand(
    mut records: &[u8],
    dealt: &mut RunWriter,
    counts: &mut Counts,
    precision: Precision,
) -> Result<()> {
    while let Some((&key, rest)) = records.split_first_chunk() {
        records = rest;
        let head = RecordHead::of(records);
        let len =
            if precision == Precision::F32 { head.record_len::<f32>() } else { head.record_len::<f64>() };
        dealt.push(u64::from_le_bytes(key), len)?.copy_from_slice(&records[..len]);
        counts.add_row(head.count as usize);
        records = &records[len..];
    }
    Ok(())
}
