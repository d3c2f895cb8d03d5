//! A collection, with Qdrant's forms of its ids and its vectors.

use super::registry;
use crate::failure::{Failure, Result};
use crate::field::Field;
use calico_request::VectorRef;
use calicodb::{Collection, Database, ErrorKind, Id, IdType, Metric, Row, Schema, SparseVector};
use calicodb::{UNNAMED, VectorKind, VectorSchema};
use serde_json::Value;

/// Only a dense vector can be unnamed in a database, so any other has this name there.
pub(super) const DEFAULT: &str = "(default)";

#[derive(Clone)]
pub(crate) struct Space {
    pub rows: Collection,
}

/// One of a collection's vectors.
#[derive(Clone)]
pub(super) struct Slot {
    /// The database's.
    pub name: String,
    pub settings: VectorSchema,
}

#[derive(Clone)]
pub(super) enum Vector {
    /// Those of a multi-vector lie one after another.
    Floats(Vec<f32>),
    Sparse(SparseVector),
}

impl Vector {
    pub fn as_ref(&self) -> VectorRef<'_> {
        match self {
            Self::Floats(floats) => VectorRef::Floats(floats),
            Self::Sparse(vector) => VectorRef::Sparse(vector),
        }
    }
}

/// A vector's name for Qdrant.
pub(super) fn shown(name: &str) -> &str {
    if name == DEFAULT { UNNAMED } else { name }
}

pub(super) fn no_point(id: &Id) -> Failure {
    Failure::not_found(format_args!("No point with id {id} found"))
}

impl Space {
    /// By its name or an alias.
    pub fn find(db: &Database, name: &str) -> Result<Self> {
        let found = match db.collection(name) {
            Err(error) if error.kind() == ErrorKind::NotFound => registry::aliased(db, name)?,
            found => Some(found?),
        };
        let missing =
            || Failure::not_found(format_args!("Collection `{name:.300}` doesn't exist!"));
        Ok(Self { rows: found.ok_or_else(missing)? })
    }

    pub(super) fn schema(&self) -> &Schema {
        self.rows.schema()
    }

    /// Runs `read` on the collection at one moment.
    pub(super) fn at_one_moment<T>(&self, read: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        let view = self.rows.database().snapshot()?;
        read(&Self { rows: view.collection(self.rows.name())? })
    }

    /// The id of a row that may be there. `None` if the collection can have no such id.
    pub(super) fn sought(&self, id: &Field<'_>) -> Result<Option<Id>> {
        let id_type = self.schema().id_type;
        Ok(Some(any_id(id, id_type)?).filter(|id| id.check(id_type).is_ok()))
    }

    /// The id of a row that is to be there.
    pub(super) fn id(&self, field: &Field<'_>) -> Result<Id> {
        let id_type = self.schema().id_type;
        let id = any_id(field, id_type)?;
        id.check(id_type).map_err(|problem| field.wrong(format_args!("the point {problem}")))?;
        Ok(id)
    }

    pub(super) fn slot(&self, name: &str) -> Option<Slot> {
        let schema = self.schema();
        let name = if name == UNNAMED && schema.vector(name).is_none() { DEFAULT } else { name };
        schema
            .vector(name)
            .map(|settings| Slot { name: name.to_owned(), settings: settings.clone() })
    }

    /// The same, where `field` has named it.
    pub(super) fn named(&self, name: &str, field: &Field<'_>) -> Result<Slot> {
        self.slot(name)
            .ok_or_else(|| field.wrong(format_args!("Not existing vector name error: {name:.300}")))
    }

    /// The vector that a field such as `using` names.
    pub(super) fn using(&self, field: &Field<'_>) -> Result<Slot> {
        self.named(field.maybe(Field::text)?.unwrap_or(UNNAMED), field)
    }

