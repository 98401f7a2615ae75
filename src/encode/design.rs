//! Makes a schema, the one list of terms, from a table's header and a formula. The flags are short ways to write
//! one: without a formula the terms are `.`, and `--interact` adds products to them.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::columns::{find, find_all, find_pair, has_no_label};
use super::schema::{Design, Reading, Schema};
use super::table_column::{Role, Source, TableColumn};
use crate::formula::{Formula, Operand, Recipe, Variable};
use crate::source::{Header, MAX_CLASSES, ReadOptions, quoted};

/// The columns that flags give a use other than features.
fn special_columns(names: &[String], options: &ReadOptions) -> Result<HashMap<usize, Role>, String> {
    let mut special = HashMap::new();
    for (name, role) in [
        (&options.weight_column, Role::Weight),
        (&options.offset, Role::Offset),
        (&options.exposure, Role::Exposure),
        (&options.fold_column, Role::Fold),
    ] {
        if let Some(name) = name
            && special.insert(find(names, name)?, role).is_some()
        {
            return Err(format!(
                "the column '{name}' can be only one of the weight, the offset, the exposure and the fold"
            ));
        }
    }
    Ok(special)
}

/// The formula, and the columns that are labels as they stand. Neither takes a column that is `left_out` by default.
fn formula_and_labels(
    header: &Header,
    options: &ReadOptions,
    left_out: impl Fn(usize) -> bool,
) -> Result<(Formula, BTreeSet<usize>), String> {
    let (names, text) = (&header.names, options.formula.as_deref().unwrap_or("~ ."));
    if options.formula.is_some() && !header.has_names {
        return Err("--formula needs columns that have names, and it has no header; see --header".into());
    }
    let has_left_side = !text.trim_start().starts_with('~');
    let has_none = options.is_predicting && has_no_label(header, options);
    let mut labels = if has_none { BTreeSet::new() } else { find_all(names, &options.labels)? };
    if labels.is_empty() && !options.unlabelled && !has_none && !has_left_side {
        labels.insert((0..names.len()).find(|&place| !left_out(place)).ok_or("every column is ignored")?);
    }
    let is_spare = |place: usize| !left_out(place) && !labels.contains(&place);
    let formula = Formula::parse(text, names, &|name| find(names, name), &is_spare)
        .map_err(|fault| fault.shown_in(text))?;
    match formula.label.map(|label| &formula.variables[label].operand) {
        Some(_) if !labels.is_empty() => return Err("--formula names the label, so leave --label out".into()),
        Some(&Operand::Column(column)) => _ = labels.insert(column),
        _ => {}
    }
    Ok((formula, labels))
}

