//! `tamarack migrate`: from a coordinator's directory to PostgreSQL.

use std::path::Path;

use bytes::Bytes;
use tamarack_disk::DataDirectory;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::internal::KeyRange;

use super::apply::FIRST_OWN_KEY;
use super::{Disk, Progress, RedbDisk};
use crate::{Postgres, Result};

/// Copies the metadata of the stopped coordinator `name` into an empty PostgreSQL database, and returns the number of
/// records. The directory keeps its copy, which is upgraded if it has an earlier format.
pub async fn copy_metadata(directory: &Path, name: &str, url: &str) -> Result<u64> {
    let invalid = |reason: String| ErrorKind::Invalid.because(reason);
    if !DataDirectory::is_claimed(directory) {
        return Err(invalid(format!("{} is not a coordinator's data directory", directory.display())));
    }
    let postgres = Postgres::new(url).map_err(invalid)?;
    let disk: &dyn Disk = &RedbDisk::open(directory, name).map_err(|error| invalid(error.to_string()))?;
    let draft = disk.draft_of_everything().await?;
    let records = draft.view();
    let Progress { mark, cluster, .. } = Progress::of(&*records)?;
    if cluster == 0 {
        return Err(invalid(format!("{} has no metadata; name another coordinator's directory", directory.display())));
    }
    tracing::info!(mark.position, "copying the metadata");
    let tables = KeyRange { start: Bytes::new(), end: Bytes::from_static(FIRST_OWN_KEY) };
    postgres.import(&*records, tables, mark.position).await
}
