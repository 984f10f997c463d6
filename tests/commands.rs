//! The command line, as people use and misuse it.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{BUCKET, COORDINATORS, Cluster, SMALL_PROFILE, data, fails, files, succeeds, tamarack};

#[tokio::test(flavor = "multi_thread")]
async fn files_pipes_and_trees_go_in_and_come_out() {
    let (cluster, bytes) = (Cluster::up(SMALL_PROFILE).await, data(1, 3_000_000));
    fs::create_dir_all(cluster.scratch("tree/ünï code")).unwrap();
    for (name, bytes) in [("file", &bytes[..]), ("tree/empty", b""), ("tree/ünï code/a b.txt", b"text")] {
        fs::write(cluster.scratch(name), bytes).unwrap();
    }
    succeeds(
        cluster
            .command("put - test/piped --metadata From=pipe")
            .stdin(fs::File::open(cluster.scratch("file")).unwrap()),
    );
    cluster.run("get test/piped copy");
    assert!(fs::read(cluster.scratch("copy")).unwrap() == bytes);
    assert_eq!(cluster.command("get test/piped - --range 5-9").output().unwrap().stdout, bytes[5..10]);
    assert_eq!(cluster.json("stat test/piped")["metadata"]["from"], "pipe");
    fails(&mut cluster.command("put file test/piped --if-absent"), "already exists");

    assert_eq!(cluster.json("put -r tree test/t")["objects"], 2);
    assert_eq!(cluster.json("ls test/t/")[1]["key"], "t/ünï code/a b.txt");
    for key in ["t/../escaped", "t//etc/escaped", "t/a/../../escaped"] {
        cluster.client().put(BUCKET, key, "x").await.unwrap();
    }
    fails(&mut cluster.command("get -r test/t out/inner"), "3 could not be copied");
    assert_eq!(
        files(&cluster.scratch("out")),
        ["empty", "ünï code/a b.txt"].map(|it| cluster.scratch("out/inner").join(it))
    );

    cluster.client().put(BUCKET, "\u{1b}[2J", "").await.unwrap();
    assert!(!cluster.run("ls test").contains('\u{1b}'));
    let bench = cluster.json("bench --size 64KiB --concurrency 2 --seconds 0.3");
    assert!(bench["put"]["mib_per_s"].as_f64().unwrap() > 0.0 && bench["get"]["p99_ms"].as_f64().unwrap() > 0.0);
}

#[tokio::test(flavor = "multi_thread")]
async fn mistakes_get_an_error_that_names_the_cause() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    fs::write(cluster.scratch("precious"), "old").unwrap();
    cluster.run("put precious test/three");
    for (words, reason) in [
        ("get nowhere/key precious", "tamarack mb"),
        ("get test/missing precious", "no key \"missing\""),
        ("get test/three precious --range 3-", "the object has 3 bytes"),
        ("put absent test/key", "absent"),
        ("get test precious", "BUCKET/KEY"),
        ("rm test/missing", "no key"),
        ("mb other --profile racks=5,width=7,locality=2,data-racks=3,helpers=4", "nearest valid profile"),
        ("cluster up second --racks 4", "needs 5 racks"),
        (&format!("cluster up third --detach --port {}", cluster.port()), "is in use"),
        ("cluster kill cluster r9n1", "has no \"r9n1\""),
        ("plan --lost r1,r2,r3", "unrecoverable"),
    ] {
        fails(&mut cluster.command(words), reason);
    }
    cluster.kill(&COORDINATORS.join(" "));
    fails(&mut cluster.command("get test/three precious"), "cannot reach");
    assert_eq!(fs::read_to_string(cluster.scratch("precious")).unwrap(), "old");
}

#[test]
fn help_groups_the_commands_by_task_and_each_has_its_own_help_and_is_completed() {
    let help = succeeds(tamarack().arg("--help").env("COLUMNS", "100"));
    for words in ["-h", "help"] {
        assert_eq!(succeeds(tamarack().arg(words).env("COLUMNS", "100")), help);
    }
    fails(&mut tamarack(), "Buckets and access:");
    let headings = Vec::from_iter(help.lines().filter_map(|line| line.strip_suffix(':')));
    assert_eq!(
        headings,
        ["Objects", "Buckets and access", "Operating", "Running servers", "Trying it out", "Options", "Examples"]
    );
    assert!(help.lines().all(|line| line.len() <= 100) && !help.contains('\u{1b}'), "{help}");

    let completions = succeeds(tamarack().args(["completions", "fish"]));
    for (heading, example) in headings.iter().zip(["put", "key", "repair", "rack", "demo"]) {
        let group = help.split("\n\n").find_map(|part| part.strip_prefix(&format!("{heading}:\n"))).unwrap();
        // A description that is wrapped goes on with a deeper indent.
        let names = group.lines().filter(|line| !line.starts_with("   "));
        let names = Vec::from_iter(names.map(|line| line.split_whitespace().next().unwrap()));
        assert!(names.contains(&example), "{heading} has {names:?}");
        for name in names {
            assert!(succeeds(tamarack().args(["help", name])).contains(&format!("Usage: tamarack {name}")));
            assert!(completions.contains(&format!("-a \"{name}\"")), "{name} is not completed");
        }
    }
}

