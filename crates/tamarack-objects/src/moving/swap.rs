//! The transactions that end every move. The writer of the copy commits them, together with the copy's own records.

use tamarack_host::Host;
use tamarack_keyring::strip_digests;
use tamarack_metadata::tables::BUCKETS;
use tamarack_metadata::{Metadata, Transaction};
use tamarack_rpc::store::{Extent, ObjectRecord};

use crate::Result;
use crate::bucket::recode_records::count_move;
use crate::catalog::history::{find_each, place_of};
use crate::encryption::commit::drop_bare_keys;
use crate::extents::ownership;
use crate::moving::cargo::Cargo;
use crate::moving::route::Route;
use crate::moving::transit::Encrypted;

/// A version, and the copy of its bytes.
pub(super) struct Swap<'a> {
    pub(super) cargo: &'a Cargo,
    pub(super) to: Extent,
    pub(super) encrypted: Option<Encrypted>,
}

impl Swap<'_> {
    fn apply(&self, route: Route<'_>, old: &ObjectRecord) -> ObjectRecord {
        let mut new = ObjectRecord { extents: vec![self.to], ..old.clone() };
        if let Some(Encrypted { stored_crc64, encryption }) = &self.encrypted {
            strip_digests(&mut new);
            new.parts.iter_mut().for_each(|part| part.encryption = None);
            (new.stored_crc64, new.encryption) = (*stored_crc64, Some(encryption.clone()));
        } else if route.is_recode() && self.to.pool == route.pool {
            drop_bare_keys(&mut new);
        }
        new
    }
}

/// Transactions that give each version its copy, and give up its old extents. Each is a compare-and-swap of the records
/// that it changes. A version that has gone or moved by now is left out, so that it does not fail those beside it.
pub(super) async fn plan(
    metadata: &Metadata,
    host: &Host,
    route: Route<'_>,
    swaps: &[Swap<'_>],
) -> Result<Vec<Transaction>> {
    let mut start = Transaction::new();
    if let Some(name) = route.bucket() {
        // A later recode may have found the versions where it wants them, and would not look at them again.
        let place = BUCKETS.at(&name.to_owned());
        let Some(bucket) = metadata.get(&place).await?.filter(|it| it.record.pool == route.pool) else {
            return Ok(Vec::new());
        };
        start.check(&place, Some(&bucket));
    }
    let found = find_each(metadata, &Vec::from_iter(swaps.iter().map(|swap| swap.cargo.version.clone()))).await?;
    let unchanged = swaps
        .iter()
        .zip(found)
        .filter_map(|(swap, now)| Some((swap, now.filter(|it| swap.cargo.is_still(&it.record))?)));
    let mut transactions = Vec::new();
    for together in Vec::from_iter(unchanged).chunks(host.sizes().merge_commit_members) {
        let transaction = transactions.push_mut(start.clone());
        for (swap, old) in together {
            let name = swap.cargo.version.name();
            let place = place_of(name, &old.record);
            let new = swap.apply(route, &old.record);
            transaction.check(&place, Some(old)).put(&place, &new);
            ownership::release(transaction, name, &old.record);
            ownership::claim(transaction, name, &new, host.sizes());
            if route.is_recode() {
                count_move(transaction, name.bucket, new.size);
            }
        }
    }
    Ok(transactions)
}
