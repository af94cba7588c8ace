//! Bodies in, and replies out.

use std::time::Duration;

use axum::body::{Body, Bytes, to_bytes};
use hyper::StatusCode;
use hyper::body::Incoming;
use hyper::header::{AUTHORIZATION, CONTENT_TYPE, HeaderValue};
use serde_json::{Value, json};

/// The largest event has 64 KiB, and escapes in its JSON can treble that.
const MAX_BODY_BYTES: usize = 256 << 10;
const BODY_WITHIN: Duration = Duration::from_secs(10);

pub type Request = hyper::Request<Incoming>;
pub type Reply = hyper::Response<String>;

pub fn authorization(request: &Request) -> &str {
    request.headers().get(AUTHORIZATION).and_then(|it| it.to_str().ok()).unwrap_or_default()
}

pub async fn body(request: Request) -> Result<Bytes, (StatusCode, &'static str)> {
    let read = to_bytes(Body::new(request.into_body()), MAX_BODY_BYTES);
    match tokio::time::timeout(BODY_WITHIN, read).await {
        Ok(Ok(body)) => Ok(body),
        Ok(Err(_)) => Err((StatusCode::PAYLOAD_TOO_LARGE, "The body is over 256 KiB, or cut off.")),
        Err(_) => Err((StatusCode::REQUEST_TIMEOUT, "The body took over 10 seconds.")),
    }
}

fn reply(status: StatusCode, kind: &'static str, body: String) -> Reply {
    let mut reply = Reply::new(body);
    *reply.status_mut() = status;
    reply.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    reply
}

pub fn text(status: StatusCode, text: &str) -> Reply {
    reply(status, "text/plain; charset=utf-8", format!("{text}\n"))
}

pub fn ok(body: &Value) -> Reply {
    reply(StatusCode::OK, "application/json", body.to_string())
}

pub fn error(status: StatusCode, code: &str, error: &str) -> Reply {
    reply(status, "application/json", json!({"errcode": code, "error": error}).to_string())
}
