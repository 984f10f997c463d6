//! The limits on repair and scrub, which all coordinators share.

use tamarack_cluster::Cluster;
use tamarack_metadata::tables::SETTINGS;
use tamarack_metadata::{Metadata, Plan, Transaction};
use tamarack_rpc::api::{ConfigureRequest, Settings};

use crate::Result;

const DEFAULTS: Settings = Settings { repair_bytes_per_s: 256 << 20, scrub_bytes_per_s: 32 << 20 };

/// The limits in force.
pub async fn current(metadata: &Metadata) -> Result<Settings> {
    Ok(metadata.get(&SETTINGS).await?.map_or(DEFAULTS, |stored| stored.record))
}

/// Changes those that `request` gives, and returns them all.
pub async fn configure(cluster: &Cluster, metadata: &Metadata, request: ConfigureRequest) -> Result<Settings> {
    let plan = |_| async {
        cluster.serving()?;
        let stored = metadata.get(&SETTINGS).await?;
        let old = stored.as_ref().map_or(DEFAULTS, |stored| stored.record);
        let new = Settings {
            repair_bytes_per_s: request.repair_bytes_per_s.unwrap_or(old.repair_bytes_per_s),
            scrub_bytes_per_s: request.scrub_bytes_per_s.unwrap_or(old.scrub_bytes_per_s),
        };
        let mut transaction = Transaction::new();
        if new != old {
            transaction.check(&SETTINGS, stored.as_ref()).put(&SETTINGS, &new);
        }
        Ok(Plan::new(transaction, new))
    };
    metadata.transact(plan).await
}
