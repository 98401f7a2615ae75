//! The live form of the resources, which a job draws on.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;

use super::{Clocks, DiskFile, Host, Observer, PageCache, Peers, Resources, Unobserved, lock};
use crate::error::{Error, ErrorKind, IoContext, Result};
use crate::memory::{Budget, MIB, default_limit, format_size};

/// Kept back for the MPI library's code and buffers.
const NETWORK_BYTES: usize = 16 * MIB;

/// A library may not let go of its code pages, which then outgrow what is kept back for them.
/// Only the cache makes room, so that no job is refused for it.
const LINKED_CODE_BYTES: usize = 6 * MIB;

/// Cheap to clone; clones share the budget and the clocks.
#[derive(Clone)]
pub(crate) struct Workspace {
    pub budget: Budget,
    pub threads: usize,
    pub page_cache: PageCache,
    pub clocks: Arc<Clocks>,
    pub observer: Arc<dyn Observer>,
    pub peers: Peers,
    pub started: Instant,
    /// Of the small text files that go with the data, if the user has named one.
    pub encoding: Option<&'static encoding_rs::Encoding>,
    work_dir: Option<PathBuf>,
    /// What the cache of segments leaves free.
    uncached_bytes: usize,
    orderly_stop: Arc<Mutex<Option<OrderlyStop>>>,
    /// Why checkpoints are no longer saved.
    lost_checkpoint: Arc<OnceLock<String>>,
}

/// Holds while a fit has a model to keep. Its ranks then stop only where all of them ask, so that it can be written.
#[derive(Clone, Copy)]
pub(crate) struct OrderlyStop {
    pub deadline: Option<Instant>,
}

impl Workspace {
    pub fn new(resources: &Resources) -> Result<Self> {
        let Host { observer, peers, bytes: for_host } = resources.host.clone();
        let limit = resources.mem_limit.unwrap_or_else(default_limit);
        let for_network = if peers.has_network() { NETWORK_BYTES } else { 0 };
        if limit < Budget::MINIMUM + for_network {
            let (given, least) =
                (format_size(limit as u64), format_size((Budget::MINIMUM + for_network) as u64));
            let message =
                format!("--mem-limit {given} is too small to run in; use --mem-limit {least} or more");
            return Err(Error::new(ErrorKind::Memory, message));
        }
        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        let threads = match resources.threads.unwrap_or_else(cores) {
            0 => return Err(Error::usage("--threads must be at least 1")),
            wanted => wanted.min(limit / (8 * MIB)),
        };
        let workspace = Self {
            budget: Budget::new(limit, threads)
                .without(for_network + for_host.unwrap_or(0).min(limit - Budget::MINIMUM - for_network)),
            threads,
            page_cache: resources.page_cache,
            clocks: Arc::default(),
            observer: observer.unwrap_or_else(|| Arc::new(Unobserved)),
            peers,
            started: Instant::now(),
            encoding: None,
            orderly_stop: Arc::default(),
            lost_checkpoint: Arc::default(),
            work_dir: resources.work_dir.clone(),
            uncached_bytes: MIB / 4 + if for_host.is_none() { LINKED_CODE_BYTES } else { 0 },
        };
        if workspace.work_dir.is_some() {
            workspace.scratch_file()?;
        }
        Ok(workspace)
    }

    /// For one of several solves that run side by side.
    pub fn with_share(&self, budget: Budget, threads: usize) -> Self {
        Self { budget, threads, ..self.clone() }
    }

    /// A file without a name, which the system removes however the process ends.
    pub fn scratch_file(&self) -> Result<DiskFile> {
        let create = |folder: &Path| {
            let file =
                tempfile::tempfile_in(folder).cannot("create a temporary file in", folder.display())?;
            Ok(DiskFile::new(file, format!("a temporary file in {}", folder.display()), &self.clocks))
        };
        if let Some(folder) = &self.work_dir {
            return create(folder);
        }
        let candidates =
            std::env::var_os("TMPDIR").into_iter().chain([".", "/var/tmp", "/tmp"].map(Into::into));
        candidates
            .map(PathBuf::from)
            .filter(|folder| !backed_by_memory(folder))
            .find_map(|folder| create(&folder).ok())
            .ok_or_else(|| {
                Error::new(ErrorKind::Io, "found no writable folder on a disk; give one with --work-dir")
            })
    }

