//! What a user may say about text input. Whatever they leave out is detected.

use encoding_rs::Encoding;
use serde::{Deserialize, Serialize};

/// The kinds of text.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum TextFormat {
    /// A label, and `index:value` pairs.
    Libsvm,
    /// A table.
    Csv,
}

/// What a missing cell does.
// Models store this, `Quote` and `Decimal` by a variant's position.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Missing {
    /// It stops the job.
    #[default]
    Error,
    /// Its row is left out.
    Skip,
    /// It counts as 0.
    Zero,
    /// It counts as its column's mean, or as a category of its own.
    Mean,
}

/// What a category does that the model has not seen.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Unseen {
    /// It scores nothing, with a warning.
    #[default]
    Zero,
    /// It stops the job.
    Error,
}

/// How cells are quoted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Quote {
    /// As in RFC 4180.
    #[default]
    Double,
    /// Quotation marks are plain characters.
    None,
}

/// The decimal mark.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Decimal {
    /// `1.5`
    #[default]
    Point,
    /// `1,5`
    Comma,
}

/// How to read an input. What is left out is detected, or for scoring, is as the model was trained. Columns are given
/// by name, or by number from 1.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ReadOptions {
    /// Of text.
    pub format: Option<TextFormat>,
    pub(crate) encoding: Option<&'static Encoding>,
    /// What to predict and from which terms, in R's notation, such as `log(price) ~ bs(age, df=4) + town`.
    pub formula: Option<String>,
    /// How dates are written where that is not detected, as `strptime` takes it.
    pub date_format: Option<String>,
    /// A column of numbers or dates, by which cross-validation measures each period with a model of those before it.
    pub time_column: Option<String>,
    /// The columns to predict; by default the first.
    pub labels: Vec<String>,
    /// The column that weighs the rows.
    pub weight_column: Option<String>,
    /// A column that is added to the score.
    pub offset: Option<String>,
    /// A column whose logarithm is.
    pub exposure: Option<String>,
    /// A column whose rows of one value are held out together.
    pub fold_column: Option<String>,
    /// One or two columns whose rows of one value are a cluster, for [`StandardErrors::Cluster`](crate::StandardErrors).
    pub clusters: Vec<String>,
    /// A column whose rows of one value are a sample, for a loss on queries.
    pub query: Option<String>,
    /// Whether `qid:` in LIBSVM text does that. [`convert`](crate::convert) always keeps it.
    pub keeps_qid: bool,
    /// With genotypes, the table that has the labels and the covariates.
    pub phenotypes: Option<std::path::PathBuf>,
    /// With genotypes, whether the loss is for amounts. Otherwise a label of 0 among 1s and 2s is missing.
    pub labels_are_amounts: bool,
    /// The numbers that stand for a person's missing label.
    pub(crate) missing_labels: Vec<f64>,
    /// Columns to leave out.
    pub ignore: Vec<String>,
    /// Columns that hold categories even where those are numbers.
    pub categorical: Vec<String>,
    /// Whether a row has a set of labels, even if none has more than one.
    pub multi_label: bool,
    /// Whether labels are of no use, so that rows need none.
    pub unlabelled: bool,
    /// Pairs of columns to multiply, each with a colon between.
    pub products: Vec<String>,
    /// Hashes categories into two to this power features, from 1 to 31.
    pub hash_bits: Option<u32>,
    /// What a missing cell does.
    pub missing: Option<Missing>,
    /// When scoring, what a category does that the model has not seen.
    pub unseen: Unseen,
    /// Replaces the spellings of a missing cell.
    pub na_values: Option<Vec<String>>,
    /// How cells are quoted.
    pub quote: Option<Quote>,
    /// Whether the first row names the columns.
    pub header: Option<bool>,
    /// The character between cells.
    pub delimiter: Option<u8>,
    /// The decimal mark.
    pub decimal: Option<Decimal>,
    /// Whether every row is owed a line of output, so that none may be passed over.
    pub(crate) is_predicting: bool,
    /// Whether the rows are read only to count the levels of absorbed terms, which may then be hashed.
    pub(crate) is_sizing: bool,
    /// The columns that are printed before each prediction.
    pub(crate) keep: Vec<String>,
    /// Whether each rank has input of its own, and not a share of the same.
    pub(crate) is_shard: bool,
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

