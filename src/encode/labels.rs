//! A batch's labels, row weights, offsets, folds and keys.

use xxhash_rust::xxh3::xxh3_64;

use super::category::Numbers;
use super::lane::{Fault, Lane};
use super::plan::Plan;
use super::schema::Schema;
use super::table_column::Role;
use crate::matrix::{RowKeys, scramble};
use crate::source::{
    Cell, CellReader, Decimal, LabelList, MISSING_LABEL, Raw, duration_fault, label_code, number_code,
    quoted, text_of, weight_fault,
};

/// A cell, for a message.
pub(super) fn shown(raw: Raw) -> String {
    match raw {
        Raw::Null | Raw::Text([]) => "empty".into(),
        Raw::Number(number) if number.is_nan() => "null or NaN".into(),
        Raw::Text(text) => quoted(text),
        Raw::Number(number) => format!("'{number:?}'"),
        Raw::Vector { size, .. } => format!("a list of {size} numbers"),
    }
}

fn lacking(column: &str, raw: Raw) -> String {
    format!("{column} is {}; give --missing skip to leave such rows out", shown(raw))
}

fn read_set(raw: Raw, reader: &CellReader, labels: &mut LabelList) -> Result<(), String> {
    labels.clear();
    match raw {
        _ if reader.is_missing(raw) => Ok(()),
        Raw::Text(text) => labels.read_set(text_of(text).as_bytes()),
        Raw::Number(number) => labels.read_set(number.to_string().as_bytes()),
        _ => Err("a list cannot be a label; join its items with commas".into()),
    }
}

impl Lane {
    pub fn encode_label(&mut self, plan: &Plan, schema: &Schema, number: usize) -> Result<(), Fault> {
        let (place, rows, mut set) = (plan.labels[number], self.batch.rows(), LabelList::default());
        let codes = &mut self.labels[number * rows..][..rows];
        let reader = plan.reader(place);
        codes.fill(MISSING_LABEL);
        let Some(cells) = plan.sources[place].map(|column| self.batch.cells(column)) else { return Ok(()) };
        for &row in self.kept.iter() {
            let raw = cells.get(row as usize);
            let code = match (reader.read(raw), raw) {
                (Cell::Missing, Raw::Null | Raw::Text([])) if plan.multi_label => continue,
                (Cell::Missing, _) if plan.rules.labels_required => {
                    Err(lacking(&schema.describe(place), raw))
                }
                (Cell::Missing, _) => continue,
                _ if plan.multi_label => read_set(raw, reader, &mut set).map(|()| MISSING_LABEL),
                (Cell::Number(event), _)
                    if plan.row_keys.sample == RowKeys::SURVIVAL && event != 0.0 && event != 1.0 =>
                {
                    Err(format!(
                        "the event is {event}, and must be 0 or 1; for other codes write one as in Surv(time, status == 2)"
                    ))
                }
                // Longer ones may be ids, whose last digits count.
                (Cell::Number(label), _) if label.abs() < 1e15 => Ok(label + 0.0),
                (_, Raw::Number(label)) => {
                    number_code(label).map_err(|fault| format!("the label {} {fault}", shown(raw)))
                }
                (Cell::Number(_), Raw::Text(text)) if reader.decimal == Decimal::Comma => {
                    label_code(text_of(text).replace(',', ".").as_bytes())
                }
                (Cell::Number(_) | Cell::Text, Raw::Text(text)) => {
                    self.findings.has_legacy_text |= str::from_utf8(text).is_err();
                    let text = text_of(text);
                    plan.check_decoding(&text).and_then(|()| label_code(text.as_bytes()))
                }
                _ => Err(format!(
                    "the label {} is not a plain number; mend it, or see --label, --decimal and --multi-label",
                    shown(raw)
                )),
            };
            codes[row as usize] = code.map_err(|cause| (row, cause))?;
        }
        Ok(())
    }

    pub fn encode_weight(&mut self, plan: &Plan) -> Result<(), Fault> {
        let Some((column, name)) = &plan.weight else { return Ok(()) };
        let cells = self.batch.cells(*column);
        let weights = &mut self.labels[plan.labels.len() * self.batch.rows()..];
        for &row in self.kept.iter() {
            let raw = cells.get(row as usize);
            let weight = match plan.weight_reader().read(raw) {
                Cell::Missing => return Err((row, lacking(name, raw))),
                Cell::Number(weight) => weight,
                _ => f64::NAN,
            };
            weight_fault(weight)
                .map_or(Ok(()), |fault| Err((row, format!("the weight {} {fault}", shown(raw)))))?;
            weights[row as usize] = weight;
        }
        Ok(())
    }

