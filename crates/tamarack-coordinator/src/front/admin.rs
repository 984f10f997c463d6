//! The Admin service, the relayers' heartbeats, and machines that join.

use std::sync::Arc;
use std::time::Duration;

use tamarack_metadata::audit_log;
use tamarack_objects::joined;
use tamarack_rpc::api::{
    AuditPage, ClusterStatus, CompactRequest, CompactResponse, ConfigureRequest, ConfirmDateRequest, CreateKeyRequest,
    DateStatus, DeleteKeyRequest, DeleteKeyResponse, DestroyNamedKeyRequest, DestroyNamedKeyResponse, DrainRequest,
    DrainResponse, EncryptionStatus, Invitation, InviteRequest, KeyHolder, ListKeysRequest, ListKeysResponse,
    ListNamedKeysRequest, ListNamedKeysResponse, LocateRequest, Location, NamedKey, NamedKeyRequest, NewKey,
    PurgeRequest, PurgeResponse, ReadAuditLogRequest, RecodeRequest, RecodeStatus, RecoverRequest, Recovery,
    RecoverySource, RepairRequest, RepairResponse, RevokeRequest, RevokeResponse, RotateMasterKeyRequest, ScrubRequest,
    ScrubResponse, Settings, StatusRequest, TrafficReport, TrafficRequest, admin_server,
};
use tamarack_rpc::calls::CoordinatorCalls;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::guard::Peer;
use tamarack_rpc::identity::check_name;
use tamarack_rpc::internal::{
    JoinRequest, JoinResponse, RackReply, RackReport, joining_server, rack_heartbeats_server,
};
use tamarack_upkeep::rates;
use tonic::{Request, Response, Status};

use super::{Grpc, Reply, parse_profile};
use crate::reports::{clocks, encryption};

#[tonic::async_trait]
impl admin_server::Admin for Grpc {
    async fn status(&self, _: Request<StatusRequest>) -> Reply<ClusterStatus> {
        Ok(Response::new(self.0.reports.status.report(self.0.below.cluster.survey().await).await))
    }

    async fn repair(&self, _: Request<RepairRequest>) -> Reply<RepairResponse> {
        self.0.upkeep.retry_repairs().await?;
        Ok(Response::new(RepairResponse {}))
    }

    async fn configure(&self, request: Request<ConfigureRequest>) -> Reply<Settings> {
        Ok(Response::new(rates::configure(&self.0.below.cluster, &self.0.below.metadata, request.into_inner()).await?))
    }

    async fn scrub(&self, _: Request<ScrubRequest>) -> Reply<ScrubResponse> {
        self.0.upkeep.scrubs.start().await?;
        Ok(Response::new(ScrubResponse {}))
    }

    async fn compact(&self, _: Request<CompactRequest>) -> Reply<CompactResponse> {
        Ok(Response::new(self.0.upkeep.compactor.compact().await?))
    }

    async fn recode(&self, request: Request<RecodeRequest>) -> Reply<RecodeStatus> {
        let (RecodeRequest { bucket, profile }, call) = self.open(request);
        Ok(Response::new(self.0.store.recodes.start(&bucket, parse_profile(&profile)?, &call.author()).await?))
    }

    async fn traffic(&self, _: Request<TrafficRequest>) -> Reply<TrafficReport> {
        self.0.below.cluster.survey().await;
        Ok(Response::new(self.0.reports.traffic.report().await?))
    }

    async fn locate(&self, request: Request<LocateRequest>) -> Reply<Location> {
        Ok(Response::new(self.0.reports.locator.locate(&request.get_ref().bucket, &request.get_ref().key).await?))
    }

    async fn recover(&self, request: Request<RecoverRequest>) -> Reply<Recovery> {
        // In a task of its own, so that a caller who hangs up does not stop it halfway.
        let (RecoverRequest { force }, call) = self.open(request);
        let (coordinator, by) = (Arc::clone(&self.0), call.author());
        let recover = async move {
            let (found, how) = (coordinator.upkeep.recoverer.recover(force).await?, if force { "forced" } else { "" });
            if found.source() != RecoverySource::Unspecified
                && let Err(failure) = by.append(&coordinator.below.metadata, "cluster.recover", "", how).await
            {
                tracing::warn!(%failure, ?by, "the audit log has no entry for this recovery");
            }
            Ok(found)
        };
        Ok(Response::new(joined(tokio::spawn(recover).await)?))
    }

    async fn purge(&self, request: Request<PurgeRequest>) -> Reply<PurgeResponse> {
        Ok(Response::new(PurgeResponse { stripes: self.0.upkeep.purge(&self.open(request).1.author()).await? }))
    }

    async fn confirm_date(&self, request: Request<ConfirmDateRequest>) -> Reply<DateStatus> {
        let (below, by) = (&self.0.below, self.open(request).1.author());
        below.cluster.serving()?;
        below.cluster.survey().await;
        tamarack_cluster::confirm_date(&below.metadata, &below.host, &by).await?;
        Ok(Response::new(clocks::status(&below.host.compare_clocks())))
    }

