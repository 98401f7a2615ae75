//! Helpers shared by the unit tests.

use std::time::Instant;

use proptest::test_runner::{Config, RngSeed};

use crate::error::Result;
use crate::problem::{Objective, Problem, RowColumns};
use crate::run::{Limits, Progress, Settings, Task};
use crate::runtime::Workspace;
use crate::source::Input;
use crate::store::{Conversion, open_or_convert};

/// Property tests draw the same cases on every run.
pub(crate) fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// Calls `test` at the start of a run on a fixture, with the loss that `problem` names.
pub(crate) fn on_fixture<T>(
    name: &str,
    threads: usize,
    problem: &Problem,
    settings: &Settings,
    test: impl FnOnce(&mut Progress) -> Result<T>,
) -> T {
    let (input, workspace) = (Input::files(&[format!("fixtures/{name}")]), Workspace::with_threads(threads));
    let store = open_or_convert(&input, &Conversion::default(), [0; 2], &workspace).unwrap();
    let objective = Objective::new(problem, problem.loss.unwrap(), &store).unwrap();
    let (columns, mut ignore) = (RowColumns::new(&store, &objective).unwrap(), |_: &_, _: &_| Ok(()));
    let task = Task::new(&store, &objective, settings, &columns).unwrap();
    test(&mut Progress::new(&task, Limits::new(settings, Instant::now()), &mut ignore).unwrap()).unwrap()
}