impl ReadOptions {
    /// Names the encoding of text, such as `windows-1251` or `shift_jis`.
    pub fn set_encoding(&mut self, name: &str) -> crate::Result<()> {
        self.encoding = Some(parse_encoding(name).map_err(crate::Error::usage)?);
        Ok(())
    }

    pub(crate) fn validate(&self) -> crate::Result<()> {
        if self.hash_bits.is_some_and(|bits| !(1..=31).contains(&bits)) {
            return Err(crate::Error::usage("--hash-bits must be from 1 to 31"));
        } else if self.time_column.is_some() && self.fold_column.is_some() {
            return Err(crate::Error::usage("--time-column cannot go with --fold-column"));
        } else if self.delimiter.is_some_and(|byte| b"\"\r\n".contains(&byte)) {
            return Err(crate::Error::usage("--delimiter cannot be a quotation mark or a line end"));
        }
        Ok(())
    }

    pub(crate) fn named_columns(&self) -> impl Iterator<Item = &String> {
        let single = [
            &self.weight_column,
            &self.offset,
            &self.exposure,
            &self.fold_column,
            &self.time_column,
            &self.query,
        ]
        .into_iter()
        .flatten();
        self.labels.iter().chain(single).chain(&self.clusters).chain(&self.ignore).chain(&self.categorical)
    }

    /// PLINK has -9 for a missing label, and for a status that is 1 or 2, 0 as well.
    pub(crate) fn read_labels_as_plink(&mut self, is_status: bool) {
        let has_own_spellings = self.na_values.is_some() && self.phenotypes.is_some();
        self.missing_labels =
            (!has_own_spellings).then_some(-9.0).into_iter().chain(is_status.then_some(0.0)).collect();
    }

    /// For data that is not a `.bed` file.
    pub(crate) fn refuse_phenotypes(&self, name: &str) -> crate::Result<()> {
        let refusal = |_| {
            Err(crate::Error::usage(format!("--phenotypes goes with PLINK .bed files, which {name} is not")))
        };
        self.phenotypes.as_ref().map_or(Ok(()), refusal)
    }

    pub(crate) fn names_columns(&self) -> bool {
        self.named_columns().next().is_some() || !self.products.is_empty() || self.formula.is_some()
    }

    /// Those of the flags for how a CSV file is written that were given.
    pub(crate) fn flags_for_csv(&self) -> impl Iterator<Item = &'static str> {
        let flags = [
            ("--header", self.header.is_some()),
            ("--delimiter", self.delimiter.is_some()),
            ("--quote", self.quote.is_some()),
        ];
        flags.into_iter().filter_map(|(flag, is_given)| is_given.then_some(flag))
    }

    /// The same for all that only a table can use, but those that name columns.
    pub(crate) fn flags_for_tables(&self) -> impl Iterator<Item = &'static str> {
        let flags = [
            ("--decimal", self.decimal.is_some()),
            ("--missing", self.missing.is_some()),
            ("--na-values", self.na_values.is_some()),
            ("--date-format", self.date_format.is_some()),
            ("--hash-bits", self.hash_bits.is_some()),
        ];
        self.flags_for_csv().chain(flags.into_iter().filter_map(|(flag, is_given)| is_given.then_some(flag)))
    }
}

pub(crate) fn parse_encoding(name: &str) -> Result<&'static Encoding, String> {
    // Python and R have names of their own.
    let name = name.to_lowercase().replace('_', "-");
    let label = match name.as_str() {
        "utf-8-sig" | "utf-8-bom" => "utf-8",
        "cp932" | "shiftjis" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        "mac-roman" | "macroman" => "macintosh",
        other => other,
    };
    let joined = label.rsplit_once('-').map(|(family, number)| [family, number].concat()).unwrap_or_default();
    [label, &joined]
        .into_iter()
        .find_map(|label| Encoding::for_label_no_replacement(label.as_bytes()))
        .ok_or_else(|| "expected a name such as utf-8, windows-1252 or shift_jis".into())
}
