//! What each address means.

use crate::encoded::{Encoded, encoded};
use crate::failure::{Failure, Result};
use crate::field::Field;
use crate::metrics::{self, Counts};
use crate::qdrant::{self, Space, collections, indexes, reads, searches, writes};
use crate::{console, native};
use calicodb::Database;
use hyper::StatusCode;
use serde::Serialize;
use serde_json::{Value, json};
use std::time::Instant;

pub(crate) const JSON: &str = "application/json";
const TEXT: &str = "text/plain; charset=utf-8";

/// A response's type and its body.
pub(crate) type Content = (&'static str, Vec<u8>);

pub(crate) struct Request<'a> {
    pub method: &'a str,
    /// The parts of its path, decoded.
    pub path: &'a [&'a str],
    pub query: &'a str,
    pub body: &'a [u8],
    pub begun: Instant,
}

/// What needs neither the key nor the database.
pub(crate) fn public(method: &str, path: &[&str], wants_page: bool) -> Option<Content> {
    let (kind, content) = match (method, path) {
        ("GET" | "HEAD", []) if wants_page => console::file("index.html")?,
        ("GET" | "HEAD", []) => {
            let title = concat!("calico ", env!("CARGO_PKG_VERSION"), ", with the API of qdrant");
            return Some((
                JSON,
                json!({"title": title, "version": qdrant::VERSION}).to_string().into(),
            ));
        }
        ("GET" | "HEAD", ["console", name]) => console::file(name)?,
        ("GET" | "HEAD", ["healthz" | "livez"]) => (TEXT, "healthz check passed"),
        ("GET" | "HEAD", ["readyz"]) => (TEXT, "all shards are ready"),
        _ => return None,
    };
    Some((kind, content.into()))
}

/// Qdrant's form of an error.
pub(crate) fn refusal(failure: &Failure, begun: Instant) -> Content {
    (
        JSON,
        json!({"status": {"error": failure.message}, "time": begun.elapsed().as_secs_f64()})
            .to_string()
            .into(),
    )
}

/// Whether a request may have to wait for other writers.
pub(crate) fn is_write(method: &str, path: &[&str]) -> bool {
    match (method, path) {
        ("POST", [.., "points", "batch"] | [.., "delete" | "payload" | "clear" | "aliases"]) => {
            true
        }
        _ => ["PUT", "PATCH", "DELETE"].contains(&method),
    }
}

