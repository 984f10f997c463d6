//! Encryption with other people's programs: Vault, OpenTofu, and a script that knows only the document on formats.

use std::process::Command;

use tamarack_client::ErrorKind;
use tamarack_client::admin::KeyHolder;

use crate::encryption::files_with;
use crate::harness::database::Database;
use crate::harness::{BUCKET, Cluster, MIB, SMALL_PROFILE, Server, data, fails, repository, says, succeeds};

fn program(cluster: &Cluster, name: &str, words: &str) -> Command {
    cluster.program(Command::new(name), words)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Vault; run tests/run-ignored"]
async fn vault_holds_the_master_key_and_while_it_is_away_nothing_is_stored() {
    let mut cluster = Cluster::prepare();
    let vault_ports = Cluster::prepare();
    let port = vault_ports.port();
    let settings = [
        ("HOME", cluster.scratch("").display().to_string()),
        ("VAULT_ADDR", format!("https://127.0.0.1:{port}")),
        ("VAULT_CACERT", cluster.scratch("vault-ca.pem").display().to_string()),
        ("VAULT_TOKEN", "root".into()),
        ("TAMARACK_VAULT_KEY", format!("https://127.0.0.1:{port}/v1/transit/keys/tamarack")),
        ("TAMARACK_VAULT_CA", cluster.scratch("vault-ca.pem").display().to_string()),
        ("TAMARACK_VAULT_TOKEN_FILE", cluster.scratch("token").display().to_string()),
    ];
    cluster.env.extend(settings.map(|(name, value)| (name.to_owned(), value)));
    let flags =
        format!("server -dev-tls -dev-tls-cert-dir=. -dev-root-token-id=root -dev-listen-address=127.0.0.1:{port}");
    let vault = Server::start(program(&cluster, "vault", &flags).stdout(std::process::Stdio::null()), port).await;
    let ask = |cluster: &Cluster, words: &str| succeeds(&mut program(cluster, "vault", words));
    crate::harness::until("Vault is unsealed", async || {
        program(&cluster, "vault", "secrets enable transit").output().unwrap().status.success()
    })
    .await;
    ask(&cluster, "write -f transit/keys/tamarack");
    let rights =
        ["encrypt", "decrypt"].map(|it| format!("path \"transit/{it}/tamarack\" {{ capabilities = [\"update\"] }}\n"));
    std::fs::write(cluster.scratch("policy.hcl"), rights.concat()).unwrap();
    ask(&cluster, "policy write tamarack policy.hcl");
    let token = ask(&cluster, "token create -policy=tamarack -field=token");
    std::fs::write(cluster.scratch("token"), format!("{token}\r\n")).unwrap();

    let mut cluster = cluster.started(SMALL_PROFILE).await;
    let objects = cluster.fill("", [100, MIB]).await;
    assert_eq!(cluster.healthy().await.encryption.unwrap().holder(), KeyHolder::Vault);
    // Once the master key is under the new version of Vault's key, the old version can go.
    ask(&cluster, "write -f transit/keys/tamarack/rotate");
    cluster.run("encryption rotate");
    ask(&cluster, "write transit/keys/tamarack/config min_decryption_version=2");
    cluster.run("cluster down cluster");
    cluster.resume("");
    cluster.verify(&objects).await;

    std::fs::write(cluster.scratch("token"), "wrong").unwrap();
    cluster.status_when("the token is refused", says("403 Forbidden")).await;
    fails(&mut cluster.command("encryption rotate"), "permission denied");
    std::fs::write(cluster.scratch("token"), &token).unwrap();
    cluster.healthy().await;

    drop(vault);
    cluster.status_when("Vault is missed", says("cannot reach Vault")).await;
    cluster.verify(&objects).await;
    cluster.run("cluster down cluster");
    cluster.resume("");
    cluster.status_when("it is locked", says("can neither put nor get")).await;
    assert_eq!(cluster.impatient().put(BUCKET, "new", "in clear").await.unwrap_err().kind(), ErrorKind::Unavailable);
    assert!(files_with(&cluster.path(""), &[b"in clear", token.as_bytes()]).is_empty());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs OpenTofu; run tests/run-ignored"]
async fn opentofu_keeps_encrypted_state_with_a_lock() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    let endpoint = &cluster.env["AWS_ENDPOINT_URL"];
    let configuration = format!(
        r#"terraform {{
          backend "s3" {{
            bucket = "test"
            key = "state"
            region = "us-east-1"
            endpoints = {{ s3 = "{endpoint}" }}
            encrypt = true
            use_lockfile = true
            use_path_style = true
            skip_credentials_validation = true
            skip_requesting_account_id = true
            skip_metadata_api_check = true
          }}
        }}
        resource "terraform_data" "secret" {{
          input = "the database's password"
          provisioner "local-exec" {{ command = "touch applying; while [ ! -e finish ]; do sleep 0.1; done" }}
        }}"#
    );
    std::fs::write(cluster.scratch("main.tf"), configuration).unwrap();
    let tofu = |words: &str| program(&cluster, "tofu", &format!("{words} -no-color"));
    succeeds(&mut tofu("init"));
    let mut applying = tofu("apply -auto-approve").stdout(std::process::Stdio::null()).spawn().unwrap();
    crate::harness::until("it is applying", async || {
        cluster.scratch("applying").exists() || applying.try_wait().unwrap().is_some()
    })
    .await;
    let held = cluster.keys().await;
    let refusal = tofu("plan").output().unwrap();
    std::fs::write(cluster.scratch("finish"), "").unwrap();
    assert!(applying.wait().unwrap().success() && held.contains(&"state.tflock".to_owned()));
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("Error acquiring the state lock"));

    assert!(succeeds(&mut tofu("plan")).contains("No changes"));
    assert_eq!(cluster.keys().await, ["state"]);
    let state = cluster.s3("GET /test/state").send("").await.is(200, "the database's password");
    assert_eq!(state.header("x-amz-server-side-encryption"), Some("AES256"));
    assert!(files_with(&cluster.path(""), &[b"database's password"]).is_empty());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL, Python and the AWS CLI; run tests/run-ignored"]
