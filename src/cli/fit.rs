//! `bmtrain fit`

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;
use serde::Serialize;

use super::checkpoint_flags::CheckpointFlags;
use super::flags::{ConversionFlags, ResourceFlags, check_paths, check_rereadable, output_path};
use super::method_flags::MethodFlags;
use super::output::write_json;
use super::ranks::{RankFlag, guard_inputs, output_of_all, take_side_file};
use super::{Console, Exit, Output, load_model, summary};
use crate::error::{IoContext, Result};
use crate::memory::peak_resident_bytes;
use crate::model::{Inputs, Metrics};
use crate::race::{draw, fit_recorded};
use crate::run::{PassRecord, Status};
use crate::source::Input;
use crate::store::Conversion;
use crate::train::{self, Dataset, Report, Trainer};

const EXAMPLES: &str = "\
Examples:
  bmtrain fit --mem-limit 2G data.svm                   writes data.svm.model
  bmtrain fit data.bm --loss logistic --penalty l2 -C 10 --test test.svm
  bmtrain fit data.bm --loss squared --lambda 50 --tol 1e-6 --report run.json
  zcat part-*.gz | bmtrain fit - -o model";

/// For `-h`, within 24 lines of 80 columns.
pub(super) const BRIEF_HELP: &str = "\
Train a model: minimise the sum of the rows' losses + lambda * penalty

Usage: bmtrain fit [OPTIONS] <DATA>...

  <DATA>...               LIBSVM text, CSV, Parquet, Arrow, a folder or a store
  -o, --output <MODEL>    Where to write the model [default: DATA.model]
      --mem-limit <SIZE>  Cap on memory, such as 2G [default: half of the free]
      --loss <LOSS>       logistic, squared, poisson, hinge, huber and more
                          [default: squared-hinge for classes, else squared]
      --penalty <NAME>    l1, l2, elastic-net and more [default: l1]
      --lambda <X>        Its weight; bmtrain cv chooses one [default: 1]
      --standardize       Penalise features as if they had one scale
      --label <COLUMNS>   A table's column to predict [default: the first]
      --formula <TEXT>    Or that and its terms, as in R: 'y ~ log(x) + town'
      --tol <X>           Stop within this share of the optimum [default: 1e-3]
      --test <DATA>       Measure the model on these rows
      --report <FILE>     Write the summary as JSON
      --help              Show every flag

Examples:
  bmtrain fit --mem-limit 2G data.svm
  bmtrain fit sales.csv --label revenue --ignore id --loss huber
";

/// Train a model
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Fit {
    /// LIBSVM text, a table (CSV, Parquet, Arrow), a folder of parts, PLINK genotypes or a store; several files are joined, and - is standard input
    #[arg(required = true)]
    data: Vec<PathBuf>,

    /// Where to write the model [default: DATA.model]
    #[arg(short, long, value_name = "MODEL")]
    output: Option<PathBuf>,

    /// Measure the model on these rows
    #[arg(long, value_name = "DATA")]
    test: Vec<PathBuf>,

    /// Start from this model
    #[arg(long, value_name = "MODEL")]
    init: Option<PathBuf>,

    /// Write the summary as JSON
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,

    /// Write one line of JSON a pass
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,

    /// Draw the run's error, gap and test error against time
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,

    #[command(flatten)]
    checkpoint: CheckpointFlags,
    #[command(flatten)]
    method: MethodFlags,
    #[command(flatten)]
    resources: ResourceFlags,
    #[command(flatten)]
    pub ranks: RankFlag,
    #[command(flatten)]
    conversion: ConversionFlags,
}

#[derive(Serialize)]
pub(super) struct FullReport<'a> {
    #[serde(flatten)]
    pub report: &'a Report,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub test: Option<&'a Metrics>,
}

