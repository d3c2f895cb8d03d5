//! The columns that mean something by their names.

pub const ID: &str = "id";
pub const VECTOR: &str = "vector";
pub const TEXT: &str = "text";
/// Has an object or its JSON, whose fields join those of the other columns.
pub const METADATA: &str = "metadata";

/// A key in a column's own metadata, which says more about an exported column. Its value is one of those below.
pub const MARK: &str = "calico";
/// A null stands for a row that lacks the field.
pub const SPARSE: &str = "sparse";
/// It has the rows' texts.
pub const TEXTS: &str = "texts";
