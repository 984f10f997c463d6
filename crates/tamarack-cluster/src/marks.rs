//! Marks ask for a slot to be audited: for its node's shards to be compared with the records.

use std::collections::BTreeMap;

use tamarack_code::SlotSet;
use tamarack_host::Host;
use tamarack_metadata::tables::{DOUBTS, SWEEPS};
use tamarack_metadata::{Metadata, Number, Table, Transaction};

use crate::Result;

/// Why a slot should be audited.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    /// Shards may be missing. Until they are counted, the slot is not relied on.
    Doubt,
    /// There may be surplus shards.
    Sweep,
}

impl Reason {
    fn table(self) -> &'static Table<(u32, u8), Number> {
        match self {
            Self::Doubt => &DOUBTS,
            Self::Sweep => &SWEEPS,
        }
    }

    /// Marks some of a group's slots. Each mark has its own token, so an audit clears only the one that it answered.
    pub fn mark(self, transaction: &mut Transaction, host: &Host, group: u32, slots: SlotSet) {
        for slot in slots.iter() {
            transaction.put_number(&self.table().at(&(group, slot as u8)), host.token());
        }
    }
}

/// The marks for one reason, as they were read.
#[derive(Debug)]
pub struct Marks {
    reason: Reason,
    /// By group and slot.
    tokens: BTreeMap<u32, BTreeMap<u8, u64>>,
}

impl Marks {
    /// Reads them all.
    pub async fn read(metadata: &Metadata, reason: Reason) -> Result<Self> {
        let mut tokens: BTreeMap<u32, BTreeMap<u8, u64>> = BTreeMap::new();
        for ((group, slot), token) in metadata.all(reason.table().scan()).await? {
            tokens.entry(group).or_default().insert(slot, token);
        }
        Ok(Self { reason, tokens })
    }

    /// The groups that have a marked slot.
    pub fn groups(&self) -> impl Iterator<Item = u32> {
        self.tokens.keys().copied()
    }

    /// A group's marked slots.
    pub fn slots(&self, group: u32) -> SlotSet {
        self.tokens.get(&group).into_iter().flat_map(|slots| slots.keys().map(|&slot| usize::from(slot))).collect()
    }

    /// Removes the marks of `slots`. The transaction fails if one has been marked again since it was read.
    pub fn clear(&self, transaction: &mut Transaction, group: u32, slots: SlotSet) {
        for (&slot, &token) in self.tokens.get(&group).into_iter().flatten() {
            if slots.contains(slot.into()) {
                let place = self.reason.table().at(&(group, slot));
                transaction.check_number(&place, token).delete(&place);
            }
        }
    }
}
