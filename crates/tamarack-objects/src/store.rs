//! Puts this layer's parts together.

use std::sync::Arc;
use std::time::Duration;

use tamarack_cluster::{Pools, ProfileChoice, StandIns};
use tamarack_host::Host;
use tamarack_keyring::{Keyring, NamedKeys};
use tamarack_rpc::reload::Reloading;

use crate::access::{AccessKeys, Gate, RootKeys};
use crate::bucket::buckets::Buckets;
use crate::bucket::settings::SettingsCache;
use crate::catalog::edit::Editor;
use crate::catalog::expiry::Expiry;
use crate::catalog::objects::Catalog;
use crate::catalog::receipts::Receipts;
use crate::foundation::Foundation;
use crate::health::Health;
use crate::key_destruction::KeyDestroyer;
use crate::load::{Activity, Load};
use crate::moving::Mover;
use crate::moving::recodes::Recodes;
use crate::old_parts::OldParts;
use crate::reading::download::Downloads;
use crate::reading::gather::Gatherer;
use crate::writing::blob::Blobs;
use crate::writing::detour::StripeWriter;
use crate::writing::multipart::Multiparts;
use crate::writing::pack::PackWriter;
use crate::writing::queue::PutQueue;
use crate::writing::safety::Safety;
use crate::writing::scatter::Scatterer;
use crate::writing::small_puts::PutCommitter;
use crate::writing::upload::Uploads;

/// All that a front end may use.
pub struct Store {
    /// Who a caller is.
    pub keys: AccessKeys,
    /// What they may do.
    pub gate: Gate,
    /// Making, configuring, listing and deleting buckets.
    pub buckets: Arc<Buckets>,
    /// Looking up, listing and deleting objects.
    pub catalog: Arc<Catalog>,
    /// Writing objects and parts.
    pub uploads: Arc<Uploads>,
    /// Beginning and ending uploads in parts.
    pub multiparts: Arc<Multiparts>,
    /// Settling writes whose answer was lost.
    pub receipts: Receipts,
    /// Reading objects.
    pub downloads: Arc<Downloads>,
    /// Encrypting the parts that an earlier release has stored.
    pub old_parts: Arc<OldParts>,
    /// Moving objects' bytes.
    pub mover: Arc<Mover>,
    /// Beginning recodes, and their progress.
    pub recodes: Arc<Recodes>,
    /// Applying lifecycle rules.
    pub expiry: Arc<Expiry>,
    /// The keys that objects are encrypted under.
    pub keyring: Arc<Keyring>,
    /// Making, rotating and listing the named ones.
    pub named_keys: NamedKeys,
    /// Destroying one of those.
    pub key_destroyer: KeyDestroyer,
    /// Whether requests can succeed.
    pub health: Health,
    /// How busy the clients are.
    pub activity: Activity,
    /// The cluster's date.
    pub host: Host,
    load: Arc<Load>,
}

impl Store {
    /// `profile` is that of buckets that name none. Without `root_keys`, anyone may do anything.
    pub fn new(
        below: &Foundation,
        profile: ProfileChoice,
        root_keys: Option<Reloading<RootKeys>>,
        lifecycle_day: Duration,
    ) -> Self {
        let Foundation { host, metadata, cluster, racks, registry, lost_pools, keyring, .. } = below;
        let load = Arc::new(Load::new(host.sizes()));
        let pools =
            Arc::new(Pools::new(cluster.clone(), registry.clone(), lost_pools.clone(), metadata.clone(), host.clone()));
        let settings = Arc::new(SettingsCache::new(metadata.clone(), lifecycle_day));
        let editor = Editor::new(below, settings.clone());
        let buckets = Arc::new(Buckets::new(below, pools.clone(), profile, settings.clone()));
        let catalog = Arc::new(Catalog::new(below, buckets.clone(), editor.clone()));
        let safety = Safety::new(metadata.clone(), cluster.clone(), racks.clone());
        let scatterer = Scatterer::new(cluster.clone(), racks.clone(), load.clone());
        let stand_ins = Arc::new(StandIns::new(cluster.clone(), pools.clone(), metadata.clone(), host.clone()));
        let stripes = StripeWriter::new(below, stand_ins, scatterer);
        let gatherer = Arc::new(Gatherer::new(metadata.clone(), cluster.clone(), racks.clone(), load.clone()));
        let pack_writer = Arc::new(PackWriter::new(below, safety.clone(), stripes.clone()));
        let small_puts = PutQueue::new(PutCommitter::new(below, pack_writer.clone(), editor.clone()));
        let blobs = Arc::new(Blobs::new(below, safety.clone(), stripes, load.clone()));
        let uploads =
            Arc::new(Uploads::new(below, buckets.clone(), catalog.clone(), blobs.clone(), small_puts, load.clone()));
        let downloads = Arc::new(Downloads::new(below, gatherer.clone(), load.clone()));
        let old_parts = OldParts { metadata: metadata.clone(), uploads: uploads.clone(), downloads: downloads.clone() };
        Self {
            old_parts: Arc::new(old_parts),
            keys: AccessKeys::new(root_keys, metadata.clone(), cluster.clone(), host.clone()),
            gate: Gate::new(buckets.clone(), catalog.clone(), host.clone()),
            expiry: Arc::new(Expiry::new(below, settings, catalog.clone(), editor)),
            keyring: keyring.clone(),
            named_keys: NamedKeys::new(keyring.clone()),
            key_destroyer: KeyDestroyer::new(below),
            health: Health::new(below),
            receipts: Receipts::new(below),
            multiparts: Arc::new(Multiparts::new(below, buckets.clone(), catalog.clone(), safety)),
            recodes: Arc::new(Recodes::new(below, pools, buckets.clone())),
            uploads,
            mover: Arc::new(Mover::new(below, gatherer, blobs, pack_writer, load.clone())),
            activity: load.activity.clone(),
            downloads,
            buckets,
            catalog,
            host: host.clone(),
            load,
        }
    }

    /// Whether no upload or download is under way.
    pub fn is_idle(&self) -> bool {
        self.load.is_idle()
    }
}
