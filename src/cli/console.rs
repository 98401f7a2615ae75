//! Standard error: bars on a terminal, plain lines anywhere else.

use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

use super::Exit;
use super::signals::Signals;
use super::wording::significant;
use crate::error::{Error, ErrorKind};
use crate::memory::CodePages;
use crate::run::PassRecord;
use crate::runtime::{Monitor, lock};

/// Off a terminal, these first passes each get a line, and later ones a line every so often.
const LISTED_PASSES: u64 = 30;
const LINE_INTERVAL: Duration = Duration::from_secs(2);

/// Code that has not run for this long stops counting against the limit. Fetching the rest again costs under 1%.
const RELEASE_INTERVAL: Duration = Duration::from_millis(40);

pub(super) struct Console {
    quiet: bool,
    /// For a rank that leaves all but its errors to the first.
    hushed: AtomicBool,
    bar: Option<ProgressBar>,
    pub signals: Arc<Signals>,
    last_line: Mutex<Instant>,
    code: CodePages,
    last_release: Mutex<Instant>,
}

impl Console {
    pub fn start(quiet: bool) -> Arc<Self> {
        // A terminal that cannot redraw a line has a hidden bar.
        let bar =
            (!quiet).then(|| ProgressBar::with_draw_target(None, ProgressDrawTarget::stderr_with_hz(10)));
        let bar = bar.filter(|bar| !bar.is_hidden());
        Arc::new(Self {
            quiet,
            hushed: AtomicBool::new(false),
            bar,
            signals: Signals::watch(),
            last_line: Mutex::new(Instant::now()),
            code: CodePages::at_start(),
            last_release: Mutex::new(Instant::now()),
        })
    }

    pub fn hush(&self) {
        self.hushed.store(true, Relaxed);
        self.bar.iter().for_each(|bar| bar.set_draw_target(ProgressDrawTarget::hidden()));
    }

    /// Prints a message, unless the user asked for quiet.
    pub fn say(&self, message: &str) {
        if !self.quiet && !self.hushed.load(Relaxed) {
            self.warn(message);
        }
    }

    /// Prints a message even so. There is nowhere to report that standard error is closed.
    pub fn warn(&self, message: &str) {
        // In one write, so that the lines of several ranks do not run into each other.
        let write = || drop(io::stderr().write_all(format!("{}\n", message.trim_end()).as_bytes()));
        self.bar.as_ref().map_or_else(write, |bar| bar.suspend(write));
    }

    /// Reports an error, with `source` before it, and returns its exit status.
    pub fn fail(&self, error: &Error, source: &str) -> Exit {
        let (message, exit) = match error.kind() {
            ErrorKind::ClosedPipe => return Exit::Done,
            ErrorKind::Interrupted => (format!("{source}interrupted"), Exit::Interrupted),
            ErrorKind::Usage => (format!("error: {source}{error}"), Exit::Usage),
            _ => (format!("error: {source}{error}"), Exit::Failed),
        };
        self.warn(&message);
        exit
    }

    pub fn clear(&self) {
        self.bar.iter().for_each(ProgressBar::finish_and_clear);
    }

    /// Hides the bar if results are about to be printed on the same terminal.
    pub fn give_way_to_output(&self) {
        if let Some(bar) = self.bar.as_ref().filter(|_| io::stdout().is_terminal()) {
            bar.set_draw_target(ProgressDrawTarget::hidden());
        }
    }

    pub fn show_pass(&self, record: &PassRecord) {
        self.show(record, record.pass <= LISTED_PASSES);
    }

    /// For one fit among many, which gets a line only now and then.
    pub fn show_pass_briefly(&self, record: &PassRecord) {
        self.show(record, false);
    }

    fn show(&self, record: &PassRecord, is_listed: bool) {
        let line = || {
            let residual = record.extras.residual.map(|residual| format!("  residual {residual:.1e}"));
            let gap = record.gap.map(|gap| format!("  gap {gap:.1e}")).or(residual).unwrap_or_default();
            let (objective, phase) = (significant(record.primal, 9), <&str>::from(record.phase));
            format!(
                "pass {:<3} objective {objective:<11}{gap:<13} {:6.2}s  {phase}",
                record.pass, record.seconds
            )
        };
        self.show_line(line, is_listed);
    }

    /// Shows how far a run is: on the bar, or else as a line if it `is_listed` or none has come for a while.
    pub fn show_line(&self, line: impl FnOnce() -> String, is_listed: bool) {
        if let Some(bar) = &self.bar {
            bar.set_message(line());
        } else if is_listed || lock(&self.last_line).elapsed() >= LINE_INTERVAL {
            *lock(&self.last_line) = Instant::now();
            self.say(&line());
        }
    }
}

impl Monitor for Console {
    fn begin(&self, stage: &str, work: Option<u64>) {
        self.code.release();
        let Some(bar) = &self.bar else { return };
        let template = if work.is_some() {
            "{prefix:9} [{bar:14}] {percent:>3}% {wide_msg}"
        } else {
            "{prefix:9} {spinner} {bytes} ({bytes_per_sec})"
        };
        if let Ok(style) = ProgressStyle::with_template(template) {
            bar.set_style(style.progress_chars("=> "));
        }
        bar.update(|state| state.set_len(work.unwrap_or(0)));
        bar.set_prefix(stage.to_owned());
        bar.set_message("");
        bar.reset();
    }

    fn advance(&self, work: u64) {
        if let Ok(mut last) = self.last_release.try_lock()
            && last.elapsed() >= RELEASE_INTERVAL
        {
            self.code.release();
            *last = Instant::now();
        }
        // Training makes an unknown number of passes, so its bar starts over whenever it is full.
        if let Some(bar) = &self.bar {
            bar.update(|state| {
                state.set_pos(
                    state.len().filter(|&len| len > 0).map_or(state.pos(), |len| state.pos() % len) + work,
                )
            });
        }
    }

    fn note(&self, message: &str) {
        self.say(message);
    }

    fn warning(&self, message: &str) {
        self.warn(&format!("warning: {message}"));
    }

    fn interrupted(&self) -> bool {
        self.signals.ask_to_stop()
    }
}
