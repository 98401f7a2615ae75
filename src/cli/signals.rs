//! Ctrl-C and SIGTERM ask the job to stop, so that it can write what it has.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::low_level;

use super::Exit;

/// `timeout` signals a process and then its group, so within this many milliseconds two signals are one request.
const SAME_REQUEST: u64 = 200;

#[derive(Default)]
pub(super) struct Signals {
    /// When the first came, in milliseconds counted from 1; or 0.
    first: AtomicU64,
    /// Whether one was Ctrl-C at a terminal.
    was_typed: AtomicBool,
}

impl Signals {
    /// Should a handler fail to install, the signal simply ends the process at once.
    #[allow(unsafe_code)]
    pub fn watch() -> Arc<Self> {
        let (signals, started) = (Arc::new(Self::default()), Instant::now());
        for signal in [SIGINT, SIGTERM].into_iter().filter(|&signal| !is_ignored(signal)) {
            let signals = signals.clone();
            // The kernel's own signals have a positive code, and those that a program sends do not.
            let handler = move |info: &libc::siginfo_t| {
                signals
                    .receive(signal == SIGINT && info.si_code > 0, started.elapsed().as_millis() as u64 + 1)
            };
            // SAFETY: the handler uses only atomics, the clock, `raise` and `_exit`, which are all safe in one.
            let _ = unsafe { signal_hook_registry::register_sigaction(signal, handler) };
        }
        // A limit on file size then fails the write, with a message, and does not kill the process.
        let _ = signal_hook::flag::register(SIGXFSZ, Arc::default());
        signals
    }

    fn receive(&self, is_typed: bool, now: u64) {
        self.was_typed.fetch_or(is_typed, Relaxed);
        if self
            .first
            .compare_exchange(0, now, Relaxed, Relaxed)
            .is_err_and(|first| now > first + SAME_REQUEST)
        {
            self.pass_on();
            low_level::exit(Exit::Interrupted as i32);
        }
    }

    pub fn ask_to_stop(&self) -> bool {
        self.first.load(Relaxed) > 0
    }

    /// Ends the process by a Ctrl-C that was typed. A script goes on after a child that merely exits with 130.
    pub fn pass_on(&self) {
        if self.was_typed.load(Relaxed) {
            let _ = low_level::emulate_default_handler(SIGINT);
        }
    }
}

/// As a script's background jobs have SIGINT.
#[allow(unsafe_code)]
fn is_ignored(signal: i32) -> bool {
    // SAFETY: all zeros are a valid `sigaction`, and without a new action the call only fills it in.
    unsafe {
        let mut current: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut current) == 0 && current.sa_sigaction == libc::SIG_IGN
    }
}
