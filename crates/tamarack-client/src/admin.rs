//! Looking after a cluster.
//!
//! The reports are the gRPC messages, whose fields `proto/tamarack/v1/admin.proto` explains. They
//! may gain fields and enum values, so read them by name, and do not build or match them whole.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use futures::stream::{self, Stream, TryStreamExt};
use tamarack_api::limits::DAEMON_MESSAGE_BYTES;
use tamarack_api::v1 as api;
use tamarack_api::v1::admin_client::AdminClient;
pub use tamarack_api::v1::{
    Access, AuditEvent, CertificateStatus, ClusterStatus, CompactResponse, DaemonStatus, DateStatus, EncryptionStatus,
    Flow, Grant, Health, Invitation, Key, KeyHolder, Location, MetadataCopy, MetadataStatus, NamedKey, NewKey,
    NodeState, NodeStatus, RackPair, RackStatus, RecodeStatus, Recovery, RecoverySource, RelayerStatus, RepairEpisode,
    RepairStatus, RepairTraffic, ScrubStatus, Settings, ShardLocation, StripeCounts, StripeLocation, TrafficReport,
    WorkerStatus,
};

use crate::connection::Effect;
use crate::{Client, Error};

/// For calls that work through everything that is stored.
pub(crate) const LONG_DEADLINE: Duration = Duration::from_secs(24 * 3600);

/// A client's calls for operators.
#[derive(Debug, Clone)]
pub struct Admin(Client);

impl Client {
    /// The calls for operators.
    pub fn admin(&self) -> Admin {
        Admin(self.clone())
    }
}

fn unix_ms(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis().try_into().unwrap_or(u64::MAX))
}

macro_rules! call {
    ($admin:ident.$method:ident($request:expr), $effect:ident $(, $deadline:expr)?) => {{
        let deadline = $admin.0.timeout()$(.max($deadline))?;
        let call = |to, request| async { AdminClient::new(to).max_decoding_message_size(DAEMON_MESSAGE_BYTES).$method(request).await };
        $admin.0.unary((Effect::$effect, deadline), $request, call).await
    }};
}

impl Admin {
    /// Asks every rack how it is, and reports.
    pub async fn status(&self) -> Result<ClusterStatus, Error> {
        call!(self.status(api::StatusRequest {}), Repeatable)
    }

    /// Looks for damage now. Follow the repair with [`status`](Self::status).
    pub async fn repair(&self) -> Result<(), Error> {
        call!(self.repair(api::RepairRequest {}), Repeatable).map(drop)
    }

    /// Starts a check of every stored byte. Follow it with [`status`](Self::status).
    pub async fn scrub(&self) -> Result<(), Error> {
        call!(self.scrub(api::ScrubRequest {}), Repeatable).map(drop)
    }

    /// The rate limits.
    pub async fn settings(&self) -> Result<Settings, Error> {
        self.configure(api::ConfigureRequest::default()).await
    }

    /// Limits the cross-rack traffic of repairs and moves together; 0 for no limit.
    pub async fn set_repair_rate(&self, bytes_per_s: u64) -> Result<Settings, Error> {
        self.configure(api::ConfigureRequest { repair_bytes_per_s: Some(bytes_per_s), ..Default::default() }).await
    }

    /// Limits what a scrub reads on each node; 0 for no limit.
    pub async fn set_scrub_rate(&self, bytes_per_s: u64) -> Result<Settings, Error> {
        self.configure(api::ConfigureRequest { scrub_bytes_per_s: Some(bytes_per_s), ..Default::default() }).await
    }

    async fn configure(&self, request: api::ConfigureRequest) -> Result<Settings, Error> {
        call!(self.configure(request), Repeatable)
    }

    /// Merges packs and gives back the space of deleted objects now, and returns the nodes that could not be reached.
    pub async fn compact(&self) -> Result<Vec<String>, Error> {
        Ok(self.compact_and_report().await?.skipped_nodes)
    }

    /// As [`compact`](Self::compact), and it also says if some packs could not be merged.
    pub async fn compact_and_report(&self) -> Result<CompactResponse, Error> {
        call!(self.compact(api::CompactRequest {}), Repeatable, LONG_DEADLINE)
    }

    /// Sends a bucket's new writes to `profile` now, and starts to move its objects there. Follow that with
    /// [`status`](Self::status). With no profile it keeps its own, and moves if the cluster has outgrown its groups.
    pub async fn recode(&self, bucket: &str, profile: Option<&str>) -> Result<RecodeStatus, Error> {
        let request = api::RecodeRequest { bucket: bucket.into(), profile: profile.unwrap_or_default().into() };
        call!(self.recode(request), Repeatable, LONG_DEADLINE)
    }

    /// The bytes moved since the cluster was made.
    pub async fn traffic(&self) -> Result<TrafficReport, Error> {
        call!(self.traffic(api::TrafficRequest {}), Repeatable)
    }

    /// Where an object's shards are.
    pub async fn locate(&self, bucket: &str, key: &str) -> Result<Location, Error> {
        call!(self.locate(api::LocateRequest { bucket: bucket.into(), key: key.into() }), Repeatable)
    }

    /// Rebuilds a coordinator's metadata from the nodes. With `force` it goes on even if the newest
    /// changes may be on nodes that cannot be reached.
    pub async fn recover(&self, force: bool) -> Result<Recovery, Error> {
        call!(self.recover(api::RecoverRequest { force }), Write, LONG_DEADLINE)
    }

    /// Confirms the deletion that [`status`](Self::status) says is held back, and returns its number of stripes.
    pub async fn purge(&self) -> Result<u64, Error> {
        Ok(call!(self.purge(api::PurgeRequest {}), Write, LONG_DEADLINE)?.stripes)
    }

