//! Runs a command as one rank of an MPI job.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use super::{Console, Exit};
use crate::error::Result;
use crate::runtime::{Job, Peers};

const PLACEHOLDER: &[u8] = b"{rank}";

/// An error on this rank ends all of them, as they would otherwise wait for it for ever.
pub(super) fn run_as_rank(console: &Console, command: impl FnOnce(Peers) -> Result<Exit>) -> Result<Exit> {
    let job = Job::join()?;
    let (peers, rank) = (job.peers(), job.peers().rank());
    if rank > 0 {
        console.hush();
    }
    command(peers).or_else(|error| job.abort(console.fail(&error, &format!("rank {rank}: ")) as i32))
}

/// Puts the rank's number in place of `{rank}`. Returns whether that was there.
pub(super) fn fill_in_rank(path: &mut PathBuf, rank: usize) -> bool {
    let (mut bytes, mut found) = (path.as_os_str().as_bytes().to_vec(), false);
    while let Some(place) = memchr::memmem::find(&bytes, PLACEHOLDER) {
        bytes.splice(place..place + PLACEHOLDER.len(), rank.to_string().bytes());
        found = true;
    }
    *path = OsString::from_vec(bytes).into();
    found
}
