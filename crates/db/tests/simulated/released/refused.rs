//! Release 1.1.0 logged a frame with a string that is not UTF-8, and then refused it. Each folder has one good
//! row from before that, and then the frame: rows 2 and 3, the second with Latin-1 in its text or its metadata.

use super::script::load;
use crate::simulated::{follow, open};
use crate::{Database, Id, Rows};

#[test]
fn a_database_opens_without_the_batch_that_1_1_0_refused() {
    for folder in ["refused-text", "refused-metadata"] {
        let disk = load(&format!("{}/tests/{folder}", env!("CARGO_MANIFEST_DIR")));
        let rows = |db: &Database| {
            db.check().unwrap();
            let rows = db.collection("c").unwrap().rows().map(Result::unwrap);
            Vec::from_iter(rows.map(|row| (row.id, row.text)))
        };
        let kept = (Id::Int(1), Some("kept".to_owned()));
        assert_eq!(rows(&follow(&disk).unwrap()), std::slice::from_ref(&kept));
        let db = open(&disk, true).unwrap();
        db.collection("c").unwrap().add(Rows::new(&[Id::Int(4)], &[0.0; 2])).unwrap();
        assert_eq!(rows(&open(&disk.after_kill(), true).unwrap()), [kept, (Id::Int(4), None)]);
    }
}