    /// Makes the date that the machines' clocks share the cluster's, at once. Whatever is due by then expires.
    pub async fn confirm_date(&self) -> Result<DateStatus, Error> {
        call!(self.confirm_date(api::ConfirmDateRequest {}), Repeatable)
    }

    /// Starts to move everything off a node or a rack, and returns the nodes concerned.
    pub async fn drain(&self, name: &str) -> Result<Vec<String>, Error> {
        Ok(call!(self.drain(api::DrainRequest { name: name.into(), cancel: false }), Repeatable)?.nodes)
    }

    /// Lets a drained node or rack hold data again, and returns the nodes concerned.
    pub async fn cancel_drain(&self, name: &str) -> Result<Vec<String>, Error> {
        Ok(call!(self.drain(api::DrainRequest { name: name.into(), cancel: true }), Repeatable)?.nodes)
    }

    /// Makes a token with which one machine can join a cluster of `tamarack serve`, within `lifetime`.
    pub async fn invite(&self, lifetime: Duration) -> Result<Invitation, Error> {
        let lifetime_ms = lifetime.as_millis().try_into().unwrap_or(u64::MAX).max(1);
        call!(self.invite(api::InviteRequest { lifetime_ms }), Repeatable)
    }

    /// Shuts one of those machines out, and cancels every invitation that is open.
    pub async fn revoke(&self, machine: &str) -> Result<(), Error> {
        call!(self.revoke(api::RevokeRequest { machine: machine.into() }), Repeatable).map(drop)
    }

    /// Makes an access key. Each grant names a bucket, or `*` for all. The secret is given only here.
    pub async fn create_key(&self, name: &str, grants: &[(&str, Access)]) -> Result<NewKey, Error> {
        self.make_key(name, grants, 0).await
    }

    /// The same, for a key that stops working at `expires`.
    pub async fn create_expiring_key(
        &self,
        name: &str,
        grants: &[(&str, Access)],
        expires: SystemTime,
    ) -> Result<NewKey, Error> {
        self.make_key(name, grants, unix_ms(expires).max(1)).await
    }

    async fn make_key(&self, name: &str, grants: &[(&str, Access)], expires_unix_ms: u64) -> Result<NewKey, Error> {
        let grants =
            grants.iter().map(|&(bucket, access)| Grant { bucket: bucket.into(), access: access.into() }).collect();
        call!(self.create_key(api::CreateKeyRequest { name: name.into(), grants, expires_unix_ms }), Write)
    }

    /// The access keys, without their secrets.
    pub async fn keys(&self) -> Result<Vec<Key>, Error> {
        Ok(call!(self.list_keys(api::ListKeysRequest {}), Repeatable)?.keys)
    }

    /// Gives the cluster a new master key, which `holder` is to keep, or else whoever keeps the present one.
    pub async fn rotate_master_key(&self, holder: Option<KeyHolder>) -> Result<EncryptionStatus, Error> {
        let request = api::RotateMasterKeyRequest { holder: holder.unwrap_or_default().into(), abandon: false };
        call!(self.rotate_master_key(request), Repeatable)
    }

    /// The same, even if the present one is lost. The objects under that one stay unreadable unless it turns up.
    pub async fn abandon_master_key(&self, holder: Option<KeyHolder>) -> Result<EncryptionStatus, Error> {
        let request = api::RotateMasterKeyRequest { holder: holder.unwrap_or_default().into(), abandon: true };
        call!(self.rotate_master_key(request), Write)
    }

    /// Makes a named key, for SSE-KMS.
    pub async fn create_named_key(&self, name: &str) -> Result<NamedKey, Error> {
        call!(self.create_named_key(api::NamedKeyRequest { name: name.into() }), Write)
    }

    /// Gives one a new version, which new objects take.
    pub async fn rotate_named_key(&self, name: &str) -> Result<NamedKey, Error> {
        call!(self.rotate_named_key(api::NamedKeyRequest { name: name.into() }), Write)
    }

    /// Destroys one, so that its objects can never be read again. `confirmation` must be its name once more.
    pub async fn destroy_named_key(&self, name: &str, confirmation: &str) -> Result<(), Error> {
        let request = api::DestroyNamedKeyRequest { name: name.into(), confirmation: confirmation.into() };
        call!(self.destroy_named_key(request), Write, LONG_DEADLINE).map(drop)
    }

    /// The named keys.
    pub async fn named_keys(&self) -> Result<Vec<NamedKey>, Error> {
        Ok(call!(self.list_named_keys(api::ListNamedKeysRequest {}), Repeatable)?.keys)
    }

    /// The audit log from `since` on, the oldest first, fetched a page at a time.
    pub fn audit_log(&self, since: SystemTime) -> impl Stream<Item = Result<AuditEvent, Error>> + Send + Unpin + use<> {
        let first = api::ReadAuditLogRequest { since_unix_ms: unix_ms(since), ..Default::default() };
        let pages = stream::try_unfold((self.clone(), Some(first)), |(admin, request)| async {
            let Some(request) = request else { return Ok::<_, Error>(None) };
            let api::AuditPage { events, next: after } = call!(admin.read_audit_log(request.clone()), Repeatable)?;
            let next = (!after.is_empty()).then_some(api::ReadAuditLogRequest { after, ..request });
            Ok(Some((stream::iter(events.into_iter().map(Ok)), (admin, next))))
        });
        Box::pin(pages.try_flatten())
    }

    /// Revokes an access key at once.
    pub async fn delete_key(&self, id: &str) -> Result<(), Error> {
        call!(self.delete_key(api::DeleteKeyRequest { id: id.into() }), Write).map(drop)
    }
}
