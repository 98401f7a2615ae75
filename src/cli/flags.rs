//! Flags that several commands share.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::Args;

use super::Console;
use super::output::is_standard;
use super::ranks::{take_shards, take_side_file};
use super::text_flags::TextFlags;
use super::values::choice;
use super::wording::size_of_data;
use crate::error::{Error, Result};
use crate::matrix::Precision;
use crate::memory::parse_size;
use crate::model::Model;

use crate::problem::Loss;
use crate::runtime::{Host, PageCache, Resources, Workspace, refuse_overlap};
use crate::source::{Input, ReadOptions, Source, files_of};
use crate::store::Conversion;
use crate::train::Dataset;

#[derive(Args)]
#[command(next_help_heading = "Resources")]
pub(super) struct ResourceFlags {
    /// Cap on peak resident memory, such as 512M or 2G [default: half of what is available]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    mem_limit: Option<usize>,

    /// Threads to use [default: one a core]
    #[arg(long, value_name = "N")]
    threads: Option<usize>,

    /// Folder for temporary data [default: the first of $TMPDIR, ., /var/tmp and /tmp that is on a disk]
    #[arg(long, value_name = "DIR")]
    work_dir: Option<PathBuf>,

    /// With drop, every pass really reads the disk
    #[arg(long, value_name = "keep|drop", default_value = "keep", hide_possible_values = true, value_parser = choice([("keep", PageCache::Keep), ("drop", PageCache::Drop)]))]
    page_cache: PageCache,
}

impl ResourceFlags {
    pub fn in_host(&self, host: Host) -> Resources {
        let Self { mem_limit, threads, page_cache, .. } = *self;
        Resources { mem_limit, threads, work_dir: self.work_dir.clone(), page_cache, host }
    }

    pub fn resources(&self, console: &Arc<Console>) -> Resources {
        self.in_host(console.host())
    }
}

#[derive(Args)]
#[command(next_help_heading = "Reading data")]
pub(super) struct ConversionFlags {
    /// What to predict and from which terms, such as 'log(price) ~ bs(age, df=4) + town'
    #[arg(
        long,
        help_heading = "Tables (CSV, Parquet, Arrow)",
        value_name = "FORMULA",
        allow_hyphen_values = true
    )]
    formula: Option<String>,

    /// How feature values are stored [default: f32]
    #[arg(long, value_name = "f32|f64", hide_possible_values = true, value_parser = choice([("f32", Precision::F32), ("f64", Precision::F64)]))]
    precision: Option<Precision>,

    /// Replace the features by D random Fourier features of a Gaussian kernel
    #[arg(long, value_name = "D", requires = "rff_gamma")]
    rff: Option<u32>,

    /// That kernel is exp(-G |x - y|^2)
    #[arg(long, value_name = "G", requires = "rff", allow_negative_numbers = true)]
    rff_gamma: Option<f64>,

    /// Seed for the order of the rows and for random features
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub seed: u64,

    /// For LIBSVM text, a file with a weight for each row, one a line
    #[arg(long, value_name = "FILE")]
    pub row_weights: Option<PathBuf>,

    /// For a table, the column of the rows' weights
    #[arg(long, value_name = "COLUMN")]
    weight_column: Option<String>,

    /// A column that is added to the score
    #[arg(long, value_name = "COLUMN")]
    offset: Option<String>,
    /// A column whose logarithm is added to the score, such as the time at risk
    #[arg(long, value_name = "COLUMN")]
    exposure: Option<String>,
    /// For cv, a column whose rows of one value are held out together. It gives no features
    #[arg(long, value_name = "COLUMN")]
    fold_column: Option<String>,
    /// For cv, a column of numbers or dates. Each period is measured by a model of those before it
    #[arg(long, value_name = "COLUMN")]
    time_column: Option<String>,
    /// One or two columns whose rows of one value are a cluster, for --standard-errors cluster
    #[arg(long, value_name = "A[,B]", value_delimiter = ',')]
    cluster: Vec<String>,
    /// A column whose rows of one value are ranked against each other, for --loss pairwise and listwise
    #[arg(long, value_name = "COLUMN")]
    query: Option<String>,
    /// Rows have sets of labels, such as 1,3 [default: detected in LIBSVM text]
    #[arg(long)]
    multi_label: bool,

    /// Add products of a table's columns, such as age:town,age:age
    #[arg(long, value_name = "A:B", value_delimiter = ',')]
    interact: Vec<String>,

    /// Hash a table's categories into 2^N features, and keep no list of them
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=31))]
    hash_bits: Option<u32>,

    #[arg(skip)]
    pub unlabelled: bool,
    #[arg(skip)]
    is_shard: bool,

    #[command(flatten)]
    text: TextFlags,
}