impl Request<'_> {
    fn answer(&self, result: impl Serialize) -> Result<Content> {
        encoded(result).map(|result| self.wrapped(result))
    }

    fn wrapped(&self, Encoded(result): Encoded) -> Content {
        let end = format!(r#","status":"ok","time":{}}}"#, self.begun.elapsed().as_secs_f64());
        (JSON, [br#"{"result":"#, &result[..], end.as_bytes()].concat())
    }

    /// What a write says of itself. It is complete either way.
    fn update_result(&self) -> Value {
        let waits = form_urlencoded::parse(self.query.as_bytes())
            .any(|(name, value)| name == "wait" && value == "true");
        json!({"operation_id": 0, "status": if waits { "completed" } else { "acknowledged" }})
    }

    fn not_served(&self) -> Failure {
        let message =
            format!("Not served: Calico has no {} /{:.300}", self.method, self.path.join("/"));
        Failure::new(StatusCode::NOT_FOUND, message)
    }

    pub fn route(&self, db: &Database, counts: &Counts) -> Result<Content> {
        let parse = || serde_json::from_slice(self.body);
        let body: Value =
            if self.body.is_empty() { Ok(json!({})) } else { parse() }.map_err(|error| {
                Failure::new(StatusCode::BAD_REQUEST, format!("Format error in JSON body: {error}"))
            })?;
        let body = &Field::root(&body);
        match (self.method, self.path) {
            ("POST", ["calico"]) => Ok(self.wrapped(native::answer(db, body)?)),
            ("GET", ["metrics"]) => Ok((
                "text/plain; version=0.0.4; charset=utf-8",
                metrics::report(db, counts)?.into(),
            )),
            ("GET", ["telemetry"]) => {
                let collections = json!({"number_of_collections": db.collection_names()?.len()});
                self.answer(json!({"id": "calico", "collections": collections}))
            }
            ("GET", ["cluster"]) => self.answer(json!({"status": "disabled"})),
            ("GET", ["aliases"]) => self.answer(collections::aliases(db, None)?),
            ("GET", ["collections"]) => self.answer(collections::list(db)?),
            ("POST", ["collections", "aliases"]) => {
                collections::change_aliases(db, body).and_then(|()| self.answer(true))
            }
            ("PUT", ["collections", name]) => {
                collections::create(db, name, body).and_then(|()| self.answer(true))
            }
            ("DELETE", ["collections", name]) => self.answer(collections::delete(db, name)?),
            ("GET", ["collections", name, "exists"]) => self.answer(collections::exists(db, name)?),
            (_, ["collections", name, rest @ ..]) => {
                self.on_collection(&Space::find(db, name)?, rest, body)
            }
            _ => Err(self.not_served()),
        }
    }

    fn on_collection(&self, space: &Space, path: &[&str], body: &Field<'_>) -> Result<Content> {
        let updated =
            |outcome: Result<()>| outcome.and_then(|()| self.answer(self.update_result()));
        let write = |kind: &str| updated(writes::one(space, kind, body));
        match (self.method, path) {
            ("GET", []) => self.answer(collections::describe(space)?),
            ("PATCH", []) => collections::update(space, body).and_then(|()| self.answer(true)),
            ("GET", ["aliases"]) => {
                self.answer(collections::aliases(space.rows.database(), Some(space))?)
            }
            ("GET", ["optimizations"]) => {
                let summary = json!({"queued_optimizations": 0, "queued_segments": 0, "queued_points": 0, "idle_segments": 0});
                self.answer(json!({"summary": summary, "running": []}))
            }
            ("PUT", ["index"]) => updated(indexes::create(space, body)),
            ("DELETE", ["index", name]) => updated(indexes::delete(space, name)),
            ("PUT", ["vectors", name]) => updated(collections::add_vector(space, name, body)),
            ("DELETE", ["vectors", name]) => updated(collections::drop_vector(space, name)),

            ("PUT", ["points"]) => write("upsert"),
            ("POST", ["points", "delete"]) => write("delete"),
            ("PUT", ["points", "vectors"]) => write("update_vectors"),
            ("POST", ["points", "vectors", "delete"]) => write("delete_vectors"),
            ("POST", ["points", "payload"]) => write("set_payload"),
            ("PUT", ["points", "payload"]) => write("overwrite_payload"),
            ("POST", ["points", "payload", "delete"]) => write("delete_payload"),
            ("POST", ["points", "payload", "clear"]) => write("clear_payload"),
            ("POST", ["points", "batch"]) => {
                self.answer(vec![self.update_result(); writes::batch(space, body)?])
            }

            ("GET", ["points", id]) => self.answer(reads::point(space, id)?),
            ("POST", ["points"]) => self.answer(reads::points(space, body)?),
            ("POST", ["points", "scroll"]) => self.answer(reads::scroll(space, body)?),
            ("POST", ["points", "count"]) => self.answer(reads::count(space, body)?),
            ("POST", ["facet"]) => self.answer(reads::facet(space, body)?),

            ("POST", ["points", "query"]) => self.answer(searches::query(space, body)?),
            ("POST", ["points", "query", "batch"]) => {
                Ok(self.wrapped(searches::batch(space, body, searches::query)?))
            }
            ("POST", ["points", "query", "groups"]) => self.answer(searches::groups(space, body)?),
            ("POST", ["points", "search"]) => self.answer(searches::search(space, body)?),
            ("POST", ["points", "search", "batch"]) => {
                Ok(self.wrapped(searches::batch(space, body, searches::search)?))
            }
            ("POST", ["points", "search", "matrix", "pairs"]) => {
                self.answer(searches::matrix_pairs(space, body)?)
            }
            ("POST", ["points", "search", "matrix", "offsets"]) => {
                self.answer(searches::matrix_offsets(space, body)?)
            }
            _ => Err(self.not_served()),
        }
    }
}
