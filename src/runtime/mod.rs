//! What a job runs on: its budget, threads, files, clocks, and whoever is watching it.

mod clock;
mod disk_file;
mod monitor;
#[cfg_attr(not(feature = "mpi"), path = "no_mpi.rs")]
mod mpi;
mod output;
mod parallel;
mod peers;
mod workspace;

pub(crate) use self::mpi::Job;
pub(crate) use clock::{Clock, Clocks, with_share};
pub(crate) use disk_file::{DiskFile, FileReader};
pub(crate) use monitor::{Monitor, Unwatched};
pub(crate) use output::{OutputFile, refuse_overlap};
pub(crate) use parallel::{in_lanes, lock, on_own_thread, relay, relay_then};
pub(crate) use peers::Peers;
pub(crate) use workspace::Workspace;
pub use workspace::{PageCache, Resources};
