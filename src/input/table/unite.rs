//! Joins the schemas of tables that were read apart, and so numbered their features differently.

use std::collections::{BTreeMap, HashMap};

use super::schema::{Role, Schema, TableColumn, next_index};
use crate::input::quoted;
use crate::memory::Reservation;

impl Schema {
    /// Adds the categories of `other`, which must have the same columns. Returns, for each of its
    /// indices, the index that the feature has here.
    pub fn absorb(&mut self, other: &Self, held: &mut Reservation) -> Result<HashMap<u32, u32>, String> {
        let kept = other.columns.iter().filter(|column| column.role != Role::Ignored);
        // Without a header, a label and a feature can have the same number for a name.
        let key = |column: &TableColumn| (column.name.clone(), column.role.is_for_training());
        let mut theirs: HashMap<_, _> = kept.map(|column| (key(column), &column.role)).collect();
        let mut indices = HashMap::new();
        for column in self.columns.iter_mut().filter(|column| column.role != Role::Ignored) {
            let name = quoted(column.name.as_bytes());
            let found =
                theirs.remove(&key(column)).ok_or_else(|| format!("only one has the column {name}"))?;
            match (&column.role, found) {
                (&Role::Undecided(index), Role::Number(_)) => column.role = Role::Number(index),
                (Role::Undecided(_), &Role::Categories { declared, .. }) => {
                    column.role = Role::Categories { indices: BTreeMap::new(), declared }
                }
                _ => {}
            }
            match (&mut column.role, found) {
                (Role::Label, Role::Label) | (Role::Weight, Role::Weight) => {}
                (Role::Undecided(_) | Role::Number(_) | Role::Categories { .. }, Role::Undecided(_)) => {}
                (&mut Role::Number(own), &Role::Number(index)) => _ = indices.insert(index, own),
                (Role::Categories { indices: own, .. }, Role::Categories { indices: added, .. }) => {
                    for (category, &index) in added {
                        if !own.contains_key(category) {
                            let next = next_index(&mut self.last_index, category, held).ok_or_else(|| {
                                format!("the column {name} has too many distinct values for --mem-limit")
                            })?;
                            own.insert(category.clone(), next);
                        }
                        indices.insert(index, own[category]);
                    }
                }
                _ => {
                    return Err(format!(
                        "the column {name} holds {} in one and {} in another",
                        holding(&column.role),
                        holding(found)
                    ));
                }
            }
        }
        match theirs.keys().min() {
            Some((name, _)) => Err(format!("only one has the column {}", quoted(name.as_bytes()))),
            None if self.has_header != other.has_header => Err("only one has a header".into()),
            None => Ok(indices),
        }
    }
}

fn holding(role: &Role) -> &'static str {
    match role {
        Role::Label => "labels",
        Role::Ignored => "nothing",
        Role::Undecided(_) | Role::Number(_) => "numbers",
        Role::Categories { .. } => "categories",
        Role::Weight => "weights",
    }
}
