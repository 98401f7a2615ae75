//! The categories of one column, with their features' indices. All the text is one string.

use std::sync::OnceLock;

use hashbrown::HashTable;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::category::{padding, value_of};
use crate::error::Result;
use crate::matrix::prefetch_item;

/// The names whose waits for memory overlap.
pub(super) const BATCH: usize = 32;

/// What a category takes beyond its text; and in the hash table, which holds two copies while it grows.
const ENTRY_BYTES: usize = size_of::<Entry>();
const LOOKUP_BYTES: usize = 18;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Entry {
    start: u32,
    len: u32,
    index: u32,
}

/// The order of fields is the file format: see docs/formats.md.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Vocabulary {
    text: String,
    entries: Vec<Entry>,
    /// Whether `01` and `1` are two names. In format version 2, the first that came stands for both.
    is_verbatim: bool,
    /// Places in `entries`. It is made at the first lookup, as training has no use for it.
    #[serde(skip)]
    table: OnceLock<HashTable<u32>>,
}

impl PartialEq for Vocabulary {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

impl Entry {
    #[inline(always)]
    fn name(self, text: &str) -> &[u8] {
        &text.as_bytes()[self.start as usize..][..self.len as usize]
    }
}

/// Equal numbers have one hash, so that each leads to the others.
#[inline(always)]
fn hash_of(mut name: &[u8]) -> u64 {
    if matches!(name.last(), Some(b'0' | b'.')) && name.contains(&b'.') {
        while let [rest @ .., b'0'] = name {
            name = rest;
        }
        name = name.strip_suffix(b".").unwrap_or(name);
    }
    while let [b'+' | b'-' | b'0', rest @ ..] = name {
        name = rest;
    }
    xxh3_64(name)
}

#[inline(always)]
pub(super) fn in_batches<'a>(
    mut names: impl Iterator<Item = &'a [u8]>,
    mut visit: impl FnMut(&[&[u8]]) -> Result<()>,
) -> Result<()> {
    let mut batch = [&[][..]; BATCH];
    loop {
        match batch.iter_mut().zip(&mut names).map(|(own, name)| *own = name).count() {
            0 => return Ok(()),
            count => visit(&batch[..count])?,
        }
    }
}

impl Vocabulary {
    pub fn verbatim() -> Self {
        Self { is_verbatim: true, ..Self::default() }
    }

    pub fn bytes_to_add(name: &str) -> usize {
        name.len() + ENTRY_BYTES + LOOKUP_BYTES
    }

    pub fn bytes_needed(&self) -> usize {
        self.text.len() + ENTRY_BYTES * self.len()
    }

    pub fn lookup_bytes(&self) -> usize {
        LOOKUP_BYTES * self.len()
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// For one that was read from a file.
    pub fn is_sound(&self) -> bool {
        self.entries.iter().all(|entry| {
            self.text.get(entry.start as usize..entry.start as usize + entry.len as usize).is_some()
        })
    }

    fn named(&self, entry: Entry) -> (&str, u32) {
        (&self.text[entry.start as usize..][..entry.len as usize], entry.index)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, u32)> {
        self.entries.iter().map(|&entry| self.named(entry))
    }

    #[inline(always)]
    fn table(&self) -> &HashTable<u32> {
        self.table.get_or_init(|| {
            let (mut table, hash) = (HashTable::with_capacity(self.len()), |&place: &u32| {
                hash_of(self.entries[place as usize].name(&self.text))
            });
            (0..self.len() as u32).for_each(|place| _ = table.insert_unique(hash(&place), place, hash));
            table
        })
    }

    #[inline(always)]
    pub fn get(&self, name: &[u8]) -> Option<u32> {
        let padding = |name: &[u8]| if self.is_verbatim { 0 } else { padding(name) };
        let place = self.table().find(hash_of(name), |&place| {
            let own = self.entries[place as usize].name(&self.text);
            own[padding(own)..] == name[padding(name)..]
        })?;
        Some(self.entries[*place as usize].index)
    }

    /// Visits the indices of those `names` that it has. Each lookup misses the cache three times, so a batch takes each
    /// step together.
    #[inline(always)]
    pub fn for_each_index(&self, names: &[&[u8]], mut visit: impl FnMut(u32) -> Result<()>) -> Result<()> {
        let (table, mut hashes, mut likeliest) = (self.table(), [0; BATCH], [None; BATCH]);
        hashes.iter_mut().zip(names).for_each(|(hash, name)| *hash = hash_of(name));
        for (place, &hash) in likeliest.iter_mut().zip(&hashes[..names.len()]) {
            *place = table.iter_hash(hash).next().map(|&place| place as usize);
            prefetch_item(&self.entries, place.unwrap_or(0));
        }
        for &place in likeliest.iter().flatten() {
            prefetch_item(self.text.as_bytes(), self.entries[place].start as usize);
        }
        for (&name, place) in names.iter().zip(likeliest) {
            let Some(entry) = place.map(|place| self.entries[place]) else { continue };
            let index = if entry.name(&self.text) == name { Some(entry.index) } else { self.get(name) };
            index.map_or(Ok(()), &mut visit)?;
        }
        Ok(())
    }

    /// The categories that are the number `value`, as [`value_of`] spells it.
    pub fn equal_to(&self, value: &str) -> impl Iterator<Item = (&str, u32)> {
        let alike = self
            .table()
            .iter_hash(hash_of(value.as_bytes()))
            .map(|&place| self.named(self.entries[place as usize]));
        alike.filter(move |own| value_of(own.0).as_deref() == Some(value))
    }

    /// Of those, the one with the shortest spelling.
    pub fn plainest(&self, value: &str) -> Option<(&str, u32)> {
        self.equal_to(value).min_by_key(|own| (own.0.len(), own.0))
    }

    /// For a name that it lacks. None once the names come to 4G.
    pub fn insert(&mut self, name: &str, index: u32) -> Option<()> {
        let start = u32::try_from(self.text.len() + name.len()).ok()? - name.len() as u32;
        self.text.push_str(name);
        self.entries.push(Entry { start, len: name.len() as u32, index });
        let hash = |&place: &u32| hash_of(self.entries[place as usize].name(&self.text));
        if let Some(table) = self.table.get_mut() {
            table.insert_unique(hash_of(name.as_bytes()), self.entries.len() as u32 - 1, hash);
        }
        Some(())
    }

    /// Whether its indices follow each other, as those that a survey gives do.
    pub fn is_unbroken(&self) -> bool {
        self.entries.windows(2).all(|pair| pair[0].index.checked_add(1) == Some(pair[1].index))
    }

    pub fn first_index(&self) -> u32 {
        self.entries.first().map_or(0, |first| first.index)
    }

    /// In one that is unbroken.
    pub fn name_of(&self, index: u32) -> Option<&str> {
        Some(self.named(*self.entries.get(index.checked_sub(self.first_index())? as usize)?).0)
    }

    /// Gives its names the indices from `first` on, in their order.
    pub fn number_from(&mut self, first: u32) {
        self.entries.iter_mut().zip(0..).for_each(|(entry, place)| entry.index = first + place);
    }

    /// Forgets the names of the indices that it is not to keep.
    pub fn retain(&mut self, keeps: impl Fn(u32) -> bool) {
        self.forget_table();
        self.entries.retain(|entry| keeps(entry.index));
    }

    pub fn forget_table(&mut self) {
        self.table.take();
    }

    /// Puts the names in text order, and frees the hash table.
    pub fn finish(&mut self) {
        self.forget_table();
        self.entries.sort_unstable_by(|one, other| one.name(&self.text).cmp(other.name(&self.text)));
    }
}
