//! What an operator gets without asking, and what they are told when a file or the system is not as expected.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process::Command;

use rustix::process::Signal;

use crate::harness::{
    Cluster, PATIENCE, SMALL_PROFILE, Server, binary, fails, files, repository, says, succeeds, until,
};

fn open_to_others(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|it| it.permissions().mode() & 0o077 != 0)
}

#[tokio::test(flavor = "multi_thread")]
async fn only_the_daemons_user_can_read_their_files_in_old_directories_too() {
    let mut cluster = Cluster::up(SMALL_PROFILE).await;
    let objects = cluster.fill("", [100, 200_000]).await;
    let exposed = |cluster: &Cluster| {
        let folders = ["r1n1", "coordinator", "logs"].map(|it| cluster.path(it));
        let paths = folders.iter().flat_map(|it| files(it)).chain(folders.clone());
        Vec::from_iter(paths.filter(|it| open_to_others(it)))
    };
    assert_eq!(exposed(&cluster), [""; 0].map(Path::new));
    cluster.run("cluster down cluster");
    succeeds(&mut cluster.program(Command::new("chmod"), "-R go+rX cluster/r1n1 cluster/coordinator cluster/logs"));
    cluster.resume("");
    cluster.verify(&objects).await;
    assert_eq!(exposed(&cluster), [""; 0].map(Path::new));
}

#[test]
fn a_new_site_serves_https_and_an_old_one_stays_as_it_is() {
    let cluster = Cluster::prepare();
    let read = |file: &str| fs::read_to_string(cluster.scratch(&format!("site/{file}"))).unwrap();
    cluster.run("setup site --machine a b c --data /d1 /d2");
    assert!(read("a.sh").contains("https = true") && read("env").contains("AWS_ENDPOINT_URL=https://a:7421"));
    assert!(
        read("env")
            .contains(&format!("AWS_CA_BUNDLE={}", cluster.scratch("site/secrets/coordinator/ca.crt").display()))
    );
    cluster.run("setup site --s3-domain s3.example.test --trusted-proxy 10.0.0.0/8");
    cluster.run("setup site");
    assert!(read("b.sh").contains("\"s3.example.test\"") && read("b.sh").contains("trusted-proxy = [\"10.0.0.0/8\"]"));
    let certificate = tamarack_rpc::trust::certificates(&read("secrets/coordinator/coordinator2.crt")).unwrap();
    assert!(tamarack_rpc::certificate::Facts::of(&certificate[0]).unwrap().names.contains(&"*.s3.example.test".into()));

    let mut old: serde_json::Value = serde_json::from_str(&read("site.json")).unwrap();
    old.as_object_mut().unwrap().remove("scheme").unwrap();
    fs::write(cluster.scratch("site/site.json"), old.to_string()).unwrap();
    assert!(cluster.run("setup site").contains("still speak plain HTTP") && !read("a.sh").contains("https = true"));
    cluster.run("setup site --plain-http");
    assert!(read("a.sh").contains("plain-http = true") && !read("env").contains("AWS_CA_BUNDLE"));
}

#[tokio::test(flavor = "multi_thread")]
async fn status_is_short_counts_space_once_and_names_plain_http_on_the_network() {
    let cluster = Cluster::up(&format!("{SMALL_PROFILE} --processes one")).await;
    let disk = rustix::fs::statvfs(cluster.path("")).unwrap();
    let nodes = cluster.nodes().await;
    assert!(nodes.values().map(|it| it.capacity_bytes).sum::<u64>() <= disk.f_blocks * disk.f_frsize);
    assert!(nodes.values().map(|it| it.free_bytes).sum::<u64>() <= disk.f_blocks * disk.f_frsize);
    until("no worker is listed", async || !cluster.run("status").contains("BACKGROUND WORK")).await;

    let file = cluster.path("config/standalone.toml");
    let settings = fs::read_to_string(&file).unwrap().replace("s3-listen = \"127.0.0.1", "s3-listen = \"0.0.0.0");
    fs::write(file, settings).unwrap();
    cluster.reconfigure("coordinator", "");
    cluster.status_when("it says so", says("speak plain HTTP")).await;
    cluster.reconfigure("coordinator", "plain-http = true");
    cluster.status_when("that is meant", |it| !says("plain HTTP")(it)).await;
    assert!(cluster.run("status").contains("plain HTTP"));
}

