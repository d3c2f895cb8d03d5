//! The console's files.

/// The page may load only its own files, and be framed by no other.
pub(crate) const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

macro_rules! files {
    ($($name:literal),*) => {
        &[$(($name, include_str!(concat!("../console/", $name)))),*]
    };
}

const FILES: &[(&str, &str)] = files!(
    "index.html",
    "style.css",
    "main.js",
    "api.js",
    "dom.js",
    "overview.js",
    "rows.js",
    "search.js",
    "map.js",
    "pool.js"
);

/// A file's type and its content.
pub(crate) fn file(name: &str) -> Option<(&'static str, &'static str)> {
    let &(name, content) = FILES.iter().find(|file| file.0 == name)?;
    let kind = match name.rsplit_once('.')?.1 {
        "html" => "text/html; charset=utf-8",
        "css" => "text/css; charset=utf-8",
        _ => "text/javascript; charset=utf-8",
    };
    Some((kind, content))
}
