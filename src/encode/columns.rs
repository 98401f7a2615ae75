//! Finds the columns that flags name, and matches a table's columns to a schema's.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::schema::Schema;
use super::table_column::Role;
use crate::formula::nearest;
use crate::source::{Header, ReadOptions, quoted};

/// A header may be written as a comment, and letter case seldom matters.
fn loosely(name: &str) -> String {
    Some(name.trim_start_matches(['#', ' '])).filter(|bare| !bare.is_empty()).unwrap_or(name).to_lowercase()
}

/// The column that a user means: by exact name, by name in any case, or by number from 1.
pub(super) fn find(names: &[String], wanted: &str) -> Result<usize, String> {
    let by_number = || wanted.parse::<usize>().ok()?.checked_sub(1).filter(|&place| place < names.len());
    let loose = loosely(wanted);
    let mut alike = (0..names.len()).filter(|&place| !loose.is_empty() && loosely(&names[place]) == loose);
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
            let near = nearest(wanted, names.iter().map(String::as_str));
            let guess =
                near.map(|near| format!(" (did you mean {}?)", quoted(near.as_bytes()))).unwrap_or_default();
            format!("there is no column '{wanted}'{guess}; the columns are {known}")
        }),
    }
}

/// The same for a list, which may have ranges of numbers.
pub(super) fn find_all(names: &[String], wanted: &[String]) -> Result<BTreeSet<usize>, String> {
    let mut places = BTreeSet::new();
    for wanted in wanted {
        let range =
            wanted.split_once('-').and_then(|(first, last)| first.parse().ok().zip(last.parse().ok()));
        match (find(names, wanted), range) {
            (Ok(place), _) => _ = places.insert(place),
            (_, Some((first @ 1.., last))) if first <= last && last <= names.len() => {
                places.extend(first - 1..last)
            }
            (_, Some(_)) => {
                return Err(format!("the range {wanted} is not within the columns 1-{}", names.len()));
            }
            (Err(fault), None) => return Err(fault),
        }
    }
    Ok(places)
}

/// A name may hold a colon too, so each is tried.
pub(super) fn find_pair(names: &[String], wanted: &str) -> Result<[usize; 2], String> {
    let mut tries = wanted
        .match_indices(':')
        .map(|(colon, _)| Ok([find(names, &wanted[..colon])?, find(names, &wanted[colon + 1..])?]));
    let first = tries
        .next()
        .ok_or_else(|| format!("--interact takes pairs of columns such as a:b, not '{wanted}'"))?;
    first.or_else(|fault| tries.find(Result::is_ok).unwrap_or(Err(fault)))
}

/// `--label none` says that a table has no label, unless that is a column's name.
pub(super) fn has_no_label(header: &Header, options: &ReadOptions) -> bool {
    options.labels == ["none"] && find(&header.names, "none").is_err()
}

impl Schema {
    /// For a model of numbered features, of which it has seen `features`: the table's are numbered in their order.
    pub(super) fn numbered(header: &Header, options: &ReadOptions, features: usize) -> Result<Self, String> {
        if header.has_names {
            return Err("its columns have names, and the model was trained on numbered features".into());
        }
        let mut schema =
            Self::new(header, &ReadOptions { categorical: Vec::new(), missing: None, ..options.clone() })?;
        if options.labels.is_empty() && schema.last_index as usize + 1 == features {
            return Err(format!(
                "it has as many columns as the model has features, {features}, so it may have no label; give --label with the label's column, or to predict, --label none"
            ));
        }
        for column in &mut schema.columns {
            if let Role::Undecided(index) = column.role {
                column.role = Role::Number(index);
            }
        }
        Ok(schema)
    }

    /// The places of the columns that a file holds.
    fn own_places(&self) -> impl Iterator<Item = usize> + Clone {
        (0..self.columns.len()).filter(|&place| self.columns[place].is_of_table())
    }

