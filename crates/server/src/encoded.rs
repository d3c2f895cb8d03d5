//! The JSON of an answer.

use crate::failure::{Failure, Result};
use serde::Serialize;

/// Unlike a `Value`, it has 32-bit floats with no more digits than they have.
pub(crate) struct Encoded(pub Vec<u8>);

pub(crate) fn encoded(value: impl Serialize) -> Result<Encoded> {
    serde_json::to_vec(&value).map(Encoded).map_err(Failure::wrong)
}