#[test]
fn a_path_that_needs_a_shell_is_refused() {
    let cluster = Cluster::prepare();
    // Without the check, the daemon would go on to refuse the listening address.
    let node = "node --name n --rack r --relayer 127.0.0.1:1 --listen 192.0.2.1:1";
    for path in ["~/store", "~", "$HOME/store", "${HOME}"] {
        fs::write(cluster.scratch("node.toml"), format!("data = \"{path}\"")).unwrap();
        fails(&mut cluster.command(&format!("{node} --config node.toml")), "only a shell expands");
        fails(cluster.command(node).env("TAMARACK_DATA", path), "only a shell expands");
        fails(&mut cluster.command(&format!("cp s3://b/k {path}")), "only a shell expands");
    }
    assert_eq!(fs::read_dir(cluster.scratch("")).unwrap().count(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn certificates_that_were_joined_carelessly_all_count() {
    let cluster = Cluster::up(&format!("{SMALL_PROFILE} --processes one")).await;
    cluster.run("certs other");
    let [other, own] = [cluster.scratch("other/coordinator/ca.crt"), cluster.env["TAMARACK_CA"].clone().into()]
        .map(|it| fs::read_to_string(it).unwrap());
    for joined in [format!("{other}\u{feff}{own}"), format!("{}{own}", other.trim_end())] {
        fs::write(cluster.scratch("joined.crt"), joined).unwrap();
        succeeds(cluster.command("ls").env("TAMARACK_CA", "joined.crt"));
    }
    fs::write(cluster.scratch("joined.crt"), format!("{own}{}", &other[..200])).unwrap();
    fails(cluster.command("ls").env("TAMARACK_CA", "joined.crt"), "cut off");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs faketime and openssl; run tests/run-ignored"]
async fn an_ended_certificate_and_an_unsupported_key_are_named_with_the_cure() {
    let cluster = Cluster::up(&format!("{SMALL_PROFILE} --processes one")).await;
    let mut later = cluster.program(Command::new("faketime"), &format!("-m -f +800d {} ls", binary()));
    let said = String::from_utf8(later.env("FAKETIME_DONT_FAKE_MONOTONIC", "1").output().unwrap().stderr).unwrap();
    assert!(said.contains("tamarack certs DIR --renew") && !said.contains("running?"), "{said}");
    let make = "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-521 -subj /CN=a -keyout a.key -out a.crt";
    succeeds(&mut cluster.program(Command::new("openssl"), make));
    fails(&mut cluster.command("coordinator --data c --https-cert a.crt --https-key a.key"), "use ECDSA with P-256");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root, the static binary and libnss-myhostname; run tests/run-ignored"]
async fn the_static_binary_resolves_names_where_nss_has_modules() {
    let cluster = Cluster::up(&format!("{SMALL_PROFILE} --processes one")).await;
    fs::write(cluster.scratch("nsswitch.conf"), "hosts: myhostname files\n").unwrap();
    let script = r#"mount --bind nsswitch.conf /etc/nsswitch.conf; "$0" ls --endpoint "$1""#;
    let mut command = cluster.program(Command::new("unshare"), "--mount sh -ec");
    command.arg(script).arg(repository().join("deploy/tamarack"));
    assert!(succeeds(command.arg(format!("https://localhost:{}", cluster.port()))).contains("test"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_daemon_outlives_sighup() {
    let cluster = Cluster::up(&format!("{SMALL_PROFILE} --processes one")).await;
    cluster.signal("coordinator", Signal::HUP);
    until("it has seen the signal", async || {
        rustix::process::test_kill_process(cluster.pid("coordinator")).unwrap();
        cluster.impatient().buckets().await.unwrap();
        cluster.log("coordinator").contains("SIGHUP")
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn systemd_is_told_of_a_start_and_the_units_wait_for_that_and_for_the_clock() {
    for unit in files(&repository().join("deploy/systemd")) {
        let text = fs::read_to_string(&unit).unwrap();
        for line in ["Type=notify", "Restart=always", "After=network-online.target time-sync.target"] {
            assert!(text.lines().any(|it| it == line), "{} lacks {line}", unit.display());
        }
    }
    let place = Cluster::prepare();
    let systemd = UnixDatagram::bind(place.scratch("notify")).unwrap();
    let mut command = place.command(&format!("coordinator --data c --listen 127.0.0.1:{}", place.port()));
    let _daemon = Server::start(command.env("NOTIFY_SOCKET", place.scratch("notify")), place.port()).await;
    let mut message = [0; 7];
    systemd.set_read_timeout(Some(PATIENCE)).and_then(|()| systemd.recv(&mut message)).unwrap();
    assert_eq!(&message, b"READY=1");
}
