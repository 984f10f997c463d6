//! Between messages and the types of `tamarack-code` and `tamarack-api`.

use bytes::Bytes;
use tamarack_code::{Ask, Fold, Profile, ProfileError, SlotSet};
use tonic::Status;

use crate::bulk::{Carrier, Payload};
use crate::internal::{self, ColumnsAsk, Purpose, RowSum, SlotRows, Stamp, SumsAsk, SymbolsAsk, help_request};

macro_rules! carriers {
    ($($message:ident),*) => {
        $(impl Carrier for internal::$message {
            fn take_payload(&mut self) -> Payload {
                Payload::take(&mut self.payload)
            }
        })*
    };
}

carriers!(StoreRequest, WriteRequest, FetchResponse, ReadResponse, HelpResponse);

/// A set of slots as messages and records carry it.
pub fn slots_to_wire(slots: SlotSet) -> Bytes {
    slots.to_bytes().into()
}

/// Reads [`slots_to_wire`].
pub fn slots_from_wire(bytes: &[u8]) -> Result<SlotSet, Status> {
    SlotSet::from_bytes(bytes).ok_or_else(|| Status::invalid_argument("a set of slots is too long"))
}

impl From<Profile> for internal::Profile {
    fn from(profile: Profile) -> Self {
        Self {
            racks: profile.racks() as u32,
            width: profile.width() as u32,
            locality: profile.locality() as u32,
            data_racks: profile.data_racks() as u32,
            helpers: profile.helpers() as u32,
            coupled: profile.is_coupled(),
        }
    }
}

impl TryFrom<internal::Profile> for Profile {
    type Error = ProfileError;

    fn try_from(p: internal::Profile) -> Result<Self, ProfileError> {
        let [racks, width, locality, data_racks, helpers] =
            [p.racks, p.width, p.locality, p.data_racks, p.helpers].map(|value| value as usize);
        match p.coupled {
            true => Self::coupled(racks, width, locality, data_racks),
            false => Self::new(racks, width, locality, data_racks, helpers),
        }
    }
}

fn narrow(values: Vec<usize>) -> Vec<u32> {
    values.into_iter().map(|value| value as u32).collect()
}

fn widen(values: Vec<u32>) -> Vec<usize> {
    values.into_iter().map(|value| value as usize).collect()
}

impl From<Ask> for help_request::Ask {
    fn from(ask: Ask) -> Self {
        match ask {
            Ask::Sums { target, helpers, columns } => {
                Self::Sums(SumsAsk { target: target as u32, helpers: narrow(helpers), columns: narrow(columns) })
            }
            Ask::Columns(columns) => Self::Columns(ColumnsAsk { columns: narrow(columns) }),
            Ask::Symbols(slots) => {
                let rows = |(slot, rows)| SlotRows { slot: slot as u32, rows: narrow(rows) };
                Self::Symbols(SymbolsAsk { slots: slots.into_iter().map(rows).collect() })
            }
        }
    }
}

impl From<help_request::Ask> for Ask {
    fn from(ask: help_request::Ask) -> Self {
        match ask {
            help_request::Ask::Sums(SumsAsk { target, helpers, columns }) => {
                Self::Sums { target: target as usize, helpers: widen(helpers), columns: widen(columns) }
            }
            help_request::Ask::Columns(ask) => Self::Columns(widen(ask.columns)),
            help_request::Ask::Symbols(ask) => {
                Self::Symbols(ask.slots.into_iter().map(|it| (it.slot as usize, widen(it.rows))).collect())
            }
        }
    }
}

impl From<&Fold> for internal::Fold {
    fn from(fold: &Fold) -> Self {
        let sum = |terms: &Vec<(usize, u8)>| {
            let (rows, weights): (_, Vec<u8>) = terms.iter().copied().unzip();
            RowSum { rows: narrow(rows), weights: weights.into() }
        };
        Self { rows: fold.rows as u32, sums: fold.sums.iter().map(sum).collect() }
    }
}

impl From<&internal::Fold> for Fold {
    fn from(fold: &internal::Fold) -> Self {
        let terms = |sum: &RowSum| sum.rows.iter().map(|&row| row as usize).zip(sum.weights.iter().copied()).collect();
        Self { rows: fold.rows as usize, sums: fold.sums.iter().map(terms).collect() }
    }
}

impl Purpose {
    /// Its name in lower case, without its prefix.
    pub fn word(self) -> String {
        self.as_str_name().trim_start_matches("PURPOSE_").to_ascii_lowercase()
    }

    /// This one, or `usual` if a message has left it out.
    pub fn or(self, usual: Self) -> Self {
        if self == Self::Unspecified { usual } else { self }
    }
}

/// The bits of a position from this one up are its era.
pub const ERA_SHIFT: u32 = 40;

impl internal::NodeReport {
    /// What is free on its file system above its reserve.
    pub fn room_bytes(&self) -> u64 {
        self.free_bytes.saturating_sub(self.reserve_bytes)
    }
}

impl Stamp {
    /// How many recoveries the sender's metadata has been through.
    pub fn era(self) -> u64 {
        self.position >> ERA_SHIFT
    }

    /// The later of two stamps of one cluster, figure by figure. A lineage stays with its position.
    pub fn merge(self, other: Self) -> Self {
        Self {
            cluster: self.cluster.max(other.cluster),
            position: self.position.max(other.position),
            epoch: self.epoch.max(other.epoch),
            format: self.format.max(other.format),
            lineage: if other.position > self.position { other.lineage } else { self.lineage },
        }
    }
}
