//! Generates the API from `proto/`, with no need for `protoc`.

use std::error::Error;
use std::path::PathBuf;

use prost::Message;

const SERVICES: [&str; 5] = [
    "tamarack/v1/objects.proto",
    "tamarack/v1/admin.proto",
    "tamarack/internal/v1/node.proto",
    "tamarack/internal/v1/relayer.proto",
    "tamarack/internal/v1/heartbeat.proto",
];
const RECORDS: &str = "tamarack/store/v1/records.proto";

/// Messages that the command line and the dashboard print as JSON.
const REPORTS: &str = "ClusterStatus RackStatus RelayerStatus NodeStatus StripeCounts RepairStatus \
    ScrubStatus RecodeStatus WorkerStatus Settings CompactResponse TrafficReport Flow RepairTraffic RepairEpisode RackPair \
    Location StripeLocation ShardLocation Recovery Grant Key NewKey";
const ENUM_FIELDS: [(&str, &str); 3] =
    [("ClusterStatus.health", "health"), ("NodeStatus.state", "node_state"), ("Grant.access", "access")];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    std::fs::write(out.join("descriptors.bin"), protox::compile(SERVICES, ["proto"])?.encode_to_vec())?;

    let mut builder = tonic_prost_build::configure().bytes(".").btree_map(".").build_transport(false);
    for report in REPORTS.split_whitespace() {
        builder = builder.message_attribute(format!(".tamarack.v1.{report}"), "#[derive(serde::Serialize)]");
    }
    for name in ["Health", "NodeState", "Access"] {
        builder = builder.enum_attribute(format!(".tamarack.v1.{name}"), "#[non_exhaustive]");
    }
    for (field, function) in ENUM_FIELDS {
        let attribute = format!("#[serde(serialize_with = \"crate::words::{function}\")]");
        builder = builder.field_attribute(format!(".tamarack.v1.{field}"), attribute);
    }
    builder.compile_fds(protox::compile(SERVICES.into_iter().chain([RECORDS]), ["proto"])?)?;
    Ok(())
}
