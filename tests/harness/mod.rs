//! Clusters to test against, and ways to hurt them.

mod cluster;
pub mod compose;
pub mod database;
mod faults;
pub mod history;
pub mod machine;
mod ports;
pub mod s3;
pub mod served;
pub mod volume;

use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::time::{Duration, Instant};

use bytes::Bytes;
pub use cluster::{BUCKET, Cluster};
use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};
use tamarack_client::admin::ClusterStatus;
use tamarack_rpc::frames::{FRAME_BYTES, TAG_BYTES};

pub const MIB: usize = 1 << 20;
/// A full stripe of `laptop`.
pub const STORED_STRIPE: usize = 3 * MIB;
/// An object that fills one.
pub const STRIPE: usize = filling(STORED_STRIPE);

/// The size of the object that takes `stored_bytes` once it is encrypted.
pub const fn filling(stored_bytes: usize) -> usize {
    stored_bytes - TAG_BYTES * stored_bytes.div_ceil(FRAME_BYTES as usize + TAG_BYTES)
}
/// Six nodes, for tests that need a disk for each.
pub const SMALL_PROFILE: &str = "--profile racks=3,width=2,locality=1,data-racks=2,helpers=2";
/// Those of a cluster with the defaults.
pub const COORDINATORS: [&str; 3] = ["coordinator", "coordinator2", "coordinator3"];
/// Only a hang takes this long.
pub const PATIENCE: Duration = Duration::from_secs(400);

/// Long runs go faster on a release build.
pub fn binary() -> String {
    std::env::var("TAMARACK_BINARY").unwrap_or(env!("CARGO_BIN_EXE_tamarack").into())
}

pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").canonicalize().unwrap()
}

/// A count that a longer run can raise.
pub fn setting(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |value| value.parse().unwrap())
}

pub fn data(seed: u64, length: usize) -> Bytes {
    let mut block = vec![0; length.min(65_521)];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut block);
    // A prime period is quick to make, and no shard or symbol lines up with it.
    let mut bytes = block.repeat(length / 65_521 + 1);
    bytes.truncate(length);
    bytes.into()
}

/// The binary, without the settings of whatever cluster the developer is using.
pub fn tamarack() -> Command {
    let mut command = Command::new(binary());
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("TAMARACK_")) {
        command.env_remove(name);
    }
    command.env("TAMARACK_EXIT_WITH_PID", std::process::id().to_string());
    command
}

fn output(command: &mut Command) -> Output {
    command.output().unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program()))
}

/// What a command that must succeed prints.
#[track_caller]
pub fn succeeds(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = output(command);
    let [stdout, stderr] = [stdout, stderr].map(|text| String::from_utf8_lossy(&text).into_owned());
    let words: Vec<_> = [command.get_program()].into_iter().chain(command.get_args()).collect();
    assert!(status.success(), "{words:?} failed:\n{stdout}{stderr}");
    stdout
}

/// Requires a command to fail, and to say `reason`.
#[track_caller]
pub fn fails(command: &mut Command, reason: &str) {
    let Output { status, stderr, .. } = output(command);
    let (stderr, words) = (String::from_utf8_lossy(&stderr), command.get_args().collect::<Vec<_>>());
    assert!(!status.success() && stderr.contains(reason), "{words:?} gave {status} and {stderr:?}, not {reason:?}");
}

/// A server of someone else's, which is killed when this is dropped.
pub struct Server(std::process::Child);

impl Server {
    /// Returns once it listens on `port`.
    pub async fn start(command: &mut Command, port: u16) -> Self {
        let mut it = Self(command.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}")));
        until("the server listens", async || {
            assert!(it.0.try_wait().unwrap().is_none(), "{command:?} has ended");
            std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()
        })
        .await;
        it
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        drop(self.0.kill().and_then(|()| self.0.wait()));
    }
}

/// Whether one of a status's problems has these words.
pub fn says(words: &str) -> impl Fn(&ClusterStatus) -> bool {
    move |status| status.problems.iter().any(|problem| problem.contains(words))
}

pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let started = Instant::now();
    while !holds().await {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        // Asking for the status calls every daemon, so asking often would slow what is waited for.
        tokio::time::sleep((started.elapsed() / 2).clamp(Duration::from_millis(50), Duration::from_millis(700))).await;
    }
}

/// The body of a page that is served over plain HTTP.
pub fn fetch(address: &str, route: &str) -> String {
    let (mut socket, mut page) = (std::net::TcpStream::connect(address).unwrap(), String::new());
    socket.write_all(format!("GET {route} HTTP/1.0\r\n\r\n").as_bytes()).unwrap();
    socket.read_to_string(&mut page).unwrap();
    page.split_once("\r\n\r\n").unwrap().1.to_owned()
}

/// Every file under a folder.
pub fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    let mut found: Vec<_> = paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect();
    found.sort();
    found
}
