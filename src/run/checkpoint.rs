//! Saves a run between passes, so that the same command can continue it.
//!
//! Runs are repeatable, so continuing from any saved pass ends with the same model. When to save can
//! therefore go by the clock, which keeps the cost to a fixed share of the run.

use std::fs::{self, File};
use std::io::BufWriter;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::Task;
use crate::error::{Error, IoContext, Result};
use crate::runtime::{Clocks, DiskFile, OutputFile, Peers, Resources};
use crate::store::{Archive, Container, ContainerWriter, FileKind, Section};

const FILE_NAME: &str = "checkpoint";

/// Work between two saves lasts this many times as long as the last save took.
const WORK_PER_SAVE: u32 = 30;

/// For guessing how long the first save will take.
const BYTES_A_SECOND: f64 = 300e6;

/// The part of a solver that a checkpoint was saved in.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Stage {
    Main,
    WorkingSet,
}

/// The order of fields is the file format: see docs/formats.md.
#[derive(Clone, Serialize, Deserialize)]
struct Header {
    mem_limit: u64,
    threads: u64,
    data: [u64; 3],
    /// The checksum of the problem and of the starting model.
    problem: u32,
    tol: f64,
    solver: String,
    tuning: [Option<f64>; 8],
    counts: [u64; 4],
    /// Counts the saves from 1.
    generation: u64,
    state: Option<(Stage, Section)>,
}

pub(crate) struct Checkpoint {
    path: PathBuf,
    header: Header,
    /// The file to continue from, until the solver has taken its state.
    saved: Option<Container>,
    due: Instant,
    /// The passes between saves, if the user has fixed them, and the pass of the last save.
    every: Option<u64>,
    saved_at: u64,
    peers: Peers,
    clocks: Arc<Clocks>,
    _lock: File,
}

fn file_in(folder: &Path, peers: &Peers) -> PathBuf {
    folder.join(if peers.rank() == 0 { FILE_NAME.into() } else { format!("{FILE_NAME}-{}", peers.rank()) })
}

/// Where a rank's save waits until every rank has made its own.
fn pending(path: &Path) -> PathBuf {
    path.with_extension("next")
}

fn open(path: &Path, clocks: &Arc<Clocks>) -> Result<Option<(Container, Header)>> {
    match File::open(path) {
        Err(cause) if cause.kind() == std::io::ErrorKind::NotFound => Ok(None),
        file => Container::open(
            DiskFile::new(file.cannot("read", path.display())?, path.display().to_string(), clocks),
            FileKind::Checkpoint,
        )
        .map(Some),
    }
}

/// Makes the folder, and fills in the limit and threads of the run that it holds, where none are given.
pub(crate) fn prepare_checkpoint(folder: &Path, resources: &mut Resources, peers: &Peers) -> Result<()> {
    fs::create_dir_all(folder).cannot("create", folder.display())?;
    OutputFile::create(&file_in(folder, peers))?;
    if let Some((_, header)) = open(&file_in(folder, peers), &Arc::default())? {
        resources.mem_limit.get_or_insert(header.mem_limit as usize);
        resources.threads.get_or_insert(header.threads as usize);
    }
    Ok(())
}

impl Checkpoint {
    pub fn new(folder: &Path, task: &Task, problem: u32) -> Result<Self> {
        let lock = File::open(folder).cannot("read", folder.display())?;
        let peers = task.peers();
        if peers.rank() == 0 && matches!(lock.try_lock(), Err(fs::TryLockError::WouldBlock)) {
            return Err(Error::input(format!("another run is using the checkpoint in {}", folder.display())));
        }
        let (store, workspace, settings) = (task.store, &task.store.workspace, task.settings);
        let header = Header {
            mem_limit: workspace.budget.limit() as u64,
            threads: workspace.threads as u64,
            data: [store.rows(), store.header.chunks.checksum.into(), store.header.indices.checksum.into()],
            problem,
            tol: settings.tol,
            solver: settings.solver.name().into(),
            tuning: [
                settings.eta,
                settings.rho,
                settings.multiplier_step,
                settings.step,
                settings.sweeps.map(|sweeps| sweeps as f64),
                settings.batch.map(|rows| rows as f64),
                settings.sample,
                settings.sample_growth,
            ],
            counts: [settings.blocks as u64, settings.seed, settings.polish as u64, peers.ranks() as u64],
            generation: 0,
            state: None,
        };
        let state_bytes =
            8.0 * (store.rows() as f64 * (task.outputs() + 1) as f64 + 6.0 * task.cells() as f64);
        let due =
            Instant::now() + Duration::from_secs_f64(state_bytes / BYTES_A_SECOND + 0.002) * WORK_PER_SAVE;
        let mut checkpoint = Self {
            path: file_in(folder, peers),
            header,
            saved: None,
            due,
            every: settings.checkpoint_every,
            saved_at: 0,
            peers: peers.clone(),
            clocks: workspace.clocks.clone(),
            _lock: lock,
        };
        match checkpoint.newest()? {
            Some((container, found)) => checkpoint.accept(container, found)?,
            None => checkpoint.write(Stage::Main, |_| Ok(()))?,
        }
        Ok(checkpoint)
    }