impl Schema {
    pub(super) fn new(header: &Header, options: &ReadOptions) -> Result<Self, String> {
        let names = &header.names;
        let (ignored, categorical) =
            (find_all(names, &options.ignore)?, find_all(names, &options.categorical)?);
        let special = special_columns(names, options)?;
        let time = options.time_column.as_ref().map(|name| find(names, name)).transpose()?;
        let clusters =
            options.clusters.iter().map(|name| find(names, name)).collect::<Result<Vec<_>, _>>()?;
        let query = options.query.as_ref().map(|name| find(names, name)).transpose()?;
        if clusters.len() > 2 || clusters.windows(2).any(|pair| pair[0] == pair[1]) {
            return Err("--cluster takes one column, or two different ones".into());
        }
        let (formula, labels) = formula_and_labels(header, options, |place| {
            let is_idle = header.idle.contains(&place) && !categorical.contains(&place);
            is_idle
                || ignored.contains(&place)
                || special.contains_key(&place)
                || time == Some(place)
                || clusters.contains(&place)
                || query == Some(place)
        })?;
        if labels.iter().any(|place| special.contains_key(place)) {
            return Err(
                "one column cannot be both a label and the weight, the offset, the exposure or the fold"
                    .into(),
            );
        } else if labels.len() > if options.multi_label { 1 } else { MAX_CLASSES } {
            return Err(format!("--label takes up to {MAX_CLASSES} columns, and one with --multi-label"));
        }

        if query.is_some() && formula.duration.is_some() {
            return Err("--query cannot go with Surv; give strata() in the formula".into());
        } else if !formula.absorbed.is_empty() && options.hash_bits.is_some() && !options.is_sizing {
            return Err(
                "absorbed levels each need a weight of their own, so --hash-bits cannot go with them".into(),
            );
        }
        let factors: BTreeSet<usize> =
            formula.terms.iter().chain(&formula.absorbed).flatten().copied().collect();
        let (mut bare, mut inputs) = (
            HashSet::new(),
            HashSet::<usize>::from_iter(time.into_iter().chain(query).chain(clusters.iter().copied())),
        );
        for variable in factors.iter().chain(&formula.offsets).map(|&variable| &formula.variables[variable]) {
            let is_bare =
                matches!((&variable.operand, &variable.recipe), (Operand::Column(_), Recipe::Plain));
            for column in variable.columns() {
                if labels.contains(&column) || (is_bare && special.contains_key(&column)) {
                    let name = quoted(names[column].as_bytes());
                    return Err(format!(
                        "the column {name} is a label or has another use, so it cannot be a term too"
                    ));
                }
                if is_bare { &mut bare } else { &mut inputs }.insert(column);
            }
        }
        let outside = formula.label.iter().chain(&formula.duration).chain(&formula.strata);
        inputs.extend(outside.flat_map(|&variable| formula.variables[variable].columns()));

        let reading = Reading {
            delimiter: header.delimiter,
            quote: header.quote,
            missing: options.missing.unwrap_or_default(),
            na_values: options.na_values.clone(),
            ..Reading::default()
        };
        let design = Design {
            formula: options.formula.clone(),
            lacks_intercept: !formula.has_intercept,
            date_format: options.date_format.clone(),
            ..Design::default()
        };
        let mut schema = Self { has_header: header.has_names, reading, design, ..Self::default() };
        let mut seen = HashSet::new();
        for (place, name) in names.iter().enumerate() {
            schema.last_index += u32::from(bare.contains(&place));
            let role = match () {
                () if labels.contains(&place) => Role::Label,
                () if special.contains_key(&place) => special[&place].clone(),
                () if !bare.contains(&place) && inputs.contains(&place) => Role::Input,
                () if !bare.contains(&place) => Role::Ignored,
                () if categorical.contains(&place) => Role::categories(true),
                () => Role::Undecided(schema.last_index),
            };
            if header.has_names && role != Role::Ignored && (name.is_empty() || !seen.insert(name)) {
                let fault = if name.is_empty() { "no name" } else { "the name of an earlier one" };
                return Err(format!("column {0} has {fault}; name it, or give --ignore {0}", place + 1));
            }
            let number = if role.is_feature() || role == Role::Ignored {
                schema.last_index as usize
            } else {
                place + 1
            };
            schema.columns.push(TableColumn::new(
                if header.has_names { name.clone() } else { number.to_string() },
                role,
            ));
        }

        schema.add_terms(formula, factors)?;
        options.products.iter().try_for_each(|pair| schema.add_pair(find_pair(names, pair)?))?;
        // The absorbed terms stay the last.
        let first_absorbed =
            schema.design.terms.len() - options.products.len() - schema.design.absorbed as usize;
        schema.design.terms[first_absorbed..].rotate_right(options.products.len());
        query.into_iter().for_each(|place| schema.add_key(place, Role::Query));
        clusters.into_iter().for_each(|place| schema.add_key(place, Role::Cluster));
        if let Some(place) = time {
            schema.add_column(schema.columns[place].name.clone(), Role::Time, Source::Time(place as u32));
        }
        if let Some(bits) = options.hash_bits {
            schema.reading.hashing = Some((schema.last_index + 1, bits));
            schema.last_index += 1 << bits;
        }
        Ok(schema)
    }

    fn add_column(&mut self, name: String, role: Role, source: Source) -> u32 {
        self.columns.push(TableColumn { source, ..TableColumn::new(name, role) });
        self.columns.len() as u32 - 1
    }

    fn next_index(&mut self) -> u32 {
        self.last_index += 1;
        self.last_index
    }

    /// The place of a column with the operand's values: as a feature, or as cells.
    fn add_operand(&mut self, operand: &Operand, is_feature: bool) -> u32 {
        let text = match operand {
            &Operand::Column(place) if !is_feature => return place as u32,
            &Operand::Column(place) => backticked(&self.columns[place].name),
            Operand::Computed(text, _) => text.clone(),
        };
        let source = Source::Computed(text.clone());
        let is_it = |own: &TableColumn| {
            own.source == source && if is_feature { own.role.is_feature() } else { own.role == Role::Input }
        };
        if let Some(place) = self.columns.iter().position(is_it) {
            return place as u32;
        }
        let role = if is_feature { Role::Number(self.next_index()) } else { Role::Input };
        self.add_column(text, role, source)
    }

