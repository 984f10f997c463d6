//! Three machines of four disks.

use tamarack_client::PutOptions;
use tamarack_client::admin::{ClusterStatus, Health, NodeState, WorkerStatus};
use tokio::io::AsyncWriteExt;

use crate::harness::machine::Machine;
use crate::harness::{BUCKET, COORDINATORS, Cluster, MIB, SMALL_PROFILE, STRIPE, data, fails, says, succeeds, until};

const PROFILE: &str = "--profile racks=3,width=4,locality=3,data-racks=2,helpers=2";
const DISKS: [&str; 4] = ["/mnt/d1", "/mnt/d2", "/mnt/d3", "/mnt/d4"];

#[tokio::test(flavor = "multi_thread")]
async fn puts_go_on_at_full_safety_as_racks_and_disks_fail_and_come_home_afterwards() {
    let cluster = Cluster::up(&format!("{PROFILE} --processes per-rack")).await;
    let (client, mut objects) = (cluster.impatient(), cluster.fill("before/", [100, MIB]).await);

    // One rack dies in the middle of a put, and another falls silent in the middle of the next.
    for (key, is_killed) in [("killed", true), ("frozen", false)] {
        cluster.healthy().await;
        let ((mut writer, reader), bytes) = (tokio::io::duplex(MIB), data(7, 12 * STRIPE));
        let send = async {
            writer.write_all(&bytes[..8 * STRIPE]).await.unwrap();
            if is_killed {
                cluster.kill("r2")
            } else {
                cluster.freeze("r3")
            }
            writer.write_all(&bytes[8 * STRIPE..]).await.unwrap();
            drop(writer);
        };
        let options = PutOptions::default();
        tokio::join!(client.put_stream(BUCKET, key, reader, &options), send).0.unwrap();
        objects.push((key.into(), bytes));
        cluster.verify(&objects).await;
        if is_killed { cluster.start("r2") } else { cluster.kill("r3") }
    }
    cluster.status_when("it says so", says("puts go to a stand-in pool of profile racks=2,width=1")).await;
    cluster.s3("GET /_health/cluster").by("").send("").await.is(200, "");
    cluster.client().create_bucket("meanwhile").await.unwrap();
    let upload = cluster.s3_ok("POST /test/parts?uploads", "").await.element("UploadId");
    let part = cluster.s3_ok(&format!("PUT /test/parts?partNumber=1&uploadId={upload}"), "one part").await;
    let etag = part.header("etag").unwrap();
    let list = format!(
        "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>{etag}</ETag></Part></CompleteMultipartUpload>"
    );
    cluster.s3_ok(&format!("POST /test/parts?uploadId={upload}"), list).await;
    objects.push(("parts".into(), "one part".into()));
    cluster.kill("r1n2 r1n3 r2n1");
    let during = cluster.fill("during/", [100, STRIPE, 2 * STRIPE]).await;
    assert_eq!(
        cluster.status_when("it counts them", says("stripes in stand-in pools")).await.stripes.unwrap().exposed,
        0
    );

    cluster.kill("r1");
    cluster.verify(&during).await;
    let refusal = client.put(BUCKET, "refused", data(1, MIB)).await.unwrap_err().to_string();
    assert!(refusal.contains("a put needs two racks, to survive the loss of one; bring back r1, r3"), "{refusal}");
    cluster.s3("PUT /test/refused").send("bytes").await.is(503, "bring back r1, r3");
    cluster.status_when("it says so", says("puts are refused")).await;
    cluster.s3("GET /_health/cluster").by("").send("").await.is(503, "");

    cluster.start("r1 r2n1 r3");
    cluster.status_when("all are home", |it| it.health() == Health::Healthy && it.stand_in_stripes == 0).await;
    until("the stand-ins are retired", async || cluster.nodes().await.values().all(|node| node.slots == 60)).await;
    objects.extend(during);
    cluster.kill("r1 r2n1 r3n2");
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_shards_that_puts_abandon_for_a_stand_in_are_not_taken_for_a_mass_deletion() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    let leader = cluster.leader().await;
    let silent = COORDINATORS.into_iter().rfind(|name| *name != leader).unwrap();
    // The collector waits for a coordinator that is silent, so the audit of a restarted node meets those shards first.
    cluster.kill(&format!("{silent} r3"));
    let objects = cluster.fill("", [200_000; 30]).await;
    cluster.status_when("the rack is missed", says("node r3n1 is away")).await;
    cluster.kill("r1n1");
    cluster.start("r1n1");
    let is_collecting = |it: &WorkerStatus| it.name == "collecting garbage" && it.done > 0;
    let has_met_them = |it: &ClusterStatus| it.held_stripes > 0 || it.workers.iter().any(is_collecting);
    assert_eq!(cluster.status_when("either has met them", has_met_them).await.held_stripes, 0);
    cluster.start(&format!("{silent} r3"));
    cluster.status_when("nothing is amiss", |it| it.problems.is_empty() && it.stand_in_stripes == 0).await;
    cluster.verify(&objects).await;
}

