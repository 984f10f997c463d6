//! Starting, finding and stopping one process of a local cluster.
//!
//! Its pid file is its standard input, and is locked. The kernel drops the lock when the process
//! ends, so a pid that has been reused is never mistaken for a daemon's.

use std::fs::{self, File, TryLockError};
use std::io::{Read, Seek, SeekFrom, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;

use crate::model::Process;

/// A daemon stops when the process that this variable names has gone.
pub const EXIT_WITH_PID: &str = "TAMARACK_EXIT_WITH_PID";

const START_DEADLINE: Duration = Duration::from_secs(120);
const STOP_DEADLINE: Duration = Duration::from_secs(10);
/// Variables that would override what the cluster has written in a daemon's file.
const OVERRIDES: &str = "CONFIG NAME RACK DATA LISTEN ADVERTISE METRICS_LISTEN CREDENTIALS RELAYER COORDINATOR METADATA METADATA_FILE \
    PROFILE ROOT_KEY S3_LISTEN DASHBOARD_LISTEN HTTPS HTTPS_CERT HTTPS_KEY SPILL_ABOVE GRACE RACK_GRACE NODE_NAMES OFFLINE ACCESS_KEY \
    COORDINATOR_NAME COORDINATOR_DATA COORDINATOR_LISTEN COORDINATOR_ADVERTISE COORDINATOR_METRICS_LISTEN";

pub(super) struct Handle<'a> {
    pub(super) directory: &'a Path,
    pub(super) process: &'a Process,
}

impl Handle<'_> {
    fn file(&self, folder: &str, extension: &str) -> PathBuf {
        self.directory.join(folder).join(format!("{}.{extension}", self.process.name))
    }

    pub(super) fn config_file(&self) -> PathBuf {
        self.file("config", "toml")
    }

    pub(super) fn log_file(&self) -> PathBuf {
        self.file("logs", "log")
    }

    /// For a process that has stopped, and is no longer one of the cluster's. Its log stays.
    pub(super) fn forget(&self) {
        [self.file("run", "pid"), self.config_file()].iter().for_each(|file| drop(fs::remove_file(file)));
    }

    pub(super) fn pid(&self) -> Option<Pid> {
        let mut file = File::open(self.file("run", "pid")).ok()?;
        let running = matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock));
        let mut text = String::new();
        file.read_to_string(&mut text).ok()?;
        Pid::from_raw(text.trim().parse().ok().filter(|pid| running && *pid > 1)?)
    }

    /// Returns once the daemon takes calls. An `attached` one stops when this process has gone.
    pub(super) async fn start(&self, attached: bool) -> Result<()> {
        let name = &self.process.name;
        let log_path = self.log_file();
        let started = Instant::now();
        let open = |path: PathBuf| {
            let folder = path.parent().unwrap_or(self.directory);
            fs::create_dir_all(folder)?;
            // Logs name buckets and keys.
            tamarack_disk::make_private(folder)?;
            File::options().create(true).read(true).append(true).mode(0o600).open(path)
        };
        let mut pid_file = open(self.file("run", "pid"))?;
        while pid_file.try_lock().is_err() {
            if self.pid().is_some() {
                return Ok(());
            }
            ensure!(started.elapsed() < STOP_DEADLINE, "cannot lock the pid file of {name}");
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        pid_file.set_len(0)?;
        let mut log = open(log_path.clone())?;
        let log_start = log.metadata()?.len();

        let mut command = Command::new(std::env::current_exe()?);
        command.arg(self.process.kind.subcommand()).arg("--config").arg(self.config_file()).process_group(0);
        command.stdin(pid_file.try_clone()?).stdout(Stdio::piped()).stderr(log.try_clone()?);
        OVERRIDES.split_whitespace().for_each(|variable| _ = command.env_remove(format!("TAMARACK_{variable}")));
        command.envs(attached.then(|| (EXIT_WITH_PID, std::process::id().to_string())));
        let mut child = command.spawn().with_context(|| format!("cannot start {name}"))?;
        writeln!(pid_file, "{}", child.id().unwrap_or(0))?;
        drop((command, pid_file));

        let mut ready = BufReader::new(child.stdout.take().context("no pipe")?).lines();
        let ready = tokio::time::timeout(START_DEADLINE, ready.next_line()).await;
        if ready.with_context(|| format!("{name} is not ready yet; see {}", log_path.display()))??.is_none() {
            let mut text = Vec::new();
            log.seek(SeekFrom::Start(log_start))?;
            log.read_to_end(&mut text)?;
            let text = String::from_utf8_lossy(&text);
            bail!("{name} did not start: {}", text.rsplit_once("error: ").map_or(&*text, |(_, reason)| reason).trim());
        }
        Ok(())
    }

    /// Returns once the process has gone, and whether there was one. If `signal` does not end it in time, it is killed.
    pub(super) async fn stop(&self, signal: Signal) -> Result<bool> {
        let Some(pid) = self.pid() else { return Ok(false) };
        let started = Instant::now();
        // An error here means that it has just ended. A frozen process must run to see a signal.
        let _ = kill_process(pid, signal).and_then(|()| kill_process(pid, Signal::CONT));
        while self.pid() == Some(pid) {
            ensure!(started.elapsed() < 3 * STOP_DEADLINE, "{} will not stop", self.process.name);
            if started.elapsed() > STOP_DEADLINE {
                let _ = kill_process(pid, Signal::KILL);
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        Ok(true)
    }
}
