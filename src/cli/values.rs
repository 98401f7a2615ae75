//! Parsers for the values of flags.

use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::run::Solver;

/// Parses one of a public enum's values, which would tie the library to clap if they derived it.
pub(super) fn choice<T: Copy + Send + Sync + 'static, const N: usize>(
    choices: [(&'static str, T); N],
) -> impl TypedValueParser<Value = T> {
    let find = move |given: String| {
        choices.iter().find(|choice| choice.0 == given).map(|choice| choice.1).ok_or("no such choice")
    };
    PossibleValuesParser::new(choices.map(|choice| choice.0)).try_map(find)
}

pub(super) fn solver_names() -> impl TypedValueParser<Value = Solver> {
    choice(Solver::ALL.map(|solver| (solver.name(), solver)))
}

/// Seconds, or a number followed by `s`, `m` or `h`.
pub(super) fn parse_duration(text: &str) -> Result<Duration, String> {
    let units = [('s', 1.0), ('m', 60.0), ('h', 3600.0)];
    let (number, unit) = units
        .iter()
        .find_map(|&(suffix, unit)| Some((text.strip_suffix(suffix)?, unit)))
        .unwrap_or((text, 1.0));
    let duration =
        number.parse::<f64>().ok().and_then(|number| Duration::try_from_secs_f64(number * unit).ok());
    duration.ok_or_else(|| "expected seconds, or a time such as 90s, 15m or 2h".into())
}