#[test]
fn a_later_setup_keeps_the_earlier_choices_and_can_only_add() {
    let cluster = Cluster::prepare();
    let first = cluster.json("setup site --machine a b c --data /d1 /d2 --metadata postgres://db/tamarack");
    let script = |name: &str| std::fs::read_to_string(cluster.scratch(&format!("site/{name}.sh"))).unwrap();
    let (before, later) = (script("c"), cluster.json("setup site --machine a b c d --data /d1 /d2"));
    assert!(
        first["profile"].as_str().unwrap().starts_with("racks=3,")
            && later["profile"].as_str().unwrap().starts_with("racks=4,")
    );
    // The coordinator's certificate is made again, for the new machine's name.
    let secrets = |script: &str| {
        let writes = script.split_once("remove_coordinator_unit()").unwrap().0.split("  write ");
        String::from_iter(writes.filter(|it| !it.starts_with("/etc/tamarack/secrets/coordinator3.")))
    };
    assert!(secrets(&script("c")) == secrets(&before) && before.contains("postgres://db/tamarack"));
    assert!(script("c").contains("\"d:7420\"") && script("d").contains("coordinator-name = \"coordinator4\""));
    fails(&mut cluster.command("setup site --machine b a c d --data /d1 /d2"), "must begin with a b c d");
    fails(&mut cluster.command("setup site --machine a b c d --data /d0 /d1 /d2"), "--data must begin with");
    cluster.run("setup site --data /d1 /d2 c=/d3");
    assert!(script("c").contains("[\"/d1\", \"/d2\", \"/d3\"]") && !script("d").contains("/d3"));
    fails(&mut cluster.command("setup site --data /d1 /d2"), "for the machine c");
    fails(&mut cluster.command("setup site --data /d1 /d2 c=/d3 e=/d3"), "names the machine \"e\"");
    assert!(cluster.run("setup other --machine a b --data /d1 /d2").contains("Both machines are needed to serve"));
    fails(
        &mut cluster.command("setup other --machine a b --data /d1 /d2 --metadata postgres://db"),
        "tamarack migrate",
    );
}

/// Where the guide's machines stand.
struct Room {
    subnet: String,
    switch: Machine,
}

impl Room {
    /// Also writes the machines' scripts, for these disks.
    async fn new(cluster: &Cluster, disks: &[&str]) -> Self {
        let subnet = Machine::new_subnet();
        let setup = format!("setup cluster --machine m1={subnet}.1 m2={subnet}.2 m3={subnet}.3 --data");
        succeeds(cluster.command(&setup).args(disks));
        Self { switch: Machine::switch(&subnet).await, subnet }
    }

    async fn bare_machine(&self, number: usize, disks: &[&str]) -> Machine {
        Machine::on(&self.switch, &format!("{}.{number}", self.subnet), disks).await
    }

    async fn running_machine(&self, cluster: &Cluster, number: usize) -> Machine {
        let machine = self.bare_machine(number, &DISKS).await;
        succeeds(&mut machine.feed(&cluster.path(&format!("m{number}.sh"))));
        machine
    }
}

/// The guide's cluster, once it is healthy and has nothing to report.
async fn three_machines() -> (Cluster, Room, Vec<Machine>) {
    let cluster = Cluster::prepare();
    let (room, mut machines) = (Room::new(&cluster, &DISKS).await, Vec::new());
    for number in 1..=3 {
        machines.push(room.running_machine(&cluster, number).await);
    }
    let cluster = cluster.adopted().await;
    until_whole(&cluster).await;
    (cluster, room, machines)
}

