//! A bare S3 client, which sends exactly what it is given, as slowly as it is told to.

use std::time::SystemTime;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use ring::{digest, hmac};
use serde_json::json;
use tamarack_client::admin::Access;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::Cluster;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

#[derive(Clone)]
pub struct S3Request {
    address: String,
    /// Empty for a request that is not signed.
    key: String,
    method: String,
    path: String,
    query: Vec<(String, String)>,
    headers: Vec<(String, String)>,
    dropped: String,
    pub region: &'static str,
    pub presigned: bool,
}

#[derive(Debug)]
pub struct S3Response {
    pub status: u16,
    pub head: String,
    pub body: Vec<u8>,
}

impl Cluster {
    /// `line` is a method and a path, such as `PUT /test/key?partNumber=1`. Its query is not yet escaped.
    pub fn s3(&self, line: &str) -> S3Request {
        let (method, target) = line.split_once(' ').unwrap();
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let pairs = query.split('&').filter(|it| !it.is_empty()).map(|it| it.split_once('=').unwrap_or((it, "")));
        let address = self.env["AWS_ENDPOINT_URL"].trim_start_matches("http://").to_owned();
        S3Request {
            key: self.env["TAMARACK_ACCESS_KEY"].clone(),
            method: method.to_owned(),
            path: path.to_owned(),
            query: pairs.map(|(name, value)| (name.to_owned(), value.to_owned())).collect(),
            headers: vec![("host".into(), address.clone())],
            address,
            dropped: String::new(),
            region: "us-east-1",
            presigned: false,
        }
    }
}

impl Cluster {
    /// Sends a request with the root key, which must succeed.
    pub async fn s3_ok(&self, line: &str, body: impl AsRef<[u8]>) -> S3Response {
        let response = self.s3(line).send(body).await;
        assert!(response.status < 300, "{line}: {} {}", response.status, response.text());
        response
    }

    /// Gives a bucket a policy of these statements: an effect, a principal, actions, and a prefix of keys.
    pub async fn set_policy(&self, bucket: &str, statements: &[(&str, &str, &[&str], &str)]) {
        let statement = |(effect, principal, actions, prefix): &(&str, &str, &[&str], &str)| {
            let resources = [format!("arn:aws:s3:::{bucket}"), format!("arn:aws:s3:::{bucket}/{prefix}*")];
            let actions: Vec<_> = actions.iter().map(|it| format!("s3:{it}")).collect();
            json!({ "Effect": effect, "Principal": { "AWS": principal }, "Action": actions, "Resource": resources })
        };
        let policy = json!({ "Statement": statements.iter().map(statement).collect::<Vec<_>>() });
        self.s3_ok(&format!("PUT /{bucket}?policy"), policy.to_string()).await;
    }

    /// `ID:SECRET`.
    pub async fn new_key(&self, bucket: &str, access: Access) -> String {
        let made = self.admin().create_key("", &[(bucket, access)]).await.unwrap();
        format!("{}:{}", made.key.unwrap().id, made.secret)
    }
}

