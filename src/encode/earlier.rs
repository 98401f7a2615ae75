//! The schemas of stores and models of format versions 1 and 2.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::Variants;
use super::category::Edition;
use super::schema::{Design, Reading, Schema};
use super::table_column::{Role, Source, TableColumn};
use super::vocabulary::Vocabulary;

#[derive(Deserialize)]
pub(crate) struct SchemaOne {
    has_header: bool,
    columns: Vec<(String, RoleOne)>,
    last_index: u32,
}

#[derive(Deserialize)]
enum RoleOne {
    Label,
    Ignored,
    Undecided(u32),
    Number(u32),
    Categories(BTreeMap<String, u32>, bool),
    Weight,
}

impl From<SchemaOne> for Schema {
    fn from(SchemaOne { has_header, columns, last_index }: SchemaOne) -> Self {
        let role = |role| match role {
            RoleOne::Label => Role::Label,
            RoleOne::Ignored => Role::Ignored,
            RoleOne::Undecided(index) => Role::Undecided(index),
            RoleOne::Number(index) => Role::Number(index),
            RoleOne::Weight => Role::Weight,
            RoleOne::Categories(indices, declared) => {
                let mut vocabulary = Vocabulary::verbatim();
                indices.into_iter().for_each(|(name, index)| _ = vocabulary.insert(&name, index));
                Role::Categories { vocabulary, declared }
            }
        };
        let columns: Vec<_> =
            columns.into_iter().map(|(name, own)| TableColumn::new(name, role(own))).collect();
        let (reading, edition) = (Reading::default(), Edition::One);
        Self {
            has_header,
            design: design_of(&columns),
            columns,
            last_index,
            reading,
            edition,
            variants: None,
        }
    }
}

#[derive(Deserialize)]
pub(crate) struct SchemaTwo {
    has_header: bool,
    columns: Vec<ColumnTwo>,
    last_index: u32,
    reading: Reading,
    is_from_version_one: bool,
    variants: Option<Variants<()>>,
}

#[derive(Deserialize)]
struct ColumnTwo {
    name: String,
    role: Role,
    factors: Option<[u32; 2]>,
    totals: Vec<[f64; 2]>,
}

/// Every column that has features is a term.
fn design_of(columns: &[TableColumn]) -> Design {
    let terms = (0..).zip(columns).filter(|own| own.1.role.is_feature()).map(|own| own.0);
    Design { terms: terms.collect(), ..Design::default() }
}

impl From<SchemaTwo> for Schema {
    fn from(old: SchemaTwo) -> Self {
        let SchemaTwo { has_header, columns, last_index, reading, is_from_version_one, variants } = old;
        let edition = if is_from_version_one { Edition::One } else { Edition::Two };
        let column = |ColumnTwo { name, role, factors, totals }| {
            let source = factors.map_or(Source::Table, |factors| Source::Product(factors.into()));
            TableColumn { name, role, source, totals }
        };
        let (columns, variants) = (Vec::from_iter(columns.into_iter().map(column)), variants.map(Into::into));
        Self { has_header, design: design_of(&columns), columns, last_index, reading, edition, variants }
    }
}
