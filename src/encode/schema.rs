//! The columns of a table, how it was read, and the feature indices that they were given.
//!
//! The order of fields and variants is the file format: see docs/formats.md.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Variants;
use super::category::{Edition, Numbers, Spelling, value_of};
use super::table_column::{Role, Source, TableColumn};
use super::vocabulary::Vocabulary;
use crate::formula::DateOrder;
use crate::matrix::{RowExtras, RowKeys};
use crate::source::{Decimal, Expected, Missing, Quote, Raw, quoted};

/// How the fault of categories that outgrow the memory begins.
pub(crate) const TOO_MANY_CATEGORIES: &str = "there are too many distinct values";

/// Enough names to know a header by.
const EXPECTED_NAMES: usize = 1000;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Schema {
    pub(super) has_header: bool,
    /// The table's own, and then those that are made from them.
    pub(super) columns: Vec<TableColumn>,
    /// The last index given out. Columns count from 1; any hashed features follow, and then categories and vectors.
    pub(super) last_index: u32,
    pub(super) reading: Reading,
    pub(super) edition: Edition,
    /// With genotypes, whose table has the labels and the covariates.
    pub variants: Option<Variants>,
    pub(super) design: Design,
}

/// What a formula, or the flags, asked for.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Design {
    pub formula: Option<String>,
    /// The places of the columns whose features the model has, in order. Any others are only parts of those.
    pub terms: Vec<u32>,
    pub lacks_intercept: bool,
    pub date_format: Option<String>,
    /// By the places of the columns of dates.
    pub date_orders: BTreeMap<u32, DateOrder>,
    /// How many of the last terms are absorbed. Format version 3 ends before it.
    pub absorbed: u32,
}

