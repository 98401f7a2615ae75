//! Columns whose categories or numbers are unlikely to be what the user meant.

use std::collections::HashMap;

use unicode_normalization::UnicodeNormalization;
use xxhash_rust::xxh3::xxh3_64;

use super::Learnt;
use super::category::value_of;
use super::design::backticked;
use super::schema::Schema;
use super::table_column::Role;
use super::unseen::listed;
use super::vocabulary::Vocabulary;
use crate::formula::DateReader;
use crate::runtime::Workspace;
use crate::source::quoted;

/// In a smaller table, any category may well be one row's.
const LEAST_ROWS: u64 = 10;

/// The categories that show what a column holds, and the mean number of words from which they are sentences.
const SAMPLE: usize = 100;
const SENTENCE: usize = 5;

/// What a name takes while its spellings are compared.
const FOLDED_BYTES: usize = 80;

impl Learnt {
    pub fn warn_of_suspects(&self, workspace: &Workspace) {
        let (schema, observer) = (&self.schema, &workspace.observer);
        if let Some((&place, reason)) = self.likely_codes.first_key_value() {
            let others: Vec<_> =
                self.likely_codes.keys().skip(1).map(|&place| schema.describe(place)).collect();
            let also = if others.is_empty() {
                String::new()
            } else {
                format!(". The like goes for {}", listed(&others, ", "))
            };
            observer.warning(&format!(
                "{} {reason}, and is read as amounts; if it holds codes, name it in --categorical{also}",
                schema.describe(place)
            ));
        }
        let mut columns = schema
            .columns
            .iter()
            .enumerate()
            .filter_map(|(place, own)| Some((place, own, own.role.vocabulary()?)))
            .peekable();
        if columns.peek().is_none() && schema.reading.hashing.is_some() {
            observer.warning("--hash-bits has no effect, as no column holds categories; see --categorical");
        }
        for (place, _, vocabulary) in columns
            .filter(|column| column.1.source.has_levels() && self.rows > 0 && !schema.is_in_effect(column.0))
        {
            let (column, count, rows) = (schema.describe(place), vocabulary.len(), self.rows);
            if let Some(term) = schema.better_term(place) {
                observer.warning(&format!("{column} is read as {count} categories; {term}"));
            } else if rows >= LEAST_ROWS && 2 * count as u64 > rows {
                let example = quoted(vocabulary.iter().next().unwrap_or_default().0.as_bytes());
                observer.warning(&format!(
                    "{column} has {count} categories in {rows} rows, such as {example}; if they are ids, dates or amounts with a unit, --ignore it or make them numbers"
                ));
            } else if let Some([one, other]) =
                two_spellings(vocabulary, workspace).map(|names| names.map(|name| quoted(name.as_bytes())))
            {
                observer.warning(&format!("{column} has the categories {one} and {other}, which differ only in letter case, Unicode form, spacing or a full stop"));
            } else if let Some([one, other]) =
                two_numbers(vocabulary).map(|names| names.map(|name| quoted(name.as_bytes())))
            {
                observer.warning(&format!(
                    "{column} has the categories {one} and {other}, which are one number and are kept apart"
                ));
            }
        }
    }
}

impl Schema {
    /// What to write for a bare column of dates or of sentences.
    pub(super) fn better_term(&self, place: usize) -> Option<String> {
        let column = &self.columns[place];
        if !self.has_header || !matches!(column.role, Role::Categories { declared: false, .. }) {
            return None;
        }
        let sample: Vec<_> =
            column.categories().map(|own| own.0).filter(|name| !name.is_empty()).take(SAMPLE).collect();
        let is_plain = column.name.chars().all(|own| own.is_alphanumeric() || own == '_')
            && !column.name.starts_with(char::is_numeric);
        let name = if is_plain { column.name.clone() } else { backticked(&column.name) };
        let words: usize = sample.iter().map(|cell| cell.split_whitespace().count()).sum();
        if sample.len() > 1 && sample.iter().all(|cell| DateReader::is_date(cell.as_bytes())) {
            Some(format!(
                "it holds dates, so write days({name}), month({name}) or weekday({name}) in --formula, or name it in --categorical"
            ))
        } else {
            let are_sentences = sample.len() >= LEAST_ROWS as usize && words >= SENTENCE * sample.len();
            are_sentences.then(|| {
                format!("it holds sentences, so write text({name}) in --formula, or name it in --categorical")
            })
        }
    }
}

fn two_numbers(vocabulary: &Vocabulary) -> Option<[&str; 2]> {
    vocabulary.iter().find_map(|(name, _)| {
        let value = value_of(name).filter(|value| value != name)?;
        Some([name, vocabulary.equal_to(&value).find(|other| other.0 != name)?.0])
    })
}

/// Among as many names as there is memory to compare.
fn two_spellings<'a>(vocabulary: &'a Vocabulary, workspace: &Workspace) -> Option<[String; 2]> {
    let (mut seen, room) = (HashMap::<u64, &'a str>::new(), workspace.budget.available() / FOLDED_BYTES);
    let may_fold = |name: &&str| {
        name.ends_with('.')
            || name.contains("  ")
            || name.bytes().any(|byte| byte.is_ascii_uppercase() || !byte.is_ascii())
    };
    for name in vocabulary.iter().map(|entry| entry.0).filter(may_fold).take(room) {
        let plain: String = name.nfkc().flat_map(char::to_lowercase).collect();
        let folded = plain.trim_end_matches('.').split_whitespace().collect::<Vec<_>>().join(" ");
        if folded != name && vocabulary.get(folded.as_bytes()).is_some() {
            return Some([name.into(), folded]);
        } else if let Some(other) = seen.insert(xxh3_64(folded.as_bytes()), name) {
            return Some([other.into(), name.into()]);
        }
    }
    None
}
