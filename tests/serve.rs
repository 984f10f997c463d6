//! `tamarack serve`: a store that begins on one disk, and machines that join it.

use std::collections::BTreeSet;
use std::fs;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tamarack_client::admin::{Access, ClusterStatus, Health};
use tamarack_client::{Client, ErrorKind};
use tamarack_rpc::signer::{Signed, Signer};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::harness::served::{Served, disks};
use crate::harness::{BUCKET, Cluster, MIB, STRIPE, Server, data, fails, files, says, until};

fn voters(status: &ClusterStatus) -> Vec<&str> {
    let copies = status.metadata.iter().flat_map(|it| &it.copies);
    copies.filter(|it| it.up && ["leader", "voter"].contains(&&*it.role)).map(|it| &*it.name).collect()
}

/// A first machine with [`BUCKET`], which clients are connected to.
fn begin(words: &str) -> (Cluster, Served) {
    let mut cluster = Cluster::prepare();
    let machine = cluster.serve(1, &format!("{words} --bucket {BUCKET}"));
    cluster.connect_to(&machine);
    (cluster, machine)
}

/// Returns once the cluster has this `profile` and this many voters, and [`BUCKET`] has followed it.
async fn until_settled(cluster: &Cluster, profile: &str, voter_count: usize) -> ClusterStatus {
    let has_followed = async || {
        cluster.client().buckets().await.is_ok_and(|it| {
            it.iter().any(|it| it.name == BUCKET && it.follows_cluster && it.profile.starts_with(profile))
        })
    };
    until(&format!("the bucket has {profile}"), has_followed).await;
    let is_settled = |it: &ClusterStatus| {
        it.health() == Health::Healthy && it.recodes.iter().all(|it| !it.running) && voters(it).len() == voter_count
    };
    cluster.status_when(&format!("all have {profile}"), is_settled).await
}

/// Three machines with `disk_count` disks each, which clients know all of.
async fn three_machines(disk_count: usize, profile: &str) -> (Cluster, Vec<Served>) {
    let (mut cluster, first) = begin(&disks(1, disk_count));
    let machines = vec![first, cluster.join(2, &disks(2, disk_count)), cluster.join(3, &disks(3, disk_count))];
    until_settled(&cluster, profile, 3).await;
    cluster.connect_to(&machines[2]);
    (cluster, machines)
}

/// Clients that put, overwrite, read and delete, and of whose requests none may fail.
struct FaultlessLoad {
    rounds: Arc<AtomicU64>,
    stop: CancellationToken,
    workers: JoinSet<()>,
}

impl FaultlessLoad {
    fn start(client: &Client, name: &'static str) -> Self {
        let mut it = Self { rounds: Arc::default(), stop: CancellationToken::new(), workers: JoinSet::new() };
        for size in [900, 60_000, MIB] {
            let (client, rounds, stop) = (client.clone(), it.rounds.clone(), it.stop.clone());
            it.workers.spawn(async move {
                let key = |round: u64| format!("{name}/{size}/{}", round % 4);
                for round in (0..).take_while(|_| !stop.is_cancelled()) {
                    client.put(BUCKET, &key(round), data(round, size)).await.unwrap();
                    let earlier = round.saturating_sub(2);
                    assert!(client.get(BUCKET, &key(earlier)).await.unwrap() == data(earlier, size));
                    client.delete(BUCKET, &key(round + 1)).await.unwrap();
                    rounds.fetch_add(1, SeqCst);
                    tokio::time::sleep(Duration::from_millis(150)).await;
                }
            });
        }
        it
    }