impl ConversionFlags {
    /// Picks this rank's `data`, and the files that go with it. Returns whether those are shards.
    pub fn take_shards(
        &mut self,
        data: &mut [PathBuf],
        resources: &Resources,
        console: &Console,
    ) -> Result<bool> {
        self.is_shard = take_shards(data, resources, console)?;
        self.row_weights
            .iter_mut()
            .filter(|_| resources.host.peers.has_network())
            .for_each(|path| take_side_file(path, self.is_shard, console));
        Ok(self.is_shard)
    }

    pub fn conversion(&self) -> Conversion {
        Conversion {
            precision: self.precision.unwrap_or_default(),
            seed: self.seed,
            rff: self.rff.zip(self.rff_gamma),
            row_weights: self.row_weights.clone(),
            keeps_shards: false,
            keeps_precision: self.precision.is_none(),
            has_chunks_of_version_one: false,
            feature_bytes: None,
            reading: ReadOptions {
                weight_column: self.weight_column.clone(),
                offset: self.offset.clone(),
                exposure: self.exposure.clone(),
                fold_column: self.fold_column.clone(),
                time_column: self.time_column.clone(),
                clusters: self.cluster.clone(),
                query: self.query.clone(),
                formula: self.formula.clone(),
                multi_label: self.multi_label,
                products: self.interact.clone(),
                hash_bits: self.hash_bits,
                unlabelled: self.unlabelled,
                is_shard: self.is_shard,
                ..self.text.options()
            },
        }
    }

    /// The files that it reads.
    pub fn input(&self) -> Vec<PathBuf> {
        self.row_weights.iter().chain(&self.text.phenotypes).cloned().collect()
    }

    /// For test data, whose columns the model names.
    pub fn test_options(&self) -> ReadOptions {
        ReadOptions { labels: Vec::new(), ignore: Vec::new(), categorical: Vec::new(), ..self.text.options() }
    }

    /// The loss says whether a person's label of 0 is a value, and whether queries matter.
    pub fn conversion_for(&self, loss: Option<Loss>) -> Conversion {
        let mut conversion = self.conversion();
        conversion.reading.labels_are_amounts = loss.is_some_and(|loss| !loss.classifies());
        conversion.reading.keeps_qid = loss.is_some_and(Loss::takes_queries);
        conversion
    }

    pub fn open(&self, paths: &[PathBuf], loss: Option<Loss>, resources: &Resources) -> Result<Dataset> {
        self.check(Dataset::open_with(paths, &self.conversion_for(loss), resources)?)
    }

    /// Refuses a store that belies the flags, and says how large the data is.
    pub fn check(&self, data: Dataset) -> Result<Dataset> {
        let (store, name, workspace) = (&data.store, data.store.name(), &data.store.workspace);
        if self.precision == Some(Precision::F64) && store.shape().precision == Precision::F32 {
            return Err(Error::usage(format!(
                "{name} holds f32 values; for --precision f64, convert the text again with it"
            )));
        }
        workspace.observer.note(&format!(
            "{}: {}",
            if self.is_shard { "all shards" } else { name },
            size_of_data(
                store.all_rows(),
                store.features(),
                workspace.peers.total(store.header.nonzeros as f64) as u64
            )
        ));
        Ok(data)
    }
}

/// Refuses, before any work, files that would collide.
pub(super) fn check_paths(inputs: &[PathBuf], outputs: &[&Path]) -> Result<()> {
    if inputs.iter().filter(|path| is_standard(path)).count() > 1 {
        return Err(Error::usage("standard input (-) can be read only once"));
    }
    if outputs.iter().filter(|path| is_standard(path)).count() > 1 {
        return Err(Error::usage("only one output can go to standard output (-)"));
    }
    refuse_overlap(&files_of(inputs)?, outputs)
}

/// Refuses test data that can be read only once, where it is wanted for many models.
pub(super) fn check_rereadable(test: &[PathBuf]) -> Result<()> {
    let refusal = || Error::usage("--test must name a file here, not a pipe, as it is read for many models");
    Input::files(test).size()?.map(drop).ok_or_else(refusal)
}

/// The output that was given, or else the one input's name with `extension` added.
pub(super) fn output_path(given: Option<PathBuf>, inputs: &[PathBuf], extension: &str) -> Result<PathBuf> {
    match (given, inputs) {
        (Some(path), _) => Ok(path),
        (None, [input])
            if !is_standard(input)
                && input.metadata().map_or(true, |found| found.is_file() || found.is_dir()) =>
        {
            // A folder's name may end in a slash or a dot, and its output belongs beside it.
            let whole = if input.file_name().is_some() {
                input.components().collect()
            } else {
                input.canonicalize().unwrap_or_default()
            };
            let mut name = whole.into_os_string();
            name.push(extension);
            Ok(name.into())
        }
        _ => Err(Error::usage("name the output with -o, as there is no one input file to name it after")),
    }
}

/// Fails if the model alone would break the limit.
pub(super) fn load_model(path: &Path, workspace: &Workspace) -> Result<Model> {
    Ok(Model::open(Source::open(path, workspace)?, workspace)?.0)
}
