//! Other libraries, each in a Python process of its own.

use super::BUILD_THREADS;
use super::data::Dataset;
use super::systems::{Answer, Request, Searcher};
use crate::measure::Bench;
use anyhow::{Context, Result};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use tempfile::TempDir;

pub struct Peer<'a> {
    name: &'static str,
    data: &'a Dataset,
    process: Child,
    answers: BufReader<ChildStdout>,
    _folder: TempDir,
}

impl<'a> Peer<'a> {
    /// Indexes the first `rows`. Gives no peers if no Python was given.
    pub fn build(
        bench: &Bench<'_>,
        data: &'a Dataset,
        rows: usize,
        names: &[&'static str],
    ) -> Result<Vec<Self>> {
        let mut peers = Vec::new();
        for (&name, python) in names
            .iter()
            .filter(|name| bench.args.wants_peer(name))
            .zip(bench.args.python.iter().cycle())
        {
            let (peer, seconds) = Self::start(bench, data, python, name, json!({"rows": rows}))?;
            bench.report(name, &format!("{}, build {rows} rows", data.name), seconds, "s");
            peers.push(peer);
        }
        Ok(peers)
    }

    /// `settings` are those that `peers.py` wants for `name`. Also gives the time of its build.
    pub fn start(
        bench: &Bench<'_>,
        data: &'a Dataset,
        python: &Path,
        name: &'static str,
        mut settings: Value,
    ) -> Result<(Self, f64)> {
        let (mut command, folder) = (Command::new(python), bench.scratch()?);
        // Their memory gets huge pages too, as Calico's frames do.
        command
            .args(["-c", include_str!("../../python/peers.py")])
            .env("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1");
        let mut process = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .context("cannot start Python")?;
        let answers = BufReader::new(process.stdout.take().context("no pipe")?);
        for (setting, value) in [
            ("system", json!(name)),
            ("data", json!(data.folder)),
            ("scratch", json!(folder.path())),
            ("threads", json!(BUILD_THREADS)),
        ] {
            settings[setting] = value;
        }
        let mut peer = Self { name, data, process, answers, _folder: folder };
        let (seconds, memory, disk): (f64, f64, f64) = peer.ask(&settings)?;
        for (place, bytes) in [("memory", memory), ("disk", disk)] {
            if settings["rows"] == data.rows() {
                bench.report(
                    name,
                    &format!("{}, {place}", data.name),
                    bytes / data.rows() as f64,
                    "bytes/row",
                );
            }
        }
        Ok((peer, seconds))
    }

    fn ask<T: DeserializeOwned>(&mut self, request: &Value) -> Result<T> {
        writeln!(self.process.stdin.as_ref().context("no pipe")?, "{request}")?;
        let mut line = String::new();
        self.answers.read_line(&mut line)?;
        serde_json::from_str(&line)
            .with_context(|| format!("{} failed on {}", self.name, self.data.name))
    }
}

impl Searcher for Peer<'_> {
    fn name(&self) -> &str {
        self.name
    }

    fn search(
        &mut self,
        Request { first, count, ef, depth, threads, below, singly }: Request,
    ) -> Result<Answer> {
        let (ids, seconds, reads) = self.ask(&json!({"first": first, "count": count, "ef": ef, "depth": depth, "threads": threads, "below": below, "singly": singly}))?;
        Ok(Answer { ids, seconds, reads })
    }
}

impl Drop for Peer<'_> {
    fn drop(&mut self) {
        let _ = self.process.wait();
    }
}
