//! Other libraries, each in a Python process of its own.

use super::BUILD_THREADS;
use super::data::Dataset;
use super::systems::{Answer, Request, Searcher};
use crate::measure::Bench;
use anyhow::{Context, Result};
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
    pub folder: TempDir,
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
        let mut peer = Self { name, data, process, answers, folder };
        let seconds = peer.ask(&settings)?.seconds;
        Ok((peer, seconds))
    }

    fn ask(&mut self, request: &Value) -> Result<Answer> {
        writeln!(self.process.stdin.as_ref().context("no pipe")?, "{request}")?;
        let mut line = String::new();
        self.answers.read_line(&mut line)?;
        let (ids, seconds, reads) = serde_json::from_str(&line)
            .with_context(|| format!("{} failed on {}", self.name, self.data.name))?;
        Ok(Answer { ids, seconds, reads })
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
        self.ask(&json!({"first": first, "count": count, "ef": ef, "depth": depth, "threads": threads, "below": below, "singly": singly}))
    }
}

impl Drop for Peer<'_> {
    fn drop(&mut self) {
        let _ = self.process.wait();
    }
}
