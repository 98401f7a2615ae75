//! A model's weights as text.

use std::io::{self, Write};

use super::Model;

/// Numbers are written with as many digits as it takes to read the same `f64` back.
pub(crate) fn write_tsv(model: &Model, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "feature\tweight")?;
    if let Some(intercept) = model.intercept() {
        writeln!(out, "intercept\t{intercept:?}")?;
    }
    model.weights().try_for_each(|(index, weight)| writeln!(out, "{index}\t{weight:?}"))
}
