//! Secrets that end, and that are replaced while the cluster serves.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use rustls::pki_types::CertificateDer;
use tamarack_client::ErrorKind;
use tamarack_client::admin::{Access, ClusterStatus};
use tamarack_rpc::signer::Signer;
use tamarack_rpc::trust::{Trust, certificates};
use tamarack_terminal::units::now_unix_ms;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::harness::{BUCKET, Cluster, MIB, SMALL_PROFILE, data, fails, says, succeeds, until};

/// One step, once the daemons have all taken it.
fn step(cluster: &Cluster, flags: &str) -> serde_json::Value {
    cluster.run(&format!("certs cluster/secrets {flags}"));
    cluster.json("certs cluster/secrets --check")
}

fn copy_secrets(cluster: &Cluster, to: &str) {
    succeeds(&mut cluster.program(std::process::Command::new("cp"), &format!("-R cluster/secrets {to}")));
}

/// Runs `steps` beside gRPC and S3 clients that never retry, and of whose requests none may fail.
async fn under_load(cluster: &Cluster, key: &str, steps: impl FnOnce(&dyn Fn()) + Send) {
    let (done, rounds) = (AtomicBool::new(false), AtomicU64::new(0));
    let connect = || cluster.builder().access_key(key).retry_for(std::time::Duration::ZERO).build().unwrap();
    let work = async |number: u64| {
        let (lasting, name) = (connect(), format!("load{number}"));
        for round in (0..).take_while(|_| !done.load(SeqCst)) {
            let bytes = data(round, if number == 0 { MIB } else { 1000 });
            lasting.put(BUCKET, &name, bytes.clone()).await.unwrap();
            assert!(connect().get(BUCKET, &name).await.unwrap() == bytes);
            assert!(cluster.s3(&format!("GET /test/{name}")).by(key).send("").await.is(200, "").body == bytes);
            rounds.fetch_add(1, SeqCst);
        }
    };
    let runtime = tokio::runtime::Handle::current();
    tokio::task::block_in_place(|| {
        std::thread::scope(|scope| {
            let load = scope.spawn(|| runtime.block_on(futures::future::join_all((0..3).map(&work))));
            let await_requests = || {
                let enough = rounds.load(SeqCst) + 6;
                runtime.block_on(until("requests go on", async || rounds.load(SeqCst) >= enough || load.is_finished()));
            };
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| steps(&await_requests)));
            done.store(true, SeqCst);
            outcome.unwrap();
        })
    });
}

/// Replaces every secret of a running cluster, and returns the daemons' reports from before and after.
pub async fn replace_everything(cluster: &Cluster) -> [serde_json::Value; 2] {
    let (key, before) = (cluster.new_key(BUCKET, Access::Write).await, cluster.json("certs cluster/secrets --check"));
    under_load(cluster, &key, |await_requests| {
        for flags in [
            "--renew",
            "--authority add",
            "--authority switch",
            "--authority retire",
            "--root-key add",
            "--root-key retire",
        ] {
            await_requests();
            step(cluster, flags);
        }
        await_requests();
    })
    .await;
    [before, cluster.json("certs cluster/secrets --check")]
}

