//! `bmtrain info`

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::Args;
use serde_json::Value;

use super::effects_plot::draw_effects;
use super::flags::{ResourceFlags, check_paths, load_model};
use super::output::{columns, is_standard, table, write_json};
use super::wording::significant;
use super::{Console, Output};
use crate::api::describe_listing;
use crate::error::{Error, Result};
use crate::runtime::{Observer, Workspace};
use crate::source::display_name;

/// The most labels that the table lists; the JSON has them all.
const SHOWN_LABELS: usize = 10;
const SHOWN_WEIGHTS: u16 = 10;

/// Describe a store or a model
#[derive(Args)]
#[command(after_help = "Examples:\n  bmtrain info data.bm --verify\n  bmtrain info model --json")]
pub(super) struct Info {
    /// A store or a model
    file: PathBuf,

    /// Print JSON
    #[arg(long)]
    json: bool,

    /// How many of a model's largest weights to show; export prints them all [default: 10, or all of a formula or with standard errors]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(..=1000))]
    top: Option<u16>,

    /// List absorbed effects too
    #[arg(long)]
    effects: bool,

    /// Draw each term's effect on the score
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,

    /// Read the whole file against its checksums
    #[arg(long)]
    verify: bool,

    #[command(flatten)]
    resources: ResourceFlags,
}

impl Info {
    pub fn run(self, console: &Arc<Console>) -> Result<()> {
        if let Some(path) = &self.plot {
            check_paths(std::slice::from_ref(&self.file), &[path, Path::new("-")])?;
            if !self.file.is_file() && self.file.exists() || is_standard(&self.file) {
                return Err(Error::usage("--plot needs the model in a file, as it is read twice"));
            }
            let model = load_model(&self.file, &Workspace::new(&self.resources.resources(console))?)?;
            let svg = draw_effects(&display_name(&self.file), &model.without_effects())?;
            Output::create(path)?.finish_with(|out| out.write_all(svg.as_bytes()))?;
        }
        let description = describe_listing(
            &self.file,
            self.top.unwrap_or(SHOWN_WEIGHTS).into(),
            self.verify,
            self.effects,
            &self.resources.resources(console),
        )?;
        console.clear();
        if self.top.is_some() && !description.0.contains_key("largest_weights") {
            console.warning(&format!("--top has no effect on {}, which is a store", self.file.display()));
        }
        Output::standard().finish_with(|out| {
            if self.json {
                return write_json(out, &description);
            }
            let mut facts = description.0;
            let (estimates, largest) =
                (facts.shift_remove("estimates"), facts.shift_remove("largest_weights"));
            let terms = facts.shift_remove("terms").filter(|_| self.top.is_none());
            let rows: Vec<_> = facts
                .iter()
                .filter(|fact| !fact.1.is_null())
                .map(|(name, value)| (&**name, plain(value)))
                .collect();
            write!(out, "{}", table(&rows))?;
            let largest = largest.as_ref().and_then(Value::as_array).map_or(&[][..], Vec::as_slice);
            let ratio = if facts.contains_key("degrees_of_freedom") { "t" } else { "z" };
            match terms.or(estimates) {
                Some(Value::Array(all)) if self.top.is_none() => write!(out, "\n{}", listing(&all, 4, ratio)),
                _ if largest.is_empty() => Ok(()),
                Some(Value::Array(all)) => {
                    // The intercept comes first, and a column may have its name.
                    let estimate_of =
                        |weight: &Value| all.iter().rfind(|own| own["feature"] == weight["feature"]).cloned();
                    let shown: Vec<_> = largest.iter().filter_map(estimate_of).collect();
                    write!(out, "\nThe largest weights:\n{}", listing(&shown, 4, ratio))
                }
                _ => write!(out, "\nThe largest weights:\n{}", listing(largest, 9, ratio)),
            }
        })
    }
}

/// Objects with the same fields as a table, without the columns that are null throughout. `ratio` heads the field `z`.
fn listing(objects: &[Value], digits: usize, ratio: &str) -> String {
    let fields = objects
        .iter()
        .filter_map(Value::as_object)
        .max_by_key(|own| own.len())
        .into_iter()
        .flat_map(|own| own.keys());
    let names: Vec<_> = fields.filter(|&name| objects.iter().any(|own| !own[name].is_null())).collect();
    let cell = |value: &Value| match value.as_f64() {
        Some(number) => significant(number, digits),
        None if value.is_null() => String::new(),
        None => plain(value),
    };
    let lines = objects.iter().map(|own| names.iter().map(|&name| cell(&own[name])).collect());
    let header = names.iter().map(|&name| if name == "z" { ratio } else { name }.into()).collect();
    columns(&[header].into_iter().chain(lines).collect::<Vec<_>>())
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
        Value::Object(counts) if counts.values().all(Value::is_u64) => {
            Vec::from_iter(counts.iter().map(|(name, count)| format!("{name} {count}"))).join(", ")
        }
        other => other.to_string(),
    }
}
