//! More connections than a daemon has files for.

use std::process::Command;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::TcpStream;

use crate::harness::s3::S3Response;
use crate::harness::{Cluster, MIB, SMALL_PROFILE, binary, says, succeeds, until};

const FILES: usize = 256;

/// Restarts a daemon under a hard limit on open files.
fn confine(cluster: &Cluster, daemon: &str) {
    cluster.kill(daemon);
    let mut shell = Command::new("sh");
    shell.args(["-c", &format!("ulimit -n {FILES} && exec \"$0\" \"$@\""), &binary()]);
    shell.env("TAMARACK_EXIT_WITH_PID", std::process::id().to_string());
    succeeds(&mut cluster.program(shell, &format!("cluster start cluster {daemon}")));
}

/// Enough idle connections to take every file, once the daemon has said that some of them wait.
async fn crowd(cluster: &Cluster, daemon: &str, address: &str) -> Vec<TcpStream> {
    let crowd = futures::future::try_join_all((0..FILES).map(|_| TcpStream::connect(address))).await.unwrap();
    until("the log names the limit", async || {
        let log = cluster.log(daemon);
        assert!(!log.contains("Too many open files"), "{daemon} ran out of files");
        log.lines().any(|line| names_the_limit(line, address))
    })
    .await;
    crowd
}

fn names_the_limit(line: &str, address: &str) -> bool {
    line.contains(&format!("port {address},")) && line.contains(&format!("limit of {FILES} open files"))
}

#[tokio::test(flavor = "multi_thread")]
async fn connections_beyond_the_limit_on_open_files_wait_and_the_limit_is_named() {
    let own = getrlimit(Resource::Nofile);
    let wanted = own.current.map(|current| current.max(own.maximum.unwrap_or(u64::MAX).min(10_240)));
    setrlimit(Resource::Nofile, Rlimit { current: wanted, ..own }).unwrap();
    let cluster = Cluster::up(&format!("{SMALL_PROFILE} --no-tls --coordinators 1")).await;
    confine(&cluster, "coordinator");
    cluster.healthy().await;
    let pid = cluster.pid("coordinator");
    let [s3, dashboard, grpc] =
        ["s3-listen", "dashboard-listen", "listen"].map(|key| cluster.config("coordinator", key));
    let log = cluster.log("coordinator");
    let metrics = log.rsplit_once("http://").unwrap().1.split('/').next().unwrap();

    let mut crowds = Vec::new();
    for address in [&*s3, &*dashboard, metrics] {
        crowds.push(crowd(&cluster, "coordinator", address).await);
    }
    let waiting = cluster.s3("PUT /test/waiting").begin(0).await;
    cluster.status_when("status names the limit", |it| it.problems.iter().any(|it| names_the_limit(it, &s3))).await;
    let objects = cluster.fill("", [10, MIB]).await;
    cluster.verify(&objects).await;
    crowds.push(crowd(&cluster, "coordinator", &grpc).await);

    drop(crowds);
    assert_eq!(S3Response::read(waiting).await.status, 200);
    cluster.status_when("the crowd is forgotten", |it| !says("connections are waiting")(it)).await;
    cluster.verify(&objects).await;
    assert_eq!(cluster.pid("coordinator"), pid);
    assert!(!cluster.log("coordinator").contains("Too many open files"));
}
