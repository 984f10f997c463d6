//! `tamarack migrate`, which copies a stopped coordinator's metadata into PostgreSQL.

use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::json;
use tamarack_terminal::output::Output;

use super::coordinator::DatabaseArgs;

#[derive(clap::Args)]
pub(crate) struct MigrateArgs {
    /// The coordinator's data directory
    data: PathBuf,
    /// The coordinator's name
    #[arg(long, default_value = "coordinator")]
    name: String,
    #[command(flatten)]
    database: DatabaseArgs,
}

impl MigrateArgs {
    pub(super) async fn run(self, output: Output) -> Result<()> {
        let url =
            self.database.url()?.context("name the database with --metadata, --metadata-file or TAMARACK_METADATA")?;
        let records = tamarack_metadata::raft::copy_metadata(&self.data, &self.name, &url).await?;
        output.report(json!({ "records": records }), || {
            format!("copied {records} records; now start the coordinators with --metadata")
        });
        Ok(())
    }
}
