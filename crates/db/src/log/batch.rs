//! One batch as it is logged. The log takes nothing else.
//!
//! Replay cannot refuse what is in the log without losing what comes after it. So a change gets into a record
//! only by being encoded, decoded again as replay decodes it, and checked in that form. Whatever the caller
//! passed, and however that changes meanwhile, the bytes that are logged are the bytes that were checked.

use super::op::{MAX_BATCH, ObjectKind, Op, Receipt};
use calico_request::{
    EncodedRow, Error, Id, IdType, Result, Rows, Schema, check_name, parse_metadata,
};
use std::collections::HashSet;
use std::ops::Range;

/// What a change is made to.
#[derive(Clone, Copy)]
pub(crate) enum Subject<'a> {
    Table(&'a str),
    Collection(&'a str, &'a Schema),
}

#[derive(Default)]
pub(crate) struct Record {
    bytes: Vec<u8>,
    changes: usize,
    /// Where the last change's subject is selected.
    selection: Range<usize>,
    receipt: Option<Receipt>,
}

/// The changes to keys and rows that a call is to make.
pub(crate) enum Draft {
    Checked(Record),
    /// From another process.
    Received(Vec<u8>),
}

impl Default for Draft {
    fn default() -> Self {
        Self::Received(Vec::new())
    }
}

impl Draft {
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Checked(record) => record,
            Self::Received(bytes) => bytes,
        }
    }

    /// `subject` finds the tables and collections that it may change, by their keys.
    pub fn check<'s>(
        self,
        subject: impl Fn(ObjectKind, &[u8]) -> Option<Subject<'s>>,
    ) -> Result<Record> {
        let bytes = match self {
            Self::Checked(record) => return Ok(record),
            Self::Received(bytes) => bytes,
        };
        let malformed = || Error::invalid("a client has sent changes that make no sense");
        check_size(bytes.len())?;
        // A selection that no change follows would be applied without a claim.
        let (mut selected, mut is_used, mut changes) = (None, true, 0);
        for op in Op::decode(&bytes) {
            let select = |kind, key| subject(kind, key).map(Some).ok_or_else(malformed);
            match (op.map_err(|_| malformed())?, selected) {
                (Op::Table(_) | Op::Collection(_), _) if !std::mem::take(&mut is_used) => {
                    return Err(malformed());
                }
                (Op::Table(key), _) => selected = select(ObjectKind::Table, key)?,
                (Op::Collection(key), _) => selected = select(ObjectKind::Collection, key)?,
                (_, None) => return Err(malformed()),
                (op, Some(subject)) => {
                    if let (Op::Add(row), Subject::Collection(_, schema)) = (op, subject) {
                        row.check_limits(schema)?;
                    }
                    check(op, selected)?;
                    changes += 1;
                    is_used = true;
                }
            }
        }
        is_used.then_some(Record { bytes, changes, ..Record::default() }).ok_or_else(malformed)
    }
}

fn check_size(bytes: usize) -> Result<()> {
    match bytes {
        ..=MAX_BATCH => Ok(()),
        _ => {
            Err(Error::invalid(format!("a batch has at most {MAX_BATCH} bytes: commit in several")))
        }
    }
}

/// A length that a record can be cut back to.
#[derive(Clone, Copy, Default)]
pub(crate) struct Mark {
    bytes: usize,
    changes: usize,
}

