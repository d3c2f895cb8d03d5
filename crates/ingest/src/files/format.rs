//! The file formats and their names.

use super::element::Element;
use std::path::Path;

/// A file format. It is parsed from its usual extension, such as `npy`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format(pub(crate) Layout);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Layout {
    Npy,
    /// Each row starts with its length.
    Vecs(Element),
    /// The file starts with its rows and dimension.
    Bin(Element),
    /// Delimited text. Reading detects the delimiter, and this one is written.
    Table(u8),
    JsonLines,
    /// One array of what JSON Lines has on each line. Reading takes either for the other.
    Json,
    Parquet,
    /// Arrow's own file, which is also Feather, or its stream.
    Arrow,
    Npz,
    Safetensors,
    Hdf5,
    /// GloVe text, or any other that is recognised.
    Text,
    Word2Vec,
}

const NAMES: [(&str, Layout); 25] = [
    ("npy", Layout::Npy),
    ("fvecs", Layout::Vecs(Element::F32)),
    ("bvecs", Layout::Vecs(Element::U8)),
    ("ivecs", Layout::Vecs(Element::I32)),
    ("fbin", Layout::Bin(Element::F32)),
    ("u8bin", Layout::Bin(Element::U8)),
    ("i8bin", Layout::Bin(Element::I8)),
    ("ibin", Layout::Bin(Element::I32)),
    ("csv", Layout::Table(b',')),
    ("tsv", Layout::Table(b'\t')),
    ("jsonl", Layout::JsonLines),
    ("ndjson", Layout::JsonLines),
    ("json", Layout::Json),
    ("parquet", Layout::Parquet),
    ("pq", Layout::Parquet),
    ("arrow", Layout::Arrow),
    ("arrows", Layout::Arrow),
    ("feather", Layout::Arrow),
    ("ipc", Layout::Arrow),
    ("npz", Layout::Npz),
    ("safetensors", Layout::Safetensors),
    ("hdf5", Layout::Hdf5),
    ("h5", Layout::Hdf5),
    ("txt", Layout::Text),
    ("vec", Layout::Word2Vec),
];

impl Format {
    /// The format that a file's extension names, before any `.gz`.
    pub fn of_path(path: &Path) -> Option<Self> {
        let path = if is_gzip_name(path) { Path::new(path.file_stem()?) } else { path };
        path.extension()?.to_str()?.parse().ok()
    }

    /// Whether the format has room for ids.
    pub fn keeps_ids(self) -> bool {
        self.keeps_metadata() || matches!(self.0, Layout::Text | Layout::Word2Vec)
    }

    /// Whether the format has room for metadata and texts, and for any number of vectors in a row.
    pub fn keeps_metadata(self) -> bool {
        self.has_columns() || matches!(self.0, Layout::JsonLines | Layout::Json)
    }

    /// Whether the format has room for the collection's settings.
    pub fn keeps_settings(self) -> bool {
        matches!(self.0, Layout::Parquet | Layout::Arrow)
    }

    /// Whether writing it needs every row to be [noted](super::Outline::note) first.
    pub fn has_columns(self) -> bool {
        matches!(self.0, Layout::Table(_) | Layout::Parquet | Layout::Arrow)
    }

    pub(crate) fn names() -> String {
        NAMES.map(|(name, _)| name).join(", ")
    }
}

pub(crate) fn is_gzip_name(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("gz"))
}

impl std::str::FromStr for Format {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let known = NAMES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
        known
            .map(|&(_, layout)| Self(layout))
            .ok_or_else(|| format!("the formats are {}", Self::names()))
    }
}
