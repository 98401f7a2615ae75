//! A schema's terms as a person or a program reads them.

use serde_json::{Map, Value, json};

use super::schema::Schema;
use super::table_column::{RARE, Role, Source};
use crate::formula::{Curve, DateOrder};
use crate::source::Missing;

pub(crate) struct ListedTerm<'a> {
    pub name: &'a str,
    /// If it is one, by itself.
    pub curve: Option<&'a Curve>,
    /// The places of its factors among the [variables](Schema::variables).
    pub factors: Vec<u32>,
    pub features: Vec<ListedFeature<'a>>,
}

pub(crate) struct ListedFeature<'a> {
    pub index: u32,
    /// Together these spell its name.
    pub column: &'a str,
    pub category: Option<&'a str>,
    /// Its category in each factor, or nothing in one that is a number.
    pub levels: Vec<&'a str>,
    /// Whether the other terms can stand in for it. One that `ref` names never has a weight.
    pub is_reference: bool,
}

impl ListedFeature<'_> {
    pub fn name(&self) -> String {
        self.category.map_or_else(|| self.column.into(), |category| format!("{}={category}", self.column))
    }
}

impl Schema {
    /// In the formula's order.
    pub fn listed_terms(&self) -> impl Iterator<Item = ListedTerm<'_>> {
        self.design.terms.iter().map(|&place| {
            let own = &self.columns[place as usize];
            let each = self.features_of(own).zip(self.parts_of(place));
            let features = each.map(|((index, column, category), part)| ListedFeature {
                index,
                column,
                category,
                levels: part.levels,
                is_reference: part.is_reference,
            });
            let curve = if let Source::Curve { curve, .. } = &own.source { Some(curve) } else { None };
            ListedTerm {
                name: &own.name,
                curve,
                factors: self.factors_of(place),
                features: features.collect(),
            }
        })
    }

    /// All that turns cells into factors and offsets: an object for each column that has a part in a score.
    pub fn variables(&self) -> Vec<Value> {
        let is_scored =
            |role: &Role| role.is_feature() || matches!(role, Role::Offset | Role::Exposure | Role::Input);
        let is_wanted = |&place: &usize| {
            is_scored(&self.columns[place].role) && !matches!(self.columns[place].source, Source::Product(_))
        };
        (0..self.columns.len()).filter(is_wanted).map(|place| self.variable(place).into()).collect()
    }

    fn variable(&self, place: usize) -> Map<String, Value> {
        let column = &self.columns[place];
        let kind = match (&column.source, &column.role) {
            (Source::Curve { curve, .. }, _) => curve.function(),
            (Source::Words { .. }, _) => "text",
            (_, Role::Categories { .. }) => "categories",
            (_, Role::Boolean(_)) => "boolean",
            (_, Role::Duration(_)) => "duration",
            (_, Role::Vector { .. }) => "list",
            (_, Role::Offset) => "offset",
            (_, Role::Exposure) => "exposure",
            (_, Role::Input) => "input",
            _ => "number",
        };
        let mut facts = vec![("id", json!(place)), ("name", json!(column.name)), ("kind", json!(kind))];
        facts.extend(column.source.parts().first().map(|of| ("of", json!(of))));
        match &column.source {
            Source::Computed(text) => facts.push(("expression", json!(text))),
            Source::Levels { reference, min_count, .. } => {
                facts.push(("reference", json!(reference)));
                if *min_count > 1 {
                    let kept =
                        Vec::from_iter(column.categories().map(|own| own.0).filter(|&name| name != RARE));
                    facts.extend([
                        ("min_count", json!(min_count)),
                        ("kept", json!(kept)),
                        ("pooled_as", json!(RARE)),
                    ]);
                }
            }
            Source::Curve { curve, .. } => {
                facts.extend([
                    (if kind == "bins" { "edges" } else { "knots" }, json!(curve.knots)),
                    ("range", json!(curve.range)),
                ]);
            }
            Source::Words { words, .. } => {
                let places = (0..words.counts.len()).filter(|&place| words.counts[place] > 0);
                let name = |place: usize| match column.role.vocabulary().filter(|_| !self.is_hashed(column)) {
                    Some(vocabulary) => {
                        vocabulary.name_of(vocabulary.first_index() + place as u32).unwrap_or_default().into()
                    }
                    None => place.to_string(),
                };
                facts.push((if words.is_of_characters { "chars" } else { "ngrams" }, json!(words.lengths)));
                facts.push((
                    "idf",
                    places.map(|place| (name(place), json!(words.idf(place)))).collect::<Map<_, _>>().into(),
                ));
            }
            _ => {}
        }
        if self.is_hashed(column) {
            facts.push(("is_hashed", json!(true)));
        }
        if let Some(order @ (DateOrder::DayFirst | DateOrder::MonthFirst)) =
            self.design.date_orders.get(&(place as u32))
        {
            facts.push(("is_day_first", json!(*order == DateOrder::DayFirst)));
        }
        match column.role {
            Role::Vector { size, .. } if self.missing() == Missing::Mean => {
                facts.push(("fill", (0..size as usize).map(|position| column.mean(position)).collect()));
            }
            _ if column.role.index().is_some() => {
                facts.extend(self.filler(place).map(|fill| ("fill", json!(fill))))
            }
            _ => {}
        }
        facts.into_iter().map(|(name, value)| (name.into(), value)).collect()
    }

    /// What stands for a missing number.
    pub(super) fn filler(&self, place: usize) -> Option<f64> {
        match self.missing() {
            Missing::Zero => Some(0.0),
            Missing::Mean => Some(self.columns[place].mean(0)),
            _ => None,
        }
    }

    /// How cells are read, beyond what each variable says.
    pub fn reading_facts(&self) -> Value {
        let missing = format!("{:?}", self.missing()).to_lowercase();
        let hash_bits = self.reading.hashing.map(|own| own.1);
        json!({"missing": missing, "na_values": self.reading.na_values, "date_format": self.design.date_format, "hash_bits": hash_bits})
    }
}
