//! `bmtrain convert`

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use clap::Args;

use super::flags::{ConversionFlags, ResourceFlags, check_paths, output_path};
use super::output::if_cut_off;
use super::ranks::{RankFlag, guard_inputs, output_of_all};
use super::wording::size_of_data;
use super::{Console, Output};
use crate::api::convert_to;
use crate::error::Result;
use crate::memory::format_size;
use crate::source::Input;

const EXAMPLES: &str = "\
Examples:
  bmtrain convert data.svm -o data.bm
  zcat part-*.gz | bmtrain convert - -o data.bm --mem-limit 500M";

/// Turn text into a store, which later commands read at once under any memory limit
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Convert {
    /// LIBSVM text, tables (CSV, Parquet, Arrow), folders of parts or stores; several files are joined, and - is standard input
    #[arg(required = true)]
    data: Vec<PathBuf>,

    /// Where to write the store [default: DATA.bm]
    #[arg(short, long, value_name = "STORE")]
    output: Option<PathBuf>,

    #[command(flatten)]
    resources: ResourceFlags,
    #[command(flatten)]
    pub ranks: RankFlag,
    #[command(flatten)]
    conversion: ConversionFlags,
}

impl Convert {
    pub fn run(mut self, console: &Arc<Console>) -> Result<()> {
        let resources = self.resources.resources(console);
        let is_shard = self.conversion.take_shards(&mut self.data, &resources, console)?;
        guard_inputs(&[&self.data[..], &self.conversion.input()].concat(), &[self.output.as_ref()], console)?;
        let path = output_path(output_of_all(self.output, is_shard, console)?, &self.data, ".bm")?;
        check_paths(&[&self.data[..], &self.conversion.input()].concat(), &[&path])?;
        let started = Instant::now();
        let output = Output::create_binary(&path)?;
        let name = output.name().to_owned();
        let written = convert_to(
            &Input::files(&self.data),
            (output.writer(), &name),
            &self.conversion.conversion(),
            &resources,
        )
        .map_err(if_cut_off)?;
        output.commit()?;
        console.clear();
        let (size, seconds) = (format_size(written.bytes), started.elapsed().as_secs_f64());
        console.say(&format!(
            "wrote {name}: {}; {size} in {seconds:.2}s",
            size_of_data(written.rows, written.features, written.nonzeros)
        ));
        Ok(())
    }
}
