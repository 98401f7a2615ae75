//! The flags that say how text is written, for where detection needs help.

use clap::Args;
use clap::builder::BoolishValueParser;
use encoding_rs::Encoding;

use crate::input::{Decimal, Missing, TextFormat, TextOptions};

#[derive(Args)]
#[command(next_help_heading = "Tables (CSV, TSV)")]
pub(super) struct TextFlags {
    /// The column to predict, by name or by number from 1; or several, with commas between [default: the first]
    #[arg(long, value_name = "COLUMNS", value_delimiter = ',')]
    label: Vec<String>,

    /// Columns to leave out, with commas between
    #[arg(long, value_name = "COLUMNS", value_delimiter = ',')]
    ignore: Vec<String>,

    /// What an empty or NA cell does: stop the run, skip its row, or count as zero
    #[arg(long, value_name = "error|skip|zero", default_value = "error", hide_possible_values = true)]
    missing: Missing,

    /// Columns to one-hot encode even where they hold numbers
    #[arg(long, value_name = "COLUMNS", value_delimiter = ',', hide_short_help = true)]
    categorical: Vec<String>,

    /// Whether the first row names the columns [default: detected]
    #[arg(long, value_name = "yes|no", value_parser = BoolishValueParser::new(), hide_possible_values = true, hide_short_help = true)]
    header: Option<bool>,

    /// The character between cells, or tab [default: detected]
    #[arg(long, value_name = "CHAR", value_parser = parse_delimiter, hide_short_help = true)]
    delimiter: Option<u8>,

    /// The decimal mark [default: detected]
    #[arg(long, value_name = "point|comma", hide_possible_values = true, hide_short_help = true)]
    decimal: Option<Decimal>,

    /// The text's encoding, such as windows-1251 or shift_jis [default: detected]
    #[arg(long, value_name = "NAME", value_parser = parse_encoding, hide_short_help = true)]
    encoding: Option<&'static Encoding>,

    /// Whether the text is LIBSVM or a table [default: detected]
    #[arg(long, value_name = "libsvm|csv", hide_possible_values = true, hide_short_help = true)]
    input_format: Option<TextFormat>,
}

impl TextFlags {
    pub fn options(&self) -> TextOptions {
        let Self { missing, header, delimiter, decimal, encoding, input_format: format, .. } = *self;
        let (labels, ignore, categorical) =
            (self.label.clone(), self.ignore.clone(), self.categorical.clone());
        TextOptions {
            format,
            encoding,
            labels,
            ignore,
            categorical,
            missing,
            header,
            delimiter,
            decimal,
            ..TextOptions::default()
        }
    }
}

fn parse_delimiter(text: &str) -> Result<u8, String> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err("expected one character, or tab".into()),
    }
}

fn parse_encoding(name: &str) -> Result<&'static Encoding, String> {
    Encoding::for_label_no_replacement(name.as_bytes())
        .ok_or_else(|| "expected a name such as utf-8, windows-1252 or shift_jis".into())
}