/// Schemas with the same features are equal, whichever edition made them.
impl PartialEq for Schema {
    fn eq(&self, other: &Self) -> bool {
        (self.has_header, self.last_index, &self.reading)
            == (other.has_header, other.last_index, &other.reading)
            && (&self.columns, &self.variants, &self.design)
                == (&other.columns, &other.variants, &other.design)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Reading {
    /// None if the table was not text.
    pub delimiter: Option<u8>,
    pub decimal: Decimal,
    pub quote: Quote,
    pub missing: Missing,
    pub na_values: Option<Vec<String>>,
    /// The first hashed feature, and the bits that count them.
    pub hashing: Option<(u32, u32)>,
}

impl Schema {
    /// The memory that it takes.
    pub fn bytes_needed(&self) -> usize {
        self.columns
            .iter()
            .map(TableColumn::bytes_needed)
            .chain(self.variants.iter().map(Variants::bytes_needed))
            .sum()
    }

    /// What finding categories by name adds to that.
    pub fn lookup_bytes(&self) -> usize {
        let vocabularies = self.columns.iter().filter_map(|column| column.role.vocabulary());
        vocabularies.chain(self.variants.iter().map(Variants::ids)).map(Vocabulary::lookup_bytes).sum()
    }

    /// For one that was read from a file.
    pub fn is_sound(&self) -> bool {
        let is_sound = |(place, column): (usize, &TableColumn)| {
            let fits =
                !matches!(column.role, Role::Vector { first, size, .. } if first.checked_add(size).is_none());
            fits && column.role.vocabulary().is_none_or(Vocabulary::is_sound) && self.has_sound_source(place)
        };
        let can_hash = |(first, bits): (u32, u32)| bits < 32 && first.checked_add(1 << bits).is_some();
        let is_term =
            |&place: &u32| self.columns.get(place as usize).is_some_and(|own| own.role.is_feature());
        self.columns.iter().enumerate().all(is_sound)
            && self.design.terms.iter().all(is_term)
            && self.design.absorbed as usize <= self.design.terms.len().min(u8::MAX.into())
            && self.reading.hashing.is_none_or(can_hash)
            && self.variants.as_ref().is_none_or(Variants::is_sound)
    }

    pub fn expected(&self) -> Expected {
        let Reading { delimiter, decimal, quote, .. } = self.reading;
        let names = self.columns.iter().filter(|column| self.has_header && !column.name.is_empty());
        let names = names.take(EXPECTED_NAMES).map(|column| column.name.to_lowercase()).collect();
        Expected { is_table: true, names, delimiter, decimal, quote }
    }

    pub fn extras(&self) -> RowExtras {
        let has = |role: Role| self.columns.iter().any(|column| column.role == role);
        RowExtras {
            has_offset: has(Role::Offset) || has(Role::Exposure),
            has_fold: has(Role::Fold) || has(Role::Time),
            keys: RowKeys {
                clusters: self.cluster_columns().len() as u8,
                sample: if has(Role::Lifetime) { RowKeys::SURVIVAL } else { u8::from(has(Role::Query)) },
            },
        }
    }

    /// The columns that are added to the score, each with its flag.
    pub fn offsets(&self) -> Vec<(&'static str, &str)> {
        let with = |role: Role, flag| {
            self.columns
                .iter()
                .filter(move |column| column.role == role)
                .map(move |column| (flag, &*column.name))
        };
        with(Role::Offset, "offset").chain(with(Role::Exposure, "exposure")).collect()
    }

    /// The same without those of a formula.
    pub fn offsets_of_flags(&self) -> Vec<(&'static str, &str)> {
        let is_flagged = |name: &str| {
            self.columns.iter().any(|own| {
                own.is_of_table() && own.name == name && matches!(own.role, Role::Offset | Role::Exposure)
            })
        };
        self.offsets().into_iter().filter(|own| is_flagged(own.1)).collect()
    }

    pub fn formula(&self) -> Option<&str> {
        self.design.formula.as_deref()
    }

    pub fn lacks_intercept(&self) -> bool {
        self.design.lacks_intercept
    }

    /// The column whose times its rows have in the place of a fold.
    pub fn time_column(&self) -> Option<&str> {
        self.columns.iter().find(|column| column.role == Role::Time).map(|column| &*column.name)
    }

    pub(super) fn terms(&self) -> impl Iterator<Item = &TableColumn> {
        self.design.terms.iter().map(|&place| &self.columns[place as usize])
    }

    /// Whether its categories go to the hashed features.
    pub(super) fn is_hashed(&self, column: &TableColumn) -> bool {
        let has_list = column.source.is_surveyed() && !matches!(column.source, Source::Words { .. });
        self.reading.hashing.is_some() && column.role.vocabulary().is_some() && !has_list
    }

    pub fn weight_and_fold_columns(&self) -> [Option<&str>; 2] {
        [Role::Weight, Role::Fold]
            .map(|role| self.columns.iter().find(|column| column.role == role).map(|column| &*column.name))
    }

    /// Whether a score needs anything from the table.
    pub fn has_covariates(&self) -> bool {
        self.extras().has_offset || self.columns.iter().any(|column| column.role.is_feature())
    }

    pub fn missing(&self) -> Missing {
        self.reading.missing
    }

    pub(super) fn describe(&self, place: usize) -> String {
        if self.has_header || !self.columns[place].is_of_table() {
            format!("column {}", quoted(self.columns[place].name.as_bytes()))
        } else {
            format!("column {}", place + 1)
        }
    }

    pub(super) fn label_places(&self) -> impl Iterator<Item = usize> {
        (0..self.columns.len()).filter(|&place| self.columns[place].role == Role::Label)
    }

    /// The names of the label columns, in the order of a row's labels.
    pub fn label_names(&self) -> Vec<String> {
        self.label_places().map(|place| self.columns[place].name.clone()).collect()
    }

    /// Those of the table's own columns that give features.
    pub fn feature_columns(&self) -> Vec<&str> {
        let places: BTreeSet<_> =
            self.design.terms.iter().flat_map(|&term| self.inputs_of(term as usize)).collect();
        places.into_iter().map(|place| &*self.columns[place].name).collect()
    }

    pub fn describe_labels(&self) -> String {
        match self.label_places().collect::<Vec<_>>()[..] {
            [] => "no column is a label".into(),
            [only] => format!("the label is {}", self.describe(only)),
            ref several => format!("{} columns are labels", several.len()),
        }
    }

    /// The column with the most categories, and what to do about it, if it has at least `least`.
    pub fn blame(&self, least: usize) -> Option<String> {
        let sizes = self
            .columns
            .iter()
            .enumerate()
            .filter_map(|(place, column)| Some((column.role.vocabulary()?.len(), place)));
        let (size, place) = sizes.max().filter(|largest| largest.0 >= least)?;
        let cure = match self.columns[place].source {
            Source::Words { .. } => "raise its min_count",
            _ if self.is_in_effect(place) => return None,
            _ if self.formula().is_some() => "pool them with min_count, leave the term out",
            Source::Product(_) => "leave it out of --interact",
            _ => "--ignore it",
        };
        let cure = self.better_term(place).map_or_else(|| cure.into(), |term| format!("{term}, {cure}"));
        Some(format!("{} has {size} categories or more; {cure}, or give --hash-bits", self.describe(place)))
    }

    pub(super) fn too_many_categories(&self) -> String {
        let blame = self.blame(1).or_else(|| (self.design.absorbed == 0).then(|| "give --hash-bits".into()));
        let cure = blame.map(|blame| format!("{blame}, or ")).unwrap_or_default();
        format!("{TOO_MANY_CATEGORIES} for --mem-limit: {cure}raise the limit")
    }

    /// The indices of the hashed features, which have no names.
    pub fn hashed(&self) -> Range<u32> {
        self.reading.hashing.map_or(0..0, |(first, bits)| first..first + (1 << bits))
    }

    /// Every other feature's index, column and category. Together those two spell its name, as `column=category`.
    pub fn features(&self) -> impl Iterator<Item = (u32, &str, Option<&str>)> {
        let variants = self
            .variants
            .iter()
            .flat_map(|variants| variants.ids().iter())
            .map(|(id, index)| (index, id, None));
        let of_term = |column| {
            let reference = TableColumn::chosen_reference(column);
            self.features_of(column).filter(move |feature| Some(feature.0) != reference)
        };
        self.terms().flat_map(of_term).chain(variants)
    }

    pub(super) fn features_of<'a>(
        &'a self,
        column: &'a TableColumn,
    ) -> Box<dyn Iterator<Item = (u32, &'a str, Option<&'a str>)> + 'a> {
        match &column.role {
            &Role::Number(index) | &Role::Duration(index) => {
                Box::new([(index, &*column.name, None)].into_iter())
            }
            &Role::Boolean(index) => Box::new([(index, &*column.name, Some("true"))].into_iter()),
            Role::Categories { vocabulary, .. } => {
                // In `A=x:B`, all after the first column's name is the category.
                let factors = column.source.parts().iter().map(|&place| &self.columns[place as usize]);
                let mut length = 0;
                for factor in factors.filter(|_| matches!(column.source, Source::Product(_))) {
                    length += factor.name.len() + usize::from(length > 0);
                    if factor.role.has_categories() {
                        break;
                    }
                }
                let name = column.name.get(..length).filter(|_| length > 0).unwrap_or(&column.name);
                // Where floats were written as 2.0 and 2.5, they get the names that they have in a typed file.
                let is_float =
                    |text: &str| text.is_empty() || (text.contains('.') && value_of(text).is_some());
                let are_floats =
                    self.edition >= Edition::Three && vocabulary.iter().all(|own| is_float(own.0));
                Box::new(vocabulary.iter().map(move |(category, index)| {
                    (index, name, category.strip_suffix(".0").filter(|_| are_floats).or(Some(category)))
                }))
            }
            &Role::Vector { first, size, ref names } => {
                let names = names.0.get_or_init(|| {
                    let mut names = Vocabulary::default();
                    (0..size).for_each(|position| {
                        _ = names.insert(&format!("{}[{position}]", column.name), first + position)
                    });
                    names
                });
                Box::new(names.iter().map(|(name, index)| (index, name, None)))
            }
            _ => Box::new(std::iter::empty()),
        }
    }

    /// The index of a category that another schema has, or that a user names.
    pub(super) fn find_exactly(&self, vocabulary: &Vocabulary, category: &str) -> Option<u32> {
        vocabulary.get(category.as_bytes()).or_else(|| {
            let (spelling, mut name) =
                (Spelling { edition: self.edition, decimal: Decimal::Point }, String::new());
            spelling.spell(Raw::Text(category.as_bytes()), Numbers::AsWritten, &mut name);
            vocabulary.get(name.as_bytes())
        })
    }

    /// The same, or failing that the index of an equal number.
    pub(super) fn find(&self, vocabulary: &Vocabulary, category: &str) -> Option<u32> {
        let equal = || vocabulary.plainest(&value_of(category).filter(|_| self.edition >= Edition::Three)?);
        self.find_exactly(vocabulary, category).or_else(|| Some(equal()?.1))
    }

    /// Whether its features are just the numbers that a LIBSVM file would give them.
    pub fn is_numbered(&self) -> bool {
        let is_plain = |column: &TableColumn| {
            (column.is_of_table() || column.role == Role::Time) && column.role.vocabulary().is_none()
        };
        !self.has_header
            && self.variants.is_none()
            && !self.extras().has_offset
            && self.columns.iter().all(is_plain)
    }
}
