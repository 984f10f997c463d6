//! Generates the daemons' API and the stored records from `proto/`, with no need for `protoc`.

use std::error::Error;
use std::path::PathBuf;

use prost::Message;

const SERVICES: [&str; 7] = [
    "tamarack/v1/objects.proto",
    "tamarack/v1/admin.proto",
    "tamarack/internal/v1/node.proto",
    "tamarack/internal/v1/relayer.proto",
    "tamarack/internal/v1/heartbeat.proto",
    "tamarack/internal/v1/joining.proto",
    "tamarack/internal/v1/replica.proto",
];
const RECORDS: [&str; 3] =
    ["tamarack/store/v1/records.proto", "tamarack/store/v1/replica.proto", "tamarack/store/v1/former.proto"];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    std::fs::write(out.join("descriptors.bin"), protox::compile(SERVICES, ["proto"])?.encode_to_vec())?;

    let builder = tonic_prost_build::configure().bytes(".").btree_map(".").build_transport(false);
    let builder = builder.extern_path(".tamarack.v1", "::tamarack_api::v1");
    builder.compile_fds(protox::compile(SERVICES.into_iter().chain(RECORDS), ["proto"])?)?;
    Ok(())
}
