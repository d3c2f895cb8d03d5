//! `calico serve`.

use crate::args::{Common, Listening, Serve};
use anyhow::{Context, Result};
use calico_server::{Server, Settings};
use calicodb::Database;
use std::io::Write;

/// Comes before any long work, so that a port which is taken is reported at once.
pub fn bind(Listening { host, port, api_key }: &Listening) -> Result<Server> {
    let settings = Settings { host: host.clone(), port: *port, key: api_key.clone() };
    Server::bind(settings).with_context(|| format!("cannot listen on port {port} of {host}"))
}

/// Serves until a signal comes. `ready` is given the address.
pub fn serve(server: Server, db: &Database, ready: impl FnOnce(&str)) -> Result<()> {
    let address = format!("http://{}", server.address()?);
    server.run(db, || {
        // A server outlives whatever reads its output.
        let _ = writeln!(std::io::stdout(), "Serving at {address}");
        ready(&address);
    })?;
    Ok(db.close()?)
}

pub fn run(common: &Common, args: &Serve) -> Result<()> {
    let server = bind(&args.listening)?;
    serve(server, &Database::open(&args.db, common.options().read_only(args.read_only))?, |_| {})
}
