//! `certs --check`: whether the running daemons use the secrets as they are now, so that the next step is safe.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use serde_json::json;
use tamarack_client::admin::DaemonStatus;
use tamarack_client::{Builder, ErrorKind};
use tamarack_rpc::identity::{AUTHORITY_FILE, COORDINATOR};
use tamarack_rpc::trust::Trust;
use tamarack_terminal::output::{Output, table};
use tamarack_terminal::text_file::read;
use tamarack_terminal::units::{counted, time};

use super::folder;
use super::root_key::{ROOT_KEY_FILE, read_root_keys};
use crate::model::names::AUTHORITY_FOLDER;

/// Long enough for a daemon to read its files, or to complain of them, and for two heartbeats.
const PATIENCE: Duration = Duration::from_secs(10);
/// Certificates that were made to last for ever end in 4096.
const YEAR_4000_MS: u64 = 64_060_588_800_000;

pub(super) async fn run(directory: &Path, endpoints: Option<&str>, output: Output) -> Result<()> {
    let file = directory.join(AUTHORITY_FOLDER).join(AUTHORITY_FILE);
    let pem = read(&file)?;
    let keys = read_root_keys(&directory.join(COORDINATOR).join(ROOT_KEY_FILE))?;
    let digest = Trust::parse(&pem).map_err(|reason| anyhow!("{} {reason}", file.display()))?.digest();
    let issued = folder::issued(directory)?;
    // `None` for a daemon that needs no files: it shares another's port, or has been revoked.
    let state = |daemon: &DaemonStatus| {
        let expected = &issued.iter().find(|(it, _)| it.name == daemon.name)?.1.status;
        Some(match &daemon.certificate {
            _ if daemon.shares_port => return None,
            _ if !daemon.up => "is down",
            None => "does not say; is it old, or without TLS?",
            Some(_) if daemon.trust_digest != digest => "has another ca.crt",
            // It may have renewed the one in its file, which leaves the time of issue as it was.
            Some(it) if (&it.authority, it.issued_unix_ms) != (&expected.authority, expected.issued_unix_ms) => {
                "has another certificate"
            }
            Some(_) if !daemon.root_key_ids.is_empty() && daemon.root_key_ids != keys.accepted_ids() => {
                "has another root.key"
            }
            Some(_) => "",
        })
    };
    let client = endpoints.into_iter().fold(Builder::from_env(), Builder::endpoints).authority(pem);
    let admin = client.access_key(format!("{}:{}", keys.newest().id, keys.newest().secret)).build()?.admin();
    let started = Instant::now();
    let daemons = loop {
        let is_late = started.elapsed() > PATIENCE;
        match admin.status().await {
            Ok(status) if is_late || status.daemons.iter().filter_map(state).all(str::is_empty) => {
                break status.daemons;
            }
            Err(error) if error.kind() != ErrorKind::Unauthenticated => return Err(error.into()),
            Err(_) => ensure!(!is_late, "the coordinator does not have the newest root key of {}", directory.display()),
            Ok(_) => {}
        }
        tokio::time::sleep(Duration::from_millis(250)).await;
    };
    let states = Vec::from_iter(daemons.iter().filter_map(|it| Some((it, state(it)?))));
    let row = |(it, state): &(&DaemonStatus, &str)| {
        let (authority, end) = it.certificate.as_ref().map(|it| (it.authority.clone(), it.expires_unix_ms)).unzip();
        let end = end.map(|it| if it < YEAR_4000_MS { time(it) } else { "never".into() });
        let state = if state.is_empty() { "current" } else { state };
        [
            it.name.clone(),
            authority.unwrap_or_default(),
            end.unwrap_or_default(),
            [&[state.to_owned()], &it.complaints[..]].concat().join("; "),
        ]
    };
    let behind = Vec::from_iter(states.iter().filter(|it| !it.1.is_empty()).map(|it| &it.0.name));
    output.report(json!({ "daemons": daemons, "behind": behind }), || {
        table(["DAEMON", "AUTHORITY", "EXPIRES", "FILES"], states.iter().map(row))
    });
    ensure!(!states.is_empty(), "the coordinator names none of the daemons in {}; is it too old?", directory.display());
    let count = counted(behind.len() as u64, "daemon");
    ensure!(behind.is_empty(), "the files in {} are not known to be in use by {count}", directory.display());
    output.say(&format!("\nThese files are in use by every daemon that has a certificate in {}.", directory.display()));
    Ok(())
}
