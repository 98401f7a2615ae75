//! How one file is to be encoded.

use std::collections::{BTreeSet, HashMap};

use super::category::{Edition, Spelling};
use super::columns::find;
use super::kept_columns;
use super::schema::Schema;
use super::table_column::{Role, Source, TableColumn};
use crate::error::{Error, Result};
use crate::formula::{DateOrder, Expression, Reading};
use crate::matrix::RowKeys;
use crate::source::{CellReader, Declared, Missing, Raw, ReadOptions, RowRules, Table, Unseen, Use, quoted};

/// A column that is worked out for each batch, and added to it.
pub(super) struct Computed {
    pub place: usize,
    pub expression: Expression,
    /// Whether `--missing` can fill in for it.
    pub is_feature: bool,
    pub is_offset: bool,
}

#[derive(Clone)]
pub(super) struct Input {
    /// The file's.
    pub column: usize,
    /// What a message calls it.
    pub name: String,
    pub date_order: DateOrder,
}

pub(super) struct Plan {
    pub file: String,
    unit: &'static str,
    /// For each column of the schema, the file's.
    pub sources: Vec<Option<usize>>,
    /// The places of the schema's features, in the order that their categories are numbered in.
    pub slots: Vec<usize>,
    /// For each column of the schema that gives features, its slot.
    pub slot_of: Vec<usize>,
    /// The slots whose features rows get, each with the index of a reference level that they do not.
    pub terms: Vec<(usize, Option<u32>)>,
    /// For each product's slot, the reference level that it leaves out of each factor.
    pub omitted: HashMap<usize, Vec<Option<u32>>>,
    pub computed: Vec<Computed>,
    /// Like `sources`, for the columns that others are made from.
    pub inputs: Vec<Option<Input>>,
    pub date_format: Option<String>,
    pub labels: Vec<usize>,
    /// The places of the table's own columns that those are, or are made from.
    pub label_inputs: Vec<usize>,
    /// The file's column of weights, and what a message calls it.
    pub weight: Option<(usize, String)>,
    /// The places of the offset and the exposure, and of the folds if they are wanted.
    pub offsets: Vec<usize>,
    pub fold: Option<usize>,
    /// Those of the keys that are wanted, each with its place among a row's: those of its sample, and then its clusters.
    pub keys: Vec<(usize, usize)>,
    pub row_keys: RowKeys,
    /// The file's columns that `--keep` names.
    pub kept_columns: Vec<usize>,
    /// For each column of the schema, what the file says of it.
    pub declared: Vec<Declared>,
    /// The usual reader, one to which `NA` and the like are categories, and one for computed numbers; and the one
    /// that each column takes.
    readers: [CellReader; 3],
    reader_of: Vec<u8>,
    pub spelling: Spelling,
    pub unseen: Unseen,
    pub missing: Missing,
    pub rules: RowRules,
    pub multi_label: bool,
    /// Whether a row without a label is passed over, as a person is.
    pub skips_unlabelled: bool,
    /// The numbers that then stand for no label.
    pub missing_labels: Vec<f64>,
    /// Whether new categories are added.
    pub learns: bool,
    /// Whether the text went through an encoding that the user named.
    pub is_decoded: bool,
}

/// For the columns that are `read`: those to compute, and the table's own that any are made from. Computed ones get
/// `sources` beyond the file's columns.
fn derive(
    table: &Table,
    schema: &Schema,
    read: &BTreeSet<usize>,
    sources: &mut [Option<usize>],
) -> Result<(Vec<Computed>, Vec<Option<Input>>)> {
    let (mut computed, mut inputs) = (Vec::new(), vec![None; sources.len()]);
    for &place in read {
        let TableColumn { role, source, .. } = &schema.columns[place];
        if matches!(source, Source::Table | Source::Product(_)) {
            continue;
        }
        let own = schema.inputs_of(place);
        match own.iter().find(|&&input| sources[input].is_none()) {
            Some(_) if *role == Role::Label => continue,
            Some(&input) => {
                return Err(Error::input(format!(
                    "{}: it must have exactly one {}",
                    table.name,
                    schema.describe(input)
                )));
            }
            None => {}
        }
        for input in own {
            let date_order =
                schema.design.date_orders.get(&(input as u32)).copied().unwrap_or(DateOrder::Unneeded);
            inputs[input] =
                sources[input].map(|column| Input { column, name: schema.describe(input), date_order });
        }
        if let Some(expression) = schema.expression(place) {
            sources[place] = Some(table.header.names.len() + computed.len());
            let is_feature = role.is_feature() || *role == Role::Input;
            computed.push(Computed { place, expression, is_feature, is_offset: *role == Role::Offset });
        } else if let &Source::Levels { of, .. } = source {
            sources[place] = sources[of as usize];
        }
    }
    Ok((computed, inputs))
}

