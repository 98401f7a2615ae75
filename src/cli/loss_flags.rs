//! `--loss` and the losses' parameters, which come from the table of losses.

use clap::builder::PossibleValuesParser;
use clap::{Arg, ArgMatches, Args, Command, FromArgMatches, value_parser};

use crate::error::{Error, Result};
use crate::problem::{Loss, Parameter};

const HELP: &str = "The loss on each row [default: squared-hinge for classes, squared for amounts or with absorbed effects, poisson with --exposure, pairwise with --query, cox with Surv]";

pub(super) struct LossFlags {
    name: Option<String>,
    /// By their flags.
    given: Vec<(&'static str, f64)>,
    ties: Option<String>,
}

fn losses() -> impl Iterator<Item = Loss> {
    Loss::all(|parameter| parameter.default).filter(|&loss| loss != Loss::CoxBreslow)
}

fn parameters() -> Vec<Parameter> {
    let mut parameters: Vec<_> = losses().filter_map(|loss| Some(loss.parameter()?.0)).collect();
    parameters.dedup_by_key(|parameter| parameter.flag);
    parameters
}

impl LossFlags {
    /// Refuses a parameter of another loss, since ignoring it would train another model than the user has in mind.
    pub fn loss(&self) -> Result<Option<Loss>> {
        let value = |parameter: Parameter| {
            self.given.iter().find(|own| own.0 == parameter.flag).map_or(parameter.default, |own| own.1)
        };
        let loss = match (
            Loss::all(value).find(|loss| Some(loss.name()) == self.name.as_deref()),
            self.ties.as_deref(),
        ) {
            (loss, None) => loss,
            (None | Some(Loss::Cox), Some(ties)) => {
                Some(if ties == "breslow" { Loss::CoxBreslow } else { Loss::Cox })
            }
            _ => return Err(Error::usage("--ties needs --loss cox")),
        };
        let takes = |loss: Loss, flag: &str| loss.parameter().is_some_and(|own| own.0.flag == flag);
        let Some((flag, _)) = self.given.iter().find(|own| !loss.is_some_and(|loss| takes(loss, own.0)))
        else {
            return Ok(loss);
        };
        let owners: Vec<_> = losses().filter(|&owner| takes(owner, flag)).map(Loss::name).collect();
        Err(Error::usage(format!("--{flag} needs --loss {}", owners.join(" or "))))
    }
}

impl Args for LossFlags {
    fn augment_args(command: Command) -> Command {
        let names = PossibleValuesParser::new(losses().map(Loss::name));
        let parameters = parameters().into_iter().map(|Parameter { flag, help, default, .. }| {
            let number = Arg::new(flag).long(flag).value_name("X").value_parser(value_parser!(f64));
            number
                .allow_negative_numbers(true)
                .help(format!("{help} [default: {default}]"))
                .display_order(500)
        });
        command
            .arg(Arg::new("loss").long("loss").value_name("LOSS").value_parser(names).help(HELP))
            .args(parameters)
            .arg(
                Arg::new("ties")
                    .long("ties")
                    .value_name("RULE")
                    .value_parser(["efron", "breslow"])
                    .help("How cox takes events at one time [default: efron]")
                    .display_order(500),
            )
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for LossFlags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let given = parameters().into_iter().filter_map(|own| Some((own.flag, *matches.get_one(own.flag)?)));
        Ok(Self {
            name: matches.get_one("loss").cloned(),
            given: given.collect(),
            ties: matches.get_one("ties").cloned(),
        })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}
