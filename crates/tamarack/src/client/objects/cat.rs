//! `cat`, which is also what `cp` and `get` do when their target is `-`.

use std::io::ErrorKind::BrokenPipe;

use anyhow::{Context, Result};
use tamarack_client::{Client, GetOptions};
use tokio::io::AsyncWriteExt;

use crate::client::address::Address;

/// A reader that stops early, such as `head`, is not an error.
pub(crate) async fn cat(client: &Client, addresses: &[Address], options: &GetOptions) -> Result<()> {
    let mut out = tokio::io::stdout();
    for Address { bucket, key } in addresses {
        let mut download = client.get_stream(bucket, key, options).await?;
        while let Some(chunk) = download.chunk().await? {
            match async { out.write_all(&chunk).await.and(out.flush().await) }.await {
                Err(error) if error.kind() == BrokenPipe => return Ok(()),
                written => written.context("cannot write the output")?,
            }
        }
    }
    Ok(())
}
