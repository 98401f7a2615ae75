//! The flags that give single features a penalty or bounds of their own.

use std::path::PathBuf;

use clap::Args;

use crate::error::{Error, Result};
use crate::memory::Reservation;
use crate::problem::{PerFeature, Problem};
use crate::source::{Lines, quoted};
use crate::store::Store;

/// What a line of a file takes in memory, beyond its name.
const ENTRY_BYTES: usize = 96;

#[derive(Clone)]
enum Spec {
    Given(PerFeature),
    File(PathBuf),
}

#[derive(Args)]
#[command(next_help_heading = "Single features (a SPEC is a number, NAME=VALUE,... or @FILE)")]
pub(super) struct TermFlags {
    /// Columns whose weights have no penalty
    #[arg(long, value_name = "COLUMNS", value_delimiter = ',')]
    unpenalized: Vec<String>,
    /// What each feature's penalty is multiplied by [default: 1]
    #[arg(long, value_name = "SPEC", value_parser = parse_spec, allow_hyphen_values = true, hide_short_help = true)]
    penalty_factor: Option<Spec>,
    /// The least that a weight may be
    #[arg(long, value_name = "SPEC", value_parser = parse_spec, allow_hyphen_values = true, hide_short_help = true)]
    lower: Option<Spec>,
    /// The most that a weight may be
    #[arg(long, value_name = "SPEC", value_parser = parse_spec, allow_hyphen_values = true, hide_short_help = true)]
    upper: Option<Spec>,
}

impl TermFlags {
    /// Each flag that was given, with its part of `problem` and its default.
    fn given<'a>(&self, problem: &'a mut Problem) -> impl Iterator<Item = (&Spec, &'a mut PerFeature, f64)> {
        let parts = [
            (&self.penalty_factor, &mut problem.penalty_factors, 1.0),
            (&self.lower, &mut problem.lower, f64::NEG_INFINITY),
            (&self.upper, &mut problem.upper, f64::INFINITY),
        ];
        parts.into_iter().filter_map(|(spec, part, default)| Some((spec.as_ref()?, part, default)))
    }

    /// All but what is in files.
    pub fn apply(&self, problem: &mut Problem) {
        problem.unpenalized = self.unpenalized.clone();
        for (spec, part, default) in self.given(problem) {
            match spec {
                Spec::Given(given) => *part = given.clone(),
                Spec::File(_) => part.all = Some(default),
            }
        }
    }

    pub fn files(&self) -> impl Iterator<Item = PathBuf> {
        let specs = [&self.penalty_factor, &self.lower, &self.upper].into_iter().flatten();
        specs.filter_map(|spec| if let Spec::File(path) = spec { Some(path.clone()) } else { None })
    }

    /// Adds the memory that their lines take to `held`.
    pub fn read_files(&self, problem: &mut Problem, store: &Store, held: &mut Reservation) -> Result<()> {
        for (spec, part, default) in self.given(problem) {
            let Spec::File(path) = spec else { continue };
            let (indices, mut lines) = (store.feature_indices()?, Lines::open(path, &store.workspace)?);
            let (names, _lookup) = store.feature_names(&indices)?;
            let parse = |line: &[u8]| {
                let text = String::from_utf8_lossy(line);
                let (name, value) = text
                    .rsplit_once('\t')
                    .ok_or_else(|| format!("expected a name, a tab and a value, found {}", quoted(line)))?;
                let is_valid = |value: &f64| {
                    *value == default || (value.is_finite() && (default != 1.0 || *value >= 0.0))
                };
                let number = value.trim().parse().ok().filter(is_valid).ok_or_else(|| {
                    format!("{} is not a value that this flag takes", quoted(value.as_bytes()))
                })?;
                names.find(name.trim()).map(|_| (name.trim().to_owned(), number))
            };
            while let Some(entry) = lines.parse_next(parse)? {
                held.grow(ENTRY_BYTES + entry.0.len())?;
                part.named.push(entry);
            }
            if part.named.is_empty() {
                return Err(Error::input(format!("{} names no feature", lines.name())));
            }
        }
        Ok(())
    }
}

/// `NAME=VALUE,...`, or None if text is left over. A name may hold commas, so a pair ends only at one that follows a value.
pub(super) fn parse_pairs(text: &str) -> Option<Vec<(String, f64)>> {
    let (mut pairs, mut start) = (Vec::new(), 0);
    for end in text.match_indices(',').map(|found| found.0).chain([text.len()]) {
        if let Some((name, Ok(value))) =
            text[start..end].rsplit_once('=').map(|(name, value)| (name, value.trim().parse()))
        {
            pairs.push((name.trim().to_owned(), value));
            start = end + 1;
        }
    }
    (start > text.len()).then_some(pairs)
}

fn parse_spec(text: &str) -> Result<Spec, String> {
    if let Some(path) = text.strip_prefix('@') {
        return Ok(Spec::File(path.into()));
    }
    let (first, rest) = text.split_once(',').unwrap_or((text, ""));
    let all = first.trim().parse().ok();
    let named = match all.map_or(text, |_| rest) {
        "" if all.is_some() => Vec::new(),
        pairs => parse_pairs(pairs).ok_or("expected a number, NAME=VALUE with commas between, or @FILE")?,
    };
    Ok(Spec::Given(PerFeature { all, named }))
}
