//! Reaching the cluster, and what to try when that fails.

use anyhow::Result;
use tamarack_client::{Builder, Client, ErrorKind};

pub(crate) fn connect(endpoints: Option<&str>) -> Result<Client> {
    Ok(endpoints.into_iter().fold(Builder::from_env(), Builder::endpoints).build()?)
}

/// What to try after an error, where the command line knows more than the SDK.
pub(crate) fn advice(error: &anyhow::Error) -> Option<&'static str> {
    let has_key = std::env::var_os("TAMARACK_ACCESS_KEY").is_some();
    match error.downcast_ref::<tamarack_client::Error>().filter(|it| !it.is_distrust())?.kind() {
        ErrorKind::Unreachable | ErrorKind::Unauthenticated if !has_key => Some(
            "Start a store with `tamarack serve DIR` or `tamarack cluster up DIR --detach`, and load its address and key with `. DIR/env`.",
        ),
        ErrorKind::Unreachable => {
            Some("Is the coordinator running? TAMARACK_ENDPOINT and TAMARACK_CA must be its cluster's.")
        }
        ErrorKind::NoSuchBucket => Some("`tamarack ls` lists the buckets, and `tamarack mb BUCKET` makes one."),
        _ => None,
    }
}
