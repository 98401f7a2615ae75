//! What a user may say about text input. Whatever they leave out is detected.

use clap::ValueEnum;

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub(crate) enum TextFormat {
    Libsvm,
    Csv,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, ValueEnum)]
pub(crate) enum Missing {
    #[default]
    Error,
    Skip,
    Zero,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub(crate) enum Decimal {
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
    pub ignore: Vec<String>,
    pub categorical: Vec<String>,
    /// Whether a row has a set of labels, even if none has more than one.
    pub multi_label: bool,
    /// Whether labels are of no use, so that rows need none.
    pub unlabelled: bool,
    pub missing: Missing,
    pub header: Option<bool>,
    pub delimiter: Option<u8>,
    pub decimal: Option<Decimal>,
    /// Whether the rows are for a model that was trained on a table.
    pub expects_table: bool,
}

impl TextOptions {
    pub fn named_columns(&self) -> impl Iterator<Item = &String> {
        self.labels.iter().chain(&self.weight_column).chain(&self.ignore).chain(&self.categorical)
    }

    pub fn names_columns(&self) -> bool {
        self.named_columns().next().is_some()
    }
}
