//! How a schema's columns are made from each other, and which features are reference levels.

use super::columns::find;
use super::schema::Schema;
use super::table_column::{Role, Source, TableColumn};
use crate::formula::{Expression, MOST_FACTORS, Reading};

/// One feature of a term.
pub(super) struct Part<'a> {
    pub index: u32,
    /// Its category in each of the term's factors, or nothing in one that is a number.
    pub levels: Vec<&'a str>,
    /// Whether it has a level that the other terms can stand in for, as R's contrasts have it.
    pub is_reference: bool,
}

impl Schema {
    /// Of a column that is worked out from the table's own.
    pub(super) fn expression(&self, place: usize) -> Option<Expression> {
        match &self.columns[place].source {
            &Source::Time(of) => Some(Expression::of_leaf(of as usize, Reading::Time)),
            Source::Computed(text) => {
                let own = self.columns.iter().take_while(|column| column.is_of_table());
                let names: Vec<_> = own.map(|column| column.name.clone()).collect();
                Expression::parse(text, &|name| find(&names, name)).ok()
            }
            _ => None,
        }
    }

    /// The places of the table's own columns that a column is made from.
    pub(super) fn inputs_of(&self, place: usize) -> Vec<usize> {
        let mut inputs = match (&self.columns[place].source, self.expression(place)) {
            (Source::Table, _) => vec![place],
            (_, Some(expression)) => expression.leaves().iter().map(|leaf| leaf.column).collect(),
            (source, None) => source.parts().iter().flat_map(|&part| self.inputs_of(part as usize)).collect(),
        };
        inputs.sort_unstable();
        inputs.dedup();
        inputs
    }

    pub(super) fn has_sound_source(&self, place: usize) -> bool {
        let (column, part) = (&self.columns[place], |part: &u32| &self.columns[*part as usize]);
        let is_plain = |own: &TableColumn| matches!(own.source, Source::Table | Source::Computed(_));
        let labels =
            column.role.vocabulary().filter(|vocabulary| vocabulary.is_unbroken()).map(|own| own.len());
        column.source.parts().iter().all(|&part| (part as usize) < place)
            && (labels.is_some() || !column.source.is_surveyed())
            && match &column.source {
                Source::Table => true,
                Source::Computed(_) => self.expression(place).is_some(),
                Source::Product(factors) => {
                    let is_factor = |own: &TableColumn| {
                        own.role.is_feature() && !matches!(own.source, Source::Product(_))
                    };
                    (2..=MOST_FACTORS).contains(&factors.len()) && factors.iter().map(part).all(is_factor)
                }
                Source::Levels { of, .. } => is_plain(part(of)),
                Source::Curve { of, curve } => {
                    is_plain(part(of))
                        && part(of).role.is_feature()
                        && curve.is_sound()
                        && labels == Some(curve.labels().len())
                }
                Source::Words { of, words } => {
                    part(of).is_of_table() && words.lengths[0] > 0 && words.lengths[1] < 256
                }
                Source::Time(of) => part(of).is_of_table(),
            }
    }

    /// A product's factors, or else the column itself.
    pub(super) fn factors_of(&self, place: u32) -> Vec<u32> {
        if let Source::Product(factors) = &self.columns[place as usize].source {
            factors.clone()
        } else {
            vec![place]
        }
    }

    /// For each of a term's factors, whether the rest of the term is a term too. The intercept is the rest of a lone one.
    pub(super) fn margins_of(&self, place: u32) -> Vec<bool> {
        let factors = self.factors_of(place);
        let has_margin = |left_out: usize| {
            let rest = || factors.iter().enumerate().filter(|own| own.0 != left_out).map(|own| own.1);
            let is_rest = |term: &u32| match &self.columns[*term as usize].source {
                Source::Product(own) => {
                    own.len() + 1 == factors.len() && rest().all(|factor| own.contains(factor))
                }
                _ => rest().eq([term]),
            };
            factors.len() == 1 || self.design.terms.iter().any(is_rest)
        };
        (0..factors.len()).map(has_margin).collect()
    }

