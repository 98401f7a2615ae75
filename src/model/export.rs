//! A model's weights as text.

use std::io::{self, Write};

use super::Model;

/// Numbers are written with as many digits as it takes to read the same `f64` back.
pub(crate) fn write_tsv(model: &Model, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "feature\tweight")?;
    if let Some(intercept) = model.intercept() {
        writeln!(out, "intercept\t{intercept:?}")?;
    }
    if model.schema.is_none() || model.about.fourier.is_some() {
        return model.weights().try_for_each(|(index, weight)| writeln!(out, "{index}\t{weight:?}"));
    }
    for (index, column, category) in model.feature_names().filter(|feature| model.weight(feature.0) != 0.0) {
        let column = escape(column).replace('=', "\\=");
        let name =
            category.map_or_else(|| column.clone(), |category| format!("{column}={}", escape(category)));
        // A spreadsheet would run these as a formula or unquote them, and the intercept has a row.
        let guard = if name == "intercept" || name.starts_with(['+', '-', '@', '"']) { "\\" } else { "" };
        writeln!(out, "{guard}{name}\t{:?}", model.weight(index))?;
    }
    Ok(())
}

/// Escapes what would end a cell or a line.
fn escape(text: &str) -> String {
    text.replace('\\', "\\\\").replace('\t', "\\t").replace('\n', "\\n").replace('\r', "\\r")
}
