//! Rows from Arrow record batches, and back. Data frames, Parquet and Arrow files all come through here.

pub(crate) mod cells;
pub(crate) mod decode;
mod encode;
mod pandas;

pub use arrow_array as array;
pub use arrow_schema as schema;
pub use decode::{Decoder, records};
pub use encode::{Encoder, Survey};

/// The key of an export's own metadata. A schema has the collection's settings there, as JSON.
const MARK: &str = "calico";
/// The mark of a column in which a null stands for a row that lacks the field.
const SPARSE: &str = "sparse";