impl Plan {
    /// Tells `table` which columns are wanted: all that have a use, or those of the features that are `wanted`.
    pub fn new(
        table: &mut Table,
        schema: &Schema,
        mut sources: Vec<Option<usize>>,
        wanted: Option<&[usize]>,
        options: &ReadOptions,
        rules: RowRules,
    ) -> Result<Self> {
        let with = |wanted: fn(&Role) -> bool| {
            (0..schema.columns.len()).filter(move |&place| wanted(&schema.columns[place].role))
        };
        let (mut slots, labels): (Vec<_>, Vec<_>) =
            (with(Role::is_feature).collect(), schema.label_places().collect());
        slots.sort_by_key(|&place| sources[place].unwrap_or(usize::MAX));
        let labels_read = labels.iter().filter(|_| !options.is_predicting);
        let offsets: Vec<_> = with(|role| matches!(role, Role::Offset | Role::Exposure)).collect();
        let fold = with(|role| matches!(role, Role::Fold | Role::Time)).find(|_| rules.labels_required);
        // Measuring needs a row's sample, and says so itself if the file lacks that.
        let of_sample = with(|role| role.is_key() && *role != Role::Cluster);
        let is_there = |place: usize| schema.inputs_of(place).iter().all(|&input| sources[input].is_some());
        let mut row_keys = schema.extras().keys;
        if !rules.labels_required {
            let is_wanted = !options.is_predicting && of_sample.clone().all(is_there);
            row_keys = RowKeys { clusters: 0, sample: if is_wanted { row_keys.sample } else { 0 } };
        }
        let of_sample = of_sample
            .filter(|_| row_keys.sample > 0)
            .map(|place| (place, usize::from(schema.columns[place].role == Role::Lifetime)));
        let keys: Vec<_> = of_sample
            .chain(with(|role| *role == Role::Cluster).zip(row_keys.sample.into()..row_keys.len()))
            .collect();
        let all: Vec<_> = slots
            .iter()
            .chain(labels_read)
            .chain(&offsets)
            .chain(&fold)
            .chain(keys.iter().map(|own| &own.0))
            .copied()
            .collect();
        let mut read: BTreeSet<usize> = wanted.unwrap_or(&all).iter().copied().collect();
        read.extend(Vec::from_iter(
            read.iter().flat_map(|&place| schema.columns[place].source.parts()).map(|&part| part as usize),
        ));
        let (computed, inputs) = derive(table, schema, &read, &mut sources)?;
        let weight = if rules.labels_required {
            with(|role| *role == Role::Weight)
                .find_map(|place| Some((sources[place]?, schema.describe(place))))
        } else {
            let named = |name: &String| {
                find(&table.header.names, name).map(|column| (column, format!("column '{name}'")))
            };
            options
                .weight_column
                .as_ref()
                .map(named)
                .transpose()
                .map_err(|fault| Error::input(format!("{}: {fault}", table.name)))?
        };

        if schema.edition < Edition::Three {
            table.header.declared.clear();
        }
        let declared: Vec<_> = sources
            .iter()
            .map(|source| source.map(|column| table.header.declared(column)).unwrap_or_default())
            .collect();
        let (mut uses, mut used) = (vec![Use::None; table.header.names.len()], vec![None; sources.len()]);
        for input in inputs.iter().flatten() {
            uses[input.column] = Use::Text;
        }
        for &place in wanted.unwrap_or(&all) {
            let role = &schema.columns[place].role;
            let is_text = role.vocabulary().is_some()
                || (declared[place].is_categorical && matches!(role, Role::Undecided(_)))
                || matches!(role, Role::Fold | Role::Cluster | Role::Query | Role::Stratum)
                || (options.multi_label && *role == Role::Label);
            used[place] = sources[place];
            if let Some(own) =
                sources[place].and_then(|column| uses.get_mut(column)).filter(|own| **own != Use::Any)
            {
                *own = if is_text { Use::Text } else { Use::Any };
            }
        }
        for own in &computed {
            used[own.place] = sources[own.place];
            let numbers = own.expression.leaves().into_iter().filter(|leaf| leaf.reading == Reading::Number);
            numbers
                .filter_map(|leaf| inputs[leaf.column].as_ref())
                .for_each(|input| uses[input.column] = Use::Any);
        }
        weight.iter().for_each(|(column, _)| uses[*column] = Use::Any);
        let kept_columns = kept_columns(table, options)?;
        for &column in &kept_columns {
            if uses[column] == Use::None {
                uses[column] = Use::Text;
            }
        }
        table.select(&uses)?;
        let (decimal, na_values) =
            (table.header.decimal, options.na_values.as_deref().or(schema.reading.na_values.as_deref()));
        let readers =
            [na_values, na_values.or(Some(&[])), Some(&[])].map(|missing| CellReader::new(decimal, missing));
        // A category that a file once declared is known in any later one.
        let is_na =
            |(name, _): (&str, u32)| !name.is_empty() && readers[0].is_missing(Raw::Text(name.as_bytes()));
        let has_na = |role: &Role| match role {
            Role::Categories { vocabulary, declared: true } => {
                schema.edition >= Edition::Three && vocabulary.iter().any(is_na)
            }
            _ => false,
        };
        let reader_of = |(place, column): (usize, &TableColumn)| match sources[place] {
            Some(own) if own >= table.header.names.len() => 2,
            _ => u8::from(
                declared[place].is_categorical || (column.source.has_levels() && has_na(&column.role)),
            ),
        };
        let reader_of = schema.columns.iter().enumerate().map(reader_of).collect();
        let mut slot_of = vec![0; sources.len()];
        slots.iter().enumerate().for_each(|(slot, &place)| slot_of[place] = slot);
        let reference = |place: u32| schema.columns[place as usize].chosen_reference();
        let mut omitted = HashMap::new();
        for &term in &schema.design.terms {
            let factors = schema.factors_of(term);
            if factors.len() > 1 && factors.iter().any(|&factor| reference(factor).is_some()) {
                let each = factors
                    .iter()
                    .zip(schema.margins_of(term))
                    .map(|(&own, has_margin)| reference(own).filter(|_| has_margin));
                omitted.insert(slot_of[term as usize], each.collect());
            }
        }
        Ok(Self {
            file: table.name.clone(),
            unit: table.unit(),
            declared,
            readers,
            reader_of,
            terms: schema
                .design
                .terms
                .iter()
                .map(|&term| (slot_of[term as usize], reference(term)))
                .collect(),
            slot_of,
            omitted,
            computed,
            inputs,
            date_format: options.date_format.clone().or_else(|| schema.design.date_format.clone()),
            label_inputs: labels.iter().flat_map(|&label| schema.inputs_of(label)).collect(),
            spelling: Spelling { edition: schema.edition, decimal },
            unseen: options.unseen,
            missing: options.missing.unwrap_or(schema.reading.missing),
            multi_label: options.multi_label,
            skips_unlabelled: options.phenotypes.is_some() && !options.is_predicting,
            missing_labels: options.missing_labels.clone(),
            learns: rules.labels_required,
            is_decoded: options.encoding.is_some() && table.header.delimiter.is_some(),
            sources: used,
            slots,
            labels,
            weight,
            offsets,
            fold,
            keys,
            row_keys,
            kept_columns,
            rules,
        })
    }

    /// For a column of the schema.
    #[inline(always)]
    pub fn reader(&self, place: usize) -> &CellReader {
        &self.readers[usize::from(self.reader_of[place])]
    }

    pub fn weight_reader(&self) -> &CellReader {
        &self.readers[0]
    }

    /// A decoder marks the bytes that it cannot read, which would make unlike texts alike.
    pub fn check_decoding(&self, text: &str) -> Result<(), String> {
        if self.is_decoded && text.contains(char::REPLACEMENT_CHARACTER) {
            return Err(format!("{} has bytes that --encoding does not allow", quoted(text.as_bytes())));
        }
        Ok(())
    }

    pub fn fault_at(&self, line: u64, cause: &str) -> Error {
        Error::input(format!("{}, {} {line}: {cause}", self.file, self.unit))
    }
}
