//! Finds features by the names that a user gives them.

use std::collections::HashMap;

use super::Schema;
use super::columns::find_all;
use super::schema::{Role, TableColumn};

/// Before a number, for Python: a table's column counted from 0, or else a feature's index.
const POSITION: &str = "#position:";

pub(crate) struct FeatureNames<'a> {
    /// None if features go by their indices.
    schema: Option<&'a Schema>,
    /// By their names, and by those in lower case.
    columns: HashMap<String, &'a TableColumn>,
    /// Those that the data has, ascending.
    indices: &'a [u32],
}

impl<'a> FeatureNames<'a> {
    pub fn new(schema: Option<&'a Schema>, indices: &'a [u32]) -> Self {
        let features = || {
            schema.into_iter().flat_map(|schema| &schema.columns).filter(|column| column.role.is_feature())
        };
        let loose = features().map(|column| (column.name.to_lowercase(), column));
        Self {
            schema,
            columns: loose.chain(features().map(|column| (column.name.clone(), column))).collect(),
            indices,
        }
    }

    fn column(&self, name: &str) -> Option<&'a TableColumn> {
        self.columns.get(name).or_else(|| self.columns.get(&name.to_lowercase())).copied()
    }

    /// A column stands for all its features. Without names, a feature is an index or a range of them.
    pub fn find(&self, name: &str) -> Result<Vec<u32>, String> {
        if let Some(position) = name.strip_prefix(POSITION).and_then(|digits| digits.parse().ok()) {
            return self.find_position(position);
        }
        let Some(schema) = self.schema else { return self.find_indices(name) };
        let found = match self.column(name) {
            Some(column) if column.role.vocabulary().is_some() && !schema.hashed().is_empty() => {
                return Err(format!(
                    "the categories of '{name}' are hashed, so they have no features of their own"
                ));
            }
            Some(column) => Some(schema.features_of(column).map(|feature| feature.0).collect()),
            None => self.find_one(schema, name).map(|index| vec![index]),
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
            Some(column) if column.role.is_feature() => self.find(&column.name),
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

impl Schema {
    /// All named features, in the order in which each is tested for being spanned by those before it; and whether
    /// it is a reference category, for which that is no news. Those come last in their columns.
    pub fn order_for_spans(&self) -> Vec<(u32, bool)> {
        let mut order = Vec::new();
        for column in &self.columns {
            let (first, has_categories) = (order.len(), column.role.vocabulary().is_some());
            order.extend(self.features_of(column).map(|feature| (feature.0, false)));
            match &mut order[first..] {
                own if has_categories && column.factors.is_some() => own.reverse(),
                own @ [_, _, ..] if has_categories => {
                    own[0].1 = true;
                    own.rotate_left(1);
                }
                _ => {}
            }
        }
        order
    }
}