    async fn drain(&self, request: Request<DrainRequest>) -> Reply<DrainResponse> {
        let (DrainRequest { name, cancel }, call) = self.open(request);
        let (below, by) = (&self.0.below, call.author());
        let nodes = match below.registry.drain(&name, !cancel, &by).await {
            Err(failure)
                if failure.kind == ErrorKind::NotFound && below.coordinators.drain(&name, !cancel, &by).await? =>
            {
                vec![name]
            }
            nodes => nodes?,
        };
        Ok(Response::new(DrainResponse { nodes }))
    }

    async fn invite(&self, request: Request<InviteRequest>) -> Reply<Invitation> {
        let (InviteRequest { lifetime_ms }, call) = self.open(request);
        Ok(Response::new(self.0.machines.invite(Duration::from_millis(lifetime_ms), &call.author()).await?))
    }

    async fn revoke(&self, request: Request<RevokeRequest>) -> Reply<RevokeResponse> {
        let (RevokeRequest { machine }, call) = self.open(request);
        self.0.machines.revoke(&machine, &call.author()).await?;
        Ok(Response::new(RevokeResponse {}))
    }

    async fn create_key(&self, request: Request<CreateKeyRequest>) -> Reply<NewKey> {
        let (request, call) = self.open(request);
        Ok(Response::new(self.0.store.keys.create(request, &call.author()).await?))
    }

    async fn list_keys(&self, _: Request<ListKeysRequest>) -> Reply<ListKeysResponse> {
        Ok(Response::new(ListKeysResponse { keys: self.0.store.keys.list().await? }))
    }

    async fn delete_key(&self, request: Request<DeleteKeyRequest>) -> Reply<DeleteKeyResponse> {
        let (request, call) = self.open(request);
        self.0.store.keys.delete(&request.id, &call.author()).await?;
        Ok(Response::new(DeleteKeyResponse {}))
    }

    async fn rotate_master_key(&self, request: Request<RotateMasterKeyRequest>) -> Reply<EncryptionStatus> {
        let (request, call) = self.open(request);
        let holder =
            KeyHolder::try_from(request.holder).map_err(|_| ErrorKind::Invalid.because("there is no such holder"))?;
        self.0.store.keyring.rotate(holder, request.abandon, &call.author()).await?;
        Ok(Response::new(encryption::report(&self.0.below, &[]).await?.status))
    }

    async fn create_named_key(&self, request: Request<NamedKeyRequest>) -> Reply<NamedKey> {
        let (request, call) = self.open(request);
        Ok(Response::new(self.0.store.named_keys.create(&request.name, &call.author()).await?))
    }

    async fn rotate_named_key(&self, request: Request<NamedKeyRequest>) -> Reply<NamedKey> {
        let (request, call) = self.open(request);
        Ok(Response::new(self.0.store.named_keys.rotate(&request.name, &call.author()).await?))
    }

    async fn destroy_named_key(&self, request: Request<DestroyNamedKeyRequest>) -> Reply<DestroyNamedKeyResponse> {
        let (DestroyNamedKeyRequest { name, confirmation }, call) = self.open(request);
        self.0.store.key_destroyer.destroy(&name, &confirmation, &call.author()).await?;
        Ok(Response::new(DestroyNamedKeyResponse {}))
    }

    async fn list_named_keys(&self, _: Request<ListNamedKeysRequest>) -> Reply<ListNamedKeysResponse> {
        Ok(Response::new(ListNamedKeysResponse { keys: self.0.store.named_keys.list().await? }))
    }

    async fn read_audit_log(&self, request: Request<ReadAuditLogRequest>) -> Reply<AuditPage> {
        self.0.below.cluster.serving()?;
        Ok(Response::new(audit_log::read(&self.0.below.metadata, request.into_inner()).await?))
    }
}

#[tonic::async_trait]
impl rack_heartbeats_server::RackHeartbeats for Grpc {
    async fn beat(&self, request: Request<RackReport>) -> Reply<RackReply> {
        let report = request.get_ref();
        Peer::of(&request).require(|caller| (&caller.rack, &caller.name) == (&report.rack, &report.relayer))?;
        let names = [&report.rack, &report.relayer].into_iter().chain(report.nodes.iter().map(|node| &node.name));
        names.into_iter().try_for_each(|name| check_name(name)).map_err(Status::invalid_argument)?;
        Ok(Response::new(self.0.beat(request.into_inner()).await?))
    }
}

#[tonic::async_trait]
impl joining_server::Joining for Grpc {
    async fn join(&self, request: Request<JoinRequest>) -> Reply<JoinResponse> {
        let (request, call) = self.open(request);
        Ok(Response::new(self.0.machines.join(&request, &call.author()).await?))
    }
}
