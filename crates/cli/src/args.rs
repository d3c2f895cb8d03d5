//! The arguments, and the options that they stand for.

use calico_ingest::Columns;
use calico_ingest::files::{Format, ReadOptions};
use calicodb::{Database, Dtype, Filter, IdType, IndexKind, Language, Metric, Options};
use calicodb::{Schema, VectorSchema};
use clap::builder::{BoolishValueParser, RangedU64ValueParser};
use clap::{Args, Parser, Subcommand};
use std::ffi::OsString;
use std::path::{Path, PathBuf};

fn within(range: std::ops::RangeInclusive<u64>) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(range)
}

fn filter(text: &str) -> anyhow::Result<Filter> {
    Ok(Filter::new(&serde_json::from_str(text)?)?)
}

fn settings(text: &str) -> anyhow::Result<Schema> {
    Ok(Schema::from_json(&serde_json::from_str(text)?)?)
}

fn name(text: &str) -> Result<String, &'static str> {
    if text.is_empty() { Err("a vector's name cannot be empty") } else { Ok(text.to_owned()) }
}

fn name_and_column(text: &str) -> Result<(String, String), &'static str> {
    let (vector, column) = text.split_once('=').unwrap_or((text, text));
    Ok((name(vector)?, column.to_owned()))
}

/// Vector search and an ordered key-value store in one crash-safe embedded database.
#[derive(Parser)]
#[command(name = "calico", version)]
pub struct Cli {
    #[command(flatten)]
    pub common: Common,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Args)]
#[command(next_display_order = 900)]
pub struct Common {
    /// Memory for pages, such as 64MiB [default: 256MiB, or a quarter of a container's limit]
    #[arg(long, global = true, value_name = "SIZE", value_parser = calicodb::parse_memory)]
    pub memory: Option<usize>,
    /// Threads for indexing and searching [default: one for each core]
    #[arg(long, global = true, value_name = "N", value_parser = within(1..=1024))]
    pub threads: Option<usize>,
    /// Promise that no other host writes to the database, which allows writing on a network file system
    #[arg(long, global = true)]
    pub exclusive: bool,
}

impl Common {
    pub fn options(&self) -> Options {
        let options =
            Options::new().exclusive(self.exclusive).on_upgrade(crate::progress::upgrade());
        let options = self.memory.into_iter().fold(options, Options::memory);
        self.threads.into_iter().fold(options, Options::threads)
    }

    pub fn read(&self, db: &Path) -> calicodb::Result<Database> {
        Database::open(db, self.options().read_only(true))
    }
}

#[derive(Subcommand)]
pub enum Command {
    /// Index and search vectors in temporary databases, with plenty of memory and with little
    Demo(Demo),
    /// Serve a database over HTTP, through Qdrant's API, with a console for the browser
    Serve(Serve),
    /// Add the rows of files, or of folders of them, to a collection, creating the database and the collection if need be
    Import(Import),
    /// Find the nearest rows to each vector of a file, or the best for some words
    Search(Search),
    /// Run a search, and print its plan, its estimates and the pages that it read, as JSON
    Explain(Question),
    /// Print the share of the true nearest rows that a search finds, by an exact scan for each vector of a file
    #[command(mut_args(|it| {
        let is_unused = ["text", "weight", "fusion", "offset", "group_by", "per_group"].contains(&it.get_id().as_str());
        it.hide(is_unused)
    }))]
    Recall(Question),
    /// Print a collection's rows, as a line of JSON each
    Rows(Rows),
    /// Print the rows with these ids, as a line of JSON each
    Get(Get),
    /// Print the commonest values of a field with their counts, as a line of JSON each
    Facets(Facets),
    /// Delete the rows with these ids, or those that pass a filter, all at once
    Delete(Delete),
    /// Build a collection's indexes anew, as the same kind or another
    Reindex(Reindex),
    /// Give a collection one more vector, which its rows lack at first
    AddVector(AddVector),
    /// Remove a vector from a collection and all its rows
    DropVector {
        /// The database's directory
        db: PathBuf,
        /// The collection's name
        collection: String,
        /// The vector's name, or '' for the unnamed one
        name: String,
    },
    /// Give a collection another name, atomically
    Rename {
        /// The database's directory
        db: PathBuf,
        /// The collection's name
        from: String,
        /// Its new name
        to: String,
        /// Drop any collection that has the new name
        #[arg(long)]
        replace: bool,
    },
    /// Write a collection to a file
    Export(Export),
    /// Read and write a table's keys
    #[command(subcommand)]
    Kv(Kv),
    /// Show a database's tables, collections and sizes
    Info {
        /// The database's directory
        db: PathBuf,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Verify every page and structure
    Check {
        /// The database's directory
        db: PathBuf,
    },
    /// Give unused space back
    Compact {
        /// The database's directory
        db: PathBuf,
    },
    /// Make a verified copy of a database
    Backup {
        /// The database's directory
        db: PathBuf,
        /// A new or empty directory
        destination: PathBuf,
    },
}

