//! The dashboard: three files that hold no data, and read-only JSON that needs a key.

use std::sync::Arc;

use axum::extract::{Query, State};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use http::{HeaderMap, StatusCode, header};
use serde_json::{Value, json};
use tamarack_rpc::api::{Access, Bucket, Versioning};
use tamarack_rpc::error::{ErrorKind, Failure};

use super::bearer::authenticate;
use crate::Result;
use crate::layers::Coordinator;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'";

#[derive(serde::Deserialize)]
struct Lookup {
    bucket: String,
    key: String,
}

pub(crate) fn router(coordinator: Arc<Coordinator>) -> Router {
    let file = |kind: &'static str, text: &'static str| {
        get(move || async move {
            (
                [
                    (header::CONTENT_TYPE, kind),
                    (header::CONTENT_SECURITY_POLICY, POLICY),
                    (header::CACHE_CONTROL, "no-cache"),
                ],
                text,
            )
        })
    };
    Router::new()
        .route("/", file("text/html; charset=utf-8", include_str!("../../dashboard/index.html")))
        .route("/style.css", file("text/css; charset=utf-8", include_str!("../../dashboard/style.css")))
        .route("/app.js", file("text/javascript; charset=utf-8", include_str!("../../dashboard/app.js")))
        .route("/api/cluster", get(cluster))
        .route("/api/buckets", get(buckets))
        .route("/api/locate", get(locate))
        .with_state(coordinator)
}

async fn cluster(State(coordinator): State<Arc<Coordinator>>, headers: HeaderMap) -> Response {
    respond(&coordinator, &headers, async {
        let status = coordinator.reports.status.report(coordinator.below.cluster.survey().await).await;
        Ok(json!({ "status": status, "traffic": coordinator.reports.traffic.report().await.ok() }))
    })
    .await
}

async fn buckets(State(coordinator): State<Arc<Coordinator>>, headers: HeaderMap) -> Response {
    let row = |it: Bucket| {
        let versioning = match it.versioning() {
            Versioning::Unspecified => "off",
            Versioning::Enabled => "enabled",
            Versioning::Suspended => "suspended",
        };
        json!({
            "name": it.name, "profile": it.profile, "created_unix_ms": it.created_unix_ms, "versioning": versioning,
            "object_lock": it.object_lock, "public_actions": it.public_actions,
        })
    };
    respond(&coordinator, &headers, async {
        Ok(coordinator.store.buckets.list().await?.into_iter().map(row).collect())
    })
    .await
}

async fn locate(
    State(coordinator): State<Arc<Coordinator>>,
    headers: HeaderMap,
    Query(lookup): Query<Lookup>,
) -> Response {
    respond(&coordinator, &headers, async {
        Ok(json!(coordinator.reports.locator.locate(&lookup.bucket, &lookup.key).await?))
    })
    .await
}

async fn respond(
    coordinator: &Coordinator,
    headers: &HeaderMap,
    answer: impl Future<Output = Result<Value>>,
) -> Response {
    let outcome = async {
        authenticate(&coordinator.store.keys, headers).await?.require_on_cluster(Access::Read)?;
        answer.await
    };
    let (code, body) = match outcome.await {
        Ok(body) => (StatusCode::OK, body),
        Err(Failure { kind, message }) => {
            let code = match kind {
                ErrorKind::Unauthenticated => StatusCode::UNAUTHORIZED,
                ErrorKind::Denied => StatusCode::FORBIDDEN,
                ErrorKind::NoSuchBucket | ErrorKind::NoSuchKey => StatusCode::NOT_FOUND,
                ErrorKind::Invalid => StatusCode::BAD_REQUEST,
                _ => StatusCode::SERVICE_UNAVAILABLE,
            };
            (code, json!({ "error": message }))
        }
    };
    (code, [(header::CACHE_CONTROL, "no-store")], Json(body)).into_response()
}
