//! `presign`, which asks nothing of the cluster.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::json;
use tamarack_s3::LONGEST_EXPIRY;
use tamarack_terminal::output::Output;
use tamarack_terminal::units::{now_unix_ms, parse_duration};

use crate::client::address::{Address, object_address};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The object
    #[arg(value_name = "BUCKET/KEY", value_parser = object_address)]
    address: Address,
    /// How long the URL works, up to 7d. It ends sooner if your key does
    #[arg(long, alias = "expires-in", default_value = "1h", value_name = "TIME", value_parser = parse_duration)]
    expires: Duration,
    /// For an upload, as with `curl -T FILE URL`
    #[arg(long)]
    put: bool,
    /// The S3 address, as the URL's user reaches it
    #[arg(long, env = "AWS_ENDPOINT_URL", value_name = "URL")]
    s3_endpoint: Option<String>,
}

impl Args {
    pub(super) fn run(self, output: Output) -> Result<()> {
        ensure!((Duration::from_secs(1)..=LONGEST_EXPIRY).contains(&self.expires), "--expires must be from 1s to 7d");
        tamarack_objects::check_bucket_name(&self.address.bucket)?;
        let endpoint = self
            .s3_endpoint
            .context("give the S3 address with --s3-endpoint or AWS_ENDPOINT_URL, which a cluster's `env` file sets")?;
        let key = std::env::var("TAMARACK_ACCESS_KEY").unwrap_or_default();
        let key = key
            .trim()
            .split_once(':')
            .context("a URL is signed with an access key; set TAMARACK_ACCESS_KEY to ID:SECRET")?;
        let method = if self.put { "PUT" } else { "GET" };
        let Address { bucket, key: name } = &self.address;
        let url = tamarack_s3::presign((method, &endpoint), (bucket, name), key, self.expires)
            .map_err(|reason| anyhow!(reason))?;
        let expires_unix_ms = now_unix_ms() / 1000 * 1000 + self.expires.as_secs() * 1000;
        output.report(json!({ "url": url, "method": method, "expires_unix_ms": expires_unix_ms }), || url.clone());
        Ok(())
    }
}
