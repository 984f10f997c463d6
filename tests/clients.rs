//! Other people's programs against a real cluster: S3 tools, a browser, Prometheus and Python.

use std::fs;
use std::process::Command;
use std::time::{Duration, SystemTime};

use crate::harness::database::Database;
use crate::harness::{BUCKET, Cluster, MIB, SMALL_PROFILE, STRIPE, binary, data, files, repository, succeeds, until};

fn tool(cluster: &Cluster, line: &str) -> String {
    let (program, words) = line.split_once(' ').unwrap();
    let mut command = cluster.program(Command::new(program), words);
    command.env("RCLONE_CONFIG", "").env("RCLONE_S3_PROVIDER", "Other").env("RCLONE_S3_ENV_AUTH", "true");
    succeeds(command.env("RCLONE_S3_ENDPOINT", &cluster.env["AWS_ENDPOINT_URL"]).env_remove("AWS_CA_BUNDLE"))
}

fn pytest(cluster: &Cluster, file: &str, more: &str) {
    let mut command = cluster.program(Command::new("pytest"), &format!("-q -p no:cacheprovider {more}"));
    command.arg(repository().join("tests/python").join(file)).env("PYTHONDONTWRITEBYTECODE", "1");
    eprintln!("{}", succeeds(command.env("TAMARACK_BINARY", binary()).env("TAMARACK_CLUSTER", cluster.path(""))));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the AWS CLI, boto3 and rclone; run tests/run-ignored"]
async fn s3_tools_work_healthy_and_with_a_rack_down() {
    let (cluster, large) = (Cluster::up("").await, data(1, 20 * MIB));
    succeeds(cluster.program(Command::new("cp"), "-RL").arg(repository().join("crates/tamarack-rpc")).arg("tree"));
    for (name, bytes) in [("large", &large[..]), ("empty", b""), ("a b+c%20 ünï&<>.txt", b"odd")] {
        fs::write(cluster.scratch("tree").join(name), bytes).unwrap();
    }
    // Objects' dates have whole seconds, as in S3, so `aws s3 sync` sends a file again if it was written in the
    // second of its upload.
    for file in files(&cluster.scratch("tree")) {
        fs::File::open(file).unwrap().set_modified(SystemTime::now() - Duration::from_secs(60)).unwrap();
    }
    for state in ["healthy", "degraded"] {
        if state == "degraded" {
            cluster.kill("r2 r2-relayer");
        }
        for line in [
            "aws s3 sync tree s3://test/STATE/aws",
            "aws s3 sync s3://test/STATE/aws STATE-aws",
            "diff -r tree STATE-aws",
            "aws s3 cp s3://test/STATE/aws/large s3://test/STATE/copy",
            "rclone sync tree :s3:test/STATE/rclone",
            "rclone check tree :s3:test/STATE/rclone",
            "rclone check --download tree :s3:test/healthy/aws",
        ] {
            tool(&cluster, &line.replace("STATE", state));
        }
        assert_eq!(tool(&cluster, &format!("aws s3 sync tree s3://test/{state}/aws")), "");
        assert!(tool(&cluster, &format!("aws s3api head-object --bucket test --key {state}/copy")).contains("-3\\\""));
        assert!(cluster.client().get(BUCKET, &format!("{state}/copy")).await.unwrap() == large);
        cluster.run(&format!("put -r tree test/{state}/grpc"));
        tool(&cluster, &format!("rclone check --download tree :s3:test/{state}/grpc"));
        pytest(&cluster, "test_s3.py", "");
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and boto3; run tests/run-ignored"]
async fn s3_races_have_one_winner_across_two_coordinators() {
    let database = Database::start();
    let mut cluster = crate::postgres::two_coordinators(&database).await;
    cluster.env.insert("SECOND_S3_URL".into(), format!("http://{}", cluster.config("coordinator2", "s3-listen")));
    pytest(&cluster, "test_s3.py", "-k racing");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs boto3 and the AWS CLI; run tests/run-ignored"]
async fn s3_works_over_tls_where_checksums_are_trailers_and_abandoned_uploads_expire() {
    let mut cluster = Cluster::up(SMALL_PROFILE).await;
    cluster.reconfigure("coordinator", "https = true");
    let url = cluster.env["AWS_ENDPOINT_URL"].replace("http:", "https:");
    cluster
        .env
        .extend([("AWS_ENDPOINT_URL".into(), url), ("AWS_CA_BUNDLE".into(), cluster.env["TAMARACK_CA"].clone())]);
    pytest(&cluster, "test_s3.py", "-k checksum");

    let aws = |words: &str| {
        succeeds(&mut cluster.program(Command::new("aws"), &format!("s3api {words} --bucket test --output text")))
    };
    let id = aws("create-multipart-upload --key left --query UploadId");
    cluster.run("compact");
    let stripes = async || cluster.admin().status().await.unwrap().stripes.unwrap().total;
    let before = stripes().await;
    aws(&format!("upload-part --key left --part-number 1 --body cluster/cluster.json --upload-id {id}"));
    assert_eq!(stripes().await, before + 1);
    cluster.reconfigure_coordinators("upload-expiry = '1s'");
    cluster.healthy().await;
    until("the part is collected", async || stripes().await <= before).await;
    assert!(!aws("list-multipart-uploads").contains("left"));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Chromium and Playwright; run tests/run-ignored"]
async fn the_dashboard_follows_a_repair() {
    let cluster = Cluster::up("").await;
    cluster.fill("", [8 * STRIPE; 2]).await;
    pytest(&cluster, "test_dashboard.py", "");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Chromium, Playwright and boto3; run tests/run-ignored"]
async fn pages_of_other_origins_do_what_the_bucket_allows() {
    pytest(&Cluster::up(SMALL_PROFILE).await, "test_browser.py", "");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs mc, curl and s3cmd; run tests/run-ignored"]
async fn mc_and_s3cmd_work_with_their_defaults() {
    let mut cluster = Cluster::up(SMALL_PROFILE).await;
    let (address, key) = (cluster.config("coordinator", "s3-listen"), cluster.env["TAMARACK_ACCESS_KEY"].clone());
    let home = cluster.scratch("").display().to_string();
    cluster.env.extend([("MC_HOST_t".into(), format!("http://{key}@{address}")), ("HOME".into(), home)]);
    let (cluster, large) = (&cluster, data(1, 16 * MIB));
    for (name, bytes) in [("one", &b"one"[..]), ("two", b"two"), ("large", &large)] {
        fs::write(cluster.scratch(name), bytes).unwrap();
    }
    let fetch = async |path: &str| cluster.s3(&format!("GET {path}")).by("").send("").await;
    for (line, expected) in [
        ("ready t", "is ready"),
        ("stat t/test", "Anonymous: Disabled"),
        ("version enable t/test", "enabled"),
        ("cp one t/test/pub/k", ""),
        ("cp two t/test/pub/k", ""),
        ("rm t/test/pub/k", "delete marker"),
        ("ls --versions t/test/pub/k", "v3 DEL"),
        ("undo t/test/pub/k", "reverted"),
        ("cat t/test/pub/k", "two"),
        ("undo t/test/pub/k", "reverted"),
        ("cat t/test/pub/k", "one"),
        ("cp --preserve t/test/pub/k t/test/preserved", ""),
        ("mirror --preserve t/test/pub mirrored", ""),
        ("anonymous set download t/test/pub", "download"),
        ("anonymous get t/test/pub", "download"),
        ("tag set t/test/pub/k a=1&b=2", ""),
        ("tag list --json t/test/pub/k", r#"{"a":"1","b":"2"}"#),
        ("tag set t/test team=x", ""),
        ("tag list --json t/test", r#"{"team":"x"}"#),
        ("ilm rule add --prefix tmp/ --tags a=1 --size-gt 1KiB --expire-days 30 t/test", "added"),
        ("ilm rule add --noncurrent-expire-days 7 --noncurrent-expire-newer 3 --expire-delete-marker t/test", "added"),
        ("ilm rule ls --json t/test", r#""NoncurrentDays":7"#),
        ("ilm rule rm --all --force t/test", "removed"),
        ("mb --with-lock t/vault", ""),
        ("retention set --default governance 1d t/vault", ""),
        ("cp one t/vault/k", ""),
        ("retention info t/vault/k", "GOVERNANCE"),
        ("retention set --bypass compliance 2d t/vault/k", ""),
        ("retention info t/vault/k", "COMPLIANCE"),
        ("legalhold set t/vault/k", ""),
        ("legalhold info t/vault/k", "ON"),
    ] {
        let output = tool(cluster, &format!("mc {line}"));
        assert!(output.contains(expected), "mc {line}: {output}");
    }
    fetch("/test/pub/k").await.is(200, "one");
    fetch("/vault/k").await.is(403, "AccessDenied");
    let shared: serde_json::Value =
        serde_json::from_str(&tool(cluster, "mc share upload --json t/test/pub/shared")).unwrap();
    succeeds(
        cluster.program(Command::new("sh"), "-c").arg(shared["share"].as_str().unwrap().replace("<FILE>", "large")),
    );
    assert!(fetch("/test/pub/shared").await.body == large);

    let s3cmd = format!(
        "s3cmd --no-ssl --host={address} --host-bucket={address} --access_key={}",
        key.replace(':', " --secret_key=")
    );
    for (line, expected) in [
        ("mb s3://files", "created"),
        ("put one large s3://files/d/", "upload"),
        ("info s3://files", "Policy:    none"),
        ("info s3://files/d/one", "FULL_CONTROL"),
        ("cp s3://files/d/one s3://files/copy", "remote copy"),
        ("mv s3://files/copy s3://files/moved", "move"),
        ("modify --add-header=Cache-Control:no-store s3://files/moved", "modify"),
        ("sync s3://files/d/ back/", "download"),
        ("ls s3://files", "s3://files/moved"),
        ("put --acl-public two s3://test/pub/two", "upload"),
        ("expire --expiry-days=9 --expiry-prefix=d/ s3://files", "is set"),
        ("del --recursive --force s3://files", "delete"),
        ("rb s3://files", "removed"),
    ] {
        let output = tool(cluster, &format!("{s3cmd} {line}"));
        assert!(output.contains(expected), "s3cmd {line}: {output}");
    }
    assert!(fs::read(cluster.scratch("back/large")).unwrap() == large);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs promtool; run tests/run-ignored"]
async fn promtool_accepts_every_daemons_metrics_and_the_rules_use_only_those() {
    let (cluster, rules) = (Cluster::up(SMALL_PROFILE).await, repository().join("deploy/alerts.yml"));
    cluster.fill("", [1000]).await;
    let pages = ["coordinator", "r1-relayer", "r1n1"].map(|daemon| cluster.metrics(daemon));
    for page in &pages {
        fs::write(cluster.scratch("page"), page).unwrap();
        succeeds(
            Command::new("promtool").args(["check", "metrics"]).stdin(fs::File::open(cluster.scratch("page")).unwrap()),
        );
    }
    succeeds(Command::new("promtool").args(["check", "rules"]).arg(&rules));
    let (rules, pages) = (fs::read_to_string(rules).unwrap(), pages.concat());
    for name in rules.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| word.starts_with("tamarack_")) {
        assert!(pages.contains(&format!("\n{name}")), "no daemon has {name}");
    }
}

#[test]
#[ignore = "needs promtool; run tests/run-ignored"]
fn the_alert_for_a_damaged_disk_names_its_node() {
    succeeds(Command::new("promtool").args(["test", "rules"]).arg(repository().join("tests/alerts.yml")));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Python's grpcio-tools; run tests/run-ignored"]
async fn the_python_example_puts_and_gets() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    fs::write(cluster.scratch("file"), data(1, 5 * MIB)).unwrap();
    succeeds(cluster.program(Command::new("python3"), "").arg(repository().join("examples/put_get.py")).arg("file"));
    assert!(cluster.client().get("example", "file").await.unwrap() == data(1, 5 * MIB));
}