#[test]
fn env_lists_every_coordinator_and_gives_the_first_where_only_one_fits() {
    let cluster = Cluster::prepare();
    cluster.run("certs secrets");
    let env = |flags: &str| cluster.command(&format!("env --credentials secrets/coordinator {flags}"));
    for (flags, line) in [
        ("--port 10,20", "TAMARACK_ENDPOINT=https://127.0.0.1:10,https://127.0.0.1:20"),
        ("--port 10,20", "AWS_ENDPOINT_URL=http://127.0.0.1:11"),
        ("--host a --host b", "TAMARACK_S3_URLS=http://a:7421,http://b:7421"),
        ("--host a --host b --port 10,20", "TAMARACK_DASHBOARD_URLS=http://a:12/,http://b:22/"),
    ] {
        assert!(succeeds(&mut env(flags)).contains(&format!("export {line}\n")), "{flags} does not give {line}");
    }
    fails(&mut env("--host a --host b --port 10,20,30"), "as many of each");
}

#[test]
fn ports_that_were_picked_are_kept_until_something_else_takes_one() {
    let cluster = Cluster::prepare();
    let up_and_down = || {
        cluster.run(&format!("cluster up cluster --detach --port 0 --processes one {SMALL_PROFILE}"));
        cluster.run("cluster down cluster");
        cluster.config("standalone", "listen")
    };
    let first = up_and_down();
    assert_eq!(up_and_down(), first);
    let _squatter = std::net::TcpListener::bind(&first).unwrap();
    assert_ne!(up_and_down(), first);
}

#[tokio::test(flavor = "multi_thread")]
async fn one_request_id_runs_from_the_coordinator_to_the_nodes_in_json_logs() {
    let mut cluster = Cluster::prepare();
    cluster.env.extend([("TAMARACK_LOG".into(), "debug".into()), ("TAMARACK_LOG_FORMAT".into(), "json".into())]);
    let cluster = cluster.started(SMALL_PROFILE).await;
    cluster.fill("traced", [10]).await;
    let lines = |daemon| {
        cluster.log(daemon).lines().map(|line| serde_json::from_str(line).unwrap()).collect::<Vec<serde_json::Value>>()
    };
    let put = COORDINATORS.into_iter().flat_map(lines).find(|line| line["message"] == "put").unwrap();
    for daemon in ["r2-relayer", "r2n1"] {
        assert!(
            lines(daemon).iter().any(|line| line["request"].as_str() == Some(put["span"]["request"].as_str().unwrap()))
        );
    }
}

#[test]
fn a_config_file_reads_the_same_however_it_was_saved_and_a_mistake_names_its_line() {
    let folder = tempfile::tempdir().unwrap();
    let run = |bytes: &[u8]| {
        fs::write(folder.path().join("node.toml"), bytes).unwrap();
        let mut command = tamarack();
        command.args(["node", "--config", "node.toml"]).current_dir(&folder);
        command
    };
    // Its address is refused after all else has been read, and before anything starts.
    let text = "name = \"a\"\nrack = \"r1\"\ndata = \"dätä\"\nrelayer = [\"127.0.0.1:1\"]\nspill_above = \"64 KiB\"\nlisten = \"0.0.0.0:0\"\n";
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = |order: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(order).collect::<Vec<u8>>();
    for bytes in [text.into(), windows.clone().into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        let bytes: Vec<u8> = bytes;
        fails(&mut run(&bytes), "refusing to listen on 0.0.0.0:0");
    }
    fails(&mut run(text.replace("rack", "rakc").as_bytes()), "line 2: unknown key \"rakc\"");
    fails(&mut run(text.replace("64 KiB", "lots").as_bytes()), "line 5: bad value for spill-above");
}

#[test]
fn the_demo_meets_the_bound_and_leaves_nothing_behind_even_on_ctrl_c() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("file"), data(1, 4_000_000)).unwrap();
    let demo = || {
        let mut command = tamarack();
        command.args(["demo", "file"]).current_dir(&folder).env("TMPDIR", folder.path());
        command
    };
    let report: serde_json::Value = serde_json::from_str(&succeeds(demo().arg("--json"))).unwrap();
    let shards: Vec<_> = report["losses"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["cross_rack_shards_per_stripe"].as_f64().unwrap())
        .collect();
    assert_eq!(shards, [0.0, 2.0, 4.0, 8.0]);

    let mut child = demo().stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    lines.find(|line| line.as_ref().unwrap().starts_with("Stored")).unwrap().unwrap();
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(130));
    assert_eq!(files(folder.path()).len(), 1);
    let processes = succeeds(std::process::Command::new("ps").args(["-A", "-ww", "-o", "args"]));
    assert!(!processes.contains(folder.path().to_str().unwrap()));
}

