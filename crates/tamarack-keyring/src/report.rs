//! How the keys are kept, for `status`.

use tamarack_cluster::Topology;
use tamarack_metadata::tables::{DEPOSITS, KEYRING};
use tamarack_rpc::api::{EncryptionStatus, KeyHolder};

use crate::keyring::Keyring;
use crate::{Result, spread};

const NAMES_SHOWN: usize = 5;

/// What is known of the keys.
#[derive(Debug, Default)]
pub struct Report {
    /// All but the count of objects.
    pub status: EncryptionStatus,
    /// The cluster is not healthy until these have passed.
    pub faults: Vec<String>,
    /// These follow from an operator's choice.
    pub cautions: Vec<String>,
}

fn some_of(nodes: &[&str]) -> String {
    let more = if nodes.len() > NAMES_SHOWN { " and more" } else { "" };
    nodes[..nodes.len().min(NAMES_SHOWN)].join(", ") + more
}

impl Report {
    /// As this coordinator sees it.
    pub async fn of(keyring: &Keyring, topology: &Topology) -> Result<Self> {
        let (stored, roll) = keyring.rotator.metadata.get_pair((&KEYRING, &DEPOSITS)).await?;
        let Some((record, roll)) = stored.zip(roll).map(|(one, other)| (one.record, other.record)) else {
            return Ok(Self::default());
        };
        let keys = keyring.current().await.ok();
        let depositaries = spread::depositaries(&topology.map);
        let is_confirmed = |node: &str| spread::is_confirmed(&topology.map, &roll, node);
        let status = EncryptionStatus {
            holder: record.holder,
            unlocked: keys.is_some(),
            shares_needed: record.threshold,
            shares: if record.threshold == 0 {
                0
            } else {
                roll.nodes.keys().filter(|it| is_confirmed(it)).count() as u32
            },
            rotated_unix_ms: keys.as_ref().and_then(|it| Some(it.newest("").ok()?.created_unix_ms)).unwrap_or(0),
            unencrypted_objects: None,
        };
        let mut report = Self { status, ..Self::default() };

        let up = || topology.map.nodes.keys().filter(|node| topology.disk(node).is_some());
        let lacking = Vec::from_iter(up().filter(|it| depositaries.contains(it) && !is_confirmed(it)).map(|it| &**it));
        // A coordinator that lacks the keys can give none out, and says why.
        if !lacking.is_empty() && keys.is_some() {
            report.faults.push(format!("these nodes have yet to be given the keyring: {}", some_of(&lacking)));
        }
        let drained = up().filter(|it| !depositaries.contains(it) && roll.nodes.contains_key(*it));
        if let drained @ [_, ..] = &Vec::from_iter(drained.map(|it| &**it))[..] {
            report.faults.push(format!("these drained nodes still have the keyring: {}", some_of(drained)));
        }
        if keys.is_some_and(|it| it.contents.has_unconfirmed_loss) {
            report.cautions.push(
                "too many disks were lost to keep the master key, so there is a new one. Older objects may be unreadable unless \
                 those disks return; `tamarack encryption rotate` confirms that they will not"
                    .into(),
            );
        }
        let holders = &keyring.rotator.locksmith.holders;
        if let Some(unused) = holders.first().filter(|_| record.holder() == KeyHolder::Nodes) {
            report.cautions.push(format!(
                "the nodes still hold the master key; once every coordinator has the same flags, run `tamarack encryption rotate --holder {}`",
                unused.kind().word()
            ));
        }
        Ok(report)
    }
}
