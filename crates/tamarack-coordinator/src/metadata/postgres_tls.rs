//! The TLS settings of a PostgreSQL URL, which mean what they mean to `psql`.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio_postgres::Config;
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

/// No error repeats the URL, which may hold a password.
pub(super) fn parse(url: &str) -> Result<(Config, MakeRustlsConnect), String> {
    if !(url.starts_with("postgres://") || url.starts_with("postgresql://")) {
        return Err("the metadata URL must start with postgres://".into());
    }
    let (base, query) = url.split_once('?').unwrap_or((url, ""));
    let mut parameters: Vec<&str> = query.split('&').filter(|it| !it.is_empty()).collect();
    let mut take = |name: &str| {
        let found = parameters.extract_if(.., |it| it.split('=').next() == Some(name)).last();
        found
            .and_then(|it| it.split_once('='))
            .map(|(_, value)| percent_encoding::percent_decode_str(value).decode_utf8_lossy())
    };
    let (mode, authority) = (take("sslmode"), take("sslrootcert"));
    let mut config: Config = format!("{base}?{}", parameters.join("&")).parse().map_err(|error| {
        let cause = std::error::Error::source(&error).map_or_else(String::new, ToString::to_string);
        format!("the metadata URL is not valid: {cause}")
    })?;
    config.ssl_mode(match (mode.as_deref(), &authority) {
        (Some("disable"), _) => SslMode::Disable,
        (None | Some("allow" | "prefer"), None) => SslMode::Prefer,
        (Some("verify-ca" | "verify-full"), None) => return Err("that sslmode needs sslrootcert=FILE".into()),
        (None | Some("allow" | "prefer" | "require" | "verify-ca" | "verify-full"), _) => SslMode::Require,
        (Some(other), _) => return Err(format!("{other:?} is not an sslmode")),
    });

    let builder = ClientConfig::builder_with_provider(tamarack_rpc::socket::crypto().into())
        .with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| error.to_string())?;
    let unverified = Unverified(builder.crypto_provider().signature_verification_algorithms);
    let builder = match authority {
        None => builder.dangerous().with_custom_certificate_verifier(Arc::new(unverified)),
        Some(path) => {
            let certificates = CertificateDer::pem_file_iter(&*path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(certificates.map_err(|error| format!("cannot read {path}: {error}"))?);
            builder.with_root_certificates(roots)
        }
    };
    Ok((config, MakeRustlsConnect::new(builder.with_no_client_auth())))
}

/// Without `sslrootcert`, the connection is encrypted but the server is not identified.
#[derive(Debug)]
struct Unverified(WebPkiSupportedAlgorithms);

type Verified<T> = Result<T, rustls::Error>;

impl ServerCertVerifier for Unverified {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Verified<ServerCertVerified> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        crypto::verify_tls12_signature(message, certificate, signed, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        crypto::verify_tls13_signature(message, certificate, signed, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
