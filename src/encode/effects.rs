//! What a schema knows of absorbed terms, of keys, and of which features are the levels of one category.

use super::schema::Schema;
use super::table_column::{Role, Source, TableColumn};

impl Schema {
    /// The places of the absorbed terms.
    pub(super) fn absorbed_places(&self) -> &[u32] {
        &self.design.terms[self.design.terms.len() - self.design.absorbed as usize..]
    }

    /// The names of the absorbed terms.
    pub fn absorbed(&self) -> Vec<&str> {
        self.absorbed_places().iter().map(|&place| &*self.columns[place as usize].name).collect()
    }

    /// Whether a column is an absorbed term, or a factor of one.
    pub(super) fn is_in_effect(&self, place: usize) -> bool {
        self.absorbed_places()
            .iter()
            .any(|&term| term as usize == place || self.factors_of(term).contains(&(place as u32)))
    }

    /// The indices of the levels of each term of which a row has one, as a 1. The absorbed terms come first.
    pub fn levels_by_term(&self) -> impl Iterator<Item = impl Iterator<Item = u32>> {
        let has_levels = |&factor: &u32| {
            let column = &self.columns[factor as usize];
            column.source.has_levels() && column.role.has_categories()
        };
        let others = &self.design.terms[..self.design.terms.len() - self.design.absorbed as usize];
        let others = others.iter().filter(move |&&term| self.factors_of(term).iter().all(has_levels));
        self.absorbed_places()
            .iter()
            .chain(others)
            .map(|&term| self.columns[term as usize].categories().map(|own| own.1))
    }

    /// The indices of all absorbed levels, ascending.
    pub fn absorbed_indices(&self) -> Vec<u32> {
        let mut indices: Vec<u32> =
            self.levels_by_term().take(self.design.absorbed as usize).flatten().collect();
        indices.sort_unstable();
        indices
    }

    /// The same with only those absorbed levels that it is to keep, so that any other counts as unseen.
    pub fn with_levels(&self, keeps: impl Fn(u32) -> bool) -> Self {
        let mut schema = self.clone();
        for &place in self.absorbed_places() {
            if let Role::Categories { vocabulary, .. } = &mut schema.columns[place as usize].role {
                vocabulary.retain(&keeps);
            }
        }
        schema
    }

    /// The same with no features for its absorbed terms, to list the others by.
    pub fn without_effects(&self) -> Self {
        let shell = |(place, column): (usize, &TableColumn)| match self.is_in_effect(place)
            && !self.is_in_regressor(place)
        {
            true => TableColumn {
                source: column.source.clone(),
                ..TableColumn::new(column.name.clone(), Role::categories(true))
            },
            false => column.clone(),
        };
        let columns = self.columns.iter().enumerate().map(shell).collect();
        let (reading, variants, design) = (self.reading.clone(), self.variants.clone(), self.design.clone());
        Self { columns, reading, variants, design, ..*self }
    }

    fn is_in_regressor(&self, place: usize) -> bool {
        let others = &self.design.terms[..self.design.terms.len() - self.design.absorbed as usize];
        others.iter().any(|&term| self.factors_of(term).contains(&(place as u32)))
    }

    pub fn cluster_columns(&self) -> Vec<&str> {
        self.columns.iter().filter(|own| own.role == Role::Cluster).map(|own| &*own.name).collect()
    }

    pub fn query_column(&self) -> Option<&str> {
        self.columns.iter().find(|own| own.role == Role::Query).map(|own| &*own.name)
    }

    /// Adds a column of codes that stand for the values of one of the table's own, which may have other uses too.
    pub(super) fn add_key(&mut self, of: usize, role: Role) {
        let source = Source::Levels { of: of as u32, reference: None, min_count: 1 };
        self.columns.push(TableColumn { source, ..TableColumn::new(self.columns[of].name.clone(), role) });
    }
}
