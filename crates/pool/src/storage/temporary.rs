//! Files with no name on disk, for what a follower writes.

use super::interface::{Access, Storage, StorageFile};
use super::os_file::OsFile;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::io;
use std::sync::Arc;

#[derive(Default)]
pub(crate) struct Temporary(Mutex<HashMap<String, Arc<dyn StorageFile>>>);

impl Storage for Temporary {
    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn StorageFile>> {
        let mut files = self.0.lock();
        if access.create && !files.contains_key(name) {
            files.insert(
                name.to_owned(),
                Arc::new(OsFile { file: tempfile::tempfile()?, direct: None }),
            );
        }
        files.get(name).cloned().ok_or(io::ErrorKind::NotFound.into())
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.0.lock().keys().cloned().collect())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.lock().remove(name);
        Ok(())
    }

    fn sync_names(&self) -> io::Result<()> {
        Ok(())
    }

    fn describe(&self, _: &str) -> String {
        format!("a temporary file in {}", std::env::temp_dir().display())
    }
}
