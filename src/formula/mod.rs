//! Formulas in R's notation: their grammar, their algebra of terms, and the functions that terms are made with.
//!
//! Nothing here knows of files. `encode` joins a formula to the columns of a table.

mod arguments;
mod curve;
mod dates;
mod expression;
mod fault;
mod functions;
mod splines;
mod syntax;
mod terms;
mod variable;
mod words;

pub(crate) use curve::{Curve, Piece};
pub(crate) use dates::{DateError, DateOrder, DateReader};
pub(crate) use expression::{Expression, Leaf, Reading, truth_in_sql};
pub(crate) use fault::{Fault, nearest};
pub(crate) use terms::{Formula, MOST_FACTORS};
pub(crate) use variable::{Operand, Recipe, Variable};
pub(crate) use words::{WordRoom, Words};

/// Parses a formula against a few columns, for the fuzzer.
#[cfg(any(test, fuzzing))]
pub fn parse_anything(text: &str) -> Result<(), String> {
    let names = ["y", "x", "a b", "é"].map(String::from);
    let find =
        |name: &str| names.iter().position(|own| own == name).ok_or_else(|| "no such column".to_owned());
    Formula::parse(text, &names, &find, &|_| true).map(drop).map_err(|fault| fault.shown_in(text))
}

/// Whether something must be learnt from the rows before this formula's features can be made.
pub(crate) fn needs_survey(text: &str) -> bool {
    syntax::parse(text).is_ok_and(|sides| sides.into_iter().flatten().any(|side| variable::learns(&side)))
}

/// Whether it has terms after a bar.
pub(crate) fn absorbs(text: &str) -> bool {
    syntax::parse(text).is_ok_and(|[_, right]| {
        right.is_some_and(|own| matches!(&own.kind, syntax::Kind::Chain(_, rest) if rest[0].0 == "|"))
    })
}

/// Whether it begins with `Surv`.
pub(crate) fn is_survival(text: &str) -> bool {
    syntax::parse(text).is_ok_and(|[left, _]| {
        left.is_some_and(|own| matches!(&own.kind, syntax::Kind::Call(name, _) if name == terms::SURVIVAL))
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    const WORDS: &str = "y|x|`a b`|é|~|+|-|*|/|:|^|(|)|[|]|,|=|==|>|&|!|.|0|1|2.5|1e999|'s|'t'|`| |log(|I(|C(|bs(|ns(|bins(|\
                         text(|offset(|strata(|Surv(|month(|c(|df=|knots=|edges=|ref=|ngrams=|chars=|min_count=";

    proptest! {
        #![proptest_config(seeded(30_000))]
        #[test]
        fn any_text_is_a_formula_or_has_a_fault_that_points_somewhere(
            words in prop::collection::vec(prop::sample::select(Vec::from_iter(WORDS.split('|'))), 0..12),
        ) {
            if let Err(message) = parse_anything(&format!("y ~ {}", words.concat())) {
                prop_assert!(message.lines().last().unwrap().ends_with('^'), "{message}");
            }
        }
    }
}
