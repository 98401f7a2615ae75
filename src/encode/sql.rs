//! A score as one expression of standard SQL over a table's raw columns.
//!
//! A category is compared as a quoted literal, which DuckDB and PostgreSQL read in whatever type the column has.

use std::collections::BTreeMap;

use super::schema::Schema;
use super::table_column::{RARE, Role, Source, TableColumn};
use crate::formula::{Curve, Leaf, Piece, Reading, truth_in_sql};
use crate::source::{Missing, quoted};

/// A feature's category in each of its term's factors, and its weight.
type Weighted<'a> = (Vec<&'a str>, f64);

pub(crate) fn sql_text(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

fn sql_name(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// In halves, as databases limit how deep an expression may be.
fn sum(parts: &[String]) -> String {
    match parts {
        [] => "0e0".into(),
        _ if parts.len() <= 64 => parts.join("\n + "),
        _ => Vec::from_iter(parts.chunks(parts.len().div_ceil(2)).map(|half| format!("({})", sum(half))))
            .join("\n + "),
    }
}

fn polynomial(x: &str, Piece { origin, scale, coefficients, .. }: &Piece) -> String {
    let at = format!("(({x} - {origin:e}) / {scale:e})");
    let degree = coefficients.iter().rposition(|&own| own != 0.0).unwrap_or(0);
    coefficients[..degree]
        .iter()
        .rev()
        .fold(format!("{:e}", coefficients[degree]), |rest, own| format!("({own:e} + {at} * {rest})"))
}

fn curve_sql(x: &str, curve: &Curve, weights: &[f64]) -> String {
    let arm = |piece: &Piece| match piece.end {
        f64::INFINITY => format!("WHEN {x} IS NOT NULL THEN {}", polynomial(x, piece)),
        end => format!("WHEN {x} < {end:e} THEN {}", polynomial(x, piece)),
    };
    format!("CASE {} END", Vec::from_iter(curve.pieces(weights).iter().map(arm)).join("\n    "))
}

impl Schema {
    /// Under these weights, with the offsets. The error says what SQL cannot express.
    pub fn sql(&self, intercept: f64, weight_of: &dyn Fn(u32) -> f64) -> Result<String, String> {
        if !self.has_header {
            return Err("columns that have no names".into());
        } else if self.variants.is_some() {
            return Err("genotypes".into());
        }
        let mut parts = vec![format!("{intercept:e}")];
        for &term in &self.design.terms {
            let (mut factors, mut features) =
                (Vec::from_iter(self.factors_of(term).into_iter().enumerate()), Vec::new());
            for column in
                factors.iter().map(|own| own.1).chain([term]).map(|place| &self.columns[place as usize])
            {
                let what = match (&column.source, &column.role) {
                    (Source::Words { .. }, _) => "words",
                    (_, Role::Vector { .. }) => "lists",
                    _ if self.is_hashed(column) => "hashed categories",
                    _ => continue,
                };
                return Err(format!("the {what} of {}", quoted(column.name.as_bytes())));
            }
            // A curve that comes last takes all its weights at once.
            factors.sort_by_key(|own| matches!(self.columns[own.1 as usize].source, Source::Curve { .. }));
            for part in self.parts_of(term).filter(|part| weight_of(part.index) != 0.0) {
                let levels: Option<_> = factors.iter().map(|own| part.levels.get(own.0).copied()).collect();
                let unclear = || format!("the categories of {}", self.describe(term as usize));
                features.push((levels.ok_or_else(unclear)?, weight_of(part.index)));
            }
            if !features.is_empty() {
                parts.push(self.product_sql(
                    &Vec::from_iter(factors.iter().map(|own| own.1 as usize)),
                    features,
                    0,
                )?);
            }
        }
        for (place, column) in self.columns.iter().enumerate() {
            match column.role {
                Role::Offset => parts.push(self.number_sql(place)?),
                Role::Exposure => parts.push(format!("LN({})", self.number_sql(place)?)),
                _ => {}
            }
        }
        Ok(sum(&parts))
    }

    /// Of `features` that agree in their first `done` factors.
    fn product_sql(&self, factors: &[usize], features: Vec<Weighted>, done: usize) -> Result<String, String> {
        let Some(&place) = factors.get(done) else { return Ok(format!("{:e}", features[0].1)) };
        let column = &self.columns[place];
        if column.role.vocabulary().is_none() {
            return Ok(format!(
                "{} * {}",
                self.filled_sql(place)?,
                self.product_sql(factors, features, done + 1)?
            ));
        }
        let mut by_level = BTreeMap::<_, Vec<_>>::new();
        features.into_iter().for_each(|feature| by_level.entry(feature.0[done]).or_default().push(feature));
        let Source::Curve { of, curve } = &column.source else {
            let each = by_level
                .into_iter()
                .map(|(level, own)| Ok((level, self.product_sql(factors, own, done + 1)?)));
            return self.levels_sql(place, each.collect::<Result<_, String>>()?);
        };
        let (x, labels) = (self.filled_sql(*of as usize)?, curve.labels());
        let weights = |weight: &dyn Fn(&str) -> f64| Vec::from_iter(labels.iter().map(|label| weight(label)));
        if done + 1 == factors.len() {
            return Ok(curve_sql(
                &x,
                curve,
                &weights(&|label| by_level.get(label).map_or(0.0, |own| own[0].1)),
            ));
        }
        let each = by_level.into_iter().map(|(level, own)| {
            let alone = curve_sql(&x, curve, &weights(&|label| f64::from(label == level)));
            Ok(format!("{alone} * {}", self.product_sql(factors, own, done + 1)?))
        });
        Ok(format!("({})", sum(&each.collect::<Result<Vec<_>, String>>()?)))
    }

    fn levels_sql<'a>(&'a self, place: usize, mut arms: BTreeMap<&'a str, String>) -> Result<String, String> {
        let column = &self.columns[place];
        let cell = match column.source.parts().first().map_or(place, |&of| of as usize) {
            own if self.columns[own].is_of_table() => sql_name(&self.columns[own].name),
            own => self.number_sql(own)?,
        };
        let pool = matches!(column.source, Source::Levels { min_count: 2.., .. })
            .then(|| arms.remove(RARE))
            .flatten();
        let kept = column.categories().map(|own| own.0).filter(|&name| name != RARE && pool.is_some());
        kept.for_each(|name| _ = arms.entry(name).or_insert_with(|| "0e0".into()));
        let otherwise = pool.unwrap_or_else(|| "0e0".into());
        let missing = match (arms.remove(""), self.missing()) {
            (own, Missing::Mean) => own.unwrap_or_else(|| otherwise.clone()),
            (_, Missing::Zero) => "0e0".into(),
            _ => "NULL".into(),
        };
        let arms: String = arms
            .iter()
            .map(|(level, value)| format!("\n    WHEN {cell} = {} THEN {value}", sql_text(level)))
            .collect();
        Ok(format!(
            "CASE WHEN COALESCE(CAST({cell} AS VARCHAR), '') = '' THEN {missing}{arms}\n    ELSE {otherwise} END"
        ))
    }

    fn filled_sql(&self, place: usize) -> Result<String, String> {
        let number = self.number_sql(place)?;
        Ok(self.filler(place).map_or_else(|| number.clone(), |fill| format!("COALESCE({number}, {fill:e})")))
    }

    fn number_sql(&self, place: usize) -> Result<String, String> {
        let of_leaf = |leaf: &Leaf| {
            let TableColumn { name, role, .. } = &self.columns[leaf.column];
            match (&leaf.reading, role, sql_name(name)) {
                (Reading::Equals(text), _, name) => truth_in_sql(format!("{name} = {}", sql_text(text))),
                (Reading::Date | Reading::Time, _, name) => format!("CAST({name} AS TIMESTAMP)"),
                (_, Role::Boolean(_), name) => truth_in_sql(format!("CAST({name} AS BOOLEAN)")),
                (_, Role::Duration(_), name) => format!("EXTRACT(EPOCH FROM CAST({name} AS INTERVAL))"),
                (_, _, name) => format!("CAST({name} AS DOUBLE PRECISION)"),
            }
        };
        match self.expression(place) {
            Some(expression) => expression
                .sql(&of_leaf)
                .ok_or_else(|| format!("an expression as long as that of {}", self.describe(place))),
            None => Ok(of_leaf(&Leaf { column: place, reading: Reading::Number })),
        }
    }
}
