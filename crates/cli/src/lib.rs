//! The `calico` command. It is a library only so that the Python package can include it, and that
//! API may change in any release.
#![forbid(unsafe_code)]

mod admin;
mod args;
mod demo;
mod export;
mod import;
mod kv;
mod progress;
mod queries;
mod rows;
mod search;
mod serve;
mod settings;
mod words;

use args::{Cli, Command};
use clap::Parser;
use std::ffi::OsString;
use std::io::ErrorKind::BrokenPipe;
use std::io::Write;

/// Writes a line to standard error. Unlike `eprintln!`, it does not panic if that is closed.
macro_rules! note {
    ($($message:tt)*) => {{
        let _ = std::io::Write::write_fmt(&mut std::io::stderr(), format_args!("{}\n", format_args!($($message)*)));
    }};
}
use note;

/// Passes on the database's advice.
fn warn(db: &calicodb::Database) {
    db.take_warnings().iter().for_each(|warning| note!("calico: warning: {warning}"));
}

fn run(Cli { common, command }: Cli) -> anyhow::Result<()> {
    match command {
        Command::Demo(args) => demo::run(&common, &args),
        Command::Serve(args) => serve::run(&common, &args),
        Command::Import(args) => import::run(&common, &args),
        Command::Search(args) => search::run(&common, &args),
        Command::Explain(args) => queries::explain(&common, &args),
        Command::Recall(args) => queries::recall(&common, &args),
        Command::Rows(args) => rows::rows(&common, &args),
        Command::Get(args) => rows::get(&common, &args),
        Command::Facets(args) => rows::facets(&common, &args),
        Command::Delete(args) => rows::delete(&common, &args),
        Command::Reindex(args) => admin::reindex(&common, &args),
        Command::AddVector(args) => admin::change(&common, &args.db, |db| {
            let settings = args.flags.apply(calicodb::VectorSchema::new(args.dim));
            db.collection(&args.collection)?.add_vector(&args.name, settings)
        }),
        Command::DropVector { db, collection, name } => {
            admin::change(&common, &db, |db| db.collection(&collection)?.drop_vector(&name))
        }
        Command::Rename { db, from, to, replace } => {
            admin::change(&common, &db, |db| db.rename_collection(&from, &to, replace))
        }
        Command::Export(args) => export::run(&common, &args),
        Command::Kv(command) => kv::run(&common, command),
        Command::Info { db, json } => admin::info(&common, &db, json),
        Command::Check { db } => admin::check(&common, &db),
        Command::Compact { db } => admin::compact(&common, &db),
        Command::Backup { db, destination } => admin::backup(&common, &db, &destination),
    }
}

fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == BrokenPipe)
        || error
            .downcast_ref::<calico_ingest::files::Error>()
            .is_some_and(calico_ingest::files::Error::is_broken_pipe)
}

/// Runs the command, whose own name is the first of `arguments`, and gives its exit status.
pub fn main(arguments: impl IntoIterator<Item = OsString>) -> u8 {
    calico_ingest::silence_contained_panics();
    let outcome = run(Cli::parse_from(arguments));
    // Only a program that is written in Rust does this by itself at its end.
    let _ = std::io::stdout().flush();
    match outcome {
        Err(error) if !is_closed_pipe(&error) => {
            note!("calico: {error:#}");
            1
        }
        _ => 0,
    }
}
