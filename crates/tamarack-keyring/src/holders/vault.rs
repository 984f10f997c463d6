//! Vault's transit engine, whose key never leaves it.

use std::error::Error;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use async_trait::async_trait;
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::{HeaderValue, Request, Uri};
use http_body_util::{BodyExt, Full, Limited};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use serde_json::{Value, json};
use tamarack_rpc::api::KeyHolder;
use tamarack_rpc::reload::read;
use tamarack_rpc::trust::crypto;

use super::OutsideHolder;

const DEADLINE: Duration = Duration::from_secs(5);
const ANSWER_BYTES: usize = 64 << 10;

/// One key of one Vault.
#[derive(Debug)]
pub struct Vault {
    /// The URL of the engine.
    engine: String,
    key: String,
    /// It is read for each call, so that an agent can renew it.
    token_file: PathBuf,
    client: Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
}

fn is_loopback(uri: &Uri) -> bool {
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
    host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback())
}

fn trusting(roots: RootCertStore) -> ClientConfig {
    let builder = ClientConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions();
    builder.expect("ring has the default versions").with_root_certificates(roots).with_no_client_auth()
}

fn read_authorities(file: &Path) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(CertificateDer::pem_slice_iter(read(file)?.as_bytes()).flatten());
    if roots.is_empty() { Err(format!("{} has no certificate in PEM", file.display())) } else { Ok(roots) }
}

fn root_cause(error: &(dyn Error + 'static)) -> String {
    std::iter::successors(Some(error), |it| (*it).source()).last().unwrap_or(error).to_string()
}

impl Vault {
    /// `url` is that of the key. Without `authorities`, the system's are trusted. It makes no call.
    pub fn new(url: &str, token_file: PathBuf, authorities: Option<&Path>) -> Result<Self, String> {
        let malformed =
            || format!("{url:?} is not the URL of a key, such as https://vault:8200/v1/transit/keys/tamarack");
        let url = url.trim().trim_end_matches('/');
        let uri = url.parse::<Uri>().ok().filter(|it| it.query().is_none() && it.path().starts_with("/v1/"));
        let (uri, (engine, key)) = uri.zip(url.rsplit_once("/keys/")).ok_or_else(malformed)?;
        let builder = HttpsConnectorBuilder::new();
        let builder = match (uri.scheme_str(), authorities) {
            (Some("https"), Some(file)) => builder.with_tls_config(trusting(read_authorities(file)?)),
            (Some("https"), None) => builder
                .with_provider_and_native_roots(crypto())
                .map_err(|why| format!("{why}; name Vault's authority with --vault-ca"))?,
            (Some("http"), _) if is_loopback(&uri) => builder.with_tls_config(trusting(RootCertStore::empty())),
            (Some("http"), _) => return Err(format!("{url} would send the master key in clear; use https")),
            _ => return Err(malformed()),
        };
        let client = Client::builder(TokioExecutor::new()).build(builder.https_or_http().enable_http1().build());
        Ok(Self { engine: engine.to_owned(), key: key.to_owned(), token_file, client })
    }

    /// The `field` of the answer to `operation`.
    async fn call(&self, operation: &str, body: Value, field: &str) -> Result<String, String> {
        let token = HeaderValue::from_str(read(&self.token_file)?.trim()).ok().filter(|it| !it.is_empty());
        let token =
            token.ok_or_else(|| format!("{} must hold a token, and nothing else", self.token_file.display()))?;
        let request = Request::post(format!("{}/{operation}/{}", self.engine, self.key)).header("x-vault-token", token);
        let exchange = async {
            let response = self.client.request(request.body(body.to_string().into())?).await?;
            let status = response.status();
            let answer = Limited::new(response.into_body(), ANSWER_BYTES).collect().await?.to_bytes();
            Ok::<_, Box<dyn Error + Send + Sync>>((
                status,
                serde_json::from_slice::<Value>(&answer).unwrap_or_default(),
            ))
        };
        let vault = format!("Vault at {}", self.engine);
        let (status, answer) = tokio::time::timeout(DEADLINE, exchange)
            .await
            .map_err(|_| format!("{vault} did not answer in {DEADLINE:?}"))?
            .map_err(|error| format!("cannot reach {vault}: {}", root_cause(&*error)))?;
        let reason = Vec::from_iter(answer["errors"][0].as_str().unwrap_or_default().split_whitespace()).join(" ");
        let refusal = || format!("{vault} did not {operation} with key {}: {status} {reason}", self.key);
        answer["data"][field].as_str().map(str::to_owned).ok_or_else(refusal)
    }
}

#[async_trait]
impl OutsideHolder for Vault {
    fn kind(&self) -> KeyHolder {
        KeyHolder::Vault
    }

    async fn wrap(&self, master: &[u8]) -> Result<Bytes, String> {
        Ok(self.call("encrypt", json!({ "plaintext": BASE64_STANDARD.encode(master) }), "ciphertext").await?.into())
    }

    async fn unwrap(&self, wrapped: &[u8]) -> Result<Vec<u8>, String> {
        let text = self.call("decrypt", json!({ "ciphertext": String::from_utf8_lossy(wrapped) }), "plaintext").await?;
        BASE64_STANDARD.decode(text).map_err(|_| "Vault's answer is not base64".into())
    }
}
