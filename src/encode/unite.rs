//! Relates the schemas of tables that were read apart, and so numbered their features differently.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use super::Learnt;
use super::schema::Schema;
use super::table_column::{Role, Source, TableColumn};
use super::unseen::UnseenCounts;
use crate::error::{Error, Result};
use crate::runtime::Workspace;
use crate::source::{Unseen, quoted};

/// From one schema's indices to another's.
pub(crate) struct Renumbering {
    /// Ascending.
    named: Vec<(u32, u32)>,
    hashed: [Range<u32>; 2],
}

impl Renumbering {
    pub fn bytes_needed(from: &Schema) -> usize {
        16 * from
            .columns
            .iter()
            .map(|column| from.features_of(column).size_hint().0)
            .chain(from.variants.iter().map(|own| own.means.len()))
            .sum::<usize>()
    }

    pub fn get(&self, index: u32) -> Option<u32> {
        let [from, to] = &self.hashed;
        if from.contains(&index) {
            return (from.len() == to.len()).then(|| to.start + (index - from.start));
        }
        self.named.binary_search_by_key(&index, |pair| pair.0).ok().map(|place| self.named[place].1)
    }
}

/// A column and what is made from it can have one name, and without a header, so can a label and a feature.
fn by_name(schema: &Schema) -> HashMap<(&str, u8), &TableColumn> {
    let kept = schema.columns.iter().filter(|column| column.role != Role::Ignored);
    kept.map(|column| (key(column), column)).collect()
}

fn key(column: &TableColumn) -> (&str, u8) {
    let kind = match column.role {
        Role::Input => 1,
        Role::Time => 2,
        Role::Offset => 3,
        Role::Cluster => 5,
        Role::Query | Role::Stratum => 6,
        Role::Lifetime => 7,
        _ => 4 * u8::from(!column.role.is_feature()),
    };
    (&column.name, kind)
}

fn holding(role: &Role) -> String {
    match role {
        Role::Label => "labels".into(),
        Role::Ignored | Role::Undecided(_) => "nothing".into(),
        Role::Input => "what terms are made from".into(),
        Role::Time => "times".into(),
        Role::Number(_) => "numbers".into(),
        Role::Boolean(_) => "booleans".into(),
        Role::Duration(_) => "durations".into(),
        Role::Categories { .. } => "categories".into(),
        Role::Weight => "weights".into(),
        Role::Offset => "offsets".into(),
        Role::Exposure => "exposures".into(),
        Role::Fold => "folds".into(),
        Role::Cluster => "clusters".into(),
        Role::Query => "queries".into(),
        Role::Stratum => "strata".into(),
        Role::Lifetime => "times".into(),
        Role::Vector { size, .. } => format!("lists of {size} numbers"),
    }
}

fn are_alike(one: &Role, other: &Role) -> bool {
    holding(one) == holding(other) || [one, other].iter().any(|role| matches!(role, Role::Undecided(_)))
}

/// Whether a feature of one is the same function of a row as that of the other.
fn have_learnt_alike(one: &TableColumn, other: &TableColumn) -> bool {
    let names = |column| TableColumn::categories(column).map(|own| own.0);
    let are_equal = match (&one.source, &other.source) {
        (Source::Curve { curve: own, .. }, Source::Curve { curve, .. }) => own == curve,
        (Source::Words { words: own, .. }, Source::Words { words, .. }) => own == words,
        (
            Source::Levels { reference: own, min_count: 1, .. },
            Source::Levels { reference, min_count: 1, .. },
        ) => return own == reference,
        (Source::Levels { reference: own, .. }, Source::Levels { reference, .. }) => own == reference,
        (own, theirs) => return !own.is_surveyed() && !theirs.is_surveyed(),
    };
    are_equal && names(one).eq(names(other))
}

impl Schema {
    /// The first term whose knots, edges, words or pooled categories differ in `other`.
    pub fn learnt_apart_from(&self, other: &Self) -> Option<&str> {
        let theirs = by_name(other);
        let differs =
            |own: &&TableColumn| theirs.get(&key(own)).is_some_and(|found| !have_learnt_alike(own, found));
        self.columns.iter().find(differs).map(|column| &*column.name)
    }

    /// The first term whose list of categories is closed, and differs in `other`.
    fn listed_apart_from(&self, other: &Self) -> Option<&str> {
        let (theirs, names) = (by_name(other), |column| TableColumn::categories(column).map(|own| own.0));
        let mut closed = self.columns.iter().filter(|own| own.source.is_surveyed());
        closed
            .find(|own| theirs.get(&key(own)).is_some_and(|found| names(own).ne(names(found))))
            .map(|own| &*own.name)
    }

    /// Whether `other` has each of these features' columns, holding the same kind of values.
    pub fn is_covered_by(&self, other: &Self) -> bool {
        let theirs = by_name(other);
        let mut features = self
            .columns
            .iter()
            .filter(|column| column.role.is_feature() && !matches!(column.role, Role::Undecided(_)));
        self.variants
            .as_ref()
            .is_none_or(|own| other.variants.as_ref().is_some_and(|theirs| own.are_among(theirs)))
            && self.hashed().len() == other.hashed().len()
            && self.offsets() == other.offsets()
            && features.all(|column| {
                theirs.get(&key(column)).is_some_and(|found| are_alike(&column.role, &found.role))
            })
    }

    /// Whether both fill missing cells with means, and those differ.
    pub fn has_other_means_than(&self, other: &Self) -> bool {
        let theirs = by_name(other);
        let differ =
            |own: &TableColumn, found: &TableColumn| !found.totals.is_empty() && own.totals != found.totals;
        self.variants.as_ref().map(|own| &own.means) != other.variants.as_ref().map(|own| &own.means)
            || self
                .columns
                .iter()
                .any(|column| theirs.get(&key(column)).is_some_and(|found| differ(column, found)))
    }

