//! The file of `--groups`: a line for each group, which lists its features.
//!
//! Commas or tabs part them, or spaces on a line with neither. A feature is an index or a range such
//! as `4-9`; for a table it is a column, which stands for all its categories, or `column=category`.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use super::Schema;
use crate::error::{Error, Result};
use crate::memory::Reservation;
use crate::runtime::Workspace;
use crate::source::Lines;

/// What a group takes in memory; and a member, once read and while the file is read.
const GROUP_BYTES: usize = 64;
const MEMBER_BYTES: (usize, usize) = (8, 24);

type Names = HashMap<String, Vec<u32>>;

/// The indices in each group, and the memory that they take. `schema` is given if features have
/// names, and `indices` are those that the data has.
pub(crate) fn read_groups(
    path: &Path,
    schema: Option<&Schema>,
    indices: &[u32],
    workspace: &Workspace,
) -> Result<(Vec<Vec<u32>>, Reservation)> {
    let budget = &workspace.budget;
    let mut reading =
        budget.reserve(schema.map_or(0, |schema| 256 * schema.features().count()), "the groups")?;
    let (mut lines, mut held) = (Lines::open(path, workspace)?, budget.reserve(0, "the groups")?);
    let (names, mut groups, mut seen) = (schema.map(names_of), Vec::new(), HashSet::new());
    let mut read_group = |line: &[u8]| {
        let (line, mut group) = (String::from_utf8_lossy(line), Vec::new());
        let marks: &[char] = if line.contains([',', '\t']) { &[',', '\t'] } else { &[' '] };
        let is_one_name = names.as_ref().is_some_and(|names| names.contains_key(&*line));
        for word in
            line.split(if is_one_name { &[] } else { marks }).map(str::trim).filter(|word| !word.is_empty())
        {
            for &index in members(word, names.as_ref(), indices)? {
                let bytes = MEMBER_BYTES.0 + if group.is_empty() { GROUP_BYTES } else { 0 };
                held.grow(bytes)
                    .and_then(|()| reading.grow(MEMBER_BYTES.1))
                    .map_err(|_| "the groups are too large for --mem-limit")?;
                if !seen.insert(index) {
                    return Err(format!(
                        "'{word}' is in a group already; a line lists the features of one group, and groups may not overlap"
                    ));
                }
                group.push(index);
            }
        }
        Ok(group)
    };
    let mut may_warn = true;
    while let Some(group) = lines.parse_next(&mut read_group)? {
        if group.is_empty() && std::mem::replace(&mut may_warn, false) {
            workspace.monitor.warning(&lines.fault("the data has none of this group's features").to_string());
        }
        groups.push(group);
    }
    if groups.is_empty() {
        Err(Error::input(format!("{} has no groups", lines.name())))
    } else {
        Ok((groups, held))
    }
}

fn names_of(schema: &Schema) -> Names {
    let mut names = Names::new();
    for whole in &schema.columns {
        for (index, column, category) in schema.features_of(whole) {
            let own = category.map_or_else(|| column.to_owned(), |category| format!("{column}={category}"));
            for name in (own != whole.name).then(|| whole.name.clone()).into_iter().chain([own]) {
                names.entry(name).or_default().push(index);
            }
        }
    }
    names
}

fn members<'a>(word: &str, names: Option<&'a Names>, indices: &'a [u32]) -> Result<&'a [u32], String> {
    if let Some(names) = names {
        let alike =
            || names.iter().filter(|(name, _)| name.eq_ignore_ascii_case(word)).min().map(|found| found.1);
        let found = names
            .get(word)
            .or_else(alike)
            .ok_or_else(|| format!("the data has no feature called '{word}'"))?;
        return Ok(found);
    }
    let (first, last) = word.split_once('-').unwrap_or((word, word));
    match (first.parse::<u32>(), last.parse()) {
        (Ok(first), Ok(last)) if first <= last => {
            Ok(&indices[indices.partition_point(|&index| index < first)
                ..indices.partition_point(|&index| index <= last)])
        }
        _ => Err(format!("expected a feature's index, or a range such as 4-9, found '{word}'")),
    }
}
