//! Makes presigned URLs.

use std::time::{Duration, SystemTime};

use crate::protocol::escaping::{escape, escape_path};
use crate::protocol::names::REGION;
use crate::request::signature::{ALGORITHM, Chain, format_time, sha256_hex};

/// The scheme, and the host as clients will send it: in lower case, and without the scheme's own port.
fn origin(endpoint: &str) -> Option<(&'static str, String)> {
    let uri: http::Uri = endpoint.trim().parse().ok()?;
    let (scheme, usual_port) = [("http", 80), ("https", 443)].into_iter().find(|it| uri.scheme_str() == Some(it.0))?;
    let port = uri.port_u16().filter(|it| *it != usual_port).map(|it| format!(":{it}")).unwrap_or_default();
    (uri.path_and_query()? == "/").then_some((scheme, uri.host()?.to_ascii_lowercase() + &port))
}

/// A URL with which anyone may make one kind of request on one object, with the rights of the key, for `lifetime`.
pub fn presign(
    (method, endpoint): (&str, &str),
    (bucket, key): (&str, &str),
    (key_id, secret): (&str, &str),
    lifetime: Duration,
) -> Result<String, String> {
    let (scheme, host) =
        origin(endpoint).ok_or_else(|| format!("{endpoint:?} is not an S3 address; write it like http://HOST:7421"))?;
    let time = format_time(SystemTime::now());
    let scope = format!("{}/{REGION}/s3/aws4_request", &time[..8]);
    let query = format!(
        "X-Amz-Algorithm={ALGORITHM}&X-Amz-Credential={}&X-Amz-Date={time}&X-Amz-Expires={}&X-Amz-SignedHeaders=host",
        escape(&format!("{key_id}/{scope}")),
        lifetime.as_secs()
    );
    let bucket = escape(bucket);
    let request = format!("{method}\n/{bucket}/{}\n{query}\nhost:{host}\n\nhost\nUNSIGNED-PAYLOAD", escape_path(key));
    let signature = Chain::new(secret, &time, &scope).sign(&sha256_hex(request.as_bytes()));
    // Browsers and curl would resolve `a/../b`, and so ask for another key.
    let key = if key.split('/').any(|it| it == "." || it == "..") { escape(key) } else { escape_path(key) };
    Ok(format!("{scheme}://{host}/{bucket}/{key}?{query}&X-Amz-Signature={signature}"))
}
