//! The one way in which the pool reaches files.
//!
//! [`Directory`] is the real thing. Any other [`Storage`] can stand in for it, such as
//! [`Temporary`], or the simulated disk of the `sim` feature.

mod aligned;
mod claim;
mod directory;
mod interface;
mod os_file;
#[cfg(feature = "sim")]
mod sim;
mod temporary;

pub use aligned::ALIGNMENT;
pub(crate) use aligned::AlignedBuffer;
pub use calico_os::Permissions;
pub use directory::Directory;
pub use interface::{Access, Mapping, Storage, StorageFile, copy_file};
#[cfg(feature = "sim")]
pub use sim::{Call, SimDisk};
pub use temporary::Temporary;
