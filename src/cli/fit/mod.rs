//! `bmtrain fit`

mod problem_flags;
mod solver_flags;

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;
use problem_flags::ProblemFlags;
use serde::Serialize;
use solver_flags::SolverFlags;

use super::flags::{ConversionFlags, ResourceFlags, check_paths, output_path};
use super::output::write_json;
use super::{Console, Exit, Output, summary};
use crate::dataset::Dataset;
use crate::error::{Error, ErrorKind, IoContext, Result};
use crate::matrix::Precision;
use crate::memory::peak_resident_bytes;
use crate::model::{Metrics, Model, evaluate};
use crate::objective::Problem;
use crate::report::Report;
use crate::runtime::{Monitor, Workspace};
use crate::solver::{Settings, Status};
use crate::training;

const EXAMPLES: &str = "\
Examples:
  bmtrain fit --mem-limit 2G data.svm                   writes data.svm.model
  bmtrain fit data.bm --loss logistic --penalty l2 -C 10 --test test.svm
  bmtrain fit data.bm --loss squared --lambda 50 --tol 1e-6 --report run.json
  zcat part-*.gz | bmtrain fit - -o model";

/// Train a model
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Fit {
    /// LIBSVM text or a store; several files are joined, and - is standard input
    #[arg(required = true)]
    data: Vec<PathBuf>,

    /// Where to write the model [default: DATA.model]
    #[arg(short, long, value_name = "MODEL")]
    output: Option<PathBuf>,

    /// Measure the model on these rows
    #[arg(long, value_name = "DATA")]
    test: Vec<PathBuf>,

    /// Write the summary as JSON
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,

    /// Write one line of JSON a pass
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,

    #[command(flatten)]
    problem: ProblemFlags,
    #[command(flatten)]
    solver: SolverFlags,
    #[command(flatten)]
    resources: ResourceFlags,
    #[command(flatten)]
    conversion: ConversionFlags,
}

#[derive(Serialize)]
struct FullReport<'a> {
    #[serde(flatten)]
    report: &'a Report,
    #[serde(skip_serializing_if = "Option::is_none")]
    test: Option<&'a Metrics>,
}

impl Fit {
    pub fn run(self, console: &Arc<Console>) -> Result<Exit> {
        let (problem, settings) = (self.problem.problem()?, self.solver.settings(self.conversion.seed)?);
        let model_path = output_path(self.output, &self.data, ".model")?;
        let outputs: Vec<_> = [Some(&*model_path), self.report.as_deref(), self.trace.as_deref()]
            .into_iter()
            .flatten()
            .collect();
        check_paths(&[&self.data[..], &self.test].concat(), &outputs)?;
        let workspace = self.resources.workspace(console)?;
        let model_output = Output::create_binary(&model_path)?;
        let report_output = self.report.as_deref().map(Output::create).transpose()?;
        let trace_output = self.trace.as_deref().map(Output::create).transpose()?;

        let data = Dataset::open_in(&self.data, &self.conversion.conversion(), &workspace)?;
        if self.conversion.precision == Some(Precision::F64) && data.store.shape().precision == Precision::F32
        {
            return Err(Error::usage(format!(
                "{} holds f32 values; for --precision f64, convert the text again with it",
                data.store.name()
            )));
        }
        let training::Fit { model, mut report } =
            train(data, &problem, &settings, trace_output.as_ref(), console)?;
        let model_name = model_output.name().to_owned();
        model.write(model_output.writer(), &model_name)?;
        model_output.commit()?;
        trace_output.map_or(Ok(()), Output::commit)?;

        // Bad test data is an error, but not one to lose the training's results over.
        let tested = (!self.test.is_empty() && report.status != Status::Interrupted)
            .then(|| test(&model, &self.test, &workspace));
        let metrics = tested.as_ref().and_then(|tested| tested.as_ref().ok());
        report.peak_rss_bytes = peak_resident_bytes();
        console.clear();
        let exit = match report.status {
            Status::Stalled => Exit::Stalled,
            Status::Interrupted => Exit::Interrupted,
            _ => Exit::Done,
        };
        let headline = summary::headline(&report, settings.tol);
        if matches!(exit, Exit::Done) {
            console.say(&headline)
        } else {
            console.warn(&headline)
        }
        console.say(&summary::details(&report, workspace.budget.limit(), metrics, &model_name));
        if let Some(output) = report_output {
            output.finish_with(|out| write_json(out, &FullReport { report: &report, test: metrics }))?;
        }
        tested.transpose().map(|_| exit)
    }
}

fn train(
    data: Dataset,
    problem: &Problem,
    settings: &Settings,
    trace: Option<&Output>,
    console: &Console,
) -> Result<training::Fit> {
    let (rows, features) = (
        summary::counted(data.rows(), "row", "rows"),
        summary::counted(data.features() as u64, "feature", "features"),
    );
    console.say(&format!(
        "{}: {rows}, {features}, {} non-zeros",
        data.store.name(),
        data.store.header.nonzeros
    ));
    if settings.max_passes == Some(1) {
        console.say("a model is measured by the pass after the one that finds it, so --max-passes 1 keeps the model of zeros");
    }
    console.begin("training", Some(data.rows()));
    let mut trace = trace.map(|output| (output.writer(), output.name()));
    training::fit_traced(&data, problem, settings, &mut |record| {
        console.show_pass(record);
        let Some((out, name)) = &mut trace else { return Ok(()) };
        match write_json(out, record).and_then(|()| out.flush()).cannot("write", name) {
            // Whoever was watching has seen enough, but the model is still wanted.
            Err(error) if error.kind() == ErrorKind::ClosedPipe => Ok(()),
            written => written,
        }
    })
}

fn test(model: &Model, paths: &[PathBuf], workspace: &Workspace) -> Result<Metrics> {
    let _weights = workspace.budget.reserve(Model::cost(model.weights.len()), "the model's weights")?;
    evaluate(model, paths, workspace)
}
