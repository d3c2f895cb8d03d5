//! A pool's file with group prefetch turned off. Each miss then waits alone, as with `mmap`.

use calico_pool::{Error, File, Pages, Result};

#[derive(Clone)]
pub struct MaybePrefetch {
    pub file: File,
    pub prefetch: bool,
}

/// Passes methods on to the file.
macro_rules! forward {
    ($($name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {
        $(fn $name(&self, $($argument: $type),*) -> $result {
            self.file.$name($($argument),*)
        })*
    };
}

impl Pages for MaybePrefetch {
    type Optimistic<'a> = <File as Pages>::Optimistic<'a>;
    type Shared<'a> = <File as Pages>::Shared<'a>;
    type Exclusive<'a> = <File as Pages>::Exclusive<'a>;

    forward! {
        payload_size() -> usize;
        page_count() -> u64;
        optimistic(page: u32) -> Result<Self::Optimistic<'_>>;
        try_optimistic(page: u32) -> Option<Self::Optimistic<'_>>;
        shared(page: u32) -> Result<Self::Shared<'_>>;
        exclusive(page: u32) -> Result<Self::Exclusive<'_>>;
        allocate() -> Result<(u32, Self::Exclusive<'_>)>;
        create(page: u32) -> Result<Self::Exclusive<'_>>;
        free(page: u32) -> Result<()>;
        is_free(page: u32) -> bool;
        prefetch_entry(page: u32) -> ();
        poll() -> ();
        damaged(page: u32, reason: &str) -> Error;
    }

    fn load(&self, pages: &[u32]) {
        if self.prefetch {
            self.file.load(pages);
        }
    }

    fn for_scan(&self) -> Self {
        Self { file: self.file.for_scan(), ..*self }
    }
}