    /// The memory that is free now for keeping segments resident.
    pub fn cache_room(&self) -> usize {
        self.budget.available().saturating_sub(self.uncached_bytes)
    }

    /// How many threads, each needing `bytes` of its own, fit in `room`. Never less than one.
    pub fn lanes(&self, room: usize, bytes: usize) -> usize {
        (room / bytes.max(1)).clamp(1, self.threads)
    }

    pub fn with_encoding(&self, encoding: Option<&'static encoding_rs::Encoding>) -> Self {
        Self { encoding, ..self.clone() }
    }

    /// Of something that all ranks find.
    pub fn warn_once(&self, message: &str) {
        if self.peers.rank() == 0 {
            self.observer.warning(message);
        }
    }

    /// Tells of a save that failed. The job goes on.
    pub fn lose_checkpoint(&self, error: Error) {
        self.observer.warning(&format!("{error}; the run goes on without checkpoints"));
        self.lost_checkpoint.get_or_init(|| error.to_string());
    }

    pub fn has_lost_checkpoint(&self) -> bool {
        self.lost_checkpoint.get().is_some()
    }

    /// Fails if a save has failed.
    pub fn checkpoint_outcome(&self) -> Result<()> {
        self.lost_checkpoint.get().map_or(Ok(()), |cause| Err(Error::new(ErrorKind::Io, cause)))
    }

    /// Every rank must set it at the same point.
    pub fn set_orderly_stop(&self, stop: Option<OrderlyStop>) {
        *lock(&self.orderly_stop) = stop;
    }

    /// Whether a signal or the deadline asks this rank to stop. In an orderly stop, it stays true once it is.
    fn must_stop(&self) -> bool {
        let is_asked = self.observer.interrupted();
        let Some(OrderlyStop { deadline }) = &mut *lock(&self.orderly_stop) else { return is_asked };
        if is_asked {
            *deadline = Some(self.started);
        }
        deadline.is_some_and(|deadline| Instant::now() >= deadline)
    }

    fn stops_with_others(&self) -> bool {
        self.peers.ranks() > 1 && lock(&self.orderly_stop).is_some()
    }

    /// Whether this rank should skip its work, and hurry to where the others hear that it must stop.
    pub fn is_hurrying(&self) -> bool {
        self.stops_with_others() && self.must_stop()
    }

    /// Fails if this rank must stop, and need not wait for the others to do so.
    pub fn check_interrupt(&self) -> Result<()> {
        if self.must_stop() && !self.stops_with_others() { Err(Error::interrupted()) } else { Ok(()) }
    }

    /// Fails if any rank must stop. All of them must call it.
    pub fn check_interrupt_together(&self) -> Result<()> {
        if self.stops_with_others() && self.peers.any(self.must_stop()) {
            return Err(Error::interrupted());
        }
        self.check_interrupt()
    }

    /// A small workspace for unit tests.
    #[cfg(test)]
    pub fn for_tests(mem_limit: usize) -> Self {
        Self::new(&Resources::for_tests(mem_limit, 2)).unwrap()
    }

    #[cfg(test)]
    pub fn with_threads(threads: usize) -> Self {
        Self::new(&Resources::for_tests(128 * MIB, threads)).unwrap()
    }
}

#[cfg(target_os = "linux")]
fn backed_by_memory(folder: &Path) -> bool {
    const TMPFS: u32 = 0x0102_1994;
    const RAMFS: u32 = 0x8584_58f6;
    rustix::fs::statfs(folder).is_ok_and(|stats| [TMPFS, RAMFS].contains(&(stats.f_type as u32)))
}

#[cfg(not(target_os = "linux"))]
fn backed_by_memory(_folder: &Path) -> bool {
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn in_a_rust_program_the_cache_alone_makes_room_for_the_code() {
        let in_host = |bytes| {
            let host = Host { bytes, ..Host::default() };
            Workspace::new(&Resources { mem_limit: Some(64 * MIB), host, ..Resources::default() }).unwrap()
        };
        let (command, library) = (in_host(Some(0)), in_host(Host::default().bytes));
        assert_eq!(library.budget.available(), command.budget.available());
        // Up to 11 MiB of code has been seen resident, where 8 are kept back.
        assert!(library.cache_room() + 3 * MIB < command.cache_room());
    }
}