#[tokio::test(flavor = "multi_thread")]
async fn certificates_the_authority_and_the_root_key_are_replaced_under_load_with_no_failed_request() {
    let mut cluster = Cluster::up(SMALL_PROFILE).await;
    let (objects, pid) = (cluster.fill("", [100, MIB]).await, cluster.pid("coordinator"));
    copy_secrets(&cluster, "old");
    let [before, after] = replace_everything(&cluster).await.map(|it| it["daemons"].as_array().unwrap().clone());
    assert_eq!(after.len(), 12);
    assert!(
        before.iter().zip(&after).all(|(old, new)| old["certificate"]["authority"] != new["certificate"]["authority"])
    );

    assert_eq!(cluster.impatient().buckets().await.unwrap_err().kind(), ErrorKind::Unauthenticated);
    cluster.resume("");
    let with_old_authority = cluster.builder().authority(cluster.scratch("old/r1/ca.crt").to_str().unwrap());
    let refusal = with_old_authority.retry_for(Default::default()).build().unwrap().buckets().await.unwrap_err();
    assert!(refusal.to_string().contains("unknown authority"), "{refusal}");
    let fresh = cluster.new_key(BUCKET, Access::Read).await;
    cluster.s3("GET /test/0").by(&fresh).send("").await.is(200, "");
    let listed = cluster.run("key ls");
    assert!(
        listed.contains("from an old root key")
            && listed.lines().any(|it| it.starts_with(&fresh[..20]) && it.ends_with("never"))
    );
    assert!(cluster.run("audit").contains("key.root") && cluster.pid("coordinator") == pid);

    cluster.run("cluster down cluster");
    cluster.resume("");
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_revoked_daemon_is_cut_off_and_refused_and_its_successor_is_not() {
    let mut cluster = Cluster::up(SMALL_PROFILE).await;
    let objects = cluster.fill("", [100, MIB]).await;
    copy_secrets(&cluster, "stolen");
    // The thief's certificates are older than those that the operator has.
    cluster.run("certs cluster/secrets --renew r3");
    let config = fs::read_to_string(cluster.path("config/r3-relayer.toml")).unwrap();
    cluster.kill("r3-relayer");
    fs::write(cluster.path("config/r3-relayer.toml"), config.replace("../secrets/", "../../stolen/")).unwrap();
    cluster.start("r3-relayer");
    let is_in = |status: &ClusterStatus| status.racks[2].relayers[0].up;
    cluster.status_when("the thief is in", is_in).await;

    step(&cluster, "--revoke r3");
    cluster.status_when("the thief is out", |it| !is_in(it)).await;
    cluster.kill("r3-relayer");
    cluster.start("r3-relayer");
    until("it is told why", async || cluster.log("r3-relayer").contains("certificate has been revoked")).await;
    assert!(!is_in(&cluster.admin().status().await.unwrap()));
    let address = cluster.config("r3-relayer", "listen");
    fails(
        &mut cluster.command(&format!("health --listen {address} --credentials cluster/secrets/r1")),
        "has been revoked",
    );
    cluster.verify(&objects).await;
    cluster.fill("meanwhile", [MIB]).await;

    cluster.run("certs cluster/secrets --renew");
    assert!(!cluster.path("secrets/r3/r3-relayer.crt").exists());
    cluster.resume("");
    assert!(is_in(&cluster.healthy().await));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_end_of_a_certificate_is_announced_and_enforced_and_bad_files_change_nothing() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    cluster.status_when("every daemon is listed", |it| it.daemons.iter().filter(|it| it.up).count() == 12).await;
    let (page, targets) = (cluster.metrics("coordinator"), cluster.metrics_route("coordinator", "/targets"));
    let targets: Vec<serde_json::Value> = serde_json::from_str(&targets).unwrap();
    assert_eq!(targets.len(), 12);
    for target in targets {
        let name = target["labels"]["instance"].as_str().unwrap();
        assert!(cluster.log(name).contains(&format!("http://{}/metrics", target["targets"][0].as_str().unwrap())));
        assert!(
            page.contains(&format!(
                "tamarack_certificate_expiry_timestamp_seconds{{holder=\"{name}\",kind=\"daemon\"}}"
            ))
        );
    }

    cluster.run("certs strangers");
    for file in ["r1n1.crt", "r1n1.key"] {
        fs::copy(cluster.scratch("strangers/r1").join(file), cluster.path("secrets/r1").join(file)).unwrap();
    }
    fs::write(cluster.path("secrets/coordinator/root.key"), "").unwrap();
    cluster.status_when("the node complains", says("r1n1 goes on with its old credentials")).await;
    cluster.status_when("the coordinator complains", says("coordinator goes on with its old root keys")).await;
    fails(&mut cluster.command("certs cluster/secrets --renew"), "is from an authority that");
    fs::remove_file(cluster.path("secrets/r1/r1n1.crt")).unwrap();

    // Without its issuer's key it cannot renew itself, like one from an authority of an earlier release.
    cluster.kill("r2n1");
    cluster.run("certs cluster/secrets --renew r2n1 --lifetime 12s");
    let key_file = cluster.path("secrets/r2/r2n1.key");
    let keys = fs::read_to_string(&key_file).unwrap();
    fs::write(key_file, &keys[..keys.rfind("-----BEGIN").unwrap()]).unwrap();
    cluster.start("r2n1");
    cluster.status_when("it is due", says("certificates are due for renewal")).await;
    until("it is refused", async || cluster.log("r2n1").contains("CertificateExpired")).await;
    cluster.kill("r2n1");
    fails(&mut cluster.command("cluster start cluster r2n1"), "r2n1.crt expired at");
    assert_eq!(
        cluster.json(&format!("certs cluster/secrets {SMALL_PROFILE}"))["made"],
        serde_json::json!(["r1n1", "r2n1"])
    );
    cluster.start("r2n1");
    cluster.status_when("it is back", |it| !says("r2n1")(it) && !says("r1n1")(it)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn certificates_renew_themselves_under_load_and_after_a_long_stop_and_a_revoked_one_stays_out() {
    let mut cluster = Cluster::up(SMALL_PROFILE).await;
    let (objects, key) = (cluster.fill("", [100, MIB]).await, cluster.new_key(BUCKET, Access::Write).await);
    step(&cluster, "--renew --lifetime 10s");
    let ends = async || {
        Vec::from_iter(
            cluster
                .admin()
                .status()
                .await
                .unwrap()
                .daemons
                .into_iter()
                .map(|it| it.certificate.unwrap().expires_unix_ms),
        )
    };
    let first_end = ends().await.into_iter().max().unwrap();
    under_load(&cluster, &key, |await_requests| {
        while now_unix_ms() < first_end + 3000 {
            await_requests();
        }
    })
    .await;
    assert!(ends().await.into_iter().all(|end| end > first_end));
    assert_eq!(cluster.healthy().await.problems, [""; 0]);
    cluster.run("certs cluster/secrets --check");

    // The files still have the first certificates, which have ended.
    cluster.run("cluster down cluster");
    copy_secrets(&cluster, "stolen");
    cluster.resume("");
    cluster.verify(&objects).await;

    // The thief signs a certificate that is later than the revocation, and others in names that are not his.
    step(&cluster, "--revoke r3");
    let [certificate, key] =
        ["crt", "key"].map(|it| fs::read_to_string(cluster.scratch(&format!("stolen/r3/r3-relayer.{it}"))).unwrap());
    let issuer = Signer::find(&certificates(&certificate).unwrap()[1], &key).unwrap();
    let is_believed = |trust: &str, name: &str| {
        let signed =
            issuer.certify("thief", &[name.to_owned()], now_unix_ms() + 1000, Duration::from_secs(60)).unwrap();
        let trust = fs::read_to_string(cluster.scratch(trust)).unwrap();
        tamarack_rpc::credentials::in_memory(signed, move || trust.clone()).is_ok()
    };
    assert!(is_believed("stolen/r1/ca.crt", "r3-relayer.r3.relayer.tamarack"));
    assert!(!is_believed("cluster/secrets/r1/ca.crt", "r3-relayer.r3.relayer.tamarack"));
    for name in
        ["r1-relayer.r1.relayer.tamarack", "coordinator.coordinator.coordinator.tamarack", "localhost", "127.0.0.1"]
    {
        assert!(!is_believed("stolen/r1/ca.crt", name), "{name}");
    }
}

#[test]
fn steps_out_of_order_are_refused_and_one_that_was_cut_short_can_be_taken_again() {
    let cluster = Cluster::prepare();
    let certs = |flags: &str| cluster.command(&format!("certs s {flags}"));
    fails(&mut certs("--renew"), "there is no s/authority");
    succeeds(&mut certs(&format!("{SMALL_PROFILE} --host store.test --host 10.1.2.3")));
    fails(&mut certs("--authority switch"), "--authority add");
    fails(&mut certs("--root-key retire"), "--root-key add");
    fails(&mut certs("--revoke r9"), "no certificate of a daemon or a rack \"r9\"");
    fails(&mut certs("--renew --lifetime 30y"), "cannot outlast its authority");
    let read = |file: &str| fs::read_to_string(cluster.scratch("s").join(file)).unwrap();
    let old = ["r1/r1n1.crt", "r1/r1n1.key", "r2/ca.crt"].map(|file| (file, read(file)));
    for _ in 0..2 {
        succeeds(&mut certs("--authority add"));
    }
    fails(&mut certs("--authority retire"), "--authority switch first");
    succeeds(&mut certs("--authority switch"));
    old.iter().for_each(|(file, text)| fs::write(cluster.scratch("s").join(file), text).unwrap());
    fails(&mut certs("--authority retire"), "--authority switch first");
    assert_eq!(cluster.json("certs s --authority switch")["made"], serde_json::json!(["r1n1"]));
    assert_eq!(Trust::parse(&read("r2/ca.crt")).unwrap().authorities.len(), 2);
    succeeds(&mut certs("--authority retire"));
    assert_eq!([read("r2/ca.crt"), read("authority/ca.key")].map(|it| it.matches("BEGIN").count()), [1, 1]);
    let certificate = certificates(&read("coordinator/coordinator.crt")).unwrap();
    assert!(
        tamarack_rpc::certificate::Facts::of(&certificate[0])
            .unwrap()
            .names
            .ends_with(&["store.test".into(), "10.1.2.3".into()])
    );
}

/// The certificate that an HTTPS port shows, if a client that trusts `authority` gets an answer there.
async fn shown(address: &str, authority: &str) -> Option<CertificateDer<'static>> {
    let config = Arc::new(Trust::parse(authority).unwrap()).client_config(None).unwrap();
    let socket = tokio::net::TcpStream::connect(address).await.unwrap();
    let mut stream =
        tokio_rustls::TlsConnector::from(config).connect("store.test".try_into().unwrap(), socket).await.ok()?;
    stream.write_all(b"GET / HTTP/1.1\r\nhost: store.test\r\n\r\n").await.unwrap();
    assert_eq!(stream.read_u8().await.unwrap(), b'H');
    Some(stream.get_ref().1.peer_certificates()?[0].clone())
}

#[tokio::test(flavor = "multi_thread")]
async fn s3_and_the_dashboard_take_the_operators_certificate_and_its_successor() {
    let cluster = Cluster::up(&format!("{SMALL_PROFILE} --processes one")).await;
    let issue = |file: &str, key_file: &str| {
        let made = rcgen::generate_simple_self_signed(["store.test".to_owned()]).unwrap();
        // As Windows would save it.
        fs::write(cluster.scratch(file), format!("\u{feff}{}", made.cert.pem().replace('\n', "\r\n"))).unwrap();
        fs::write(cluster.scratch(key_file), made.signing_key.serialize_pem()).unwrap();
        made.cert
    };
    let first = issue("site.crt", "site.key");
    cluster.reconfigure("coordinator", "https-cert = \"../../site.crt\"\nhttps-key = \"../../site.key\"");
    let ports = ["s3-listen", "dashboard-listen"].map(|it| cluster.config("standalone", it));
    let second = issue("site.crt", "later.key");
    cluster.status_when("it complains", says("is not the key of the first certificate")).await;
    for port in &ports {
        assert_eq!(shown(port, &first.pem()).await.as_ref(), Some(first.der()));
    }
    fs::rename(cluster.scratch("later.key"), cluster.scratch("site.key")).unwrap();
    for port in &ports {
        until("it has the new one", async || shown(port, &second.pem()).await.is_some()).await;
    }
    assert_eq!(step(&cluster, "--renew")["behind"], serde_json::json!([]));
    assert!(cluster.metrics("standalone").contains("kind=\"https\""));
}