async fn a_script_decrypts_objects_from_the_document_on_formats() {
    let database = Database::start();
    let mut cluster = Cluster::prepare();
    cluster.env.insert("TAMARACK_SPILL_ABOVE".into(), "0".into());
    cluster.env.insert("TAMARACK_MASTER_KEY_FILE".into(), cluster.scratch("master.key").display().to_string());
    std::fs::write(cluster.scratch("master.key"), "5a".repeat(32)).unwrap();
    let cluster = cluster.started(&format!("{SMALL_PROFILE} --coordinators 1 --metadata {}", database.url())).await;
    cluster.run("encryption key create payroll");
    let customer_key = "k".repeat(32);
    let objects = [
        ("small", data(1, 100), String::new(), String::new()),
        ("named", data(2, 200_000), "--sse aws:kms --sse-kms-key-id payroll".into(), String::new()),
        (
            "parts",
            data(3, 8 * MIB + 5),
            format!("--sse-c AES256 --sse-c-key {customer_key}"),
            format!("--customer-key {}", hex::encode(&customer_key)),
        ),
    ];
    for (key, bytes, flags, _) in &objects {
        std::fs::write(cluster.scratch(key), bytes).unwrap();
        succeeds(&mut program(&cluster, "aws", &format!("s3 cp {key} s3://test/{key} {flags}")));
    }
    let nodes = Vec::from_iter(cluster.nodes().await.into_keys().map(|node| cluster.path(&node)));
    let decrypt = |key: &str, flags: &str| {
        let script = repository().join("tests/python/decrypt.py");
        let words = format!("{} --database {} {flags} test {key}", script.display(), database.url());
        let output = program(&cluster, "python3", &words).args(&nodes).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    };
    assert!(decrypt("small", "--master-key-file master.key") == objects[0].1);
    cluster.run("encryption rotate --holder nodes");
    for (key, bytes, _, flags) in &objects {
        assert!(decrypt(key, flags) == *bytes, "{key}");
    }
}
