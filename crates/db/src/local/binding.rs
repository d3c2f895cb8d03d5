//! How a handle names its table or collection, whichever process holds the database by now.

use crate::engine::Engine;
use crate::store::{Object, StoredCollection, StoredTable};
use calico_request::{Error, ErrorKind, Json, Result, Schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::borrow::Cow;
use std::sync::Arc;

/// Names an object in any process.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Address {
    key: String,
    /// A collection's, which no later one with its key has.
    birthmark: u64,
    /// The nonce of the engine that found it, and its id there. This tells a table from a later one of its name.
    found: (u64, u32),
}

pub(crate) trait Addressed: Object {
    fn birthmark(&self) -> u64;
    fn find(engine: &Engine, key: &str) -> Result<Arc<Self>>;
}

impl Addressed for StoredTable {
    fn birthmark(&self) -> u64 {
        0
    }

    fn find(engine: &Engine, key: &str) -> Result<Arc<Self>> {
        engine.state.catalog.table(key)
    }
}

impl Addressed for StoredCollection {
    fn birthmark(&self) -> u64 {
        self.schema().birthmark()
    }

    fn find(engine: &Engine, key: &str) -> Result<Arc<Self>> {
        engine.state.catalog.collection(key)
    }
}

/// In a message it is its address.
pub(crate) enum Binding<T> {
    /// Found by the engine with that nonce: in this process, or in one that it was forked from.
    Here(Arc<T>, u64),
    There(Arc<Address>),
}

impl<T> Clone for Binding<T> {
    fn clone(&self) -> Self {
        match self {
            Self::Here(object, nonce) => Self::Here(object.clone(), *nonce),
            Self::There(address) => Self::There(address.clone()),
        }
    }
}

impl<T: Addressed> Binding<T> {
    pub fn key(&self) -> &str {
        match self {
            Self::Here(object, _) => &object.identity().key,
            Self::There(address) => &address.key,
        }
    }

    fn address(&self) -> Cow<'_, Address> {
        match self {
            Self::Here(object, nonce) => Cow::Owned(Address {
                key: self.key().to_owned(),
                birthmark: object.birthmark(),
                found: (*nonce, object.identity().id),
            }),
            Self::There(address) => Cow::Borrowed(address),
        }
    }

    pub fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Here(object, _), Self::Here(other, _)) => Arc::ptr_eq(object, other),
            _ => self.address() == other.address(),
        }
    }

    /// The object, if this very engine found it.
    #[inline]
    pub fn found_by(&self, engine: &Engine) -> Option<&Arc<T>> {
        match self {
            Self::Here(object, nonce) if *nonce == engine.state.nonce => Some(object),
            _ => None,
        }
    }

    #[inline]
    pub fn resolve(&self, engine: &Engine) -> Result<Cow<'_, Arc<T>>> {
        match self.found_by(engine) {
            Some(object) => Ok(Cow::Borrowed(object)),
            None => self.look_up(engine).map(Cow::Owned),
        }
    }

    #[inline(never)]
    fn look_up(&self, engine: &Engine) -> Result<Arc<T>> {
        let address = self.address();
        let object = engine.current(|_, _| T::find(engine, &address.key))?;
        let (nonce, id) = address.found;
        if object.birthmark() != address.birthmark
            || nonce == engine.state.nonce && id != object.identity().id
        {
            let message = format!("this handle's {} has been dropped", T::KIND);
            return Err(Error::new(ErrorKind::NotFound, message));
        }
        Ok(object)
    }
}

impl<T: Addressed> Serialize for Binding<T> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.address().serialize(to)
    }
}

impl<'de, T> Deserialize<'de> for Binding<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Arc::deserialize(from).map(Self::There)
    }
}

/// What a client knows of a collection without asking.
#[derive(Serialize, Deserialize)]
pub(crate) struct Description {
    pub name: String,
    pub schema: Json<Schema>,
}

impl Description {
    pub fn of(object: &StoredCollection) -> Self {
        Self { name: object.identity.name().to_owned(), schema: Json(object.schema().clone()) }
    }

    pub fn is_same(&self, other: &Self) -> bool {
        self.name == other.name && self.schema.0.encode() == other.schema.0.encode()
    }
}
