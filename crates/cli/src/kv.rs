//! `calico kv`, and the text form of a table's entries.

use crate::args::{Common, Kv, Scan, TableName};
use crate::note;
use anyhow::{Context, Result, bail, ensure};
use calico_ingest::files::Input;
use calicodb::{Database, Entries, MAX_KEY, MAX_VALUE, Table};
use std::io::{BufRead, BufReader, BufWriter, Read, Write};
use std::ops::Bound::{Excluded, Included, Unbounded};

const PIECE: usize = 2 << 20;

pub fn run(common: &Common, command: Kv) -> Result<()> {
    let read = |at: &TableName| common.read(&at.db)?.table(&at.table);
    match command {
        Kv::Get { at, key, raw } => {
            let value = read(&at)?
                .get(key.as_encoded_bytes())?
                .with_context(|| format!("{:?} has no key {key:?}", at.table))?;
            let mut out = std::io::stdout().lock();
            Ok(out
                .write_all(&value)
                .and_then(|()| out.write_all(if raw { b"" } else { b"\n" }))
                .and_then(|()| out.flush())?)
        }
        Kv::Put { at, key, value } => {
            let mut bytes = value.clone().unwrap_or_default().into_encoded_bytes();
            if value.is_none() {
                std::io::stdin().take(MAX_VALUE as u64 + 1).read_to_end(&mut bytes)?;
            }
            check_sizes(key.as_encoded_bytes(), &bytes)?;
            let db = Database::open(&at.db, common.options())?;
            Ok(db
                .table(&at.table)?
                .put(key.as_encoded_bytes(), &bytes)
                .and_then(|()| db.close())?)
        }
        Kv::Delete { at, key } => {
            let db = Database::open(&at.db, common.options().create(false))?;
            ensure!(
                db.table_names()?.contains(&at.table),
                "there is no table named {:?}",
                at.table
            );
            Ok(db.table(&at.table)?.delete(key.as_encoded_bytes()).and_then(|_| db.close())?)
        }
        Kv::Scan(scan) => print(entries(&read(&scan.at)?, &scan), scan.limit),
        Kv::Dump { at } => print(read(&at)?.range(.., false), None),
        Kv::Load { at, file } => load(common, &at, &Input::open(&file)?),
    }
}

fn entries(table: &Table, scan: &Scan) -> Entries {
    let from = scan.from.as_ref().map_or(Unbounded, |key| Included(key.as_encoded_bytes()));
    let to = scan.to.as_ref().map_or(Unbounded, |key| Excluded(key.as_encoded_bytes()));
    scan.prefix.as_ref().map_or_else(
        || table.range((from, to), scan.reverse),
        |prefix| table.prefix(prefix.as_encoded_bytes(), scan.reverse),
    )
}

fn print(entries: Entries, limit: Option<usize>) -> Result<()> {
    let mut out = BufWriter::new(std::io::stdout().lock());
    for entry in entries.take(limit.unwrap_or(usize::MAX)) {
        let (key, value) = entry?;
        writeln!(out, "{}\t{}", escape(&key), escape(&value))?;
    }
    Ok(out.flush()?)
}

fn check_sizes(key: &[u8], value: &[u8]) -> Result<()> {
    ensure!(key.len() <= MAX_KEY, "the key has {} bytes, and the limit is {MAX_KEY}", key.len());
    ensure!(value.len() <= MAX_VALUE, "the value is longer than the limit of {MAX_VALUE} bytes");
    Ok(())
}

/// Reads the dump twice, so that a bad line is found before anything is stored.
fn load(common: &Common, at: &TableName, input: &Input) -> Result<()> {
    let count = for_each_entry(input, |_, _| Ok(()))?;
    let db = Database::open(&at.db, common.options().sync(false))?;
    let (table, mut batch) = (db.table(&at.table)?, db.batch());
    for_each_entry(input, |key, value| {
        if batch.put(&table, key, value)?.size() >= PIECE {
            std::mem::replace(&mut batch, db.batch()).commit()?;
        }
        Ok(())
    })?;
    batch.commit().and_then(|()| db.close())?;
    note!("loaded {count} entries");
    Ok(())
}

fn for_each_entry(input: &Input, mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>) -> Result<u64> {
    let (mut lines, mut line, mut count) =
        (BufReader::with_capacity(1 << 20, input.bytes()?), Vec::new(), 0);
    for number in 1.. {
        line.clear();
        if (&mut lines).take(4 * (MAX_KEY + MAX_VALUE) as u64 + 8).read_until(b'\n', &mut line)?
            == 0
        {
            break;
        }
        let text = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line);
        let text =
            text.strip_suffix(b"\n").map_or(text, |text| text.strip_suffix(b"\r").unwrap_or(text));
        if !text.is_empty() {
            let (key, value) =
                parse(text).with_context(|| format!("{}: line {number}", input.name()))?;
            visit(&key, &value)?;
            count += 1;
        }
    }
    Ok(count)
}

fn parse(line: &[u8]) -> Result<(Vec<u8>, Vec<u8>)> {
    ensure!(
        !line.contains(&0),
        "it has a zero byte: save the file as UTF-8, and write that byte as \\x00"
    );
    let tab =
        line.iter().position(|&byte| byte == b'\t').context("it needs a key, a tab and a value")?;
    let (key, value) = (unescape(&line[..tab])?, unescape(&line[tab + 1..])?);
    check_sizes(&key, &value).map(|()| (key, value))
}

/// Any bytes as one line of text that is safe on a terminal.
pub fn escape(bytes: &[u8]) -> String {
    let (mut text, hex) =
        (String::with_capacity(bytes.len()), |byte: &u8| format!("\\x{byte:02x}"));
    for chunk in bytes.utf8_chunks() {
        for letter in chunk.valid().chars() {
            match letter {
                '\\' | '\t' | '\n' | '\r' => text.extend(letter.escape_default()),
                _ if letter.is_control() || letter == '\u{feff}' => {
                    text.extend(letter.to_string().as_bytes().iter().map(hex))
                }
                _ => text.push(letter),
            }
        }
        text.extend(chunk.invalid().iter().map(hex));
    }
    text
}

fn unescape(mut text: &[u8]) -> Result<Vec<u8>> {
    let (mut bytes, digit) =
        (Vec::with_capacity(text.len()), |digit: &u8| char::from(*digit).to_digit(16));
    while !text.is_empty() {
        let (byte, len) = match text {
            [b'\\', b'\\', ..] => (b'\\', 2),
            [b'\\', b't', ..] => (b'\t', 2),
            [b'\\', b'n', ..] => (b'\n', 2),
            [b'\\', b'r', ..] => (b'\r', 2),
            [b'\\', b'x', high, low, ..] if let Some((high, low)) = digit(high).zip(digit(low)) => {
                ((16 * high + low) as u8, 4)
            }
            [b'\\', ..] => bail!("a backslash must start one of \\\\, \\t, \\n, \\r and \\xHH"),
            _ => (text[0], 1),
        };
        bytes.push(byte);
        text = &text[len..];
    }
    Ok(bytes)
}