#[derive(Args)]
#[command(next_help_heading = "Reading the file")]
pub struct Reading {
    /// The format, if the extension does not say: npy, fvecs, bvecs, ivecs, fbin, u8bin, i8bin, ibin, csv, tsv, jsonl, json, parquet, arrow, npz, safetensors, hdf5, txt or vec
    #[arg(long)]
    format: Option<Format>,
    /// The column or field of the ids: a name, a position from 1, or -1 for the last [default: id or _id]
    #[arg(long, value_name = "COLUMN", allow_negative_numbers = true)]
    id_column: Option<String>,
    /// The column or field of the vector, a dotted path to it, or FIRST:LAST; other columns become metadata
    #[arg(long, value_name = "COLUMNS")]
    vector_columns: Option<String>,
    /// Columns or fields to leave out, with commas between them
    #[arg(long, value_name = "COLUMNS", value_delimiter = ',', allow_negative_numbers = true)]
    skip_columns: Vec<String>,
    /// Whether quotes enclose a table's cells, or are ordinary characters
    #[arg(long, value_name = "yes|no", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    quotes: Option<bool>,
    /// Whether the first row names the columns
    #[arg(long, value_name = "yes|no", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    header: Option<bool>,
    /// Read 1,234 as a fraction
    #[arg(long)]
    decimal_comma: bool,
    /// Read 1,234 as a whole number
    #[arg(long, conflicts_with = "decimal_comma")]
    decimal_point: bool,
    /// The encoding of text that is not UTF-8 and has no byte-order mark, such as windows-1252
    #[arg(long)]
    encoding: Option<String>,
}

impl Reading {
    pub fn options(&self) -> ReadOptions {
        let mut columns = self.skip_columns.iter().fold(Columns::new(), Columns::skip);
        if let Some(name) = &self.id_column {
            columns = columns.id(name);
        }
        if let Some(name) = &self.vector_columns {
            columns = columns.vector(name);
        }
        ReadOptions {
            format: self.format,
            encoding: self.encoding.clone(),
            columns,
            header: self.header,
            quotes: self.quotes,
            decimal_mark: self.decimal_comma.then_some(',').or(self.decimal_point.then_some('.')),
            ..ReadOptions::default()
        }
    }
}

#[derive(Args)]
pub struct Demo {
    /// Vectors to use in place of generated ones
    pub file: Option<PathBuf>,
    /// The most rows to index
    #[arg(long, default_value_t = 100_000, value_parser = within(2..=1 << 31))]
    pub rows: usize,
    #[command(flatten)]
    pub reading: Reading,
    /// Open the console on the rows, in place of measuring
    #[arg(long)]
    pub serve: bool,
    #[command(flatten)]
    pub listening: Listening,
}

#[derive(Args)]
pub struct Listening {
    /// The address to listen on. Any but loopback needs an API key
    #[arg(long, default_value = "127.0.0.1")]
    pub host: String,
    /// The port to listen on, or 0 for any that is free
    #[arg(long, default_value_t = 6333)]
    pub port: u16,
    /// The key that each request must have
    #[arg(long, value_name = "KEY", env = "CALICO_API_KEY", hide_env_values = true)]
    pub api_key: Option<String>,
}

