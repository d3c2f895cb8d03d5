//! From a request to its response.

use super::access::{check_key, check_source};
use super::load::Load;
use crate::console::POLICY;
use crate::failure::{Failure, Result};
use crate::metrics::Counts;
use crate::routes::{self, Content};
use calicodb::Database;
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::{Request, Response, StatusCode};
use percent_encoding::percent_decode_str;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Instant;

pub(super) struct Service {
    pub db: Database,
    pub key: Option<String>,
    pub load: Load,
    pub counts: Counts,
}

/// A response's type and its body, as that is sent.
type Answer = (&'static str, Bytes);

fn uncounted((kind, body): Content) -> Answer {
    (kind, body.into())
}

impl Service {
    pub async fn respond(&self, request: Request<Incoming>) -> Response<Full<Bytes>> {
        let begun = Instant::now();
        let (status, (kind, body)) = match self.content(request, begun).await {
            Ok(content) => (StatusCode::OK, content),
            Err(failure) => (failure.status, uncounted(routes::refusal(&failure, begun))),
        };
        self.counts.note(status.as_u16());
        let mut response = Response::new(Full::from(body));
        *response.status_mut() = status;
        let mut set = |name: HeaderName, value| {
            response.headers_mut().insert(name, HeaderValue::from_static(value))
        };
        set(header::CONTENT_TYPE, kind);
        set(header::X_CONTENT_TYPE_OPTIONS, "nosniff");
        if kind != routes::JSON {
            set(header::CONTENT_SECURITY_POLICY, POLICY);
            set(header::CACHE_CONTROL, "no-store");
        }
        if status == StatusCode::TOO_MANY_REQUESTS {
            set(header::RETRY_AFTER, "1");
        }
        response
    }

    async fn content(&self, request: Request<Incoming>, begun: Instant) -> Result<Answer> {
        let (head, body) = request.into_parts();
        check_source(&head.headers, self.key.is_some())?;
        let parts = head.uri.path().split('/').filter(|part| !part.is_empty());
        let parts =
            parts.map(|part| percent_decode_str(part).decode_utf8()).collect::<Result<Vec<_>, _>>();
        let parts = parts.map_err(|_| Failure::wrong("the path is not UTF-8"))?;
        let (method, path) =
            (head.method.as_str(), &Vec::from_iter(parts.iter().map(|part| &**part)));
        let accepted = head.headers.get(header::ACCEPT).and_then(|accepted| accepted.to_str().ok());
        if let Some(content) =
            routes::public(method, path, accepted.is_some_and(|it| it.contains("text/html")))
        {
            return Ok(uncounted(content));
        }
        self.key.as_ref().map_or(Ok(()), |key| check_key(&head.headers, key))?;
        let (body, _memory) = self.load.read(body).await?;
        let is_write = routes::is_write(method, path);
        let _turn = self.load.turn(&body, is_write).await?;
        let request = routes::Request {
            method,
            path,
            query: head.uri.query().unwrap_or_default(),
            body: &body,
            begun,
        };
        // Handing it to another thread would take two wake-ups, which is longer than most searches.
        let route = AssertUnwindSafe(|| request.route(&self.db, &self.counts));
        let (kind, answer) =
            tokio::task::block_in_place(|| catch_unwind(route)).unwrap_or_else(|_| {
                Err(Failure::new(StatusCode::INTERNAL_SERVER_ERROR, "Service internal error"))
            })?;
        // A write can no longer be refused, and its answer is about as small as its body.
        Ok((kind, if is_write { answer.into() } else { self.load.send(answer).await? }))
    }
}