async fn until_whole(cluster: &Cluster) {
    cluster.healthy().await;
    cluster.status_when("all are back", |it| it.problems.is_empty() && it.daemons.iter().all(|it| it.up)).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root and network namespaces; run tests/run-ignored"]
async fn whichever_machine_stops_the_other_two_serve() {
    let (cluster, _room, machines) = three_machines().await;
    let mut objects = cluster.fill("before/", [100, STRIPE]).await;
    let endpoints = Vec::from_iter(cluster.env["TAMARACK_ENDPOINT"].split(','));
    for (index, machine) in machines.iter().enumerate() {
        let name = format!("m{}", index + 1);
        // With its link down first, the machine dies without closing a connection.
        machine.run(&format!("ip link set eth0 down; systemctl kill tamarack-rack@{name}"));
        objects.extend(cluster.fill(&format!("without-{name}/"), [100, STRIPE]).await);
        for endpoint in endpoints.iter().filter(|it| **it != endpoints[index]) {
            let client = cluster.builder().endpoints(*endpoint).build().unwrap();
            client.put(BUCKET, "each", name.clone()).await.unwrap();
            for (key, bytes) in &objects {
                assert!(client.get(BUCKET, key).await.unwrap() == bytes, "{key} through {endpoint}");
            }
        }
        machine.run(&format!("ip link set eth0 up; systemctl restart tamarack-rack@{name}"));
        until_whole(&cluster).await;
    }
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root and network namespaces; run tests/run-ignored"]
async fn all_is_intact_after_losing_the_first_machine_and_the_first_disk_of_the_others() {
    let (cluster, room, mut machines) = three_machines().await;
    let objects = cluster.fill("", [0, 100, 5000, MIB, 2 * STRIPE]).await;
    until_whole(&cluster).await;
    drop(machines.remove(0));
    for (machine, name) in machines.iter().zip(["m2", "m3"]) {
        machine.run(&format!("systemctl kill tamarack-rack@{name}; umount --lazy /mnt/d1"));
        machine.mount("/mnt/d1");
    }
    for (machine, name) in machines.iter().zip(["m2", "m3"]) {
        succeeds(&mut machine.feed(&cluster.path(&format!("{name}.sh"))));
    }
    cluster.status_when("the two serve", |it| !it.leader.is_empty() && it.racks.len() == 3).await;
    cluster.verify(&objects).await;
    assert_eq!(cluster.keys().await.len(), objects.len());

    // The new m1 needs no command but its script, and then stands in for m2.
    let _m1 = room.running_machine(&cluster, 1).await;
    until_whole(&cluster).await;
    drop(machines.remove(0));
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root and network namespaces; run tests/run-ignored"]
async fn machines_differ_in_their_disks_and_a_fourth_joins_by_its_own_script_alone() {
    let (cluster, room, machines) = three_machines().await;
    let objects = cluster.fill("", [100, STRIPE]).await;
    let setup = |disks: &str| {
        let machines = Vec::from_iter((1..=4).map(|number| format!("m{number}={}.{number}", room.subnet)));
        cluster.run(&format!("setup cluster --machine {} --data {} {disks}", machines.join(" "), DISKS.join(" ")));
    };
    let m3 = &machines[2];
    ["/mnt/d5", "/mnt/d6"].iter().for_each(|disk| m3.mount(disk));
    m3.run(r#"sed -i 's|"/mnt/d4"|&,\n  "/mnt/d5", "/mnt/d6"|' /etc/tamarack/m3.toml"#);
    setup("");
    fails(&mut m3.feed(&cluster.path("m3.sh")), "lists disks that this script would drop");
    setup("m3=/mnt/d5 m3=/mnt/d6");
    succeeds(&mut m3.feed(&cluster.path("m3.sh")));

    let _m4 = room.running_machine(&cluster, 4).await;
    until("the bucket follows", async || {
        cluster.client().buckets().await.is_ok_and(|it| it[0].profile.starts_with("racks=4,width=4"))
    })
    .await;
    until_whole(&cluster).await;
    let nodes = cluster.nodes().await;
    assert!(nodes.len() == 18 && nodes.values().all(|node| node.slots > 0), "{nodes:?}");
    cluster.verify(&objects).await;
}

/// Starts a stand-in for the unit in which an earlier release ran the first machine's coordinator.
const OLD_COORDINATOR: &str = "mkdir -p /etc/tamarack /etc/systemd/system; touch /etc/tamarack/coordinator.toml
    printf 'ExecStart=sleep 3600\\nUser=root\\nStateDirectory=old\\n' >/etc/systemd/system/tamarack-coordinator@.service
    systemctl restart tamarack-coordinator@coordinator";

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root and network namespaces; run tests/run-ignored"]
async fn three_machines_take_writes_with_one_down_heal_and_rebuild_a_disk_with_no_bytes_between_them() {
    let cluster = Cluster::prepare();
    let disks = ["/mnt/d1", "/mnt/d2", "/mnt/it's \"odd\" $(disk) @@NAME@@", "/mnt/d4"];
    let (room, mut machines) = (Room::new(&cluster, &disks).await, Vec::new());
    for number in 1..=3 {
        let (machine, script) = (room.bare_machine(number, &disks).await, cluster.path(&format!("m{number}.sh")));
        if number == 1 {
            machine.run(OLD_COORDINATOR);
        }
        machine.run("touch /mnt/d4/thesis.tex");
        fails(&mut machine.feed(&script), "/mnt/d4 has files that are not Tamarack's");
        machine.run("rm /mnt/d4/thesis.tex");
        succeeds(&mut machine.feed(&script));
        assert_eq!(machine.run("ls /mnt /etc/tamarack /etc/systemd/system | grep coordinator || true"), "");
        machines.push(machine);
    }
    let (cluster, [_, m2, m3]) = (cluster.adopted().await, &machines[..]) else { unreachable!() };
    let mut objects = cluster.fill("before/", [100, 16 * STRIPE]).await;

    cluster.run("certs cluster/secrets --renew");
    cluster.run("setup cluster");
    let pid = m2.run("cat /mnt/tamarack-rack@m2.pid");
    fails(m2.feed(&cluster.path("m1.sh")).args(["-s", "secrets"]), "has not been set up as m1");
    for (machine, script) in machines.iter().zip(["m1.sh", "m2.sh", "m3.sh"]) {
        succeeds(machine.feed(&cluster.path(script)).args(["-s", "secrets"]));
    }
    cluster.run("certs cluster/secrets --check");
    assert_eq!(m2.run("cat /mnt/tamarack-rack@m2.pid"), pid);

    m3.run("ip link set eth0 down; systemctl kill tamarack-rack@m3");
    objects.extend(cluster.fill("during/", [100, 4 * STRIPE]).await);
    cluster.status_when("it says where they are", says("stripes in stand-in pools")).await;
    m3.run("ip link set eth0 up");
    succeeds(&mut m3.feed(&cluster.path("m3.sh")));
    cluster.status_when("all are home", |it| it.health() == Health::Healthy && it.stand_in_stripes == 0).await;

    m2.run("touch /etc/tamarack/offline/m2n1");
    cluster.status_when("the node lets go of its disk", says("is kept offline")).await;
    m2.run("umount /mnt/d1; rm /etc/tamarack/offline/m2n1");
    cluster.status_when("the bare folder is left alone", says("waits for a disk to be mounted on /mnt/d1")).await;
    let (repaired, received) = (cluster.repaired().await, m2.received_bytes());
    m2.mount("/mnt/d1");
    m2.run("chown tamarack: /mnt/d1");
    cluster.healthy().await;
    let (after, received) = (cluster.repaired().await, m2.received_bytes() - received);
    let rebuilt = after.rebuilt_bytes - repaired.rebuilt_bytes;
    eprintln!("{rebuilt} bytes were rebuilt, while the machine received {received}");
    assert!(rebuilt >= 10 * MIB as u64 && after.cross_rack_bytes == repaired.cross_rack_bytes);
    // Orders, audits, heartbeats and the metadata's log still arrive. Repair from other machines would take three times `rebuilt`.
    assert!(received < rebuilt / 5);

    m3.run("ip link set eth0 down");
    cluster.status_when("it is missed", |it| it.racks[2].nodes[0].state() == NodeState::Unreachable).await;
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root and network namespaces; run tests/run-ignored"]
async fn a_script_leaves_a_bare_mount_point_alone_and_reports_a_start_that_fails() {
    let (cluster, disks) = (Cluster::prepare(), ["/mnt/srv/d1", "/mnt/srv/d2"]);
    let room = Room::new(&cluster, &disks).await;
    let (machine, script) = (room.bare_machine(1, &["/mnt/srv", disks[0], disks[1]]).await, cluster.path("m1.sh"));
    succeeds(&mut machine.feed(&script));
    machine.run("systemctl kill tamarack-rack@m1; umount --lazy /mnt/srv/d2");
    succeeds(&mut machine.feed(&script));
    assert_eq!(machine.run("stat -c %U /mnt/srv/d2; ls -A /mnt/srv/d2"), "root\n");
    machine.run("rm /usr/local/bin/tamarack; install /bin/false /usr/local/bin/tamarack");
    fails(&mut machine.feed(&script), "did not start");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root, network namespaces and the AWS CLI; run tests/run-ignored"]
async fn s3_clients_trust_a_new_site_and_two_nodes_on_one_disk_are_named() {
    let (cluster, _room, machines) = three_machines().await;
    assert!(cluster.env["AWS_ENDPOINT_URL"].starts_with("https://"));
    assert!(succeeds(&mut cluster.program(std::process::Command::new("aws"), "s3 ls")).contains(BUCKET));
    machines[1].run(
        "systemctl kill tamarack-rack@m2; umount --lazy /mnt/d3 /mnt/d4; chown tamarack: /mnt/d3 /mnt/d4
         systemctl restart tamarack-rack@m2",
    );
    cluster.status_when("they are named", says("nodes m2n3, m2n4 are on one file system")).await;
}
