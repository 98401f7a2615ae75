//! `bmtrain info`

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;
use serde_json::Value;

use super::flags::ResourceFlags;
use super::output::{columns, table, write_json};
use super::wording::significant;
use super::{Console, Output};
use crate::api::describe;
use crate::error::Result;

/// The most labels that the table lists; the JSON has them all.
const SHOWN_LABELS: usize = 10;

/// Describe a store or a model
#[derive(Args)]
#[command(after_help = "Examples:\n  bmtrain info data.bm --verify\n  bmtrain info model --json")]
pub(super) struct Info {
    /// A store or a model
    file: PathBuf,

    /// Print JSON
    #[arg(long)]
    json: bool,

    /// How many of a model's largest weights to show; export prints them all
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u16).range(..=1000))]
    top: u16,

    /// Read the whole file against its checksums
    #[arg(long)]
    verify: bool,

    #[command(flatten)]
    resources: ResourceFlags,
}

impl Info {
    pub fn run(self, console: &Arc<Console>) -> Result<()> {
        let description =
            describe(&self.file, self.top.into(), self.verify, &self.resources.resources(console))?;
        console.clear();
        Output::standard().finish_with(|out| {
            if self.json {
                return write_json(out, &description);
            }
            let mut facts = description.0;
            let (estimates, largest) =
                (facts.shift_remove("estimates"), facts.shift_remove("largest_weights"));
            let rows: Vec<_> = facts
                .iter()
                .filter(|fact| !fact.1.is_null())
                .map(|(name, value)| (&**name, plain(value)))
                .collect();
            write!(out, "{}", table(&rows))?;
            match (estimates, largest) {
                (Some(Value::Array(estimates)), _) => write!(out, "\n{}", listing(&estimates, 4)),
                (_, Some(Value::Array(largest))) if !largest.is_empty() => {
                    write!(out, "\nThe largest weights:\n{}", listing(&largest, 9))
                }
                _ => Ok(()),
            }
        })
    }
}

/// Objects with the same fields as a table, without the columns that are null throughout.
fn listing(objects: &[Value], digits: usize) -> String {
    let fields = objects.first().and_then(Value::as_object).into_iter().flat_map(|first| first.keys());
    let names: Vec<_> =
        fields.filter(|&name| objects.iter().any(|own| !own[name].is_null())).cloned().collect();
    let cell =
        |value: &Value| value.as_f64().map_or_else(|| plain(value), |number| significant(number, digits));
    let lines = objects.iter().map(|own| names.iter().map(|name| cell(&own[name])).collect());
    columns(&[names.clone()].into_iter().chain(lines).collect::<Vec<_>>())
}

fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Number(number) if number.is_f64() => significant(number.as_f64().unwrap_or(f64::NAN), 9),
        Value::Array(items) if items.len() > SHOWN_LABELS => format!("{} of them; see --json", items.len()),
        Value::Array(items) => items.iter().map(plain).collect::<Vec<_>>().join(", "),
        Value::Object(_) if value["rows"].is_u64() => {
            format!("{} ({} rows)", plain(&value["label"]), value["rows"])
        }
        Value::Object(_) if value["label"].is_string() => plain(&value["label"]),
        other => other.to_string(),
    }
}
