//! Generates the public API from `proto/`, with no need for `protoc`.

use std::error::Error;

/// Messages that the command line and the dashboard print as JSON.
const REPORTS: &str = "ClusterStatus RackStatus RelayerStatus NodeStatus StripeCounts RepairStatus \
    ScrubStatus RecodeStatus WorkerStatus Settings CompactResponse TrafficReport Flow RepairTraffic RepairEpisode RackPair \
    Location StripeLocation ShardLocation Recovery Grant Key NewKey DaemonStatus CertificateStatus AuditEvent \
    MetadataStatus MetadataCopy DateStatus Invitation EncryptionStatus NamedKey";
const ENUM_FIELDS: [(&str, &str); 5] = [
    ("ClusterStatus.health", "health"),
    ("NodeStatus.state", "node_state"),
    ("Grant.access", "access"),
    ("Recovery.source", "recovery_source"),
    ("EncryptionStatus.holder", "key_holder"),
];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto/tamarack/v1");
    let mut builder = tonic_prost_build::configure().bytes(".").btree_map(".").build_transport(false);
    for report in REPORTS.split_whitespace() {
        builder = builder.message_attribute(format!(".tamarack.v1.{report}"), "#[derive(serde::Serialize)]");
    }
    for name in ["Health", "NodeState", "Access", "RecoverySource", "KeyHolder"] {
        builder = builder.enum_attribute(format!(".tamarack.v1.{name}"), "#[non_exhaustive]");
    }
    for (field, function) in ENUM_FIELDS {
        let attribute = format!("#[serde(serialize_with = \"crate::words::{function}\")]");
        builder = builder.field_attribute(format!(".tamarack.v1.{field}"), attribute);
    }
    builder.compile_fds(protox::compile(["tamarack/v1/objects.proto", "tamarack/v1/admin.proto"], ["proto"])?)?;
    Ok(())
}