    /// A point's vectors: the unnamed one alone, or an object of them.
    pub(super) fn vectors(&self, field: &Field<'_>) -> Result<Vec<(Slot, Vector)>> {
        let read = |name: &str, field: &Field<'_>| {
            let slot = self.named(name, field)?;
            slot.read(field).map(|vector| (slot, vector))
        };
        match field.value {
            Value::Array(_) => Ok(vec![read(UNNAMED, field)?]),
            Value::Object(_) if field.at("model").value.is_string() => {
                Err(field.at("model").not_served())
            }
            Value::Object(_) => field.entries()?.map(|(name, field)| read(name, &field)).collect(),
            _ => Err(field.is_not("a vector, or an object of them")),
        }
    }
}

fn any_id(field: &Field<'_>, id_type: IdType) -> Result<Id> {
    let is_not = || field.is_not("a valid point ID: an unsigned integer or a UUID");
    match field.value {
        Value::String(text) if id_type == IdType::Str => Ok(Id::from(&**text)),
        Value::String(text) => {
            Ok(uuid::Uuid::try_parse(text).map_err(|_| is_not())?.to_string().into())
        }
        other => other.as_u64().map(Id::Int).ok_or_else(is_not),
    }
}

impl Slot {
    pub fn read(&self, field: &Field<'_>) -> Result<Vector> {
        let dim = self.settings.dim;
        let one = |field: &Field<'_>| match field.floats()? {
            floats if floats.len() == dim => Ok(floats),
            floats if floats.is_empty() => Err(field.invalid("a dense vector must not be empty")),
            floats => Err(field.wrong(format_args!(
                "Vector dimension error: expected dim: {dim}, got {}",
                floats.len()
            ))),
        };
        let vector = match (self.settings.kind, field.value) {
            (_, Value::Object(_)) if field.has("model") => {
                return Err(field.at("model").not_served());
            }
            (VectorKind::Sparse, Value::Object(_)) => Vector::Sparse(sparse(field)?),
            (VectorKind::Sparse, Value::Array(_)) | (_, Value::Object(_)) => {
                return Err(field.wrong("Conversion between sparse and regular vectors failed"));
            }
            (VectorKind::Multi, _) if field.value[0].is_array() => {
                Vector::Floats(field.list(one)?.concat())
            }
            _ if field.value[0].is_array() => {
                return Err(field.wrong("Conversion between multi and regular vectors failed"));
            }
            _ => Vector::Floats(one(field)?),
        };
        let checked = self.settings.encode(vector.as_ref()).map(drop);
        checked
            .map_err(|problem| field.wrong(format_args!("the vector {problem}")))
            .map(|()| vector)
    }

    /// A row's value, as Qdrant would have stored it.
    pub fn of(&self, row: &Row) -> Option<Vector> {
        Some(self.stored(match row.value(&self.name)? {
            VectorRef::Floats(floats) => Vector::Floats(floats.to_vec()),
            VectorRef::Sparse(vector) => Vector::Sparse(vector.clone()),
        }))
    }

    /// Qdrant normalises the vectors that it compares by their cosine.
    pub fn stored(&self, mut vector: Vector) -> Vector {
        if let (Metric::Cosine, Vector::Floats(all)) = (self.settings.metric, &mut vector) {
            for floats in all.chunks_mut(self.settings.dim) {
                let length = floats.iter().map(|&it| f64::from(it).powi(2)).sum::<f64>().sqrt();
                if (length - 1.0).abs() > 1e-6 && length > 0.0 {
                    floats.iter_mut().for_each(|it| *it = (f64::from(*it) / length) as f32);
                }
            }
        }
        vector
    }

    /// Whether a lower score is a better one.
    pub fn is_distance(&self) -> bool {
        self.settings.metric == Metric::L2
    }
}

fn sparse(field: &Field<'_>) -> Result<SparseVector> {
    field.only("indices values")?;
    let index = |it: &Field<'_>| u32::try_from(it.count(0)?).map_err(|_| it.is_not("below 2^32"));
    let (indices, values) = (field.at("indices").list(index)?, field.at("values").floats()?);
    if indices.len() != values.len() {
        return Err(field.at("values").invalid("must be the same length as indices"));
    }
    SparseVector::new(indices.into_iter().zip(values)).map_err(|error| field.invalid(error))
}
