//! What can go wrong with a file.

/// A failure to read or write a file. The message starts with the file's name.
#[derive(Debug, thiserror::Error)]
#[error("{file}: {problem}")]
pub struct Error {
    file: String,
    problem: Problem,
}

impl Error {
    /// Whether the reader of a pipe has gone away.
    pub fn is_broken_pipe(&self) -> bool {
        matches!(&self.problem, Problem::Io(error) if error.kind() == std::io::ErrorKind::BrokenPipe)
    }
}

/// The result of reading or writing.
pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Problem {
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error("{0}")]
    Content(String),
    /// Whoever takes the rows wants no more.
    #[error("reading was stopped")]
    Stopped,
}

impl From<String> for Problem {
    fn from(message: String) -> Self {
        Self::Content(message)
    }
}

impl Problem {
    pub fn in_file(self, file: &str) -> Error {
        Error { file: file.to_owned(), problem: self }
    }
}

/// Returns a [`Problem`] with the file's content.
macro_rules! refuse {
    ($($message:tt)*) => { return Err($crate::files::error::Problem::Content(format!($($message)*))) };
}
pub(crate) use refuse;