    fn add_factor(&mut self, Variable { name, operand, recipe }: &Variable) -> u32 {
        let (mut name, categories) = (name.clone(), Role::categories(true));
        let source = match (recipe, operand) {
            (Recipe::Plain | Recipe::Offset, &Operand::Column(place)) => return place as u32,
            (Recipe::Plain | Recipe::Offset, _) => return self.add_operand(operand, true),
            (Recipe::Levels { reference, min_count }, _) => {
                let of = self.add_operand(operand, false);
                let plain = &self.columns[of as usize].name;
                if !self.columns.iter().any(|own| own.role.is_feature() && own.name == *plain) {
                    name = plain.clone();
                }
                Source::Levels { of, reference: reference.clone(), min_count: *min_count }
            }
            (Recipe::Curve(curve), _) => {
                Source::Curve { of: self.add_operand(operand, true), curve: curve.clone() }
            }
            (Recipe::Words(words), _) => {
                Source::Words { of: self.add_operand(operand, false), words: words.clone() }
            }
        };
        self.add_column(name, categories, source)
    }

    /// `factors` are the variables that its terms have.
    fn add_terms(&mut self, formula: Formula, factors: BTreeSet<usize>) -> Result<(), String> {
        for &stratum in &formula.strata {
            let place = self.add_operand(&formula.variables[stratum].operand, false);
            self.add_key(place as usize, Role::Stratum);
        }
        let others = formula
            .label
            .iter()
            .map(|&label| (label, Role::Label))
            .chain(formula.duration.map(|own| (own, Role::Lifetime)));
        for (variable, role) in others.chain(formula.offsets.iter().map(|&offset| (offset, Role::Offset))) {
            let (name, text) = match &formula.variables[variable].operand {
                Operand::Column(_) if role == Role::Label => continue,
                &Operand::Column(place) => {
                    (self.columns[place].name.clone(), backticked(&self.columns[place].name))
                }
                Operand::Computed(text, _) => (text.clone(), text.clone()),
            };
            self.add_column(name, role, Source::Computed(text));
        }
        // Levels come last, as they take their column's name only if nothing else has it.
        let (levels, plain): (Vec<_>, Vec<_>) = factors
            .into_iter()
            .partition(|&variable| matches!(formula.variables[variable].recipe, Recipe::Levels { .. }));
        let place = |variable: usize| (variable, self.add_factor(&formula.variables[variable]));
        let places: HashMap<_, _> = plain.into_iter().chain(levels).map(place).collect();
        self.design.absorbed = formula.absorbed.len() as u32;
        for term in formula.terms.iter().chain(&formula.absorbed) {
            match term[..] {
                [only] => self.design.terms.push(places[&only]),
                _ => self.add_product(term.iter().map(|variable| places[variable]).collect()),
            }
        }
        let mut names = HashSet::new();
        match self.columns.iter().find(|own| own.role.is_feature() && !names.insert(&own.name)) {
            Some(twin) => {
                Err(format!("a column and a term are both called {}", quoted(twin.name.as_bytes())))
            }
            None => Ok(()),
        }
    }

    fn add_product(&mut self, factors: Vec<u32>) {
        let name = Vec::from_iter(factors.iter().map(|&place| &*self.columns[place as usize].name)).join(":");
        let role = Role::Undecided(self.next_index());
        let place = self.add_column(name, role, Source::Product(factors));
        self.design.terms.push(place);
    }

    fn add_pair(&mut self, [left, right]: [usize; 2]) -> Result<(), String> {
        let name = format!("{}:{}", self.columns[left].name, self.columns[right].name);
        let mirrored = Source::Product(vec![right as u32, left as u32]);
        if let Some(&place) = [left, right].iter().find(|&&place| !self.columns[place].role.is_feature()) {
            return Err(format!("--interact names {}, which gives no features", self.describe(place)));
        } else if self.columns.iter().any(|column| column.name == name || column.source == mirrored) {
            return Err(format!("--interact would add a second column {}", quoted(name.as_bytes())));
        }
        self.add_product(vec![left as u32, right as u32]);
        Ok(())
    }
}

/// A name as a formula takes it, whatever is in it.
pub(super) fn backticked(name: &str) -> String {
    format!("`{}`", name.replace('\\', "\\\\").replace('`', "\\`"))
}
