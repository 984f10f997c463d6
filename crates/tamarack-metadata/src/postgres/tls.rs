//! A PostgreSQL URL, and connecting as it says.
//!
//! Each `sslmode` accepts the servers that it accepts in `psql`, except that a failed handshake
//! never leads to plain text. `sslrootcert` rules plain text out, and alone it means `verify-full`.
//! A standby is refused.

use std::sync::Arc;
use std::time::Duration;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio_postgres::config::{SslMode, TargetSessionAttrs};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

/// Where the database is, and what it must prove.
pub(super) struct Connector {
    config: Config,
    tls: MakeRustlsConnect,
}

impl Connector {
    pub(super) async fn connect(&self) -> Result<Client, tokio_postgres::Error> {
        let (client, connection) = match self.config.connect(self.tls.clone()).await {
            // A server may offer TLS, and yet admit this user only without it.
            Err(refusal)
                if self.config.get_ssl_mode() == SslMode::Prefer
                    && refusal.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION) =>
            {
                self.config.clone().ssl_mode(SslMode::Disable).connect(self.tls.clone()).await.or(Err(refusal))?
            }
            outcome => outcome?,
        };
        tokio::spawn(connection);
        Ok(client)
    }
}

/// No error repeats the URL, which may hold a password.
pub(super) fn parse(url: &str) -> Result<Connector, String> {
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
    config.application_name("tamarack").connect_timeout(Duration::from_secs(3));
    if !parameters.iter().any(|it| it.starts_with("target_session_attrs=")) {
        // A standby would answer reads with old records.
        config.target_session_attrs(TargetSessionAttrs::ReadWrite);
    }
    let mode = mode.as_deref().unwrap_or(if authority.is_some() { "verify-full" } else { "prefer" });
    config.ssl_mode(match mode {
        "disable" => SslMode::Disable,
        "allow" | "prefer" if authority.is_none() => SslMode::Prefer,
        "verify-ca" | "verify-full" if authority.is_none() => return Err("that sslmode needs sslrootcert=FILE".into()),
        "allow" | "prefer" | "require" | "verify-ca" | "verify-full" => SslMode::Require,
        other => return Err(format!("{other:?} is not an sslmode")),
    });

    let builder =
        ClientConfig::builder_with_provider(tamarack_rpc::trust::crypto()).with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| error.to_string())?;
    let verifier = Verifier {
        authorities: authority.filter(|_| mode != "disable").map(|path| read_authorities(&path)).transpose()?,
        checks_name: mode == "verify-full",
        algorithms: builder.crypto_provider().signature_verification_algorithms,
    };
    let tls = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier)).with_no_client_auth();
    Ok(Connector { config, tls: MakeRustlsConnect::new(tls) })
}

fn read_authorities(path: &str) -> Result<RootCertStore, String> {
    let certificates = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let mut authorities = RootCertStore::empty();
    authorities.add_parsable_certificates(certificates.map_err(|error| format!("cannot read {path}: {error}"))?);
    if authorities.is_empty() {
        return Err(format!("{path}, the sslrootcert, holds no PEM certificate"));
    }
    Ok(authorities)
}

#[derive(Debug)]
struct Verifier {
    /// Without them, the connection is encrypted but the server is not identified.
    authorities: Option<RootCertStore>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

type Verified<T> = Result<T, rustls::Error>;

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Verified<ServerCertVerified> {
        if let Some(authorities) = &self.authorities {
            let certificate = ParsedCertificate::try_from(certificate)?;
            verify_server_cert_signed_by_trust_anchor(
                &certificate,
                authorities,
                intermediates,
                now,
                self.algorithms.all,
            )?;
            if self.checks_name {
                verify_server_name(&certificate, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        crypto::verify_tls12_signature(message, certificate, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        crypto::verify_tls13_signature(message, certificate, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