#[test]
fn the_demo_of_the_coupled_code_saves_disk_reads_too() {
    let report = succeeds(tamarack().args("demo --profile laptop-coupled --json".split(' ')));
    let rack = &serde_json::from_str::<serde_json::Value>(&report).unwrap()["losses"][2];
    let figure = |name: &str| rack[name].as_f64().unwrap();
    assert_eq!(
        (figure("cross_rack_shards_per_stripe"), figure("conventional_read_bytes")),
        (4.0, 1.5 * figure("bound_bytes"))
    );
    assert!((4.0..4.2).contains(&figure("read_shards_per_stripe")), "{rack}");
}

#[test]
fn plan_and_simulate_set_each_code_beside_the_other() {
    let json = |words: &str| {
        serde_json::from_str::<serde_json::Value>(&succeeds(tamarack().args(words.split(' ')).arg("--json"))).unwrap()
    };
    for (profile, other, expected) in [
        ("balanced", "balanced-coupled", [(11, 20.0), (5, 10.0)]),
        ("laptop-coupled", "laptop", [(7, 4.0), (7, 8.0)]),
        ("triple-coupled", "racks=9,width=5,locality=4,data-racks=6,helpers=7", [(7, 32.0 / 3.0), (16, 28.0)]),
    ] {
        let schemes = &json(&format!("plan --profile {profile}"))[0]["schemes"];
        let row = |it: &serde_json::Value| {
            (it["survives_nodes"].as_u64().unwrap(), it["repairs"]["one_rack"]["read_shards"].as_f64().unwrap())
        };
        let rounded = |(nodes, shards): (u64, f64)| (nodes, (shards * 100.0).round());
        assert_eq!([row(&schemes[0]), row(&schemes[4])].map(rounded), expected.map(rounded));
        assert_eq!(schemes[4]["profile"], other);
    }
    assert!(
        json("plan --racks 9 --nodes-per-rack 5")
            .as_array()
            .unwrap()
            .iter()
            .any(|it| it["profile"] == "triple-coupled")
    );
    let schemes = &json("simulate --lost r2 --data 600")["schemes"];
    assert_eq!(
        ["tamarack", "coupled", "reed_solomon"].map(|it| schemes[it]["read_bytes"].as_u64().unwrap()),
        [800, 400, 600]
    );
}

#[test]
fn a_simulated_year_repeats_and_ranks_the_codes() {
    let year = || succeeds(tamarack().args("simulate --racks 100 --rack-failures 5% --json".split(' ')));
    let (first, second) = (year(), year());
    let report: serde_json::Value = serde_json::from_str(&first).unwrap();
    let traffic = ["tamarack", "locally_repairable", "reed_solomon"]
        .map(|it| report["schemes"][it]["cross_rack_bytes"].as_u64().unwrap());
    assert!(first == second && report["simulated"] == true && traffic.is_sorted_by(|a, b| a < b), "{traffic:?}");
}

#[test]
fn plan_recommends_one_profile_says_where_writes_go_with_a_rack_down_and_its_commands_run() {
    for (racks, stand_in) in [(3, true), (5, false)] {
        let (cluster, words) = (Cluster::prepare(), format!("plan --racks {racks} --nodes-per-rack 4"));
        let (text, all) = (cluster.run(&words), cluster.json(&words));
        let [best] = &Vec::from_iter(all.as_array().unwrap().iter().filter(|it| !it["recommended"].is_null()))[..]
        else {
            panic!("{all}")
        };
        assert_eq!(
            best["with_a_rack_down"],
            serde_json::json!({ "reads": true, "writes": true, "stand_in": stand_in })
        );
        assert!(text.contains("in a stand-in pool") == stand_in && text.contains("a machine can be a rack"), "{text}");
        let command =
            |index: usize| best["recommended"]["commands"][index].as_str().unwrap().strip_prefix("tamarack ").unwrap();
        cluster.run(command(1));
        cluster.run(&format!("{} --port {}", command(0), cluster.port()));
        let run = |words: &str| {
            succeeds(
                cluster
                    .program(std::process::Command::new("sh"), "-ec")
                    .arg(format!(". ./cluster/env; $0 {words}"))
                    .arg(crate::harness::binary()),
            )
        };
        for words in ["mb first", "cluster kill cluster r2", "put cluster/cluster.json first/key"] {
            run(words);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn chaos_kills_checks_every_byte_and_leaves_the_cluster_as_it_was() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    let report = cluster.json("chaos --cluster cluster --seconds 7 --seed 1");
    assert!(report["survived"] == true && report["failed_requests"] == 0, "{report}");
    let first = &report["events"][0];
    assert!(first["action"] == "killed" && COORDINATORS.iter().any(|name| first["name"] == *name), "{report}");
    assert_eq!(
        (cluster.client().buckets().await.unwrap().len(), cluster.json("status")["health"].as_str()),
        (1, Some("healthy"))
    );
}
