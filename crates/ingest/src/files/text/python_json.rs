//! JSON as Python writes it, made into JSON that serde_json reads without loss.
//!
//! `NaN` becomes `null`. An integer beyond 64 bits becomes a string, since rounding would make different ones equal.

use serde_json::Value;
use std::io::{self, BufRead, Read};

/// Every integer with fewer characters fits in 64 bits.
const LONG: usize = 19;
/// A longer word is passed on as it is.
const MAX_WORD: usize = 4096;

/// Parses one value. Few need converting, so that is left for those that fail or may have been rounded.
pub(super) fn parse(text: &str) -> serde_json::Result<Value> {
    fn may_be_rounded(value: &Value) -> bool {
        match value {
            Value::Number(number) => {
                number.is_f64()
                    && number.as_f64().is_some_and(|float| float.abs() >= i64::MAX as f64)
            }
            Value::Array(items) => items.iter().any(may_be_rounded),
            Value::Object(fields) => fields.values().any(may_be_rounded),
            _ => false,
        }
    }
    if let Some(value) = serde_json::from_str(text).ok().filter(|value| !may_be_rounded(value)) {
        return Ok(value);
    }
    let mut converted = Vec::new();
    PythonJson::new(text.as_bytes()).read_to_end(&mut converted).map_err(serde_json::Error::io)?;
    serde_json::from_slice(&converted)
}

pub(super) struct PythonJson<R> {
    input: R,
    /// What has been converted. Its last `word` bytes are a number or a name that may not have ended.
    output: Vec<u8>,
    word: usize,
    /// How much of `output` has been read.
    at: usize,
    is_in_string: bool,
    is_escaped: bool,
}

/// Mends the word of that length at the end of `output`.
fn mend(output: &mut Vec<u8>, len: usize) {
    let start = output.len() - len;
    let word = &output[start..];
    let is_integer = || word.strip_prefix(b"-").unwrap_or(word).iter().all(u8::is_ascii_digit);
    let fits = |word: &str| word.parse::<i64>().is_ok() || word.parse::<u64>().is_ok();
    if word == b"NaN" {
        output.splice(start.., *b"null");
    } else if len >= LONG && is_integer() && !str::from_utf8(word).is_ok_and(fits) {
        output.insert(start, b'"');
        output.push(b'"');
    }
}

impl<R: BufRead> PythonJson<R> {
    pub fn new(input: R) -> Self {
        Self { input, output: Vec::new(), word: 0, at: 0, is_in_string: false, is_escaped: false }
    }

    /// Converts some more, and says whether there was any.
    fn convert(&mut self) -> io::Result<bool> {
        self.output.drain(..std::mem::take(&mut self.at));
        let chunk = self.input.fill_buf()?;
        for &byte in chunk {
            if self.is_in_string {
                self.is_in_string = byte != b'"' || self.is_escaped;
                self.is_escaped = byte == b'\\' && !self.is_escaped;
            } else if byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'-' | b'.') {
                self.word = (self.word + 1) % MAX_WORD;
            } else {
                mend(&mut self.output, std::mem::take(&mut self.word));
                self.is_in_string = byte == b'"';
            }
            self.output.push(byte);
        }
        let len = chunk.len();
        self.input.consume(len);
        if len == 0 {
            self.word = 0;
        }
        Ok(len > 0)
    }
}

impl<R: BufRead> Read for PythonJson<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.at + self.word == self.output.len() && self.convert()? {}
        let count = (&self.output[self.at..self.output.len() - self.word]).read(buffer)?;
        self.at += count;
        Ok(count)
    }
}
