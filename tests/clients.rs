//! Other people's programs against a real cluster: S3 tools, a browser, Prometheus and Python.

use std::fs;
use std::process::Command;

use crate::harness::database::Database;
use crate::harness::{BUCKET, Cluster, MIB, SMALL_PROFILE, binary, data, repository, succeeds, until};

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
    cluster.reconfigure("coordinator", "upload-expiry = '1s'");
    cluster.healthy().await;
    until("the part is collected", async || stripes().await <= before).await;
    assert!(!aws("list-multipart-uploads").contains("left"));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Chromium and Playwright; run tests/run-ignored"]
async fn the_dashboard_follows_a_repair() {
    let cluster = Cluster::up("").await;
    cluster.fill("", [24 * MIB; 2]).await;
    pytest(&cluster, "test_dashboard.py", "");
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

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Python's grpcio-tools; run tests/run-ignored"]
async fn the_python_example_puts_and_gets() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    fs::write(cluster.scratch("file"), data(1, 5 * MIB)).unwrap();
    succeeds(cluster.program(Command::new("python3"), "").arg(repository().join("examples/put_get.py")).arg("file"));
    assert!(cluster.client().get("example", "file").await.unwrap() == data(1, 5 * MIB));
}