impl S3Request {
    /// Sets a header, whose name is in lower case.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.retain(|it| it.0 != name);
        self.headers.push((name.to_owned(), value.to_owned()));
        self
    }

    pub fn by(mut self, key: &str) -> Self {
        key.clone_into(&mut self.key);
        self
    }

    /// Signs a header, and then leaves it out as a proxy would.
    pub fn dropping(mut self, name: &str, value: &str) -> Self {
        self.dropped = format!("{name}:{value}\n");
        self.header(name, value)
    }

    /// The request line and the headers, signed with version 4.
    fn head(mut self, body_bytes: usize) -> String {
        let time = humantime::format_rfc3339_seconds(SystemTime::now()).to_string().replace(['-', ':'], "");
        let (key, scope) = (self.key.clone(), format!("{}/{}/s3/aws4_request", &time[..8], self.region));
        let (id, secret) = key.split_once(':').unwrap_or_default();
        if !self.presigned && !key.is_empty() {
            self = self.header("x-amz-date", &time).header("x-amz-content-sha256", "UNSIGNED-PAYLOAD");
        }
        self.headers.sort();
        let names = self.headers.iter().map(|it| &*it.0).collect::<Vec<_>>().join(";");
        let credential = format!("{id}/{scope}");
        let signing = [
            ("Algorithm", "AWS4-HMAC-SHA256"),
            ("Credential", &credential),
            ("Date", &time),
            ("Expires", "600"),
            ("SignedHeaders", &names),
        ];
        let signing = signing.iter().filter(|_| self.presigned);
        self.query.extend(signing.map(|(name, value)| (format!("X-Amz-{name}"), value.to_string())));
        let escape = |text: &str| utf8_percent_encode(text, ESCAPED).to_string();
        let mut query: Vec<_> = self.query.iter().map(|(name, value)| (escape(name), escape(value))).collect();
        query.sort();
        let query = query.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join("&");
        let headers: String = self.headers.iter().map(|(name, value)| format!("{name}:{value}\n")).collect();

        // As the SDKs of MinIO and Go sign them.
        let folded = |(name, value): &(String, String)| {
            format!("{name}:{}\n", Vec::from_iter(value.split_whitespace()).join(" "))
        };
        let (signed, headers) =
            (String::from_iter(self.headers.iter().map(folded)), headers.replace(&self.dropped, ""));
        let canonical = format!("{}\n{}\n{query}\n{signed}\n{names}\nUNSIGNED-PAYLOAD", self.method, self.path);
        let hash = hex::encode(digest::digest(&digest::SHA256, canonical.as_bytes()));
        let text = format!("AWS4-HMAC-SHA256\n{time}\n{scope}\n{hash}");
        let sign = |key: Vec<u8>, part: &str| {
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), part.as_bytes()).as_ref().to_vec()
        };
        let signature = hex::encode(scope.split('/').chain([&*text]).fold(format!("AWS4{secret}").into(), sign));
        let (query, authorization) = if key.is_empty() {
            (query, String::new())
        } else if self.presigned {
            (format!("{query}&X-Amz-Signature={signature}"), String::new())
        } else {
            let fields = format!("Credential={credential}, SignedHeaders={names}, Signature={signature}");
            (query, format!("authorization: AWS4-HMAC-SHA256 {fields}\n"))
        };
        let target = if query.is_empty() { self.path } else { format!("{}?{query}", self.path) };
        let rest = format!("{headers}{authorization}content-length: {body_bytes}\nconnection: close\n\n");
        format!("{} {target} HTTP/1.1\n{rest}", self.method).replace('\n', "\r\n")
    }

    /// Sends all but the body, which is the caller's to write.
    pub async fn begin(self, body_bytes: usize) -> TcpStream {
        let mut socket = TcpStream::connect(&self.address).await.unwrap();
        socket.write_all(self.head(body_bytes).as_bytes()).await.unwrap();
        socket
    }

    pub async fn send(self, body: impl AsRef<[u8]>) -> S3Response {
        let mut socket = self.begin(body.as_ref().len()).await;
        // A refusal may come before the whole body has gone.
        drop(socket.write_all(body.as_ref()).await);
        S3Response::read(socket).await
    }
}

impl S3Response {
    /// Whatever arrives before the connection ends. A chunked body keeps its framing.
    pub async fn read(mut socket: TcpStream) -> Self {
        let mut bytes = Vec::new();
        drop(socket.read_to_end(&mut bytes).await);
        let end = bytes.windows(4).position(|it| it == b"\r\n\r\n").expect("the server answers");
        let (body, head) = (bytes.split_off(end + 4), String::from_utf8_lossy(&bytes).into_owned());
        Self { status: head[9..12].parse().unwrap(), head, body }
    }

    #[track_caller]
    pub fn is(self, status: u16, text: &str) -> Self {
        assert!(
            self.status == status && self.text().contains(text),
            "not {status} {text:?}: {} {}",
            self.status,
            self.text()
        );
        self
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// The text of the first XML element with this name.
    pub fn element(&self, name: &str) -> String {
        let text = self.text();
        let found = text.split_once(&format!("<{name}>")).and_then(|(_, rest)| rest.split_once("</"));
        found.unwrap_or_else(|| panic!("no {name} in {text}")).0.to_owned()
    }
}
