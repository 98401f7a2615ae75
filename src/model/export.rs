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
        let name = category.map_or_else(|| column.to_owned(), |category| format!("{column}={category}"));
        writeln!(out, "{}\t{:?}", cell(&name), model.weight(index))?;
    }
    Ok(())
}

/// Escapes what would end a cell or a line. A backslash goes before a name that a spreadsheet
/// would run as a formula or unquote, or that would pass for the intercept's row.
fn cell(name: &str) -> String {
    let escaped = name.replace('\\', "\\\\").replace('\t', "\\t").replace('\n', "\\n").replace('\r', "\\r");
    if name == "intercept" || name.starts_with(['=', '+', '-', '@', '"']) {
        format!("\\{escaped}")
    } else {
        escaped
    }
}
