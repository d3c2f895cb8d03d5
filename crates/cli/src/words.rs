//! `calico search` with words, groups or an offset.

use crate::args::Search;
use crate::kv::escape;
use crate::queries::{self, Queries};
use anyhow::Result;
use calicodb::{Collection, Match, Value, json};
use std::io::{BufWriter, Write};

/// The characters of a text that the table shows.
const SHOWN: usize = 70;

/// Asks by the words alone, or together with each of the `vectors`.
pub fn run(collection: &Collection, vectors: Option<Queries>, args: &Search) -> Result<()> {
    let (mut out, mut number) = (BufWriter::new(std::io::stdout().lock()), 0);
    let print = if args.json { print_json } else { print_table };
    queries::each(&args.question, vectors, |query| {
        print(&mut out, number, collection.query(query)?)?;
        number += 1;
        Ok(())
    })?;
    Ok(out.flush()?)
}

fn print_json(out: &mut dyn Write, query: usize, hits: Vec<Match>) -> Result<()> {
    let each = |part: fn(&Match) -> Value| hits.iter().map(part).collect::<Value>();
    let line = json!({
        "query": query,
        "ids": each(|hit| hit.id.clone().into()),
        "scores": each(|hit| hit.score.into()),
        "distances": each(|hit| hit.distance.into()),
        "texts": each(|hit| hit.text.clone().into()),
        "metadata": each(|hit| hit.metadata.clone()),
    });
    Ok(writeln!(out, "{line}")?)
}

fn print_table(out: &mut dyn Write, query: usize, hits: Vec<Match>) -> Result<()> {
    if query == 0 {
        writeln!(out, "{:>6} {:>5} {:>9}  {:<12}  text", "query", "rank", "score", "id")?;
    }
    for (rank, hit) in (1..).zip(hits) {
        let start: String = hit.text.unwrap_or_default().chars().take(SHOWN).collect();
        let [id, start] =
            [hit.id.to_string(), start].map(|text| escape(text.as_bytes()).to_string());
        writeln!(out, "{query:>6} {rank:>5} {:>9.4}  {id:<12}  {start}", hit.score)?;
    }
    Ok(())
}
