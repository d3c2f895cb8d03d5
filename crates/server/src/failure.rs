//! Why a request is refused. A message starts as Qdrant's would, since programs look for those words.

use calicodb::ErrorKind;
use hyper::StatusCode;

pub(crate) type Result<T, E = Failure> = std::result::Result<T, E>;

#[derive(Debug)]
pub(crate) struct Failure {
    pub status: StatusCode,
    pub message: String,
    /// The database's, if that refused.
    pub kind: Option<ErrorKind>,
}

impl Failure {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, message: message.into(), kind: None }
    }

    /// The request is well formed, and does not suit the data.
    pub fn wrong(message: impl std::fmt::Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, format!("Wrong input: {message}"))
    }

    pub fn not_found(message: impl std::fmt::Display) -> Self {
        Self::new(StatusCode::NOT_FOUND, format!("Not found: {message}"))
    }
}

impl From<calicodb::Error> for Failure {
    fn from(error: calicodb::Error) -> Self {
        let failure = match error.kind() {
            ErrorKind::Invalid => Self::wrong(&error),
            ErrorKind::NotFound => Self::not_found(&error),
            ErrorKind::Exists | ErrorKind::Conflict => {
                Self::new(StatusCode::CONFLICT, error.to_string())
            }
            ErrorKind::ReadOnly => Self::new(StatusCode::FORBIDDEN, error.to_string()),
            ErrorKind::Locked
            | ErrorKind::Expired
            | ErrorKind::Exhausted
            | ErrorKind::OutOfMemory
            | ErrorKind::Closed => Self::new(StatusCode::SERVICE_UNAVAILABLE, error.to_string()),
            _ => Self::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
        };
        Self { kind: Some(error.kind()), ..failure }
    }
}
