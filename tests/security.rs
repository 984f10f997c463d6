//! Who may call what.

use std::collections::BTreeSet;

use prost::Message;
use tamarack_client::ErrorKind;
use tamarack_client::admin::Access;
use tamarack_rpc::api::put_request::Part;
use tamarack_rpc::api::{PutHeader, PutRequest};
use tamarack_rpc::identity::ANY_SERVER_NAME;
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity};
use tonic::{Code, Request};

use crate::harness::{BUCKET, Cluster, SMALL_PROFILE, fails, files, succeeds, tamarack};

/// Every method that a daemon could serve, health aside.
fn methods() -> Vec<String> {
    let files = prost_types::FileDescriptorSet::decode(tamarack_rpc::DESCRIPTORS).unwrap().file;
    let services = files.iter().flat_map(|file| file.service.iter().map(move |service| (file.package(), service)));
    let methods = services.flat_map(|(package, service)| {
        service.method.iter().map(move |method| format!("/{package}.{}/{}", service.name(), method.name()))
    });
    let reflection = ["v1", "v1alpha"].map(|it| format!("/grpc.reflection.{it}.ServerReflection/ServerReflectionInfo"));
    methods.chain(reflection).collect()
}

/// Calls `method` with the certificate whose files start with `holder`, and with an access key.
async fn call(cluster: &Cluster, address: &str, method: &str, holder: Option<&str>, key: Option<&str>) -> Code {
    let read = |path: &str| std::fs::read(cluster.scratch(path)).unwrap();
    let tls = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(read("cluster/secrets/r1/ca.crt")));
    let identity = holder.map(|it| Identity::from_pem(read(&format!("{it}.crt")), read(&format!("{it}.key"))));
    let tls = identity.into_iter().fold(tls.domain_name(ANY_SERVER_NAME), ClientTlsConfig::identity);
    let channel = Endpoint::from_shared(format!("https://{address}")).unwrap().tls_config(tls).unwrap().connect_lazy();
    // For other methods this is an empty message.
    let mut request =
        Request::new(PutRequest { part: method.ends_with("/Put").then(|| Part::Header(PutHeader::default())) });
    if let Some(key) = key {
        request.metadata_mut().insert("authorization", format!("Bearer {key}").parse().unwrap());
    }
    let mut client = tonic::client::Grpc::new(channel);
    client.ready().await.unwrap();
    let answer = client.unary::<_, (), _>(request, method.parse().unwrap(), tonic_prost::ProstCodec::default()).await;
    match answer {
        Err(status) if std::error::Error::source(&status).is_some() => Code::Unavailable,
        answer => answer.map_or_else(|status| status.code(), |_| Code::Ok),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_rpc_refuses_no_credentials_a_revoked_key_the_wrong_role_and_another_cluster() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    cluster.run("certs strangers");
    let (revoked, narrow) =
        (cluster.new_key("*", Access::Admin).await, cluster.new_key("elsewhere", Access::Admin).await);
    cluster.admin().delete_key(revoked.split(':').next().unwrap()).await.unwrap();
    let root = &cluster.env["TAMARACK_ACCESS_KEY"];
    let log = cluster.log("r1n1");
    let node = log.lines().find(|line| line.contains("listening")).and_then(|line| line.rsplit('"').nth(1));
    let daemons = [
        (cluster.config("coordinator", "listen"), "r1/r1n1", "r1/r1-relayer coordinator/coordinator2"),
        (cluster.config("r1-relayer", "listen"), "r2/r2n1", "coordinator/coordinator r2/r2-relayer r1/r1n1"),
        (node.unwrap().to_owned(), "coordinator/coordinator r2/r2-relayer r1/r1n2", "r1/r1-relayer"),
    ];
    let mut served = BTreeSet::new();
    for (address, wrong_roles, right_roles) in &daemons {
        assert_eq!(call(&cluster, address, "/grpc.health.v1.Health/Check", None, None).await, Code::Ok);
        for method in methods() {
            let refused = |code: Code| matches!(code, Code::Unauthenticated | Code::PermissionDenied);
            let with =
                async |holder: Option<&str>, key: Option<&str>| call(&cluster, address, &method, holder, key).await;
            assert!(refused(with(None, None).await), "{method} without credentials");
            assert!(refused(with(None, Some(&revoked)).await), "{method} with a revoked key");
            // Any key may list the buckets that it can read, and the services.
            let open = method.ends_with("/ListBuckets") || method.starts_with("/grpc.");
            let code = with(None, Some(&narrow)).await;
            assert!(open || refused(code) || code == Code::Unimplemented, "{method} with another bucket's key");
            for role in wrong_roles.split(' ') {
                assert!(refused(with(Some(&format!("cluster/secrets/{role}")), None).await), "{method} as {role}");
            }
            // A coordinator takes heartbeats only from relayers, and the metadata's log only from coordinators.
            if *address == daemons[0].0 {
                let is_heartbeat = method.contains("Heartbeats/");
                let role = if is_heartbeat { "coordinator/coordinator2" } else { "r1/r1-relayer" };
                assert!(refused(with(Some(&format!("cluster/secrets/{role}")), None).await), "{method} as {role}");
            }
            for role in right_roles.split(' ') {
                let stranger = with(Some(&format!("strangers/{role}")), None).await;
                assert!(refused(stranger) || stranger == Code::Unavailable, "{method} as a foreign {role}: {stranger}");
                let code = with(Some(&format!("cluster/secrets/{role}")), Some(root)).await;
                served.extend((!refused(code) && code != Code::Unimplemented).then(|| method.clone()));
            }
        }
    }
    // The refusals mean something only if the right caller gets through. A heartbeat must also name its sender,
    // a read from a rack needs a ticket, as in `direct`, and a join needs a token, as in `serve`.
    let needs_more = |method: &str| ["/Beat", "/Redeem", "/Join"].iter().any(|it| method.ends_with(it));
    let unserved: Vec<String> = methods().into_iter().filter(|it| !served.contains(it) && !needs_more(it)).collect();
    assert!(unserved.is_empty() && served.len() > 30, "{unserved:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_has_only_its_rights_and_no_secret_is_logged_or_in_a_process_list() {
    let mut cluster = Cluster::prepare();
    cluster.env.insert("TAMARACK_LOG".into(), "debug".into());
    let cluster = cluster.started(SMALL_PROFILE).await;
    cluster.client().create_bucket("private").await.unwrap();
    cluster.fill("", [10]).await;
    let mut secrets = vec![cluster.env["AWS_SECRET_ACCESS_KEY"].clone()];
    for (access, may) in
        [(Access::Read, [true, false, false]), (Access::Write, [true, true, false]), (Access::Admin, [true; 3])]
    {
        let key = cluster.new_key(BUCKET, access).await;
        let client = cluster.builder().access_key(&key).build().unwrap();
        let errors = [
            client.get(BUCKET, "0").await.err(),
            client.put(BUCKET, "1", "x").await.err(),
            client.delete_bucket(BUCKET).await.err(),
        ];
        assert_eq!(errors.map(|error| error.is_none_or(|it| it.kind() != ErrorKind::Denied)), may, "{access:?}");
        assert_eq!(client.get("private", "0").await.unwrap_err().kind(), ErrorKind::Denied);
        assert_eq!(client.buckets().await.unwrap().len(), 1);
        secrets.push(key.split_once(':').unwrap().1.to_owned());
    }
    let mut shown = succeeds(std::process::Command::new("ps").args([
        "-ww",
        "-o",
        "args",
        "-p",
        &cluster.pid("coordinator").as_raw_nonzero().to_string(),
    ]));
    shown.extend(files(&cluster.path("logs")).iter().map(|log| std::fs::read_to_string(log).unwrap()));
    assert!(shown.contains("DEBUG") && secrets.iter().all(|secret| !shown.contains(secret)));
}

#[test]
fn plain_http_beyond_loopback_is_warned_about() {
    let folder = tempfile::tempdir().unwrap();
    // The address is set aside for documentation, so it cannot be bound, and the daemon stops just after its warning.
    let words = "coordinator --data c --insecure --listen 127.0.0.1:0 --dashboard-listen 192.0.2.1:1";
    fails(tamarack().args(words.split(' ')).current_dir(&folder), "speaks plain HTTP beyond loopback");
}

#[test]
fn no_daemon_listens_beyond_loopback_without_credentials() {
    let folder = tempfile::tempdir().unwrap();
    for words in
        ["coordinator --data c", "relayer --name a --rack r1", "node --name a --rack r1 --data n --relayer 127.0.0.1:1"]
    {
        fails(tamarack().args(words.split(' ')).args(["--listen", "0.0.0.0:0"]).current_dir(&folder), "--insecure");
    }
}