    /// Where its features stand in `other`, as far as that has them. It looks up categories in both.
    pub fn renumbering_to(&self, other: &Self) -> Renumbering {
        let (theirs, mut named) = (by_name(other), Vec::new());
        for (own, found) in
            self.columns.iter().filter_map(|column| Some((column, *theirs.get(&key(column))?)))
        {
            match (own.role.vocabulary(), found.role.vocabulary()) {
                (Some(own), Some(found)) => {
                    for (name, index) in own.iter() {
                        named.extend(other.find(found, name).map(|theirs| (index, theirs)));
                    }
                    // Only the later edition knows how the two spell a category.
                    for (name, index) in found.iter().filter(|_| other.edition < self.edition) {
                        named.extend(self.find(own, name).map(|own| (own, index)));
                    }
                }
                (None, None) => named.extend(
                    self.features_of(own).zip(other.features_of(found)).map(|(own, found)| (own.0, found.0)),
                ),
                _ => {}
            }
        }
        if let Some((own, theirs)) = self.variants.as_ref().zip(other.variants.as_ref()) {
            named.extend(
                own.ids().iter().filter_map(|(id, index)| Some((index, theirs.ids().get(id.as_bytes())?))),
            );
        }
        // A direct match came first, and is the one that stays.
        named.sort_by_key(|pair| pair.0);
        named.dedup_by_key(|pair| pair.0);
        Renumbering { named, hashed: [self.hashed(), other.hashed()] }
    }

    /// For a model's columns, and those of the store `name` that it is to score. A store lists its categories, so
    /// those are counted, and not its rows.
    pub fn check_unseen(&self, held: &Self, name: &str, rule: Unseen, workspace: &Workspace) -> Result<()> {
        self.require_known_categories(rule)?;
        let bytes = Renumbering::bytes_needed(held) + held.lookup_bytes() + self.lookup_bytes();
        let _tables = workspace.budget.reserve(bytes, "the names of the features")?;
        let (renumbering, mut counts) = (held.renumbering_to(self), UnseenCounts::default());
        let scored: HashSet<_> =
            self.columns.iter().filter(|own| own.role.vocabulary().is_some()).map(|own| &own.name).collect();
        for (place, column) in held.columns.iter().enumerate().filter(|own| scored.contains(&own.1.name)) {
            for (category, _) in column.categories().filter(|own| renumbering.get(own.1).is_none()) {
                counts
                    .add(held, place, category, rule)
                    .map_err(|cause| Error::input(format!("{name}: {cause}")))?;
            }
        }
        counts.warn_of("distinct", name, workspace);
        Ok(())
    }
}

impl Learnt {
    /// Adds the categories of `other`, which must have the same columns, and the rows behind its means.
    pub fn absorb(&mut self, other: &Schema) -> Result<(), String> {
        let mut theirs = by_name(other);
        if self.schema.variants.is_some() || other.variants.is_some() {
            return Err("genotypes must be merged by PLINK first".into());
        } else if self.schema.hashed().len() != other.hashed().len() {
            return Err("they differ in --hash-bits".into());
        } else if self.schema.formula() != other.formula() {
            return Err("they differ in --formula".into());
        } else if let Some(term) =
            self.schema.learnt_apart_from(other).or_else(|| self.schema.listed_apart_from(other))
        {
            return Err(format!(
                "each has learnt {} from its own rows; convert the tables together",
                quoted(term.as_bytes())
            ));
        }
        for place in 0..self.schema.columns.len() {
            let column = &mut self.schema.columns[place];
            if column.role == Role::Ignored {
                continue;
            }
            let name = quoted(column.name.as_bytes());
            let their_key = theirs.get(&key(column)).map(|&found| key(found));
            let found = their_key
                .and_then(|key| theirs.remove(&key))
                .ok_or_else(|| format!("only one has the column {name}"))?;
            if !are_alike(&column.role, &found.role) {
                return Err(format!(
                    "the column {name} holds {} in one and {} in another",
                    holding(&column.role),
                    holding(&found.role)
                ));
            }
            column.totals.resize(column.totals.len().max(found.totals.len()), [0.0; 2]);
            column
                .totals
                .as_flattened_mut()
                .iter_mut()
                .zip(found.totals.as_flattened())
                .for_each(|(own, added)| *own += added);
            match (&column.role, &found.role) {
                (&Role::Undecided(index), Role::Number(_)) => column.role = Role::Number(index),
                (&Role::Undecided(index), Role::Boolean(_)) => column.role = Role::Boolean(index),
                (&Role::Undecided(index), Role::Duration(_)) => column.role = Role::Duration(index),
                (Role::Undecided(_), &Role::Categories { declared, .. }) => {
                    column.role = Role::categories(declared)
                }
                (Role::Undecided(_), &Role::Vector { size, .. }) => self.make_vector(place, size)?,
                _ => {}
            }
            for (category, _) in found.categories() {
                if self.schema.columns[place]
                    .role
                    .vocabulary()
                    .is_some_and(|own| self.schema.find_exactly(own, category).is_none())
                {
                    self.index_of(place, category)?;
                }
            }
        }
        match theirs.keys().min() {
            Some((name, _)) => Err(format!("only one has the column {}", quoted(name.as_bytes()))),
            None if self.schema.has_header != other.has_header => Err("only one has a header".into()),
            None => Ok(()),
        }
    }
}