#[derive(Args)]
pub struct Serve {
    /// The database's directory, which is created if need be
    pub db: PathBuf,
    #[command(flatten)]
    pub listening: Listening,
    /// Refuse all writes
    #[arg(long)]
    pub read_only: bool,
}

/// A kind of index, or none to leave it to the database.
#[derive(Clone, Copy)]
struct Choice(Option<IndexKind>);

fn choice(name: &str) -> Result<Choice, String> {
    let named = (name != "auto").then(|| name.parse()).transpose();
    named
        .map(Choice)
        .map_err(|_| format!("the index is one of auto, hnsw, ivf, flat, not {name:?}"))
}

#[derive(Args)]
pub struct Indexing {
    /// hnsw, ivf or flat; or auto, for a graph while it fits in memory and then lists [at first: auto]
    #[arg(long, value_parser = choice)]
    index: Option<Choice>,
    /// Links for each node of the graph [at first: 16]
    #[arg(long, value_parser = within(2..=128))]
    m: Option<usize>,
    /// The width of the search for a new node's links [at first: 100]
    #[arg(long, value_name = "N", value_parser = within(1..=65_536))]
    ef_construction: Option<usize>,
}

impl Indexing {
    pub fn apply(&self, vector: VectorSchema) -> VectorSchema {
        let vector = match self.index {
            Some(Choice(Some(kind))) => vector.with_index(kind),
            Some(Choice(None)) if !vector.is_automatic() => vector.with_automatic_index(),
            _ => vector,
        };
        let vector = self.m.into_iter().fold(vector, VectorSchema::with_m);
        self.ef_construction.into_iter().fold(vector, VectorSchema::with_ef_construction)
    }
}

#[derive(Args)]
pub struct VectorFlags {
    /// l2, cosine or ip [default: what a file names, or l2]
    #[arg(long)]
    pub metric: Option<Metric>,
    #[command(flatten)]
    indexing: Indexing,
    /// How vectors are stored: float32 or float16 [default: float32]
    #[arg(long)]
    dtype: Option<Dtype>,
}

impl VectorFlags {
    pub fn apply(&self, vector: VectorSchema) -> VectorSchema {
        let mut vector = self.indexing.apply(vector);
        vector.metric = self.metric.unwrap_or(vector.metric);
        vector.dtype = self.dtype.unwrap_or(vector.dtype);
        vector
    }
}

#[derive(Args)]
pub struct AddVector {
    /// The database's directory
    pub db: PathBuf,
    /// The collection's name
    pub collection: String,
    /// The vector's name
    pub name: String,
    /// The number of its components
    #[arg(long, value_name = "N")]
    pub dim: usize,
    #[command(flatten)]
    pub flags: VectorFlags,
}

#[derive(Args)]
pub struct Reindex {
    /// The database's directory
    pub db: PathBuf,
    /// The collection's name
    pub collection: String,
    /// The vector whose index is built [default: all]
    #[arg(long, value_name = "NAME")]
    pub using: Option<String>,
    #[command(flatten)]
    pub indexing: Indexing,
}

#[derive(Args)]
pub struct Import {
    /// The database's directory
    pub db: PathBuf,
    /// The collection's name
    pub collection: String,
    /// Files, folders of them, or - for standard input; gzip is detected
    #[arg(required = true, value_name = "FILE")]
    pub files: Vec<PathBuf>,
    /// Fill a named vector from a column, or from the column of its name; may be repeated
    #[arg(long = "vector", value_name = "NAME[=COLUMN]", value_parser = name_and_column)]
    pub vectors: Vec<(String, String)>,
    /// The named vector that the file's one vector fills, as for a matrix
    #[arg(long, value_name = "NAME", value_parser = name, conflicts_with = "vectors")]
    pub using: Option<String>,
    /// Read only ids, texts and metadata
    #[arg(long, conflicts_with_all = ["vectors", "using", "vector_columns"])]
    pub no_vectors: bool,
    #[command(flatten)]
    pub flags: VectorFlags,
    /// Keep together the rows that have the same value in this field, such as a tenant
    #[arg(long, value_name = "FIELD")]
    pub partition_by: Option<String>,
    /// All the collection's settings, as the keywords of Python's create_collection; other flags override them
    #[arg(long, value_name = "JSON", value_parser = settings)]
    pub settings: Option<Schema>,
    /// int or str [default: int if every id is one]
    #[arg(long, value_name = "TYPE")]
    pub id_type: Option<IdType>,
    /// The column or field of the text, whose words can then be searched
    #[arg(long, value_name = "COLUMN", allow_negative_numbers = true)]
    pub text_column: Option<String>,
    /// The language of the texts, such as english, for stemming and stop words
    #[arg(long)]
    pub language: Option<Language>,
    #[command(flatten)]
    pub reading: Reading,
}