impl Fit {
    pub fn run(mut self, console: &Arc<Console>) -> Result<Exit> {
        let mut resources = self.resources.resources(console);
        let is_shard = self.conversion.take_shards(&mut self.data, &resources, console)?;
        self.method
            .noise
            .input_mut()
            .into_iter()
            .filter(|_| self.ranks.mpi)
            .for_each(|path| take_side_file(path, is_shard, console));
        guard_inputs(
            &[&self.data[..], &self.conversion.input(), self.method.noise.input()].concat(),
            &[&self.output, &self.report, &self.trace, &self.plot].map(Option::as_ref),
            console,
        )?;
        self.output = output_of_all(self.output, is_shard, console)?;
        if !console.is_first() {
            (self.report, self.trace, self.plot, self.test) = (None, None, None, Vec::new());
        }
        let (mut problem, mut settings) =
            self.method.problem_and_settings(self.conversion.seed, &**console)?;
        let model_path = output_path(self.output, &self.data, ".model")?;
        let optional = [&self.report, &self.trace, &self.plot].map(Option::as_deref);
        let outputs: Vec<_> = optional.into_iter().flatten().chain([&*model_path]).collect();
        let inputs = [
            &self.data[..],
            &self.test,
            &self.method.problem.input(),
            &self.conversion.input(),
            self.method.noise.input(),
        ]
        .concat();
        check_paths(&inputs, &outputs)?;
        // The model may replace the one that it starts from.
        check_paths(&[&inputs, self.init.as_slice()].concat(), &outputs[..outputs.len() - 1])?;
        let plots_test = self.plot.is_some() && !self.test.is_empty();
        if plots_test {
            check_rereadable(&self.test)?;
        }
        let mut conversion = Conversion {
            keeps_shards: is_shard && problem.noise.is_some(),
            ..self.conversion.conversion_for(problem.loss)
        };
        self.checkpoint.prepare(&problem, &mut conversion, &mut settings, &mut resources)?;
        let model_output = Output::create_binary(&model_path)?;
        let [report_output, trace_output, plot_output] =
            optional.map(|path| path.map(Output::create).transpose());
        let (report_output, mut trace_output, plot_output) = (report_output?, trace_output?, plot_output?);

        let data = self.conversion.check(Dataset::open_with(&self.data, &conversion, &resources)?)?;
        let workspace = &data.store.workspace;
        let _groups = self.method.problem.complete(&mut problem, &data.store)?;
        let start = self.init.as_deref().map(|path| {
            let model = load_model(path, workspace)?;
            let _held = workspace.budget.reserve(model.whole_bytes(), "the model's weights")?;
            model.on_features_of(&data.store).map(|weights| (weights, model.about))
        });
        let start = start.transpose()?;
        console.list_passes();
        let mut trainer = Trainer::new(&data, &problem, &settings, None)?;
        start.map_or(Ok(()), |(weights, about)| trainer.start_from(weights, &about))?;
        let on_pass = |record: &PassRecord| {
            // A trace that has failed, or whose reader has seen enough, is given up.
            trace_output.take_if(|trace| console.outlive(write_pass(trace, record)).is_none());
            Ok(())
        };
        let (train::Fit { model, mut report }, mut course) =
            fit_recorded(trainer, problem.lambda, plots_test, on_pass)?;
        if report.status == Status::MaxPasses && course.trace.len() == 1 && report.nonzero_weights == 0 {
            console.say("a model is measured by the pass after the one that finds it, so this --max-passes keeps the model of zeros");
        }
        console.outlive(workspace.checkpoint_outcome());
        if workspace.peers.rank() > 0 {
            return Ok(Exit::Done);
        }
        let model_name = model_output.finish_with_model(&model)?;
        console.outlive(trace_output.map_or(Ok(()), Output::commit));

        let mut metrics = None;
        if !self.test.is_empty() && report.status != Status::Interrupted {
            let (input, options) = (&Input::files(&self.test), &self.conversion.test_options());
            metrics = console.outlive(course.test(&data, &model, Inputs { input, options }));
        }
        if let Some(output) = plot_output {
            let (title, measure) = (
                format!(
                    "{}, lambda {}",
                    summary::plot_title(data.store.name(), model.loss(), &problem),
                    problem.lambda
                ),
                Metrics::error_name(model.loss()),
            );
            let courses = [(report.solver.name(), &course)];
            console.outlive(output.finish_with(|out| {
                out.write_all(draw(&title, &courses, report.primal, measure)?.as_bytes())
            }));
        }
        report.peak_rss_bytes = report.peak_rss_bytes.max(peak_resident_bytes());
        console.clear();
        let (exit, test) =
            (summary::tell(console, &report, &settings, problem.standardize), metrics.as_ref());
        summary::tell_details(console, &report, workspace.budget.limit(), test, &model_name);
        if let Some(output) = report_output {
            output.finish_with(|out| write_json(out, &FullReport { report: &report, test }))?;
        }
        Ok(exit)
    }
}

fn write_pass(trace: &Output, record: &PassRecord) -> Result<()> {
    let mut out = trace.writer();
    write_json(&mut out, record).and_then(|()| out.flush()).cannot("write", trace.name())
}
