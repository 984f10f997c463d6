//! What clients ask for and is not here. Each refusal names the feature, so that nobody looks for a fault in their request.

use http::request::Parts;
use tamarack_objects::Store;

use crate::protocol::error::{Result, s3_error};
use crate::protocol::names::lists;
use crate::request::address::HostName;

/// The headers and query parameters of each feature, as [`lists`] reads them.
const FEATURES: [(&str, &str); 15] = [
    ("website x-amz-website-redirect-location", "a website"),
    ("notification", "notification"),
    ("events", "MinIO's stream of notifications"),
    ("replication replication-*", "replication"),
    ("logging", "access logging"),
    ("select select-type", "S3 Select"),
    ("restore", "restoring from an archive"),
    ("torrent", "a torrent"),
    ("annotation", "an object's annotations"),
    ("renameObject x-amz-rename-source*", "renaming"),
    ("x-amz-write-offset-bytes", "appending"),
    ("analytics inventory metrics metadataConfiguration metadataTable", "a report on a bucket"),
    ("intelligent-tiering", "tiering"),
    ("session", "a session of a directory bucket"),
    ("abac", "access control by a bucket's tags"),
];
/// The paths under which MinIO serves more than S3, each with what to use here.
const MINIO_PATHS: [(&str, &str); 4] = [
    (
        "/minio/admin/",
        "MinIO's admin API, which `mc admin` uses, is not supported; use `tamarack status` and `tamarack key`",
    ),
    ("/minio/kms/", "MinIO's key service is not supported; use `tamarack encryption`"),
    ("/minio/v2/metrics", "MinIO's metrics are not here; Prometheus can read the port of --metrics-listen"),
    ("/minio/metrics/", "MinIO's metrics are not here; Prometheus can read the port of --metrics-listen"),
];

/// Why a header or a parameter is refused, if it belongs to such a feature.
pub(crate) fn unsupported(name: &str) -> Option<String> {
    let (_, feature) = FEATURES.iter().find(|(names, _)| lists(names, name))?;
    Some(format!("{name:?} asks for {feature}, which is not supported; leave it out."))
}

/// Refuses the calls of STS and of MinIO's own API, which share the port there. A bucket named `minio` keeps its keys.
pub(crate) async fn refuse_other_protocols(store: &Store, host: &HostName, request: &Parts) -> Result<()> {
    let path = request.uri.path();
    let is_sts = request.method == http::Method::POST
        && path == "/"
        && request.uri.query().is_none_or(|it| it.contains("Action="));
    let minios = MINIO_PATHS.iter().find(|(start, _)| path.starts_with(start));
    if !(is_sts || minios.is_some()) || host.names_bucket() {
        return Ok(());
    }
    match minios {
        Some(_) if store.buckets.first_of(&["minio"]).await?.is_some() => Ok(()),
        Some((_, why)) => Err(s3_error!(NotImplemented, "{why}.")),
        None => Err(s3_error!(NotImplemented, "STS is not supported; make an access key with `tamarack key create`.")),
    }
}