    /// For each column here, the column of a file that is to be scored. `--label` and `--ignore` describe that file.
    pub(super) fn match_for_scoring(
        &self,
        header: &Header,
        options: &ReadOptions,
    ) -> Result<Vec<Option<usize>>, String> {
        let has_none = has_no_label(header, options);
        let labels = if has_none { BTreeSet::new() } else { find_all(&header.names, &options.labels)? };
        let mut taken: BTreeSet<_> =
            find_all(&header.names, &options.ignore)?.union(&labels).copied().collect();
        // Without names, a column of weights that training did not have must not shift the others.
        let has_own_weights =
            self.has_header || self.columns.iter().any(|column| column.role == Role::Weight);
        taken.extend(
            options
                .weight_column
                .as_ref()
                .filter(|_| !has_own_weights)
                .map(|name| find(&header.names, name))
                .transpose()?,
        );
        if !labels.is_empty() && labels.len() != self.label_places().count() {
            return Err(format!(
                "--label names {} columns, and the model has {}",
                labels.len(),
                self.label_places().count()
            ));
        }
        let says_label = has_none || !labels.is_empty();
        let mut sources = self.match_columns(header, &taken, says_label)?;
        // Labels that have the model's own names may stand in any order.
        let same = |place: usize| {
            labels.iter().copied().find(|&column| header.names[column] == self.columns[place].name)
        };
        let is_by_name = self.label_places().all(|place| same(place).is_some());
        for (place, &column) in self.label_places().zip(&labels) {
            // Where the label is made from a column, --label names that one.
            let &[own] = &self.inputs_of(place)[..] else {
                return Err(
                    "the model's label is made from several columns, which must have their names".into()
                );
            };
            sources[own] = if is_by_name { same(place) } else { Some(column) };
        }
        Ok(sources)
    }

    /// The same for more rows to train on, which must have every column and no new one.
    pub(super) fn match_for_training(&self, header: &Header) -> Result<Vec<Option<usize>>, String> {
        let sources = self.match_columns(header, &BTreeSet::new(), false)?;
        let is_lacking =
            |&place: &usize| sources[place].is_none() && self.columns[place].role != Role::Ignored;
        if let Some(place) = self.own_places().find(is_lacking) {
            return Err(format!("it must have exactly one {}", self.describe(place)));
        }
        let known: HashSet<_> = self.own_places().map(|place| loosely(&self.columns[place].name)).collect();
        let is_new = |&place: &usize| {
            self.has_header
                && !header.idle.contains(&place)
                && !known.contains(&loosely(&header.names[place]))
        };
        (0..header.names.len()).find(is_new).map_or(Ok(sources), |place| {
            Err(format!("its column {} is not in the first file", quoted(header.names[place].as_bytes())))
        })
    }

    /// Of the file's columns that are not `taken`. With `without_labels`, the labels are not among those.
    fn match_columns(
        &self,
        header: &Header,
        taken: &BTreeSet<usize>,
        without_labels: bool,
    ) -> Result<Vec<Option<usize>>, String> {
        let (mut sources, role) = (vec![None; self.columns.len()], |place: usize| &self.columns[place].role);
        let free: Vec<_> = (0..header.names.len()).filter(|place| !taken.contains(place)).collect();
        let wanted = self.own_places().filter(|&place| !(without_labels && *role(place) == Role::Label));
        if self.has_header && !header.has_names {
            return Err("it has no header, so its columns cannot be matched by name".into());
        } else if !self.has_header {
            let is_scored = |role: &Role| !role.is_for_training() && *role != Role::Ignored;
            // Where columns are said to be ignored, they are most likely those that were.
            let readings: [fn(&Role) -> bool; 4] = match taken.is_empty() {
                true => [|_| true, |role| !role.is_for_training(), is_scored, is_scored],
                false => [|role| *role != Role::Ignored, |_| true, is_scored, |role| !role.is_for_training()],
            };
            let mut places = readings
                .iter()
                .map(|keeps| wanted.clone().filter(|&place| keeps(role(place))).collect::<Vec<_>>());
            let places = places.find(|places| places.len() == free.len()).ok_or_else(|| {
                format!(
                    "it has {} columns, and the training data has {}; see --label and --ignore",
                    header.names.len(),
                    self.own_places().count()
                )
            })?;
            places.into_iter().zip(free).for_each(|(place, column)| sources[place] = Some(column));
            return Ok(sources);
        }
        // A name that stands twice leads to no column.
        let by_name = |key: fn(&str) -> String| {
            let mut found = HashMap::new();
            for &place in &free {
                found
                    .entry(key(&header.names[place]))
                    .and_modify(|twice| *twice = None)
                    .or_insert(Some(place));
            }
            found
        };
        let (exactly, in_any_case, mut used) = (by_name(str::to_owned), by_name(loosely), HashSet::new());
        for place in wanted.filter(|&place| *role(place) != Role::Ignored) {
            let name = &self.columns[place].name;
            match exactly.get(name).or_else(|| in_any_case.get(&loosely(name))) {
                Some(&Some(found)) if used.insert(found) => sources[place] = Some(found),
                None if role(place).is_for_training() => {}
                _ if taken.iter().any(|&column| header.names[column] == *name) => {
                    return Err(format!(
                        "the model takes {} as a feature, so --label and --ignore cannot name it",
                        self.describe(place)
                    ));
                }
                _ => return Err(format!("it must have exactly one {}", self.describe(place))),
            }
        }
        Ok(sources)
    }
}