    async fn finish(self) {
        self.stop.cancel();
        self.workers.join_all().await;
        eprintln!("{:?} rounds of a put, a get and a delete", self.rounds);
        assert!(self.rounds.load(SeqCst) > 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn one_command_is_ready_for_a_test_suite_and_says_that_one_disk_has_no_protection() {
    let mut cluster = Cluster::prepare();
    let serve = |cluster: &Cluster, key: &str| {
        cluster
            .run_machine(1, cluster.serve_command(1, "store --state state --bucket test").env("TAMARACK_ROOT_KEY", key))
    };
    let machine = serve(&cluster, "tester:8-chars!");
    cluster.connect_to(&machine);
    cluster.s3("PUT /test/key").by("tester:8-chars!").send("bytes").await.is(200, "");
    assert!(machine.welcome["protection"].as_str().unwrap().contains("no protection"));
    assert!(says("has no protection")(&cluster.healthy().await));
    let key = cluster.new_key(BUCKET, Access::Read).await;
    let has_secret = |file: &std::path::PathBuf| {
        fs::read(file).is_ok_and(|it| it.windows(8).any(|it| it == b"8-chars!" || it == b"PRIVATE "))
    };
    assert_eq!(files(&cluster.scratch("store")).into_iter().find(has_secret), None);
    fails(&mut cluster.serve_command(2, "store --state other"), "give --state");
    fails(&mut cluster.serve_command(2, "store --state state"), "another process is using it");

    // A new root key ends the old one, and the keys that were made under that go on.
    let token = cluster.invite("");
    drop(machine);
    fails(
        cluster.serve_command(1, "store --state state").env("TAMARACK_ROOT_KEY", "tester:another-secret"),
        "needs a new id",
    );
    let machine = serve(&cluster, "second:another-secret");
    cluster.s3("GET /test/key").by("tester:8-chars!").send("").await.is(403, "");
    fails(&mut cluster.serve_command(2, &format!("m2/d1 --join {token}")), "the key that made this token");
    cluster.s3("GET /test/key").by(&key).send("").await.is(200, "bytes");

    // As after the system's disk has been installed afresh.
    drop(machine);
    fs::remove_dir_all(cluster.scratch("state")).unwrap();
    let machine = serve(&cluster, "tester:8-chars!");
    cluster.connect_to(&machine);
    assert_eq!(cluster.client().get(BUCKET, "key").await.unwrap(), "bytes");
    cluster.s3("GET /test/key").by(&key).send("").await.is(200, "bytes");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_machines_own_name_is_not_taken_for_a_bucket_of_its_domain() {
    let (mut cluster, _machine) = begin("m1/d1 --advertise box.localhost --bucket box");
    // Not every computer resolves that name.
    let env = fs::read_to_string(cluster.scratch("m1/d1/env")).unwrap();
    cluster.connect_with(&env.replace("box.localhost", "127.0.0.1"));
    cluster.s3("PUT /test/key").header("host", "box.localhost").send("bytes").await.is(200, "");
    assert_eq!(cluster.client().get(BUCKET, "key").await.unwrap(), "bytes");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_store_grows_from_one_disk_to_five_machines_and_drains_to_three_with_no_failed_request() {
    let (mut cluster, first) = begin(&disks(1, 1));
    let mut objects = cluster.fill("one-disk/", [0, 100, 5000, MIB, 2 * STRIPE]).await;
    let load = FaultlessLoad::start(&cluster.client(), "first");

    first.stop();
    let mut machines = vec![cluster.serve(1, &disks(1, 4))];
    until_settled(&cluster, "racks=1,width=4,locality=3", 3).await;
    objects.extend(cluster.fill("four-disks/", [100, STRIPE]).await);

    machines.extend([2, 3].map(|number| cluster.join(number, &disks(number, 4))));
    let status = until_settled(&cluster, "racks=3,width=4,locality=3,data-racks=2", 3).await;
    assert_eq!(BTreeSet::from_iter(voters(&status).iter().map(|it| &it[..2])).len(), 3, "{:?}", voters(&status));
    objects.extend(cluster.fill("three-machines/", [100, STRIPE]).await);
    cluster.run("mb own --profile racks=3,width=4,locality=4,data-racks=2,helpers=2");
    cluster.client().put("own", "key", data(1, MIB)).await.unwrap();

    cluster.connect_to(&machines[2]);
    let later_load = FaultlessLoad::start(&cluster.client(), "later");
    machines.extend([4, 5].map(|number| cluster.join(number, &disks(number, 4))));
    until_settled(&cluster, "racks=5,width=4,locality=3,data-racks=3", 5).await;
    objects.extend(cluster.fill("five-machines/", [100, STRIPE]).await);
    assert!(cluster.admin().locate("own", "key").await.unwrap().profile.contains("locality=4"));

    // The first machine is one of those that leave.
    load.finish().await;
    cluster.run("drain m1");
    cluster.run("drain m4 --wait");
    cluster.run("drain m1 --wait");
    fails(&mut cluster.command("drain m2"), "or recode the bucket \"own\"");
    machines.remove(3).stop();
    machines.remove(0).stop();
    let status = until_settled(&cluster, "racks=3,width=4,locality=3,data-racks=2", 3).await;
    later_load.finish().await;
    assert_eq!(Vec::from_iter(status.racks.iter().map(|it| &*it.name)), ["m2", "m3", "m5"]);

    drop(machines.remove(0));
    cluster.verify(&objects).await;
    assert!(cluster.client().get("own", "key").await.unwrap() == data(1, MIB));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_put_while_one_of_three_machines_is_down_survives_its_return_and_the_loss_of_another_with_no_repair() {
    let (cluster, mut machines) = three_machines(1, "racks=3,width=1,locality=1,data-racks=2").await;
    let mut objects = cluster.fill("before/", [100, STRIPE]).await;
    // This holds back every move and repair, once a first batch has used up the allowance.
    cluster.run("limit --repair 1B/s");
    drop(machines.remove(2));
    objects.extend(cluster.fill("during/", [100, STRIPE, 4 * STRIPE, 4 * STRIPE]).await);
    cluster.status_when("it says where puts go", says("puts go to a stand-in pool")).await;
    machines.push(cluster.serve(3, &disks(3, 1)));
    cluster.status_when("the third is back", |it| voters(it).len() == 3 && !says("rack m3")(it)).await;
    drop(machines.remove(0));
    fs::remove_dir_all(cluster.scratch("m1")).unwrap();
    cluster.verify(&objects).await;
    let location = cluster.admin().locate(BUCKET, "during/3").await.unwrap();
    assert!(location.stripes.iter().all(|stripe| stripe.shards.iter().all(|it| it.node != "m3n1")), "{location:?}");

    // A new machine takes the place of the lost one, and the objects come home.
    cluster.run("limit --repair unlimited");
    let token = cluster.invite("");
    fails(&mut cluster.serve_command(1, &format!("m1/d1 --name m1 --join {token}")), "run `tamarack revoke m1`");
    cluster.run("revoke m1");
    machines.push(cluster.join(1, "m1/d1 --name m1"));
    cluster.status_when("all are home", |it| it.health() == Health::Healthy && it.stand_in_stripes == 0).await;
    drop(machines.remove(0));
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lone_machine_outlives_each_of_its_disks_with_its_metadata_and_its_secrets() {
    let (mut cluster, machine) = begin(&disks(1, 4));
    let mut objects = cluster.fill("before/", [100, STRIPE]).await;
    until_settled(&cluster, "racks=1,width=4", 3).await;
    let key = cluster.new_key(BUCKET, Access::Read).await;

    // A file in place of its directory stands for a disk that has died. The first has the coordinator with the ports.
    let first = cluster.scratch("m1/d1");
    fs::rename(&first, cluster.scratch("dead")).and_then(|()| fs::write(&first, "")).unwrap();
    cluster
        .status_when("it serves on three disks", |it| says("puts go to a stand-in pool")(it) && voters(it).len() == 3)
        .await;
    objects.extend(cluster.fill("meanwhile/", [100, STRIPE]).await);
    cluster.verify(&objects).await;
    fs::remove_file(&first).unwrap();
    cluster.status_when("all are home", |it| it.health() == Health::Healthy && it.stand_in_stripes == 0).await;

    // In a crash, another is lost with a voter on it, and the rest come back in another order.
    drop(machine);
    fs::remove_dir_all(cluster.scratch("m1/d2")).unwrap();
    for (from, to) in [("d3", "d2"), ("d4", "d3"), ("d1", "d4")] {
        fs::rename(cluster.scratch("m1").join(from), cluster.scratch("m1").join(to)).unwrap();
    }
    let machine = cluster.serve(1, &disks(1, 4));
    cluster.connect_to(&machine);
    cluster.verify(&objects).await;
    let status = until_settled(&cluster, "racks=1,width=4", 3).await;
    assert_eq!(Vec::from_iter(status.racks[0].nodes.iter().map(|it| &*it.name)), ["m1n1", "m1n2", "m1n3", "m1n4"]);
    cluster.s3("GET /test/before/0").by(&key).send("").await.is(200, "");
    assert_eq!(cluster.repaired().await.cross_rack_bytes, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn directories_that_are_forgotten_or_mistyped_do_no_harm_and_drained_ones_can_go() {
    let (mut cluster, machine) = begin(&disks(1, 4));
    let objects = cluster.fill("", [100, MIB]).await;
    until_settled(&cluster, "racks=1,width=4", 3).await;
    machine.stop();
    fails(&mut cluster.serve_command(1, "m1/d1 m1/d2 m1/d3 m1/d44"), "m1/d4 is not among the directories");
    let log = cluster.scratch("forgetful.log");
    let mut forgetful = cluster.serve_command(1, "m1/d1");
    let forgetful = Server::start(forgetful.stderr(fs::File::create(&log).unwrap()), cluster.port()).await;
    until("it has given up", async || fs::read_to_string(&log).unwrap().contains("not serving yet")).await;
    assert!(fs::read_to_string(&log).unwrap().contains("m1/d2, which is missing"));
    drop(forgetful);

    let machine = cluster.serve(1, &disks(1, 4));
    cluster.verify(&objects).await;
    for words in ["drain m1n1", "drain m1n2", "drain m1n3 --wait"] {
        cluster.run(words);
    }
    let scratch = cluster.scratch("");
    let copies = |disk: &str| files(&scratch.join(disk)).iter().filter(|it| it.ends_with("records.redb")).count();
    until("one copy is left", async || [copies("m1"), copies("m1/d4")] == [1, 1]).await;
    until_settled(&cluster, "racks=1,width=1", 1).await;
    machine.stop();

    let machine = cluster.serve(1, "m1/d4 --state state");
    cluster.connect_to(&machine);
    cluster.verify(&objects).await;
    assert!(!cluster.scratch("m1/d4/env").exists());
    let _others = [2, 3].map(|number| cluster.join(number, &disks(number, 1)));
    until("the metadata has left the data's disk", async || [copies("state"), copies("m1/d4")] == [1, 0]).await;
    until_settled(&cluster, "racks=3,width=1", 3).await;
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn with_one_of_two_disks_dead_reads_go_on_and_puts_name_the_disk_to_bring_back() {
    let (cluster, _machine) = begin(&disks(1, 2));
    let objects = cluster.fill("", [100, MIB]).await;
    until_settled(&cluster, "racks=1,width=2", 2).await;
    let second = cluster.scratch("m1/d2");
    fs::rename(&second, cluster.scratch("dead")).and_then(|()| fs::write(&second, "")).unwrap();
    cluster.status_when("it serves again", says("puts are refused")).await;
    cluster.verify(&objects).await;
    let refusal = cluster.client().put(BUCKET, "refused", "bytes").await.unwrap_err();
    assert!(refusal.kind() == ErrorKind::Unavailable && refusal.to_string().contains("bring back m1n2"), "{refusal}");
    fs::remove_file(&second).unwrap();
    until_settled(&cluster, "racks=1,width=2", 2).await;
    cluster.fill("again", [100]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_token_works_once_and_in_time_and_a_revoked_machine_cannot_sign_its_way_back() {
    let (cluster, _first) = begin("m1/d1");
    let refused =
        |token: &str, reason: &str| fails(&mut cluster.serve_command(4, &format!("m4/d1 --join {token}")), reason);
    let (token, brief) = (cluster.invite(""), cluster.invite("--expires 1ms"));
    refused(&brief, "this token expired");
    refused(&token[..token.len() - 3], "the whole token");
    let second = cluster.serve(2, &format!("m2/d1 --join {token}"));
    refused(&token, "has been used, by the machine m2");
    second.stop();
    let _second = cluster.serve(2, &format!("m2/d1 --join {token}"));
    fails(&mut cluster.command("revoke m2"), "too few machines would be left");

    // The stranger's token has this cluster's address, and its secret must not be sent there.
    let (other, stranger) = begin("d1");
    let mut forged = tamarack_rpc::internal::Token::from_text(&other.invite("")).unwrap();
    forged.coordinators = vec![format!("127.0.0.1:{}", cluster.port())];
    refused(&forged.to_text(), "unknown authority");
    stranger.stop();
    fails(&mut other.serve_command(1, &format!("d1 --join {token}")), "of another cluster");

    let third = cluster.join(3, "m3/d1");
    until_settled(&cluster, "racks=3", 3).await;
    let (objects, unused) = (cluster.fill("", [100, MIB]).await, cluster.invite(""));
    cluster.run("revoke m3");
    let is_out = |it: &ClusterStatus| it.racks[2].relayers.iter().all(|it| !it.up) && voters(it).len() == 2;
    cluster.status_when("it is cut off", is_out).await;
    refused(&unused, "expired or been cancelled");
    let address = format!("127.0.0.1:{}", cluster.port() + 8);
    until("clients are not sent to it", async || {
        !fs::read_to_string(cluster.scratch("m1/d1/env")).unwrap().contains(&address)
    })
    .await;

    // The thief has the authority's key, and has that endorse an issuer which was never revoked.
    drop(third);
    let file = cluster.scratch("m3/d1/tamarack-machine/machine.json");
    let mut record: serde_json::Value = serde_json::from_slice(&fs::read(&file).unwrap()).unwrap();
    let Signed { certificate, key } = Signer::new_issuer().unwrap().to_text();
    record["secrets"]["issuer"] = serde_json::json!({ "certificate": certificate, "key": key });
    fs::write(&file, record.to_string()).unwrap();
    let log = cluster.scratch("thief.log");
    let mut thief = cluster.serve_command(3, "m3/d1");
    let _thief = Server::start(thief.stderr(fs::File::create(&log).unwrap()), cluster.port() + 8).await;
    until("it has given up", async || fs::read_to_string(&log).unwrap().contains("not serving yet")).await;
    assert!(is_out(&cluster.admin().status().await.unwrap()));
    cluster.verify(&objects).await;
    assert!(["machine.invite", "machine.join", "machine.revoke"].iter().all(|it| cluster.run("audit").contains(it)));
}

#[test]
fn mistakes_are_refused_before_anything_is_written() {
    let cluster = Cluster::prepare();
    fs::create_dir(cluster.scratch("papers"))
        .and_then(|()| fs::write(cluster.scratch("papers/thesis.tex"), ""))
        .unwrap();
    for (words, key, reason) in [
        ("a papers", "", "choose an empty directory"),
        ("a a/b", "", "is inside"),
        ("a --state a/state", "", "is inside"),
        ("a --bucket Bad_Name", "", "bucket"),
        ("a --name coordinator", "", "cannot be named"),
        ("a --advertise host:7420", "", "leave out any port"),
        ("a --join nonsense", "", "the whole token"),
        ("a --listen 127.0.0.1:65530", "", "others follow it"),
        ("a", "id:7-chars", "at least 8 characters"),
        ("a", "an id:long-enough", "only letters"),
        ("a --listen 0.0.0.0:7420", "id:8-chars!", "at least 16 characters"),
    ] {
        let key = Some(("TAMARACK_ROOT_KEY", key)).filter(|_| !key.is_empty());
        fails(cluster.command(&format!("serve {words}")).envs(key), reason);
    }
    assert_eq!(files(&cluster.scratch("")).len(), 1);
}
