//! The exit statuses.

use crate::run::Status;

#[derive(Clone, Copy)]
pub(super) enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    Stalled = 3,
    Interrupted = 130,
}

impl From<Status> for Exit {
    fn from(status: Status) -> Self {
        match status {
            Status::Stalled => Self::Stalled,
            Status::Interrupted => Self::Interrupted,
            _ => Self::Done,
        }
    }
}
