//! The coordinator's Prometheus figures, which cover the whole cluster.

use tamarack_rpc::api::{
    CertificateStatus, DaemonStatus, Health, MetadataCopy, MetadataStatus, NodeState, StripeCounts,
};
use tamarack_rpc::identity::Role;
use tamarack_rpc::metrics::Scrape;
use tamarack_rpc::server::Daemon;

use super::Grpc;

fn certificates(scrape: &mut Scrape, daemons: &[DaemonStatus]) {
    let rows = |unix_ms: fn(&CertificateStatus) -> u64| {
        let held =
            daemons.iter().flat_map(|it| [(it, "daemon", &it.certificate), (it, "https", &it.https_certificate)]);
        held.filter_map(move |(holder, kind, it)| {
            Some(([holder.name.clone(), kind.to_owned()], unix_ms(it.as_ref()?) / 1000))
        })
    };
    let labels = ["holder", "kind"];
    scrape.gauges(
        "certificate_expiry_timestamp_seconds",
        "When the certificate ends.",
        labels,
        rows(|it| it.expires_unix_ms),
    );
    scrape.gauges(
        "certificate_renewal_timestamp_seconds",
        "When it is due for renewal.",
        labels,
        rows(|it| it.renew_unix_ms),
    );
}

fn metadata(scrape: &mut Scrape, MetadataStatus { copies, backup_lag }: &MetadataStatus) {
    let mut each = |name, help, figure: fn(&MetadataCopy) -> u64| {
        scrape.gauges(name, help, ["coordinator"], copies.iter().map(|it| ([it.name.clone()], figure(it))));
    };
    each("metadata_copy_up", "1 if this copy of the metadata answers.", |it| it.up.into());
    each("metadata_copy_votes", "1 if it votes.", |it| matches!(&*it.role, "leader" | "voter").into());
    each("metadata_copy_lag_entries", "The entries of the log that it lacks.", |it| it.lag);
    each("metadata_copy_full", "1 if its disk has room only for deletes.", |it| it.full.into());
    scrape.gauge(
        "metadata_backup_lag_entries",
        "The entries of the log that the backup on the nodes lacks.",
        *backup_lag,
    );
}

#[tonic::async_trait]
impl Daemon for Grpc {
    async fn cluster(&self) -> Option<Vec<DaemonStatus>> {
        Some(self.0.reports.status.daemons(&self.0.below.cluster.roster().topology()).await)
    }

