//! The read-only page.
//!
//! It has no login of its own. It listens only where `gemel dashboard` reaches it with the user's credentials: on the
//! pod's loopback, or on a socket in a local directory.

mod problems;
mod state;

use super::Source;
use crate::Key;
use axum::extract::{Path, Request, State};
use axum::http::header::{self, CONTENT_TYPE, HeaderName, HeaderValue};
use axum::http::{StatusCode, uri::Authority};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::{Router, routing::get, serve::Listener};
use serde_json::{Value, json};
use std::{convert::Infallible, sync::Arc};

/// On the loopback of the operator's pod.
pub const PORT: u16 = 8081;

/// How many of a group's lost writes are shown. `gemel lost` lists all.
const LISTED_WRITES: usize = 20;

const SCRIPT: &str = "text/javascript; charset=utf-8";
const ASSETS: [(&str, &str, &str); 12] = [
    ("/", "text/html; charset=utf-8", include_str!("assets/index.html")),
    ("/icon.svg", "image/svg+xml", include_str!("assets/icon.svg")),
    ("/page.css", "text/css; charset=utf-8", include_str!("assets/page.css")),
    ("/main.js", SCRIPT, include_str!("assets/main.js")),
    ("/dom.js", SCRIPT, include_str!("assets/dom.js")),
    ("/format.js", SCRIPT, include_str!("assets/format.js")),
    ("/parts.js", SCRIPT, include_str!("assets/parts.js")),
    ("/plot.js", SCRIPT, include_str!("assets/plot.js")),
    ("/problems.js", SCRIPT, include_str!("assets/problems.js")),
    ("/group.js", SCRIPT, include_str!("assets/group.js")),
    ("/structure.js", SCRIPT, include_str!("assets/structure.js")),
    ("/plan.js", SCRIPT, include_str!("assets/plan.js")),
];

/// With Trusted Types and no policy, the browser refuses to read any string as markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; \
    trusted-types 'none'";
const HEADERS: [(HeaderName, &str); 5] = [
    (header::CONTENT_SECURITY_POLICY, POLICY),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CACHE_CONTROL, "no-store"),
    (header::REFERRER_POLICY, "no-referrer"),
    (HeaderName::from_static("cross-origin-resource-policy"), "same-origin"),
];

/// Serves the page at `/`, what it asks for at `/state` and `/loss/NAMESPACE/PLAN`, and `/metrics`.
pub async fn serve<S: Source>(listener: impl Listener, source: Arc<S>) -> Infallible {
    let mut routes = Router::new()
        .route("/state", get(state::<S>))
        .route("/loss/{namespace}/{plan}", get(loss::<S>))
        .route("/metrics", get(super::metrics::<S>));
    for (path, type_, text) in ASSETS {
        routes = routes.route(path, get(([(CONTENT_TYPE, type_)], text)));
    }
    super::server::run(listener, routes.layer(middleware::from_fn(guard)).with_state(source)).await
}

async fn guard(request: Request, next: Next) -> Response {
    let host = request.headers().get(header::HOST).and_then(|host| host.to_str().ok());
    let mut response = match host.is_some_and(is_loopback) {
        true => next.run(request).await,
        false => (StatusCode::FORBIDDEN, "this page answers only as localhost, 127.0.0.1 or [::1]\n").into_response(),
    };
    response.headers_mut().extend(HEADERS.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

/// A web site can make a name of its own stand for 127.0.0.1, and would then be allowed to read what it gets there.
fn is_loopback(host: &str) -> bool {
    let named = |host: Authority| ["localhost", "127.0.0.1", "[::1]"].contains(&&*host.host().to_ascii_lowercase());
    !host.contains('@') && host.parse().is_ok_and(named)
}

fn answer(value: Value) -> Response {
    ([(CONTENT_TYPE, "application/json")], value.to_string()).into_response()
}

async fn state<S: Source>(State(source): State<Arc<S>>) -> Response {
    let snapshot = source.snapshot();
    if !snapshot.leading {
        // `gemel dashboard` takes each new connection to the replica that leads then.
        let close = [(header::CONNECTION, "close")];
        return (StatusCode::SERVICE_UNAVAILABLE, close, "this replica of the operator does not lead\n")
            .into_response();
    }
    answer(state::of(&snapshot))
}

async fn loss<S: Source>(State(source): State<Arc<S>>, Path((namespace, plan)): Path<(String, String)>) -> Response {
    // The names become those of a file or of a ConfigMap.
    if !gemel_crds::is_label(&namespace) || !gemel_crds::is_label(&plan) {
        return (StatusCode::NOT_FOUND, "there is no such plan\n").into_response();
    }
    match source.loss(&Key::new(namespace, plan)).await {
        Ok(mut loss) => {
            loss.iter_mut().flat_map(|loss| &mut loss.groups).for_each(|part| part.writes.truncate(LISTED_WRITES));
            answer(json!(loss))
        }
        Err(cause) => (StatusCode::BAD_GATEWAY, format!("cannot read the loss report: {cause}\n")).into_response(),
    }
}

#[cfg(test)]
mod tests {
    use super::is_loopback;

    #[test]
    fn only_the_names_of_loopback_pass() {
        for host in ["localhost", "LocalHost:80", "127.0.0.1:49152", "[::1]:8081"] {
            assert!(is_loopback(host), "{host}");
        }
        for host in ["", "localhost.test", "127.0.0.1.test:80", "a.localhost", "a@localhost", "localhost/a", "0.0.0.0"]
        {
            assert!(!is_loopback(host), "{host}");
        }
    }
}
