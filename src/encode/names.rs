//! Finds features by the names that a user gives them.

use std::collections::HashMap;

use super::Schema;
use super::columns::find_all;
use super::table_column::{Role, TableColumn};

/// Before a number, for Python: a table's column counted from 0, or else a feature's index.
const POSITION: &str = "#position:";

pub(crate) struct FeatureNames<'a> {
    /// None if features go by their indices.
    schema: Option<&'a Schema>,
    /// The terms, by their names as they are and [`squeezed`].
    columns: HashMap<String, &'a TableColumn>,
    /// Under a formula, the terms that each of the table's columns has a part in.
    made_from: HashMap<&'a str, Vec<&'a TableColumn>>,
    /// Those that the data has, ascending.
    indices: &'a [u32],
}

/// In lower case, and for a call without its spaces.
fn squeezed(name: &str) -> String {
    if name.contains('(') { name.replace(' ', "") } else { name.into() }.to_lowercase()
}

impl<'a> FeatureNames<'a> {
    pub fn new(schema: Option<&'a Schema>, indices: &'a [u32]) -> Self {
        let terms = || schema.into_iter().flat_map(Schema::terms);
        let loose = terms().map(|column| (squeezed(&column.name), column));
        let mut made_from = HashMap::<_, Vec<_>>::new();
        if let Some(schema) = schema.filter(|schema| schema.formula().is_some()) {
            for (&place, term) in schema.design.terms.iter().zip(terms()) {
                for input in schema.inputs_of(place as usize) {
                    made_from.entry(&*schema.columns[input].name).or_default().push(term);
                }
            }
        }
        let columns = loose.chain(terms().map(|column| (column.name.clone(), column))).collect();
        Self { schema, columns, made_from, indices }
    }

    /// Those that a name stands for.
    fn terms(&self, name: &str) -> Vec<&'a TableColumn> {
        let loosely =
            || self.made_from.iter().filter(|own| squeezed(own.0) == squeezed(name)).min_by_key(|own| own.0);
        let made = self.made_from.get(name).or_else(|| loosely().map(|own| own.1));
        made.cloned().unwrap_or_else(|| Vec::from_iter(self.column(name)))
    }

    fn column(&self, name: &str) -> Option<&'a TableColumn> {
        self.columns.get(name).or_else(|| self.columns.get(&squeezed(name))).copied()
    }

    /// A column stands for all its features. Without names, a feature is an index or a range of them.
    pub fn find(&self, name: &str) -> Result<Vec<u32>, String> {
        if let Some(position) = name.strip_prefix(POSITION).and_then(|digits| digits.parse().ok()) {
            return self.find_position(position);
        }
        let Some(schema) = self.schema else { return self.find_indices(name) };
        let terms = self.terms(name);
        if terms.iter().any(|term| schema.is_hashed(term)) {
            return Err(format!(
                "the categories of '{name}' are hashed, so they have no features of their own"
            ));
        }
        let found = match terms.is_empty() {
            false => Some(
                terms.iter().flat_map(|term| schema.features_of(term)).map(|feature| feature.0).collect(),
            ),
            true => self.find_one(schema, name).map(|index| vec![index]),
        };
        found.ok_or_else(|| format!("the data has no feature called '{name}'"))
    }

    /// The same for an item of a list of columns, which may be a column's number or a range.
    pub fn find_columns(&self, name: &str) -> Result<Vec<u32>, String> {
        let is_number = name.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-');
        let Some(schema) =
            self.schema.filter(|schema| is_number && !(schema.has_header && self.column(name).is_some()))
        else {
            return self.find(name);
        };
        let places = find_all(&vec![String::new(); schema.columns.len()], &[name.into()])?;
        places
            .into_iter()
            .map(|place| self.find_position(place))
            .collect::<Result<Vec<_>, _>>()
            .map(|found| found.concat())
    }

    fn find_position(&self, place: usize) -> Result<Vec<u32>, String> {
        let Some(schema) = self.schema else { return self.find_indices(&place.to_string()) };
        match schema.columns.get(place) {
            Some(column) if column.role.is_feature() || self.made_from.contains_key(&*column.name) => {
                self.find(&column.name)
            }
            Some(_) => Err(format!("{} gives no features", schema.describe(place))),
            None => Err(format!("the data has only {} columns", schema.columns.len())),
        }
    }

    fn find_one(&self, schema: &Schema, name: &str) -> Option<u32> {
        let category = name.match_indices('=').find_map(|(sign, _)| {
            schema.find(self.column(&name[..sign])?.role.vocabulary()?, &name[sign + 1..])
        });
        let position = || {
            let (column, position) = name.strip_suffix(']')?.rsplit_once('[')?;
            let Role::Vector { first, size, .. } = self.column(column)?.role else { return None };
            position.parse().ok().filter(|&position| position < size).map(|position: u32| first + position)
        };
        let spelled = |feature: &(u32, &str, Option<&str>)| {
            feature.2.is_some_and(|own| format!("{}={own}", feature.1).eq_ignore_ascii_case(name))
        };
        let variant = || schema.variants.as_ref()?.ids().get(name.as_bytes());
        category
            .or_else(variant)
            .or_else(position)
            .or_else(|| schema.features().find(spelled).map(|feature| feature.0))
    }

    fn find_indices(&self, word: &str) -> Result<Vec<u32>, String> {
        let (first, last) = word.split_once('-').unwrap_or((word, word));
        match (first.parse::<u32>(), last.parse()) {
            (Ok(first), Ok(last)) if first <= last => {
                let indices = self.indices;
                Ok(indices[indices.partition_point(|&index| index < first)
                    ..indices.partition_point(|&index| index <= last)]
                    .into())
            }
            _ => Err(format!("expected a feature's index, or a range such as 4-9, found '{word}'")),
        }
    }
}