    async fn scrape(&self, scrape: &mut Scrape) {
        let status = self.0.reports.status.report(self.0.below.cluster.roster().topology()).await;
        let healths = [Health::Healthy, Health::Degraded, Health::Unavailable]
            .map(|it| ([it.word()], u64::from(it == status.health())));
        scrape.gauges("health", "1 for the cluster's health, and 0 for the others.", ["health"], healths);
        scrape.gauge(
            "leader",
            "1 if this coordinator leads background work.",
            u64::from(status.leader == status.coordinator),
        );

        certificates(scrape, &status.daemons);
        let coordinators = status.daemons.iter().filter(|it| it.role == Role::Coordinator.word());
        let coordinators = coordinators.map(|it| ([it.name.clone()], u64::from(it.up)));
        scrape.gauges("cluster_coordinator_up", "1 if the coordinator is up.", ["coordinator"], coordinators);
        status.metadata.iter().for_each(|it| metadata(scrape, it));

        let StripeCounts { total, degraded, at_risk, exposed, unavailable, unrecoverable } =
            status.stripes.unwrap_or_default();
        let states = [
            ("total", total),
            ("degraded", degraded),
            ("at_risk", at_risk),
            ("exposed", exposed),
            ("unavailable", unavailable),
            ("unrecoverable", unrecoverable),
        ];
        scrape.gauges(
            "stripes",
            "Stripes in each state. The states overlap.",
            ["state"],
            states.map(|(state, count)| ([state.to_owned()], count)),
        );
        let repair = status.repair.unwrap_or_default();
        scrape.gauge("repair_pending_stripes", "Stripes that are owed a shard.", repair.pending_stripes);
        scrape.counters("repaired_stripes_total", "Stripes repaired.", [], [([], repair.repaired_stripes)]);
        scrape.gauge("moving_slots", "Slots that are yet to be moved or cleared.", repair.moving_slots);
        scrape.gauge("held_stripes", "Stripes whose deletion waits for an operator.", status.held_stripes);
        scrape.gauge("format", "The format that the cluster writes.", status.format.into());
        let scrub = status.scrub.unwrap_or_default();
        scrape.gauge("scrub_damaged_shards", "Damaged shards found by the latest scrub.", scrub.damaged_shards);

        let running = status.recodes.iter().filter(|it| it.running);
        // This page needs no key, so it names no bucket.
        let left_bytes = running.map(|it| it.total_bytes.saturating_sub(it.moved_bytes)).sum();
        scrape.gauge("recode_left_bytes", "Bytes of objects that running recodes have yet to move.", left_bytes);
        let date = status.date.unwrap_or_default();
        let gap_seconds = date.unix_ms.abs_diff(date.clocks_unix_ms) / 1000;
        scrape.gauge("date_gap_seconds", "How far most clocks are from the cluster's date.", gap_seconds);

        let nodes = || {
            status
                .racks
                .iter()
                .flat_map(|rack| rack.nodes.iter().map(|node| ([rack.name.clone(), node.name.clone()], node)))
        };
        let labels = ["rack", "node"];
        scrape.gauges(
            "cluster_node_up",
            "1 if the node is up.",
            labels,
            nodes().map(|(at, it)| (at, u64::from(it.state() == NodeState::Up))),
        );
        scrape.gauges(
            "cluster_node_complaining",
            "1 if the node last said that something is wrong with it.",
            labels,
            nodes().map(|(at, it)| (at, u64::from(!it.complaint.is_empty()))),
        );
        scrape.gauges(
            "cluster_node_free_bytes",
            "Free space on the node's file system.",
            labels,
            nodes().map(|(at, it)| (at, it.free_bytes)),
        );
        scrape.gauges(
            "cluster_node_capacity_bytes",
            "The node's capacity.",
            labels,
            nodes().map(|(at, it)| (at, it.capacity_bytes)),
        );
        let relayers = status
            .racks
            .iter()
            .flat_map(|rack| rack.relayers.iter().map(|it| ([rack.name.clone(), it.name.clone()], u64::from(it.up))));
        scrape.gauges("cluster_relayer_up", "1 if the relayer is up.", ["rack", "relayer"], relayers);

        if let Ok(traffic) = self.0.reports.traffic.report().await {
            let pairs = traffic.rack_pairs.into_iter().map(|it| ([it.from, it.to, it.purpose], it.bytes));
            scrape.counters(
                "cluster_traffic_bytes_total",
                "Symbols moved, by rack pair and purpose.",
                ["from", "to", "purpose"],
                pairs,
            );
            let repair = traffic.repair.unwrap_or_default();
            for (name, help, value) in [
                (
                    "repair_cross_rack_bytes_total",
                    "Measured: symbols that repair sent between racks.",
                    repair.cross_rack_bytes,
                ),
                (
                    "repair_bound_bytes_total",
                    "Computed: the cut-set bound for the damage repaired.",
                    repair.bound_bytes,
                ),
                (
                    "repair_conventional_bytes_total",
                    "Computed: what decoding from k shards would move.",
                    repair.conventional_bytes,
                ),
                ("repair_read_bytes_total", "Measured: what nodes read from disk for repair.", repair.read_bytes),
                (
                    "repair_conventional_read_bytes_total",
                    "Computed: what decoding from k shards would read.",
                    repair.conventional_read_bytes,
                ),
                ("repair_rebuilt_bytes_total", "Shards rebuilt and stored.", repair.rebuilt_bytes),
            ] {
                scrape.counters(name, help, [], [([], value)]);
            }
        }
    }
}
