//! Brings the rows that each rank has scored together. They are far smaller than the rows themselves.

use std::io::{BufWriter, Write};

use super::Scored;
use crate::error::{IoContext, Result};
use crate::runtime::Workspace;

const WINDOW: usize = 1 << 14;
/// A row is its line, its weight and the counts of its labels and scores, and then those.
const HEAD: usize = 4;

/// Every rank `take`s the rows that `score` gives on all of them, those of one rank after another's.
pub(crate) fn pool(
    workspace: &Workspace,
    score: impl FnOnce(&mut (dyn FnMut(Scored) -> Result<()> + Send)) -> Result<()>,
    mut take: impl FnMut(Scored) -> Result<()>,
) -> Result<()> {
    let (peers, file) = (&workspace.peers, workspace.scratch_file()?);
    let mut out = BufWriter::with_capacity(8 * WINDOW, &file);
    score(&mut |Scored { line, labels, weight, scores, .. }| {
        let head = [f64::from_bits(line), weight, labels.len() as f64, scores.len() as f64];
        [&head, labels, scores]
            .into_iter()
            .try_for_each(|part| out.write_all(bytemuck::cast_slice(part)))
            .cannot("write", file.name())
    })?;
    out.flush().cannot("write", file.name())?;

    let mut window = Vec::new();
    for (from, len) in peers.each((file.size()? / 8) as f64).into_iter().enumerate() {
        for start in (0..len as usize).step_by(WINDOW) {
            let kept = window.len();
            window.resize(kept + WINDOW.min(len as usize - start), 0.0f64);
            let bytes = bytemuck::cast_slice_mut(&mut window[kept..]);
            if from == peers.rank() {
                file.read_at(8 * start as u64, bytes)?;
            }
            peers.broadcast(from, bytes);
            let mut rest = &window[..];
            while let Some((&[line, weight, labels, scores], after)) = rest.split_first_chunk::<HEAD>()
                && let Some((own, after)) = after.split_at_checked((labels + scores) as usize)
            {
                let (labels, scores) = own.split_at(labels as usize);
                take(Scored { line: line.to_bits(), labels, spelling: b"", weight, scores })?;
                rest = after;
            }
            window.drain(..window.len() - rest.len());
            workspace.check_interrupt()?;
        }
    }
    Ok(())
}