    pub fn encode_offsets(&mut self, plan: &Plan, schema: &Schema) -> Result<(), Fault> {
        let rows = self.batch.rows();
        let (weights, offsets) = self.labels[plan.labels.len() * rows..][..2 * rows].split_at_mut(rows);
        offsets.fill(0.0);
        for &place in &plan.offsets {
            let Some(cells) = plan.sources[place].map(|column| self.batch.cells(column)) else { continue };
            let is_exposure = schema.columns[place].role == Role::Exposure;
            for &row in self.kept.iter() {
                let raw = cells.get(row as usize);
                offsets[row as usize] += match plan.reader(place).read(raw) {
                    Cell::Number(exposure) if is_exposure && exposure > 0.0 && exposure.is_finite() => {
                        exposure.ln()
                    }
                    Cell::Number(offset) if !is_exposure && number_code(offset).is_ok() => offset,
                    // Such a row is of no use to the fit, so it may have none.
                    _ if plan.weight.is_some() && weights[row as usize] == 0.0 => {
                        self.findings.without_offset += 1;
                        0.0
                    }
                    Cell::Missing => return Err((row, lacking(&schema.describe(place), raw))),
                    _ => {
                        let need = if is_exposure {
                            "an exposure must be a number above 0"
                        } else {
                            "an offset must be a finite number"
                        };
                        return Err((
                            row,
                            format!("{} has {}, and {need}", schema.describe(place), shown(raw)),
                        ));
                    }
                };
            }
        }
        Ok(())
    }

    /// A value's code is as much of its hash as a whole `f64` holds. A time is its own code.
    pub fn encode_folds(&mut self, plan: &Plan, schema: &Schema) -> Result<(), Fault> {
        let Some((place, column)) = plan.fold.and_then(|place| Some((place, plan.sources[place]?))) else {
            return Ok(());
        };
        let (cells, mut name) = (self.batch.cells(column), String::new());
        for &row in self.kept.iter() {
            let raw = cells.get(row as usize);
            if plan.reader(place).is_missing(raw) || matches!(raw, Raw::Vector { .. }) {
                return Err((row, lacking(&schema.describe(place), raw)));
            }
            self.labels[(plan.labels.len() + 2) * self.batch.rows() + row as usize] = match raw {
                Raw::Number(time) if schema.columns[place].role == Role::Time => time,
                _ => {
                    name.clear();
                    plan.spelling.spell(raw, Numbers::ByValue, &mut name);
                    (xxh3_64(name.as_bytes()) >> 11) as f64
                }
            };
        }
        Ok(())
    }

    pub fn encode_keys(&mut self, plan: &Plan, schema: &Schema) -> Result<(), Fault> {
        let (rows, mut name) = (self.batch.rows(), String::new());
        let all = &mut self.labels[(plan.labels.len() + 3) * rows..];
        all.fill(0.0);
        for &(place, part) in &plan.keys {
            let Some(cells) = plan.sources[place].map(|column| self.batch.cells(column)) else { continue };
            let role = &schema.columns[place].role;
            for &row in self.kept.iter() {
                let (raw, key) = (cells.get(row as usize), &mut all[part * rows + row as usize]);
                let spelled = match (raw, role) {
                    _ if plan.reader(place).is_missing(raw) || matches!(raw, Raw::Vector { .. }) => {
                        return Err((row, lacking(&schema.describe(place), raw)));
                    }
                    (Raw::Number(duration), Role::Lifetime) => {
                        duration_fault(duration)
                            .map_or(Ok(()), |fault| Err((row, format!("the time {duration} {fault}"))))?;
                        *key = duration + 0.0;
                        continue;
                    }
                    (Raw::Text(text), _) if text.iter().all(u8::is_ascii_digit) => text,
                    _ => {
                        name.clear();
                        plan.spelling.spell(raw, Numbers::AsWritten, &mut name);
                        name.as_bytes()
                    }
                };
                // Several columns of strata make one key.
                *key = if *role == Role::Query {
                    RowKeys::of_query(spelled)
                } else {
                    RowKeys::of_hash(xxh3_64(spelled) ^ scramble(key.to_bits()))
                };
            }
        }
        Ok(())
    }

    #[inline(always)]
    pub fn weight_of(&self, plan: &Plan, row: usize) -> Option<f64> {
        plan.weight.as_ref().map(|_| self.labels[plan.labels.len() * self.batch.rows() + row])
    }

    /// Replaces `labels` by a row's, and returns its weight.
    #[inline(always)]
    pub fn labels_of(&self, plan: &Plan, row: usize, labels: &mut LabelList) -> Option<f64> {
        labels.clear();
        for (number, &place) in plan.labels.iter().enumerate() {
            let code = self.labels[number * self.batch.rows() + row];
            let Some(column) = plan.sources[place] else {
                labels.push(code, b"");
                continue;
            };
            match self.batch.cells(column).get(row) {
                // It has been read once without a fault.
                raw if plan.multi_label => drop(read_set(raw, plan.reader(place), labels)),
                Raw::Text(text) if text.is_ascii() => labels.push(code, text),
                Raw::Text(text) => labels.push(code, text_of(text).as_bytes()),
                _ => labels.push(code, b""),
            }
        }
        self.weight_of(plan, row)
    }
}
