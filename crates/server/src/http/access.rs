//! Who may ask.
//!
//! A web page can make the user's browser send requests to loopback. It gives itself away by its `Origin`, or by its `Host`
//! if it has pointed a name of its own at loopback.

use crate::failure::{Failure, Result};
use hyper::header::{AUTHORIZATION, HOST, ORIGIN};
use hyper::http::uri::Authority;
use hyper::{HeaderMap, StatusCode};
use std::net::IpAddr;
use subtle::ConstantTimeEq;

fn is_loopback(host: &str) -> bool {
    let Ok(authority) = host.parse::<Authority>() else { return false };
    let name = authority.host().trim_matches(['[', ']']);
    name.eq_ignore_ascii_case("localhost")
        || name.parse::<IpAddr>().is_ok_and(|it| it.is_loopback())
}

pub(super) fn check_source(headers: &HeaderMap, has_key: bool) -> Result<()> {
    let host = headers.get(HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
    if !has_key && !is_loopback(host) {
        let message =
            "Forbidden: without an API key, the Host must be localhost or a loopback address";
        return Err(Failure::new(StatusCode::FORBIDDEN, message));
    }
    let is_own = |origin: &str| {
        origin.split_once("://").is_some_and(|(_, it)| it.eq_ignore_ascii_case(host))
    };
    if !headers.get_all(ORIGIN).iter().all(|origin| origin.to_str().is_ok_and(is_own)) {
        return Err(Failure::new(
            StatusCode::FORBIDDEN,
            "Forbidden: the Origin is not this server's",
        ));
    }
    Ok(())
}

pub(super) fn check_key(headers: &HeaderMap, key: &str) -> Result<()> {
    let bearer = || headers.get(AUTHORIZATION)?.as_bytes().strip_prefix(b"Bearer ");
    match headers.get("api-key").map(|given| given.as_bytes()).or_else(bearer) {
        Some(given) if given.ct_eq(key.as_bytes()).into() => Ok(()),
        Some(_) => Err(Failure::new(StatusCode::UNAUTHORIZED, "Invalid API key")),
        None => Err(Failure::new(
            StatusCode::UNAUTHORIZED,
            "Must provide an API key or an Authorization bearer token",
        )),
    }
}
