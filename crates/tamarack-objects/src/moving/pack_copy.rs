//! Reads many small objects, for a move into one pack.

use bytes::Bytes;
use futures::stream::{self, StreamExt};
use tamarack_host::Host;
use tamarack_rpc::error::Failure;
use tamarack_rpc::extents;
use tamarack_rpc::store::Extent;

use crate::Result;
use crate::load::Budget;
use crate::moving::cargo::{Cargo, Source};
use crate::moving::directory::Entry;
use crate::moving::transit::{Encrypted, Transit};

const READS_AT_ONCE: usize = 64;
/// Dead bytes between two objects are read with them, unless there are more than this.
const GAP_BYTES: u64 = 16 << 10;

/// What has been read of a shipment.
#[derive(Default)]
pub(super) struct PackCopy<'a> {
    pub(super) copies: Vec<ObjectCopy<'a>>,
    /// Why one of the others could not be read. Those stay where they are.
    pub(super) unread: Option<Failure>,
}

/// One of its objects, which matches the checksum of its put.
pub(super) struct ObjectCopy<'a> {
    pub(super) cargo: &'a Cargo,
    pub(super) entry: Entry,
    pub(super) bytes: Bytes,
    pub(super) encrypted: Option<Encrypted>,
}

/// Objects that lie close together, and so are fetched by one read.
struct Span<'a> {
    cargo: &'a [Cargo],
    /// From the start of the first to the end of the last.
    extents: Vec<Extent>,
}

fn spans(shipment: &[Cargo]) -> impl Iterator<Item = Span<'_>> {
    let is_near = |one: &Cargo, next: &Cargo| match (&one.from[..], &next.from[..]) {
        ([one], [next]) => one.blob() == next.blob() && (one.end()..=one.end() + GAP_BYTES).contains(&next.offset),
        _ => false,
    };
    shipment.chunk_by(is_near).map(|cargo| {
        let mut extents = cargo[0].from.clone();
        if let ([first], [_, .., last]) = (&mut extents[..], cargo) {
            first.length = last.from[0].end() - first.offset;
        }
        Span { cargo, extents }
    })
}

/// The bytes that are read to move `shipment`.
pub(super) fn read_bytes(shipment: &[Cargo]) -> u64 {
    spans(shipment).map(|span| extents::length(&span.extents)).sum()
}

impl<'a> PackCopy<'a> {
    pub(super) async fn read(shipment: &'a [Cargo], source: &dyn Source, budget: &Budget, host: &Host) -> Self {
        let reads = Vec::from_iter(spans(shipment).map(|span| span.read(source, budget, host)));
        let mut reads = stream::iter(reads).buffer_unordered(READS_AT_ONCE);
        let mut copy = Self::default();
        while let Some(outcomes) = reads.next().await {
            for outcome in outcomes {
                match outcome {
                    Ok(object) => copy.copies.push(object),
                    Err(failure) => copy.unread = Some(failure),
                }
            }
        }
        copy
    }
}

impl<'a> Span<'a> {
    /// Each of its objects with its bytes, or why those are not to be had.
    async fn read(self, source: &dyn Source, budget: &Budget, host: &Host) -> Vec<Result<ObjectCopy<'a>>> {
        let length = extents::length(&self.extents);
        let read = async {
            let _room = budget.take(length as usize).await?;
            let bytes = source.read(&self.extents, 0..length).await?.concat();
            Ok(self.cargo.iter().map(|cargo| self.cut_out(cargo, &bytes, host)).collect())
        };
        read.await.unwrap_or_else(|failure: Failure| {
            let name = self.cargo[0].version.name().to_string();
            vec![Err(Failure { message: format!("cannot read {name:?}: {failure}"), ..failure })]
        })
    }

    /// A copy, so that the dead bytes around it do not stay in memory.
    fn cut_out(&self, cargo: &'a Cargo, span: &[u8], host: &Host) -> Result<ObjectCopy<'a>> {
        let start = (cargo.from[0].offset - self.extents[0].offset) as usize;
        let object = span.get(start..start + cargo.read_length() as usize).unwrap_or_default();
        let mut transit = Transit::begin(cargo, host)?;
        let entry = transit.entry();
        let first = transit.pass(Bytes::copy_from_slice(object))?;
        let (last, encrypted) = transit.finish()?;
        let bytes = if last.is_empty() { first } else { [first, last].concat().into() };
        Ok(ObjectCopy { cargo, entry, bytes, encrypted })
    }
}
