//! A scan that lasts over many calls.

use super::scope::Scope;
use crate::engine::{At, Moment};
use crate::store::{Identity, Object, Tree};
use crate::view::{Read, Scan};
use calico_request::{Keys, Result};
use std::sync::Arc;

/// A scan of a table, or of a collection's ids. Outside a snapshot it has one of its own, from its first entry on.
pub(crate) struct Scanning {
    pub scan: Scan,
    moment: Option<Moment>,
    /// In a transaction: the keys that it was asked for, and its number among the transaction's scans.
    range: Option<(Keys, Option<usize>)>,
    /// The transaction's changes when the last entry was given.
    changes: usize,
}

impl Scanning {
    pub fn new(scope: &Scope<'_>, keys: Keys, reverse: bool) -> Self {
        let range =
            scope.session.filter(|session| session.pending.is_some()).map(|_| (keys.clone(), None));
        Self { scan: Scan::new(keys, reverse), moment: None, range, changes: 0 }
    }

    /// Where reads that belong to the scan take place, outside a snapshot or a transaction.
    pub fn at(&self) -> At<'_> {
        self.moment.as_ref().map_or(At::Now, |moment| At::Then(moment, None))
    }

    /// Takes a snapshot of its own, if it has none to read from.
    pub fn begin(&mut self, scope: &Scope<'_>, object: &Identity) -> Result<()> {
        if scope.session.is_none() && self.moment.is_none() {
            self.moment = Some(scope.engine.open_moment(Some(object.id))?);
        }
        Ok(())
    }

    /// Makes sure that the scan has an entry, unless it has ended. `tree` gives the tree of the object's content,
    /// and `filled` is called for each new stretch.
    #[inline]
    pub fn prepare<T: Object>(
        &mut self,
        (scope, object): (&Scope<'_>, &Arc<T>),
        tree: fn(&T::Content) -> &Tree,
        filled: Option<fn(&T::Content, &Scan)>,
    ) -> Result<()> {
        object.identity().check_exists()?;
        if let Some(((all, _), session)) = self.range.as_ref().zip(scope.session) {
            let changes = session.for_writing()?.changes.record.changes();
            if std::mem::replace(&mut self.changes, changes) != changes {
                self.scan.forget_ahead(all);
            }
        }
        while self.scan.is_dry() {
            self.begin(scope, object.identity())?;
            let may_lend = filled.is_none() && self.range.is_none();
            let (scan, at) = (
                &mut self.scan,
                self.moment.as_ref().map_or(At::Now, |moment| At::Then(moment, None)),
            );
            // A stretch that was read must not be read again, even if the content was replaced just afterwards.
            scope.read(object, (at, Read::Later), |content, overlay, moves| {
                if scan.is_dry() {
                    scan.may_lend = may_lend;
                    scan.fill(tree(content), &overlay, moves, filled.is_none())?;
                    filled.inspect(|filled| filled(content, scan));
                }
                Ok(())
            })?;
        }
        if let Some(((all, number), session)) = self.range.as_mut().zip(scope.session) {
            let mut pending = session.for_writing()?;
            let passed = pending.range(object, number);
            passed.start.clone_from(&all.start);
            passed.end.clone_from(&all.end);
            self.scan
                .ahead()
                .take(1)
                .for_each(|(key, _)| passed.stop_after(key, self.scan.reverse));
        } else if let Some(session) = scope.session {
            session.moment.check_open()?;
        }
        Ok(())
    }

    /// Lets go of its snapshot if the stretch in hand is the last.
    #[inline]
    pub fn release_early(&mut self) {
        if self.scan.is_last() {
            self.moment = None;
        }
    }

    pub fn finish(&mut self) {
        self.scan.finish();
        (self.moment, self.range) = (None, None);
    }
}
