//! `tamarack migrate`: from a coordinator's directory to PostgreSQL.

use std::path::Path;

use tamarack_rpc::error::ErrorKind;

use super::log;
use super::parts::Disk;
use super::sled_disk::SledDisk;
use crate::{Postgres, Result};

/// Copies the metadata of the stopped coordinator `name` into an empty PostgreSQL database, and
/// returns the number of records. The directory is left as it is.
pub async fn copy_metadata(directory: &Path, name: &str, url: &str) -> Result<u64> {
    if !directory.join("sled").is_dir() {
        return Err(
            ErrorKind::Invalid.because(format!("{} is not a coordinator's data directory", directory.display()))
        );
    }
    let postgres = Postgres::new(url).map_err(|reason| ErrorKind::Invalid.because(reason))?;
    let disk = SledDisk::open(directory, name).map_err(|error| ErrorKind::Invalid.because(error.to_string()))?;
    let records = disk.records();
    let position = log::resume(&*records)?.position;
    tracing::info!(position, "copying the metadata");
    postgres.import(&*records, position, disk.format()).await
}
