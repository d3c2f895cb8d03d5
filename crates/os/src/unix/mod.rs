//! Linux and macOS.

mod files;
mod folder;
mod forks;
#[cfg_attr(all(target_os = "linux", not(calico_posix)), path = "linux.rs")]
#[cfg_attr(any(not(target_os = "linux"), calico_posix), path = "posix.rs")]
mod kernel;
mod memory;
mod permissions;
mod sockets;

pub use files::*;
pub use folder::*;
pub use forks::*;
pub use kernel::{
    Mapped, huge_page_bytes, limit_allocator, page_size, punch_hole, spare_address_space,
    start_direct, stop_direct,
};
pub use memory::*;
pub use permissions::Permissions;
pub use sockets::*;
