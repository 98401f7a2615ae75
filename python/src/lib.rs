//! The native half of the Python package: bytes and flags in, models and JSON out.

#![deny(unsafe_code)]

mod allocator;
mod feed;
mod job;
mod model;

use std::ffi::OsString;
use std::path::PathBuf;

use job::{Job, exception};
use model::Model;
use pyo3::prelude::*;
use serde_json::json;

/// Python makes several copies of a part on its way to predictions, and pays for each call.
const PART_BYTES: usize = 1 << 17;

/// A model, and its report as JSON.
fn outcome(fit: bmtrain::Fit) -> (Model, String) {
    (Model(fit.model), json!(fit.report).to_string())
}

#[pyfunction]
fn fit(py: Python, job: Job, start: Option<Bound<Model>>) -> PyResult<(Model, String)> {
    let start = start.as_ref().map(|start| &start.get().0);
    let fit = job.run(py, |keywords, input, resources| {
        keywords.train(input, resources, |data, problem, settings| match start {
            Some(start) => bmtrain::fit_from(start, data, problem, settings),
            None => bmtrain::fit(data, problem, settings),
        })
    });
    fit.map(outcome)
}

#[pyfunction]
fn cross_validate(py: Python, job: Job) -> PyResult<(String, (Model, String))> {
    let (validation, fit) = job.run(py, |keywords, input, resources| {
        let plan = keywords.plan()?;
        keywords.train(input, resources, |data, problem, settings| {
            bmtrain::cross_validate(data, problem, settings, &plan)
        })
    })?;
    Ok((json!(validation).to_string(), outcome(fit)))
}

#[pyfunction]
fn path(py: Python, job: Job) -> PyResult<Vec<(f64, (Model, String))>> {
    job.run(py, |keywords, input, resources| {
        let (grid, mut points) = (keywords.plan()?.grid, Vec::new());
        keywords.train(input, resources, |data, problem, settings| {
            bmtrain::path(data, problem, settings, &grid, |lambda, fit| {
                points.push((lambda, outcome(fit)));
                Ok(())
            })
        })?;
        Ok(points)
    })
}

#[pyfunction]
fn convert(py: Python, job: Job, output: PathBuf) -> PyResult<()> {
    job.run(py, |keywords, input, resources| {
        bmtrain::convert_input(input, output, &keywords.conversion(), resources)
    })
}

/// Calls `take` with the bytes of some whole rows' scores at a time.
#[pyfunction]
fn score(py: Python, job: Job, model: &Model, take: Bound<PyAny>) -> PyResult<()> {
    job.run_with_outlet(py, Some(take), |keywords, input, resources, mut outlet| {
        let mut bytes = Vec::new();
        bmtrain::predict(&model.0, input, &keywords.conversion().reading, resources, |scores| {
            bytes.extend(scores.iter().flat_map(|score| score.to_le_bytes()));
            if bytes.len() >= PART_BYTES {
                outlet.send(std::mem::take(&mut bytes));
            }
            Ok(())
        })?;
        if !bytes.is_empty() {
            outlet.send(bytes);
        }
        Ok(())
    })
}

#[pyfunction]
fn evaluate(py: Python, job: Job, model: &Model) -> PyResult<String> {
    job.run(py, |keywords, input, resources| {
        let metrics = bmtrain::evaluate(&model.0, input, &keywords.conversion().reading, resources)?;
        Ok(json!(metrics).to_string())
    })
}

/// The part of the limit that is left to Python.
#[pyfunction]
fn host_bytes(flags: Vec<OsString>) -> PyResult<usize> {
    Ok(bmtrain::__Keywords::read(flags).map_err(exception)?.host_bytes())
}

/// `message` with keywords in the place of flags.
#[pyfunction]
fn respell(message: &str) -> String {
    bmtrain::__Keywords::respell(message)
}

/// Each keyword with its help, as JSON.
#[pyfunction]
fn keywords() -> String {
    bmtrain::__Keywords::help().to_string()
}

/// The table of losses, as JSON.
#[pyfunction]
fn losses() -> String {
    bmtrain::__Keywords::losses().to_string()
}

#[pyfunction]
fn run_command(py: Python, arguments: Vec<OsString>) -> u8 {
    py.detach(|| bmtrain::__main_in_interpreter(arguments))
}

#[pymodule]
mod native {
    #[pymodule_export]
    use super::{
        Model, convert, cross_validate, evaluate, fit, host_bytes, keywords, losses, path, respell,
        run_command, score,
    };
}
