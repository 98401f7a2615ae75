//! The command line: the only code that prints or picks an exit status.

mod ball;
mod checkpoint_flags;
mod compare;
mod console;
mod convert;
mod cv;
mod effects_plot;
mod eval;
mod exit;
mod export;
mod fit;
mod flags;
mod grid_flags;
mod info;
mod keywords;
mod loss_flags;
mod method_flags;
mod noise_flags;
mod output;
mod path;
mod predict;
mod problem_flags;
mod ranks;
mod signals;
mod solver_flags;
mod spelling;
mod summary;
mod term_flags;
mod text_flags;
mod tuning_flags;
mod values;
mod wording;

use std::ffi::OsString;
use std::io::Write;
use std::process::ExitCode;
use std::sync::Arc;

use clap::error::{ContextKind, ContextValue};
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use console::Console;
use exit::Exit;
use flags::load_model;
pub use keywords::Keywords;
use output::Output;

use crate::error::Result;
use crate::memory::{MIB, return_freed_memory};
use crate::source::hush_guarded_panics;

/// What a bare Python keeps resident, once its code pages have been let go.
const INTERPRETER_BYTES: usize = 4 * MIB;

const EXAMPLES: &str = "\
Examples:
  bmtrain fit --mem-limit 2G data.svm       train, and write data.svm.model
  bmtrain eval data.svm.model test.svm      measure the model on other rows
  bmtrain predict data.svm.model new.svm    print one label a row

Exit status: 0 done, 1 bad input or a failure, 2 bad usage, 3 stalled, 130 interrupted.";

/// Train linear models on data far larger than memory, to a certified optimum
#[derive(Parser)]
#[command(name = "bmtrain", version, after_help = EXAMPLES, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    /// Print only results and errors
    #[arg(short, long, global = true, display_order = 900)]
    quiet: bool,
}

#[derive(Subcommand)]
enum Command {
    Fit(Box<fit::Fit>),
    Convert(Box<convert::Convert>),
    Predict(predict::Predict),
    Eval(eval::Eval),
    Export(export::Export),
    Info(info::Info),
    Path(Box<path::LambdaPath>),
    Cv(Box<cv::Cv>),
    Ball(Box<ball::Ball>),
    Compare(Box<compare::Compare>),
    /// Print a completion script for a shell
    #[command(
        after_help = "Example:\n  bmtrain completions bash > ~/.local/share/bash-completion/completions/bmtrain"
    )]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

impl Command {
    fn is_for_ranks(&self) -> bool {
        match self {
            Self::Fit(command) => command.ranks.mpi,
            Self::Convert(command) => command.ranks.mpi,
            Self::Predict(command) => command.ranks.mpi,
            Self::Eval(command) => command.ranks.mpi,
            Self::Path(command) => command.ranks.mpi,
            Self::Cv(command) => command.ranks.mpi,
            _ => false,
        }
    }
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    ExitCode::from(run_program(std::env::args_os().collect(), 0))
}

/// The same in an interpreter that was started for nothing else.
pub fn main_in_interpreter(arguments: Vec<OsString>) -> u8 {
    run_program(arguments, INTERPRETER_BYTES)
}

fn run_program(arguments: Vec<OsString>, host_bytes: usize) -> u8 {
    return_freed_memory();
    hush_guarded_panics();
    let is_brief = arguments.iter().any(|argument| argument == "-h");
    let parser = Cli::command()
        .mut_subcommands(in_order_of_need)
        .mut_subcommand("fit", |fit| if is_brief { fit.override_help(fit::BRIEF_HELP) } else { fit });
    let cli = parser.try_get_matches_from(arguments).and_then(|matches| Cli::from_arg_matches(&matches));
    let cli = cli.unwrap_or_else(|error| with_better_tip(error).exit());
    let console = Console::start(cli.quiet, host_bytes);
    let outcome = if cli.command.is_for_ranks() {
        ranks::run_as_rank(&console, || run(cli.command, &console))
    } else {
        run(cli.command, &console)
    };
    console.clear();
    let exit = console.exit(outcome);
    console.signals.pass_on();
    exit as u8
}

/// Puts the headings of the help in order. clap prints them as their flags come, and moves a changed flag to the end.
fn in_order_of_need(command: clap::Command) -> clap::Command {
    const HEADINGS: [&str; 9] =
        ["Problem", "Lambdas", "Resources", "Tables", "Reading", "Solving", "Single", "Robust", "The papers"];
    let rank = |flag: &clap::Arg| {
        HEADINGS.iter().position(|start| flag.get_help_heading().is_some_and(|own| own.starts_with(start)))
    };
    let mut flags: Vec<_> =
        command.get_arguments().filter_map(|flag| Some((rank(flag)?, flag.get_id().clone()))).collect();
    flags.sort_by_key(|flag| flag.0);
    flags.into_iter().fold(command, |command, (_, id)| command.mut_arg(id, |flag| flag))
}

/// clap's own tips mislead those who type LIBLINEAR's flags, `--mpi` where it does not belong, or a file for `--output`.
fn with_better_tip(mut error: clap::Error) -> clap::Error {
    let tip = match error.get(ContextKind::InvalidArg).map(ToString::to_string).as_deref() {
        Some("-c") => "LIBLINEAR's -c is -C here",
        Some("-s" | "-B" | "-w" | "-v" | "-e" | "-p") => "docs/liblinear.md maps LIBLINEAR's flags to these",
        Some("--output <WHAT>") => "to write the predictions to a file, give -o FILE",
        Some("--mpi") => "fit, convert, path, cv, predict and eval take --mpi",
        _ => return error,
    };
    error.remove(ContextKind::SuggestedArg);
    error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip.into()]));
    error
}

fn run(command: Command, console: &Arc<Console>) -> Result<Exit> {
    match command {
        Command::Fit(command) => return command.run(console),
        Command::Path(command) => return command.run(console),
        Command::Cv(command) => return command.run(console),
        Command::Ball(command) => return command.run(console),
        Command::Convert(command) => command.run(console),
        Command::Predict(command) => command.run(console),
        Command::Eval(command) => command.run(console),
        Command::Export(command) => command.run(console),
        Command::Info(command) => command.run(console),
        Command::Compare(command) => command.run(console),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "bmtrain", &mut script);
            Output::standard().finish_with(|out| out.write_all(&script))
        }
    }?;
    Ok(Exit::Done)
}
