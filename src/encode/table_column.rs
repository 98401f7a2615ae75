//! One column of a table: where its cells come from, and what they are used for.
//!
//! The order of fields and variants is the file format: see docs/formats.md.

use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

use super::vocabulary::Vocabulary;
use crate::formula::{Curve, Words};

/// What a column takes in memory, beyond its name and its features.
const COLUMN_BYTES: usize = 2 * size_of::<TableColumn>();

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct TableColumn {
    /// Without a header, a feature's number, or a label's column.
    pub name: String,
    pub role: Role,
    pub source: Source,
    /// Under `--missing mean`, for each of its numbers: their sum and count over the training rows.
    pub totals: Vec<[f64; 2]>,
}

/// Where a column's values come from. Each number is the place of an earlier column.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Source {
    Table,
    Product(Vec<u32>),
    /// The text of an expression.
    Computed(String),
    /// Numbers or dates, as times.
    Time(u32),
    /// Values as categories. With a `reference`, or a `min_count` above 1, they are listed beforehand.
    Levels {
        of: u32,
        reference: Option<String>,
        min_count: u64,
    },
    Curve {
        of: u32,
        curve: Curve,
    },
    Words {
        of: u32,
        words: Words,
    },
}

/// The category that rare ones are pooled in.
pub(super) const RARE: &str = "(rare)";

impl Source {
    /// The columns that it is made from, but for those that an expression names.
    pub fn parts(&self) -> &[u32] {
        match self {
            Self::Table | Self::Computed(_) => &[],
            Self::Product(factors) => factors,
            Self::Time(of) | Self::Levels { of, .. } | Self::Curve { of, .. } | Self::Words { of, .. } => {
                std::slice::from_ref(of)
            }
        }
    }

    /// Whether a survey of the rows fixes its features. They then have indices that follow each other.
    pub fn is_surveyed(&self) -> bool {
        match self {
            Self::Levels { reference, min_count, .. } => reference.is_some() || *min_count > 1,
            source => matches!(source, Self::Curve { .. } | Self::Words { .. }),
        }
    }

    /// Whether its categories are values of which a row has one.
    pub fn has_levels(&self) -> bool {
        matches!(self, Self::Table | Self::Levels { .. })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Role {
    Label,
    Ignored,
    /// A feature whose cells have all been missing so far.
    Undecided(u32),
    Number(u32),
    /// One feature for each text, unless they are hashed. Numbers count as text only if `declared`.
    Categories {
        vocabulary: Vocabulary,
        declared: bool,
    },
    Weight,
    Vector {
        first: u32,
        size: u32,
        #[serde(skip)]
        names: Names,
    },
    Offset,
    Exposure,
    Fold,
    /// One feature, which is 1 for true.
    Boolean(u32),
    /// One feature, its seconds.
    Duration(u32),
    /// Other columns are made from it.
    Input,
    Time,
    /// Rows with one value in it are a cluster, for standard errors.
    Cluster,
    /// Rows with one value in it are a sample.
    Query,
    /// Rows with one value in all of these have one baseline hazard.
    Stratum,
    /// For how long a row was watched.
    Lifetime,
}

/// `v[0]`, `v[1]` and so on, made when they are first wanted.
#[derive(Clone, Debug, Default)]
pub(super) struct Names(pub OnceLock<Vocabulary>);

impl PartialEq for Names {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Role {
    pub fn categories(declared: bool) -> Self {
        Self::Categories { vocabulary: Vocabulary::verbatim(), declared }
    }

    /// Whether rows that are only to be predicted may lack the column, unless a feature is made from it.
    pub fn is_for_training(&self) -> bool {
        matches!(self, Self::Label | Self::Weight | Self::Fold | Self::Time | Self::Input) || self.is_key()
    }

    /// Whether it ties a row to others.
    pub fn is_key(&self) -> bool {
        matches!(self, Self::Cluster | Self::Query | Self::Stratum | Self::Lifetime)
    }

    pub fn is_feature(&self) -> bool {
        !self.is_for_training() && !matches!(self, Self::Ignored | Self::Offset | Self::Exposure)
    }

    /// The feature of a column that is one number.
    pub fn index(&self) -> Option<u32> {
        if let Self::Number(index) | Self::Boolean(index) | Self::Duration(index) = self {
            Some(*index)
        } else {
            None
        }
    }

    /// Whether its features are named `column=category`.
    pub fn has_categories(&self) -> bool {
        matches!(self, Self::Categories { .. } | Self::Boolean(_))
    }

    pub fn vocabulary(&self) -> Option<&Vocabulary> {
        if let Self::Categories { vocabulary, .. } = self { Some(vocabulary) } else { None }
    }
}

impl TableColumn {
    pub fn new(name: String, role: Role) -> Self {
        Self { name, role, source: Source::Table, totals: Vec::new() }
    }

    pub fn is_of_table(&self) -> bool {
        matches!(self.source, Source::Table)
    }

    pub fn categories(&self) -> impl Iterator<Item = (&str, u32)> {
        self.role.vocabulary().into_iter().flat_map(Vocabulary::iter)
    }

    /// The index of the category that `ref` names.
    pub fn chosen_reference(&self) -> Option<u32> {
        let Source::Levels { reference: Some(reference), .. } = &self.source else { return None };
        self.role.vocabulary()?.iter().find(|own| own.0 == reference).map(|own| own.1)
    }

    pub fn mean(&self, position: usize) -> f64 {
        self.totals.get(position).filter(|[_, count]| *count > 0.0).map_or(0.0, |[sum, count]| sum / count)
    }

    pub fn vector_bytes(&self, size: u32) -> usize {
        size as usize * (self.name.len() + 40)
    }

    pub fn bytes_needed(&self) -> usize {
        let features = match &self.role {
            Role::Categories { vocabulary, .. } => vocabulary.bytes_needed(),
            &Role::Vector { size, .. } => self.vector_bytes(size),
            _ => 0,
        };
        let learnt =
            if let Source::Words { words, .. } = &self.source { size_of_val(&words.counts[..]) } else { 0 };
        COLUMN_BYTES + self.name.len() + features + learnt
    }
}
