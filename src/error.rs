//! The one error type of the crate.

use std::fmt::Display;
use std::io;

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What sort of thing went wrong, for callers that react to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A setting is out of range, or the settings do not go together.
    Usage,
    /// The data is malformed, or does not suit the problem.
    Input,
    /// A store, model or checkpoint is damaged, or comes from a newer version.
    Format,
    /// The job does not fit the memory limit.
    Memory,
    /// The operating system refused a read or a write.
    Io,
    /// The reader of an output went away.
    ClosedPipe,
    /// The [`Observer`](crate::Observer), or a signal, stopped the work before there was a result.
    Interrupted,
}

/// A failure, with a message that is ready to show to a person.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

impl Error {
    /// What sort of failure this is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// So that a callback can pass on a failure of its own.
    // A `From` would take type inference from programs that were written against the one conversion there was.
    pub fn from_io(cause: io::Error) -> Self {
        let is_closed = cause.kind() == io::ErrorKind::BrokenPipe;
        Self::new(if is_closed { ErrorKind::ClosedPipe } else { ErrorKind::Io }, cause.to_string())
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }

    pub(crate) fn usage(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Usage, message)
    }

    pub(crate) fn input(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Input, message)
    }

    pub(crate) fn at_line(file: &str, line: u64, cause: impl Display) -> Self {
        Self::input(format!("{file}, line {line}: {cause}"))
    }

    pub(crate) fn damaged(file: &str, cause: impl Display) -> Self {
        Self::new(ErrorKind::Format, format!("{file} is damaged: {cause}"))
    }

    pub(crate) fn interrupted() -> Self {
        Self::new(ErrorKind::Interrupted, "interrupted")
    }
}

/// Says which file an I/O error was about.
pub(crate) trait IoContext<T> {
    /// Gives "cannot `action` `file`: cause".
    fn cannot(self, action: &str, file: impl Display) -> Result<T>;
}

impl<T> IoContext<T> for io::Result<T> {
    fn cannot(self, action: &str, file: impl Display) -> Result<T> {
        self.map_err(|cause| {
            let cause = Error::from_io(cause);
            Error::new(cause.kind, format!("cannot {action} {file}: {cause}"))
        })
    }
}
