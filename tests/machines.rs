//! Three machines of four disks.

use tamarack_client::admin::NodeState;

use crate::harness::machine::Machine;
use crate::harness::{BUCKET, Cluster, MIB, STRIPE, data, fails, says, succeeds};

const PROFILE: &str = "--profile racks=3,width=4,locality=3,data-racks=2,helpers=2";
const DISKS: [&str; 4] = ["/mnt/d1", "/mnt/d2", "/mnt/d3", "/mnt/d4"];

async fn refusal(cluster: &Cluster) -> String {
    cluster.impatient().put(BUCKET, "refused", data(1, MIB)).await.unwrap_err().to_string()
}

#[tokio::test(flavor = "multi_thread")]
async fn puts_go_on_with_one_of_three_racks_down_only_if_the_operator_chooses_and_each_survives_a_disk_in_both() {
    let mut cluster = Cluster::up(&format!("{PROFILE} --processes per-rack")).await;
    let mut objects = cluster.fill("before/", [100, MIB]).await;
    cluster.kill("r3");
    assert!(refusal(&cluster).await.contains("--write-racks 2 accepts puts on 2 racks if all 4 nodes of each work"));
    cluster.s3("PUT /test/refused").send("bytes").await.is(503, "--write-racks 2");

    cluster.resume("--write-racks 2");
    cluster.healthy().await;
    cluster.kill("r3");
    let status = cluster.status_when("it says so", says("puts are accepted on only 2 racks")).await;
    assert_eq!((status.write_racks, status.stripes.unwrap().exposed), (2, 0));
    cluster.s3("GET /_health/cluster").by("").send("").await.is(200, "");
    cluster.client().create_bucket("meanwhile").await.unwrap();
    objects.extend(cluster.fill("during/", [100, STRIPE, 2 * STRIPE]).await);
    assert_eq!(cluster.status_when("it counts them", says("are exposed")).await.stripes.unwrap().exposed, 4);
    let upload = cluster.s3_ok("POST /test/parts?uploads", "").await.element("UploadId");
    let part = cluster.s3_ok(&format!("PUT /test/parts?partNumber=1&uploadId={upload}"), "one part").await;
    let etag = part.header("etag").unwrap();
    let list = format!(
        "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>{etag}</ETag></Part></CompleteMultipartUpload>"
    );
    cluster.s3_ok(&format!("POST /test/parts?uploadId={upload}"), list).await;
    objects.push(("parts".into(), "one part".into()));

    cluster.kill("r1n2");
    let refused = refusal(&cluster).await;
    assert!(refused.contains("2 racks with 4 working nodes each, and r1 has 3") && refused.contains("--write-racks 2"));
    cluster.wipe("r1n2 r2n4");
    cluster.verify(&objects).await;
    cluster.start("r3");
    assert_eq!(cluster.healthy().await.stripes.unwrap().exposed, 0);
    cluster.kill("r1");
    cluster.verify(&objects).await;
}

#[test]
fn a_later_setup_keeps_the_earlier_choices_and_can_only_add() {
    let cluster = Cluster::prepare();
    let first =
        cluster.json("setup site --machine a b c --data /d1 /d2 --write-racks 2 --metadata postgres://db/tamarack");
    let script = |name: &str| std::fs::read_to_string(cluster.scratch(&format!("site/{name}.sh"))).unwrap();
    let (before, later) = (script("c"), cluster.json("setup site --machine a b c d --data /d1 /d2"));
    assert_eq!([&later["profile"], &later["write_racks"]], [&first["profile"], &first["write_racks"]]);
    // The coordinator's certificate is made again, for the new machine's name.
    let secrets = |script: &str| {
        let writes = script.split_once("remove_coordinator_unit()").unwrap().0.split("  write ");
        String::from_iter(writes.filter(|it| !it.starts_with("/etc/tamarack/secrets/coordinator3.")))
    };
    assert!(secrets(&script("c")) == secrets(&before) && before.contains("postgres://db/tamarack"));
    assert!(script("c").contains("\"d:7420\"") && script("d").contains("coordinator-name = \"coordinator4\""));
    fails(&mut cluster.command("setup site --machine b a c d --data /d1 /d2"), "must begin with a b c d");
    fails(&mut cluster.command("setup site --machine a b c d --data /d0 /d1 /d2"), "--data must begin with");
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
        // These addresses are set aside for tests of networks.
        let subnet = format!("198.18.{}", rand::random_range(1..250));
        let setup = format!("setup cluster --write-racks 2 --machine m1={subnet}.1 m2={subnet}.2 m3={subnet}.3 --data");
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
    cluster.status_when("it says what is exposed", says("stripes that are exposed")).await;
    m3.run("ip link set eth0 up");
    succeeds(&mut m3.feed(&cluster.path("m3.sh")));
    cluster.healthy().await;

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
