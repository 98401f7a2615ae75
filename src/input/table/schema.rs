//! The columns of a table and the feature indices that they were given. Stores and models keep it.

use std::collections::{BTreeMap, HashMap, HashSet};

use serde::{Deserialize, Serialize};

use super::dialect::Dialect;
use crate::input::label::MAX_CLASSES;
use crate::input::{TextOptions, quoted};
use crate::memory::Reservation;

/// What a column or a category takes in memory.
fn name_cost(name: &str) -> usize {
    160 + 2 * name.len()
}

/// Gives a new category the index after `last`, and pays for its name. None if there is no room.
pub(super) fn next_index(last: &mut u32, category: &str, held: &mut Reservation) -> Option<u32> {
    held.grow(name_cost(category)).ok()?;
    *last = last.checked_add(1)?;
    Some(*last)
}

/// The order of fields and variants is the file format: see docs/formats.md.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Schema {
    pub(super) has_header: bool,
    pub(super) columns: Vec<TableColumn>,
    /// The last index given out. Columns count from 1, and categories follow them.
    pub(super) last_index: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct TableColumn {
    /// Without a header, a feature's number, or a label's column.
    pub name: String,
    pub role: Role,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Role {
    Label,
    Ignored,
    /// A feature whose cells have all been missing so far.
    Undecided(u32),
    Number(u32),
    /// One feature for each text. Numbers count as text only if the user said so.
    Categories {
        indices: BTreeMap<String, u32>,
        declared: bool,
    },
    Weight,
}

impl Role {
    /// Whether rows that are only to be predicted may lack the column.
    pub fn is_for_training(&self) -> bool {
        matches!(self, Self::Label | Self::Weight)
    }
}

/// The column that a user means: by exact name, by name in any case, or by number from 1.
fn find(names: &[String], wanted: &str) -> Result<usize, String> {
    let by_number = || wanted.parse::<usize>().ok()?.checked_sub(1).filter(|&place| place < names.len());
    let mut alike = (0..names.len()).filter(|&place| names[place].to_lowercase() == wanted.to_lowercase());
    match (names.iter().position(|name| name == wanted), alike.next(), alike.next()) {
        (Some(place), ..) | (None, Some(place), None) => Ok(place),
        (None, Some(_), Some(_)) => {
            Err(format!("several columns are called '{wanted}' but for their case; spell it exactly"))
        }
        _ => by_number().ok_or_else(|| {
            let listed: Vec<_> = names
                .iter()
                .filter(|name| !name.is_empty())
                .take(20)
                .map(|name| quoted(name.as_bytes()))
                .collect();
            let known =
                if listed.is_empty() { format!("numbered 1 to {}", names.len()) } else { listed.join(", ") };
            format!("there is no column '{wanted}'; the columns are {known}")
        }),
    }
}

impl Schema {
    pub(super) fn new(dialect: &Dialect, options: &TextOptions) -> Result<Self, String> {
        let names = &dialect.names;
        let places = |wanted: &[String]| {
            wanted.iter().map(|wanted| find(names, wanted)).collect::<Result<HashSet<_>, _>>()
        };
        let (ignored, categorical) = (places(&options.ignore)?, places(&options.categorical)?);
        let weight = options.weight_column.as_ref().map(|column| find(names, column)).transpose()?;
        let mut labels = places(&options.labels)?;
        if labels.is_empty() && !options.unlabelled {
            let first_kept =
                (0..names.len()).find(|&place| !ignored.contains(&place) && weight != Some(place));
            labels.insert(first_kept.ok_or("every column is ignored")?);
        }
        if weight.is_some_and(|place| labels.contains(&place)) {
            return Err("one column cannot be both a label and the weight".into());
        } else if labels.len() > if options.multi_label { 1 } else { MAX_CLASSES } {
            return Err(format!("--label takes up to {MAX_CLASSES} columns, and one with --multi-label"));
        }
        let (mut schema, mut seen) =
            (Self { has_header: dialect.has_header, columns: Vec::new(), last_index: 0 }, HashSet::new());
        for (place, name) in names.iter().enumerate() {
            let is_feature = !labels.contains(&place) && weight != Some(place);
            let left_out = is_feature && (ignored.contains(&place) || dialect.void[place]);
            if dialect.has_header && !left_out && (name.is_empty() || !seen.insert(name)) {
                let fault = if name.is_empty() { "no name" } else { "the name of an earlier one" };
                return Err(format!("column {0} has {fault}; name it, or give --ignore {0}", place + 1));
            }
            schema.last_index += u32::from(!left_out && is_feature);
            let role = match () {
                () if labels.contains(&place) => Role::Label,
                () if weight == Some(place) => Role::Weight,
                () if left_out => Role::Ignored,
                () if categorical.contains(&place) => {
                    Role::Categories { indices: BTreeMap::new(), declared: true }
                }
                () => Role::Undecided(schema.last_index),
            };
            let number = if is_feature { schema.last_index as usize } else { place + 1 };
            let name = if dialect.has_header { name.clone() } else { number.to_string() };
            schema.columns.push(TableColumn { name, role });
        }
        Ok(schema)
    }

    pub(super) fn with_numbers_only(mut self) -> Self {
        for column in &mut self.columns {
            if let Role::Undecided(index) = column.role {
                column.role = Role::Number(index);
            }
        }
        self
    }

    pub(super) fn columns_cost(&self) -> usize {
        self.columns.iter().map(|column| name_cost(&column.name)).sum()
    }

    /// The memory that it takes, with its categories.
    pub fn cost(&self) -> usize {
        let categories = self.features().filter_map(|(.., category)| category);
        self.columns_cost() + categories.map(name_cost).sum::<usize>()
    }

    pub(super) fn has_column(&self, name: &str) -> bool {
        self.has_header && self.columns.iter().any(|column| column.name.eq_ignore_ascii_case(name))
    }

    pub(super) fn describe(&self, place: usize) -> String {
        if self.has_header {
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

    pub fn describe_labels(&self) -> String {
        match self.label_places().collect::<Vec<_>>()[..] {
            [] => "no column is a label".into(),
            [only] => format!("the label is {}", self.describe(only)),
            ref several => format!("{} columns are labels", several.len()),
        }
    }

    /// For each column of a file, the place of the column here that it is. With `exact`, the file
    /// must have the label and no column that is new.
    pub(super) fn match_columns(&self, dialect: &Dialect, exact: bool) -> Result<Vec<Option<usize>>, String> {
        let (width, own) = (dialect.names.len(), 0..self.columns.len());
        if !(self.has_header && dialect.has_header) {
            let unlabelled = own.clone().filter(|&place| !self.columns[place].role.is_for_training());
            return match () {
                () if self.has_header => {
                    Err("it has no header, so its columns cannot be matched by name".into())
                }
                () if width == own.len() => Ok(own.map(Some).collect()),
                () if width == unlabelled.clone().count() && !exact => Ok(unlabelled.map(Some).collect()),
                () => Err(format!("it has {width} columns, and the training data has {}", own.len())),
            };
        }
        // A name that stands twice leads to no column.
        let by_name = |key: fn(&str) -> String| {
            let mut found = HashMap::new();
            for (place, name) in dialect.names.iter().enumerate() {
                found.entry(key(name)).and_modify(|twice| *twice = None).or_insert(Some(place));
            }
            found
        };
        let (exactly, in_any_case) = (by_name(str::to_owned), by_name(str::to_lowercase));
        let mut places = vec![None; width];
        for (place, column) in
            self.columns.iter().enumerate().filter(|(_, column)| column.role != Role::Ignored)
        {
            match exactly.get(&column.name).or_else(|| in_any_case.get(&column.name.to_lowercase())) {
                Some(&Some(found)) if places[found].is_none() => places[found] = Some(place),
                None if column.role.is_for_training() && !exact => {}
                _ => return Err(format!("it must have exactly one {}", self.describe(place))),
            }
        }
        let is_new = |place: &usize| {
            places[*place].is_none() && !dialect.void[*place] && !self.has_column(&dialect.names[*place])
        };
        match (0..width).find(is_new).filter(|_| exact) {
            Some(place) => Err(format!(
                "its column {} is not in the first file",
                quoted(dialect.names[place].as_bytes())
            )),
            None => Ok(places),
        }
    }

    /// Every feature's index, column and category.
    pub fn features(&self) -> impl Iterator<Item = (u32, &str, Option<&str>)> {
        self.columns.iter().flat_map(|column| {
            let (number, categories) = match &column.role {
                Role::Number(index) => (Some(*index), None),
                Role::Categories { indices, .. } => (None, Some(indices)),
                _ => (None, None),
            };
            let categories =
                categories.into_iter().flatten().map(|(category, &index)| (index, Some(category.as_str())));
            number
                .map(|index| (index, None))
                .into_iter()
                .chain(categories)
                .map(|(index, category)| (index, column.name.as_str(), category))
        })
    }

    /// Whether `other` has each of these features' columns, holding the same kind of values.
    pub fn is_covered_by(&self, other: &Self) -> bool {
        let theirs: HashMap<_, _> = other.columns.iter().map(|column| (&column.name, &column.role)).collect();
        self.columns.iter().all(|column| match (&column.role, theirs.get(&column.name)) {
            (Role::Number(_), found) => matches!(found, Some(Role::Number(_) | Role::Undecided(_))),
            (Role::Categories { .. }, found) => {
                matches!(found, Some(Role::Categories { .. } | Role::Undecided(_)))
            }
            _ => true,
        })
    }

    /// Whether its features are just the numbers that a LIBSVM file would give them.
    pub fn is_numbered(&self) -> bool {
        !self.has_header && self.features().all(|feature| feature.2.is_none())
    }
}
