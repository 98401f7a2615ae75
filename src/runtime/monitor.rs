//! How long jobs tell of their progress without printing.

/// Watches a job. Methods may be called from any thread.
pub(crate) trait Monitor: Send + Sync {
    /// A stage begins that has this much `work`, in units of its own, if that is known.
    fn begin(&self, _stage: &str, _work: Option<u64>) {}

    /// The current stage has done more of its `work`.
    fn advance(&self, _work: u64) {}

    /// Something that the user should know, such as a choice made for them.
    fn note(&self, _message: &str) {}

    /// A guess that could be wrong, which the user should hear of even if they asked for quiet.
    fn warning(&self, _message: &str) {}

    /// Whether the user has asked the job to stop.
    fn interrupted(&self) -> bool {
        false
    }
}

pub(crate) struct Unwatched;

impl Monitor for Unwatched {}