#[derive(Args)]
pub struct Place {
    /// The database's directory
    pub db: PathBuf,
    /// The collection's name
    pub collection: String,
}

#[derive(Args)]
pub struct Rows {
    #[command(flatten)]
    pub place: Place,
    /// A condition, such as '{"year": {"$gte": 2020}}'
    #[arg(long = "where", value_name = "JSON", value_parser = filter)]
    pub filter: Option<Filter>,
    /// A field of the metadata, with - before it for the greatest first [default: the id]
    #[arg(long, value_name = "FIELD", allow_hyphen_values = true)]
    pub order_by: Option<String>,
    /// The most rows to print [default: all]
    #[arg(long, value_name = "N")]
    pub limit: Option<usize>,
    /// Skip so many rows
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub offset: usize,
    /// Print their vectors too
    #[arg(long)]
    pub vectors: bool,
}

#[derive(Args)]
pub struct Get {
    #[command(flatten)]
    pub place: Place,
    /// The rows' ids
    #[arg(required = true, value_name = "ID")]
    pub ids: Vec<String>,
    /// Print their vectors too
    #[arg(long)]
    pub vectors: bool,
}

#[derive(Args)]
pub struct Facets {
    #[command(flatten)]
    pub place: Place,
    /// A field of the metadata
    pub field: String,
    /// A condition on the rows that count
    #[arg(long = "where", value_name = "JSON", value_parser = filter)]
    pub filter: Option<Filter>,
    /// The most values to print
    #[arg(long, value_name = "N", default_value_t = 10)]
    pub limit: usize,
}

#[derive(Args)]
pub struct Delete {
    #[command(flatten)]
    pub place: Place,
    /// The rows' ids
    #[arg(value_name = "ID", required_unless_present = "filter", conflicts_with = "filter")]
    pub ids: Vec<String>,
    /// A condition, such as '{"source": "old.pdf"}'
    #[arg(long = "where", value_name = "JSON", value_parser = filter)]
    pub filter: Option<Filter>,
}

#[derive(Args)]
pub struct Question {
    /// The database's directory
    pub db: PathBuf,
    /// The collection's name
    pub collection: String,
    /// The query vectors, or - for standard input
    #[arg(required_unless_present = "text")]
    pub queries: Option<PathBuf>,
    /// Search by these words, alone or together with each query vector
    #[arg(long, allow_hyphen_values = true, conflicts_with = "exact_walk")]
    pub text: Option<String>,
    /// The vector to search [default: the unnamed one, or the only one]
    #[arg(long, value_name = "NAME")]
    pub using: Option<String>,
    /// The share of the words in the score, from 0 to 1, if there are vectors too [default: 0.5]
    #[arg(long, requires = "text")]
    pub weight: Option<f32>,
    /// How words and a vector are joined: score or rrf [default: score]
    #[arg(long, requires = "text")]
    pub fusion: Option<calicodb::Fusion>,
    /// Skip so many hits, or groups
    #[arg(long, value_name = "N")]
    pub offset: Option<usize>,
    /// Give the best rows of the best k groups, by this field of their metadata
    #[arg(long, value_name = "FIELD")]
    pub group_by: Option<String>,
    /// The most rows of each group [default: 1]
    #[arg(long, value_name = "N", requires = "group_by")]
    pub per_group: Option<usize>,
    /// Hits for each query
    #[arg(short, long, default_value_t = 10, value_parser = within(1..=65_536))]
    pub k: usize,
    /// The share of the true nearest rows to find, on average; 1 is exact [default: 0.95]
    #[arg(long, value_name = "SHARE")]
    pub recall: Option<f32>,
    /// A fixed effort in its place: candidates kept by hnsw, or about the lists scanned by ivf
    #[arg(long, value_name = "N", conflicts_with = "recall", value_parser = within(1..=65_536))]
    pub ef: Option<usize>,
    /// A condition on metadata, such as '{"year": {"$gte": 2020}}'
    #[arg(long = "where", value_name = "JSON", value_parser = filter)]
    pub filter: Option<Filter>,
    /// Walk the graph on exact vectors, not compact codes
    #[arg(long)]
    pub exact_walk: bool,
    #[command(flatten)]
    pub reading: Reading,
}

