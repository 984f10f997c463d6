//! A PostgreSQL URL, and connecting as it says.
//!
//! Each `sslmode` accepts the servers that it accepts in `psql`, except that a failed handshake
//! never leads to plain text. `sslrootcert` rules plain text out, and alone it means `verify-full`.
//! A standby is refused.

use std::sync::Arc;
use std::time::Duration;

use rustls::ClientConfig;
use tokio_postgres::config::{SslMode, TargetSessionAttrs};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::verifier::{Verifier, read_authorities};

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