    /// The last save that all ranks completed. A stop can leave some with theirs still pending.
    fn newest(&self) -> Result<Option<(Container, Header)>> {
        let generation = |found: &Option<(Container, Header)>| {
            found.as_ref().map_or(0.0, |found| found.1.generation as f64)
        };
        let own = open(&self.path, &self.clocks)?;
        let newest = self.peers.largest(generation(&own));
        if generation(&own) == newest {
            return Ok(own);
        }
        let waiting = open(&pending(&self.path), &self.clocks)?;
        if generation(&waiting) != newest {
            return Err(Error::input(format!(
                "{} is missing, or older than other ranks' checkpoints",
                self.path.display()
            )));
        }
        fs::rename(pending(&self.path), &self.path).cannot("write", self.path.display()).map(|()| waiting)
    }

    fn accept(&mut self, container: Container, found: Header) -> Result<()> {
        let own = &self.header;
        let differences = [
            (found.counts[3] != own.counts[3], "of another number of ranks"),
            (found.data != own.data, "of other data, or another --seed or --precision"),
            ((found.problem, found.tol) != (own.problem, own.tol), "of another problem, --init or --tol"),
            (
                (&found.solver, found.tuning, found.counts) != (&own.solver, own.tuning, own.counts),
                "of other solver flags",
            ),
            (
                (found.mem_limit, found.threads) != (own.mem_limit, own.threads),
                "of another --mem-limit or --threads",
            ),
        ];
        if let Some((_, what)) = differences.iter().find(|difference| difference.0) {
            return Err(Error::input(format!(
                "{} is a checkpoint {what}; repeat that command, or use another folder",
                self.path.display()
            )));
        }
        self.header.generation = found.generation;
        if let Some((_, section)) = found.state {
            container.verify(section)?;
            (self.header.state, self.saved) = (found.state, Some(container));
        }
        Ok(())
    }

    /// The stage whose state is waiting to be taken.
    pub fn waiting(&self) -> Option<Stage> {
        self.saved.as_ref().and(self.header.state).map(|(stage, _)| stage)
    }

    /// Loads the state that `list` names if one is waiting; else saves it, if a save is due.
    /// Returns whether it was loaded.
    pub fn visit(
        &mut self,
        stage: Stage,
        passes: u64,
        list: impl FnOnce(&mut Archive) -> Result<()>,
    ) -> Result<bool> {
        if let (Some(container), Some((_, section))) = (self.saved.take(), self.header.state) {
            return Archive::load(&container, section, list).map(|()| true);
        }
        let start = Instant::now();
        if self.every.map_or_else(
            || self.peers.any(start >= self.due),
            |every| passes >= self.saved_at.saturating_add(every),
        ) {
            self.saved_at = passes;
            self.write(stage, list)?;
            self.due = Instant::now() + start.elapsed() * WORK_PER_SAVE;
        }
        Ok(false)
    }

    fn write(&mut self, stage: Stage, list: impl FnOnce(&mut Archive) -> Result<()>) -> Result<()> {
        let output = OutputFile::create(&pending(&self.path))?;
        self.header.generation += 1;
        let file = output.timed(&self.clocks)?;
        let mut writer = ContainerWriter::new(FileKind::Checkpoint, BufWriter::new(&file), output.name())?;
        self.header.state = Archive::save(&mut writer, list)?.map(|section| (stage, section));
        writer.finish(&self.header)?;
        self.clocks.time_io(|| output.commit())?;
        self.peers.wait();
        fs::rename(pending(&self.path), &self.path).cannot("write", self.path.display())
    }
}