impl Question {
    /// Whether it is for the ids and distances of the nearest rows, and no more.
    pub fn is_plain(&self) -> bool {
        self.text.is_none() && self.offset.is_none() && self.group_by.is_none()
    }

    /// All but the vectors and the words.
    pub fn search(&self) -> calicodb::Search {
        let search = calicodb::Search::new(self.k).exact_walk(self.exact_walk);
        let search = self.recall.into_iter().fold(search, calicodb::Search::recall);
        let search = self.ef.into_iter().fold(search, calicodb::Search::ef);
        let search = self.using.as_deref().into_iter().fold(search, calicodb::Search::using);
        self.filter.clone().into_iter().fold(search, calicodb::Search::filter)
    }
}

#[derive(Args)]
pub struct Search {
    /// The ids of each query's true neighbours, nearest first, to report recall
    #[arg(long, value_name = "FILE", conflicts_with_all = ["text", "offset", "group_by"])]
    pub truth: Option<PathBuf>,
    /// Print one line of JSON for each query
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub question: Question,
}

#[derive(Args)]
pub struct Export {
    /// The database's directory
    pub db: PathBuf,
    /// The collection's name
    pub collection: String,
    /// The file to write, or - for standard output; .parquet and .arrow keep everything, and .jsonl, .csv and .tsv all but the settings
    pub file: PathBuf,
    /// The format, if the extension does not say [default for -: jsonl]
    #[arg(long)]
    pub format: Option<Format>,
    /// Write only this vector [default: all, or for a matrix the unnamed or the only one]
    #[arg(long, value_name = "NAME")]
    pub using: Option<String>,
}

#[derive(Args)]
pub struct TableName {
    /// The database's directory
    pub db: PathBuf,
    /// The table's name
    pub table: String,
}

#[derive(Subcommand)]
pub enum Kv {
    /// Print a key's value
    Get {
        #[command(flatten)]
        at: TableName,
        /// The key
        key: OsString,
        /// Add no newline
        #[arg(long)]
        raw: bool,
    },
    /// Store a value
    Put {
        #[command(flatten)]
        at: TableName,
        /// The key
        key: OsString,
        /// The value [default: all of standard input]
        #[arg(allow_negative_numbers = true)]
        value: Option<OsString>,
    },
    /// Delete a key, if it is there
    Delete {
        #[command(flatten)]
        at: TableName,
        /// The key
        key: OsString,
    },
    /// Print entries in order, as dump does
    Scan(Scan),
    /// Store the entries of a dump
    Load {
        #[command(flatten)]
        at: TableName,
        /// The dump, or - for standard input
        #[arg(default_value = "-")]
        file: PathBuf,
    },
    /// Print every entry as key, tab, value, with \\, \t, \n, \r and \xHH for awkward bytes
    Dump {
        #[command(flatten)]
        at: TableName,
    },
}

#[derive(Args)]
pub struct Scan {
    #[command(flatten)]
    pub at: TableName,
    /// The lowest key
    #[arg(long, value_name = "KEY", visible_alias = "start")]
    pub from: Option<OsString>,
    /// Only keys below this
    #[arg(long, value_name = "KEY", visible_alias = "end")]
    pub to: Option<OsString>,
    /// Only keys that start with this
    #[arg(long, conflicts_with_all = ["from", "to"])]
    pub prefix: Option<OsString>,
    /// From the last key to the first
    #[arg(long)]
    pub reverse: bool,
    /// The most entries to print
    #[arg(long, value_name = "N")]
    pub limit: Option<usize>,
}
