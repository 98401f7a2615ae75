//! The file of `--groups`: a line for each group, which lists its features.
//!
//! Commas or tabs part them, or spaces on a line with neither. A feature is an index or a range such
//! as `4-9`; for a table it is a column, which stands for all its categories, or `column=category`.

use std::path::Path;

use super::FeatureNames;
use crate::error::{Error, Result};
use crate::memory::Reservation;
use crate::runtime::Workspace;
use crate::source::Lines;

/// What a group takes in memory, and a member.
const GROUP_BYTES: usize = 64;
const MEMBER_BYTES: usize = 8;

/// The indices in each group, and the memory that they take.
pub(crate) fn read_groups(
    path: &Path,
    names: &FeatureNames,
    workspace: &Workspace,
) -> Result<(Vec<Vec<u32>>, Reservation)> {
    let budget = &workspace.budget;
    let (mut lines, mut groups, mut held) =
        (Lines::open(path, workspace)?, Vec::new(), budget.reserve(0, "the groups")?);
    let mut read_group = |line: &[u8]| {
        let (line, mut group) = (String::from_utf8_lossy(line), Vec::new());
        let marks: &[char] = if line.contains([',', '\t']) { &[',', '\t'] } else { &[' '] };
        let is_one_name = names.find(&line).is_ok();
        for word in
            line.split(if is_one_name { &[] } else { marks }).map(str::trim).filter(|word| !word.is_empty())
        {
            for index in names.find(word)? {
                let bytes = MEMBER_BYTES + if group.is_empty() { GROUP_BYTES } else { 0 };
                held.grow(bytes).map_err(|_| "the groups are too large for --mem-limit")?;
                group.push(index);
            }
        }
        Ok(group)
    };
    let mut may_warn = true;
    while let Some(group) = lines.parse_next(&mut read_group)? {
        if group.is_empty() && std::mem::replace(&mut may_warn, false) {
            workspace
                .observer
                .warning(&lines.fault("the data has none of this group's features").to_string());
        }
        groups.push(group);
    }
    if groups.is_empty() {
        Err(Error::input(format!("{} has no groups", lines.name())))
    } else {
        Ok((groups, held))
    }
}