impl Record {
    /// A record of changes to the catalog.
    pub fn of(ops: &[Op<'_>]) -> Result<Self> {
        let mut record = Self { changes: ops.len(), ..Self::default() };
        ops.iter().try_for_each(|&op| record.encode(op, None)).map(|()| record)
    }

    /// Adds a change to a key or a row. If that is refused, the record is as it was.
    #[inline]
    pub fn push(&mut self, subject: Subject<'_>, op: Op<'_>) -> Result<()> {
        let select = match subject {
            Subject::Table(name) => Op::Table(name.as_bytes()),
            Subject::Collection(name, _) => Op::Collection(name.as_bytes()),
        };
        check_size(self.bytes.len() + select.size() + op.size())?;
        let before = self.mark();
        if Op::take(&mut &self.bytes[self.selection.clone()]) != Some(select) {
            self.encode(select, None).inspect_err(|_| self.truncate(before))?;
            self.selection = before.bytes..self.bytes.len();
        }
        self.encode(op, Some(subject)).inspect_err(|_| self.truncate(before))?;
        self.changes += 1;
        Ok(())
    }

    #[inline]
    fn encode(&mut self, op: Op<'_>, subject: Option<Subject<'_>>) -> Result<()> {
        let start = self.bytes.len();
        self.bytes.reserve(op.size());
        op.encode(&mut self.bytes);
        // A row's text is all that can keep a whole change from being decoded.
        let decoded = Op::take(&mut &self.bytes[start..]).ok_or_else(|| not_utf8("a text"))?;
        check(decoded, subject)
    }

    /// Adds `rows`, which have been checked, from row `first` on and until the record has so many `bytes`. Gives the row
    /// after the last. If one is refused, the record is as it was.
    pub fn push_rows(
        &mut self,
        (key, schema): (&str, &Schema),
        rows: &Rows<'_>,
        first: usize,
        bytes: usize,
    ) -> Result<usize> {
        let (before, mut next) = (self.mark(), first);
        let pushed = rows.encode(schema, first, |row| {
            self.push(Subject::Collection(key, schema), Op::Add(row))?;
            next += 1;
            Ok(self.len() < bytes)
        });
        pushed.inspect_err(|_| self.truncate(before)).map(|()| next)
    }

    /// Adds the deletion of these rows, or of none if that fails.
    pub fn push_removals(&mut self, (key, schema): (&str, &Schema), ids: &[Id]) -> Result<()> {
        let before = self.mark();
        let pushed = ids.iter().try_for_each(|id| {
            id.check(schema.id_type)
                .map_err(|problem| Error::invalid(format!("the row to delete {problem}")))?;
            self.push(
                Subject::Collection(key, schema),
                Op::Remove { id: &id.to_key(schema.id_type) },
            )
        });
        pushed.inspect_err(|_| self.truncate(before))
    }

    /// Adds all changes of `other`, or none if they do not fit.
    pub fn append(&mut self, other: Self) -> Result<()> {
        check_size(self.len() + other.len())?;
        if self.bytes.is_empty() {
            *self = other;
        } else {
            self.bytes.extend_from_slice(&other);
            self.changes += other.changes;
            self.selection = 0..0;
        }
        Ok(())
    }

    /// Ends it with a client's receipt, unless it changes nothing.
    pub fn sign(&mut self, receipt: Option<Receipt>) {
        self.receipt = receipt.filter(|_| self.changes > 0);
        if let Some(receipt) = self.receipt {
            Op::Receipt(receipt).encode(&mut self.bytes);
        }
    }

    pub fn receipt(&self) -> Option<Receipt> {
        self.receipt
    }

    pub fn changes(&self) -> usize {
        self.changes
    }

    pub fn mark(&self) -> Mark {
        Mark { bytes: self.bytes.len(), changes: self.changes }
    }

    pub fn truncate(&mut self, mark: Mark) {
        self.bytes.truncate(mark.bytes);
        self.changes = mark.changes;
        self.selection = 0..0;
        self.receipt = None;
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }
}

impl std::ops::Deref for Record {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

fn not_utf8(what: &str) -> Error {
    Error::invalid(format!("{what} is not UTF-8"))
}

/// Checks all that applying a change relies on.
#[inline]
fn check(op: Op<'_>, subject: Option<Subject<'_>>) -> Result<()> {
    match (op, subject) {
        (Op::Table(name) | Op::Collection(name) | Op::Drop(_, name), None) => check_name(name),
        (Op::Name { key, name }, None) => check_name(key).and(check_name(name)),
        (Op::Create { key, schema } | Op::Alter { key, schema }, None) => {
            check_name(key)?;
            Schema::decode(schema)
                .ok_or_else(|| Error::invalid("the settings cannot be stored"))?
                .validate()
        }
        (Op::Put { key, value }, Some(Subject::Table(_))) => {
            Ok(calico_btree::check_sizes(key, value)?)
        }
        (Op::Delete { key }, Some(Subject::Table(_))) => Ok(calico_btree::check_sizes(key, &[])?),
        (Op::Remove { id }, Some(Subject::Collection(_, schema))) => check_id(id, schema.id_type),
        (Op::Add(row), Some(Subject::Collection(_, schema))) => check_row(row, schema),
        _ => Err(Error::invalid("the change does not suit its table or collection")),
    }
}

fn check_id(key: &[u8], id_type: IdType) -> Result<()> {
    if id_type == IdType::Str && str::from_utf8(key).is_err() {
        return Err(not_utf8("an id"));
    }
    let checked = Id::from_key(key, id_type).check(id_type);
    checked.map(drop).map_err(|problem| Error::invalid(format!("a row {problem}")))
}

fn check_row(row: EncodedRow<'_>, schema: &Schema) -> Result<()> {
    check_id(row.id, schema.id_type)?;
    let metadata = parse_metadata(row.metadata).ok_or_else(|| not_utf8("metadata"))?;
    if !metadata.is_null() && !metadata.is_object() {
        return Err(Error::invalid("a row has metadata that is not an object"));
    }
    for (_, vector) in schema.vectors() {
        let Some(value) = row.vector(vector.number()) else { continue };
        let checked = vector.check_stored(value);
        checked.map_err(|problem| Error::invalid(format!("a row {problem}")))?;
    }
    Ok(())
}

/// Whether release 1.1.0 refused this batch after it had logged it. It did so for a text that is not UTF-8, and
/// for such metadata unless a later row of the batch had the same id. The caller got an error, so the batch is
/// passed over.
pub(crate) fn was_refused(batch: &[u8]) -> bool {
    let (mut collection, mut bad_rows) = (&[][..], HashSet::new());
    for op in Op::decode(batch) {
        match op {
            Err(_) => return true,
            Ok(Op::Collection(name)) => collection = name,
            Ok(Op::Add(row)) if str::from_utf8(row.metadata).is_err() => {
                bad_rows.insert((collection, row.id));
            }
            Ok(Op::Add(row)) if !bad_rows.is_empty() => _ = bad_rows.remove(&(collection, row.id)),
            Ok(_) => {}
        }
    }
    !bad_rows.is_empty()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_replay_would_refuse_never_gets_in() {
        let (schema, vector) = (Schema::new(1).with_id_type(IdType::Str), 1f32.to_le_bytes());
        let (subject, mut record) = (Subject::Collection("c", &schema), Record::default());
        let [sound, nan, wide] = [&vector[..], &f32::NAN.to_le_bytes(), &[0; 8]].map(|floats| {
            let mut buffer = calico_request::RowBuffer::default();
            buffer.push(0, floats);
            buffer
        });
        record.push(subject, Op::Add(sound.row(b"a", b"{}", Some("text")))).unwrap();
        let before = record.to_vec();
        for bad in [
            Op::Add(sound.row(b"caf\xe9", b"", None)),
            Op::Add(sound.row(&[b'a'; 1025], b"", None)),
            Op::Add(sound.row(b"a", b"{\"a\":\"caf\xe9\"}", None)),
            Op::Add(sound.row(b"a", b"[]", None)),
            Op::Add(nan.row(b"a", b"", None)),
            Op::Add(wide.row(b"a", b"", None)),
            Op::Put { key: b"", value: b"" },
            Op::Table(b"t"),
        ] {
            for subject in [subject, Subject::Collection("other", &schema)] {
                assert!(record.push(subject, bad).is_err(), "{bad:?}");
                assert_eq!((&record[..], record.changes()), (&before[..], 1));
            }
        }
        record.push(subject, Op::Remove { id: b"a" }).unwrap();
        let ops: Vec<_> = Op::decode(&record).map(Result::unwrap).collect();
        assert_eq!(ops[2..], [Op::Collection(b"c"), Op::Remove { id: b"a" }]);
    }
}