    /// The one that `ref` names, or else the first of two or more.
    fn reference_level<'a>(&self, column: &'a TableColumn) -> Option<&'a str> {
        match &column.source {
            Source::Levels { reference: Some(reference), .. } => Some(reference),
            source => {
                let vocabulary =
                    column.role.vocabulary().filter(|own| source.has_levels() && own.len() > 1)?;
                vocabulary.iter().next().map(|first| first.0)
            }
        }
    }

    /// Undoes the naming of a product's category. The first of `factors` has categories.
    fn split_category<'a>(&self, factors: &[u32], category: &'a str) -> Option<Vec<&'a str>> {
        let column = |place: u32| &self.columns[place as usize];
        let is_level = |level: &str| {
            column(factors[0])
                .role
                .vocabulary()
                .map_or(level == "true", |own| own.get(level.as_bytes()).is_some())
        };
        let next = (1..factors.len()).find(|&turn| column(factors[turn]).role.has_categories());
        let between = factors[1..next.map_or(factors.len(), |next| next + 1)].iter();
        let mut separator: String = between.flat_map(|&place| [":", &column(place).name]).collect();
        let Some(next) = next else {
            return Some([vec![category.strip_suffix(&separator)?], vec![""; factors.len() - 1]].concat());
        };
        separator.push('=');
        let mut splits = category.match_indices(&separator).filter(|found| is_level(&category[..found.0]));
        splits.find_map(|(end, _)| {
            let later = self.split_category(&factors[next..], &category[end + separator.len()..])?;
            Some([vec![&category[..end]], vec![""; next - 1], later].concat())
        })
    }

    /// In the order of [`features_of`](Self::features_of). Levels that cannot be told apart, as hashed ones, are left empty.
    pub(super) fn parts_of(&self, place: u32) -> Box<dyn Iterator<Item = Part<'_>> + '_> {
        let (column, factors) = (&self.columns[place as usize], self.factors_of(place));
        let Role::Categories { vocabulary, .. } = &column.role else {
            let part = move |(index, _, category): (u32, _, Option<_>)| Part {
                index,
                levels: vec![category.unwrap_or_default(); factors.len()],
                is_reference: false,
            };
            return Box::new(self.features_of(column).map(part));
        };
        let of_factors = factors.iter().map(|&factor| &self.columns[factor as usize]);
        let first = of_factors.clone().position(|own| own.role.has_categories()).unwrap_or(0);
        let (references, margins) =
            (Vec::from_iter(of_factors.map(|own| self.reference_level(own))), self.margins_of(place));
        Box::new(vocabulary.iter().map(move |(category, index)| {
            let levels =
                self.split_category(&factors[first..], category).map(|own| [vec![""; first], own].concat());
            let levels = levels.unwrap_or_default();
            let mut each =
                levels.iter().zip(&references).zip(&margins).filter_map(|((level, reference), &margin)| {
                    reference.map(|reference| (reference == *level, margin))
                });
            // Without any margin, only the intercept can stand in, for one cell.
            let is_reference = if each.clone().any(|own| own.1) {
                each.any(|(is_reference, has_margin)| is_reference && has_margin)
            } else {
                each.clone().count() > 1 && each.all(|own| own.0)
            };
            Part { index, levels, is_reference }
        }))
    }

    /// All named features, in the order in which each is tested for being spanned by those before it; and whether
    /// it is a reference level, for which that is no news. Those come last in their terms. Absorbed levels come
    /// first, as far as they are wanted, and all count as such.
    pub fn order_for_spans(&self, is_wanted: impl Fn(u32) -> bool) -> Vec<(u32, bool)> {
        let mut order: Vec<_> = self
            .levels_by_term()
            .take(self.design.absorbed as usize)
            .flatten()
            .map(|index| (index, true))
            .collect();
        order.retain(|own| is_wanted(own.0));
        let mut terms = self.design.terms[..self.design.terms.len() - self.design.absorbed as usize].to_vec();
        // Where a category spans a column of numbers, it is the column that the user must hear of.
        terms.sort_by_key(|&term| {
            (
                self.factors_of(term).len(),
                self.columns[term as usize].role.vocabulary().is_none()
                    || !self.columns[term as usize].source.has_levels(),
            )
        });
        for term in terms {
            let first = order.len();
            order.extend(self.parts_of(term).map(|part| (part.index, part.is_reference)));
            order[first..].sort_by_key(|own| own.1);
        }
        order
    }
}
