//! Power cuts while a directory is being made, by the first opening or by a backup.

use super::workload::Model;
use super::{open, verify};
use crate::ErrorKind;
use calico_pool::storage::SimDisk;
use parking_lot::Mutex;
use std::sync::Arc;

/// What power cuts may leave of a new disk at each call that `work` makes, and at its end.
fn cuts_during(work: impl FnOnce(&SimDisk)) -> Vec<SimDisk> {
    let cuts = |disk: &SimDisk| (0..40).map(|seed| disk.after_power_cut(seed)).collect::<Vec<_>>();
    let (disk, images) = (SimDisk::new(), Arc::new(Mutex::new(Vec::new())));
    let seen = images.clone();
    disk.before_each_call(move |disk, _| seen.lock().extend(cuts(disk)));
    work(&disk);
    images.lock().drain(..).chain(cuts(&disk)).collect()
}

#[test]
fn a_creation_that_is_cut_short_opens_as_an_empty_database() {
    for image in cuts_during(|disk| drop(open(disk, true).unwrap())) {
        verify(&image, &[Model::default()]).unwrap();
    }
}

#[test]
fn a_backup_that_is_cut_short_is_whole_or_no_database() {
    let source = SimDisk::new();
    let db = open(&source, true).unwrap();
    let table = db.table("t").unwrap();
    table.put(b"checkpointed", b"1").unwrap();
    db.checkpoint().unwrap();
    table.put(b"logged meanwhile", b"2").unwrap();
    let whole = [Model::of(&db).unwrap()];
    let reader = super::follow(&source).unwrap();
    let images = cuts_during(|disk| reader.backup_to(disk).unwrap());
    let mut opened = 0;
    for image in images {
        // Until the log has its name, the directory may be empty, which opens as a new database.
        let empty = calico_pool::storage::Storage::list(&image).unwrap().is_empty();
        match open(&image, true).map(drop) {
            Ok(()) if empty => {}
            Ok(()) => opened += verify(&image, &whole).map(|_| 1).unwrap(),
            Err(error) => assert_eq!(error.kind(), ErrorKind::Foreign, "{error}"),
        }
    }
    assert!(opened >= 40);
}
