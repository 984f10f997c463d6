//! Sends the requests of `s3_inputs.txt`, to Tamarack and to MinIO.

use std::process::{Command, Stdio};

use base64::prelude::{BASE64_STANDARD, Engine};
use md5::{Digest, Md5};

use crate::harness::{Cluster, SMALL_PROFILE, Server, repository, until};

#[derive(Clone, Copy, PartialEq)]
enum Store {
    Tamarack,
    Minio,
}

/// Returns a line for each row that was answered otherwise.
async fn differences(cluster: &Cluster, store: Store) -> Vec<String> {
    let (mut found, mut upload, mut etag) = (Vec::new(), String::new(), String::new());
    let table = std::fs::read_to_string(repository().join("tests/s3_inputs.txt")).unwrap();
    for (number, row) in (1..).zip(table.lines()).filter(|(_, row)| !row.is_empty() && !row.starts_with('#')) {
        let row = row.replace("{upload}", &upload).replace("{etag}", &etag).replace("{U+202F}", "\u{202f}");
        let mut cells = row.split('|').map(str::trim);
        let [line, headers, body, expected, minios] = [(); 5].map(|()| cells.next().unwrap_or_default());
        let mut request = cluster.s3(line);
        if body.starts_with('<') {
            request = request.header("content-md5", &BASE64_STANDARD.encode(Md5::digest(body.as_bytes())));
        }
        for header in headers.split(" ; ").filter(|it| !it.is_empty()) {
            match header.split_once(": ") {
                Some((name, value)) if name.starts_with('-') => request = request.dropping(&name[1..], value),
                Some((name, value)) => request = request.header(name, value),
                None if header == "presigned" => request.presigned = true,
                None => request = request.by(""),
            }
        }
        let response = request.send(body).await;
        let answer = format!("{}{}", response.head.to_lowercase(), response.text());
        if answer.contains("<InitiateMultipartUploadResult") {
            upload = response.element("UploadId");
        }
        if let Some(stored) = response.header("etag").or(response.header("ETag")).filter(|_| line.starts_with("PUT")) {
            stored.clone_into(&mut etag);
        }
        let expected = if store == Store::Minio && !minios.is_empty() { minios } else { expected };
        let (status, text) = expected.split_once(' ').unwrap_or((expected, ""));
        if response.status.to_string() != status || (store == Store::Tamarack && !answer.contains(text)) {
            found.push(format!("line {number}: {} for {row}\n    {:.400}", response.status, response.text()));
        }
    }
    found
}

#[tokio::test(flavor = "multi_thread")]
async fn every_request_of_the_table_gets_its_answer() {
    let found = differences(&Cluster::up(SMALL_PROFILE).await, Store::Tamarack).await;
    assert!(found.is_empty(), "{}", found.join("\n"));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs MinIO; run tests/run-ignored"]
async fn minio_gives_the_same_status_except_where_the_table_says() {
    let mut place = Cluster::prepare();
    let address = format!("127.0.0.1:{}", place.port());
    let mut command = place.program(Command::new("minio"), &format!("server data --quiet --address {address}"));
    command
        .envs([("MINIO_UPDATE", "off"), ("MINIO_BROWSER", "off"), ("MINIO_CI_CD", "1")])
        .env("HOME", place.scratch(""));
    let _minio = Server::start(command.stdout(Stdio::null()).stderr(Stdio::null()), place.port()).await;
    place.env.insert("AWS_ENDPOINT_URL".into(), address);
    place.env.insert("TAMARACK_ACCESS_KEY".into(), "minioadmin:minioadmin".into());
    until("MinIO serves", async || place.s3("PUT /test").send("").await.status == 200).await;
    let found = differences(&place, Store::Minio).await;
    assert!(found.is_empty(), "{}", found.join("\n"));
}
