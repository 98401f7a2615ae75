//! Runs a command as one rank of an MPI job.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use super::{Console, Exit};
use crate::error::{Error, Result};
use crate::runtime::{Job, Observer};

const PLACEHOLDER: &[u8] = b"{rank}";

/// An error on this rank ends all of them, as they would otherwise wait for it for ever.
pub(super) fn run_as_rank(console: &Console, command: impl FnOnce() -> Result<Exit>) -> Result<Exit> {
    let job = Job::join()?;
    let rank = job.peers().rank();
    console.join(job.peers());
    command().or_else(|error| job.abort(console.fail(&error, &format!("rank {rank}: ")) as i32))
}

/// Catches a job that was meant to have `--mpi`.
pub(super) fn check_alone(data: &[PathBuf], console: &Console) -> Result<()> {
    if let Some(path) = data.iter().find(|path| fill_in_rank(&mut path.to_path_buf(), 0) && !path.exists()) {
        return Err(Error::usage(format!(
            "{} names a shard for each rank, which needs --mpi",
            path.display()
        )));
    }
    let mut launched = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE"].into_iter().filter_map(std::env::var_os);
    if launched.any(|ranks| ranks != "1") {
        console.warning("without --mpi, every process of this job trains a model of its own");
    }
    Ok(())
}

pub(super) fn warn_of_spare_shards(data: &[PathBuf], ranks: usize, console: &Console) {
    for mut path in data.iter().cloned() {
        if fill_in_rank(&mut path, ranks) && path.exists() {
            console.warning(&format!("{} is left out, as there are only {ranks} ranks", path.display()));
        }
    }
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
