//! What a user may say about text input. Whatever they leave out is detected.

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub(crate) enum TextFormat {
    Libsvm,
    Csv,
}

// Models store these three by a variant's position.
#[derive(Clone, Copy, Debug, Default, PartialEq, ValueEnum, Serialize, Deserialize)]
pub(crate) enum Missing {
    #[default]
    Error,
    Skip,
    Zero,
    Mean,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, ValueEnum, Serialize, Deserialize)]
pub(crate) enum Quote {
    #[default]
    Double,
    None,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, ValueEnum, Serialize, Deserialize)]
pub(crate) enum Decimal {
    #[default]
    Point,
    Comma,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct TextOptions {
    pub format: Option<TextFormat>,
    pub encoding: Option<&'static encoding_rs::Encoding>,
    /// Columns are given by name, or by number from 1.
    pub labels: Vec<String>,
    pub weight_column: Option<String>,
    pub offset: Option<String>,
    pub exposure: Option<String>,
    pub fold_column: Option<String>,
    /// With genotypes, the table that has the labels and the covariates.
    pub phenotypes: Option<std::path::PathBuf>,
    pub ignore: Vec<String>,
    pub categorical: Vec<String>,
    /// Whether a row has a set of labels, even if none has more than one.
    pub multi_label: bool,
    /// Whether labels are of no use, so that rows need none.
    pub unlabelled: bool,
    /// Pairs of columns, each with a colon between.
    pub products: Vec<String>,
    pub hash_bits: Option<u32>,
    pub missing: Option<Missing>,
    pub na_values: Option<Vec<String>>,
    pub quote: Option<Quote>,
    pub header: Option<bool>,
    pub delimiter: Option<u8>,
    pub decimal: Option<Decimal>,
    /// Whether every row is owed a line of output, so that none may be passed over.
    pub is_predicting: bool,
}

/// What a model, or an earlier file, says of the next table. It settles only what the table leaves open.
#[derive(Default)]
pub(crate) struct Expected {
    pub is_table: bool,
    /// Of some of its columns, in lower case.
    pub names: Vec<String>,
    pub delimiter: Option<u8>,
    pub decimal: Decimal,
    pub quote: Quote,
}

impl TextOptions {
    pub fn named_columns(&self) -> impl Iterator<Item = &String> {
        let single =
            [&self.weight_column, &self.offset, &self.exposure, &self.fold_column].into_iter().flatten();
        self.labels.iter().chain(single).chain(&self.ignore).chain(&self.categorical)
    }

    /// For data that is not a `.bed` file.
    pub fn refuse_phenotypes(&self, name: &str) -> crate::Result<()> {
        let refusal = |_| {
            Err(crate::Error::usage(format!(
                "--phenotypes goes with one PLINK .bed file, which {name} is not"
            )))
        };
        self.phenotypes.as_ref().map_or(Ok(()), refusal)
    }

    pub fn names_columns(&self) -> bool {
        self.named_columns().next().is_some() || !self.products.is_empty()
    }

    /// Those of the flags for how a CSV file is written that were given.
    pub fn flags_for_csv(&self) -> impl Iterator<Item = &'static str> {
        let flags = [
            ("--header", self.header.is_some()),
            ("--delimiter", self.delimiter.is_some()),
            ("--quote", self.quote.is_some()),
        ];
        flags.into_iter().filter_map(|(flag, is_given)| is_given.then_some(flag))
    }

    /// The same for all that only a table can use, but those that name columns.
    pub fn flags_for_tables(&self) -> impl Iterator<Item = &'static str> {
        let flags = [
            ("--decimal", self.decimal.is_some()),
            ("--missing", self.missing.is_some()),
            ("--na-values", self.na_values.is_some()),
            ("--hash-bits", self.hash_bits.is_some()),
        ];
        self.flags_for_csv().chain(flags.into_iter().filter_map(|(flag, is_given)| is_given.then_some(flag)))
    }
}
