//! A schema as JSON. Users see the keywords of `create_collection`, and the stored form has a few more.

use crate::error::{Error, Result};
use crate::id::IdType;
use crate::language::Language;
use crate::schema::{Schema, UNNAMED, describe};
use crate::vector_schema::{VectorKind, VectorSchema};
use calico_vector::{Dtype, Metric};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use serde_with::{DisplayFromStr, serde_as, skip_serializing_none};
use std::collections::BTreeMap;

#[serde_as]
#[skip_serializing_none]
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct VectorSettings {
    dim: Option<usize>,
    sparse: Option<bool>,
    multi: Option<bool>,
    #[serde_as(as = "Option<DisplayFromStr>")]
    metric: Option<Metric>,
    index: Option<String>,
    m: Option<usize>,
    ef_construction: Option<usize>,
    #[serde_as(as = "Option<DisplayFromStr>")]
    dtype: Option<Dtype>,
    /// Only the stored form has these.
    automatic: Option<bool>,
    number: Option<u32>,
}

#[serde_as]
#[derive(Serialize, Deserialize)]
pub(crate) struct Settings {
    /// The unnamed vector's.
    #[serde(flatten)]
    unnamed: Map<String, Value>,
    #[serde_as(as = "Option<DisplayFromStr>")]
    id_type: Option<IdType>,
    #[serde_as(as = "Option<DisplayFromStr>")]
    language: Option<Language>,
    #[serde(skip_serializing_if = "Option::is_none")]
    vectors: Option<BTreeMap<String, Value>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    partition_by: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    revision: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    birthmark: Option<u64>,
}

#[derive(Clone, Copy, PartialEq)]
enum Form {
    Shown,
    /// An index that was left to the database is not named.
    Exported,
    Stored,
}

impl VectorSchema {
    /// Every setting with its name.
    pub fn to_json(&self) -> Value {
        self.json(Form::Shown)
    }

    /// The reverse of [`to_json`](Self::to_json). Only `dim` or `sparse` is needed, and `index` may be `"auto"`.
    pub fn from_json(settings: &Value) -> Result<Self> {
        let given = VectorSettings::deserialize(settings).map_err(invalid)?;
        let usual = match (given.dim, given.sparse == Some(true), given.multi == Some(true)) {
            (_, true, true) => return Err(Error::invalid("it cannot be both sparse and multi")),
            (dim, true, _) => Self { dim: dim.unwrap_or(0), ..Self::sparse() },
            (None, ..) => return Err(Error::invalid("missing field `dim`")),
            (Some(dim), _, true) => Self::multi(dim),
            (Some(dim), ..) => Self::new(dim),
        };
        let mut vector = Self {
            metric: given.metric.unwrap_or(usual.metric),
            m: given.m.unwrap_or(usual.m),
            ef_construction: given.ef_construction.unwrap_or(usual.ef_construction),
            dtype: given.dtype.unwrap_or(usual.dtype),
            number: given.number.unwrap_or(0),
            ..usual
        };
        if let Some(kind) = given.index.filter(|kind| kind != "auto") {
            vector.index = kind.parse()?;
            vector.chosen = (given.automatic == Some(true)).then_some(vector.index);
        }
        Ok(vector)
    }

    fn json(&self, form: Form) -> Value {
        let is_named = form != Form::Exported || !self.is_automatic();
        let (is_dense, is_sparse) = (self.is_dense(), self.kind == VectorKind::Sparse);
        serde_json::json!(VectorSettings {
            dim: (!is_sparse).then_some(self.dim),
            sparse: is_sparse.then_some(true),
            multi: (self.kind == VectorKind::Multi).then_some(true),
            metric: (!is_sparse).then_some(self.metric),
            index: (is_dense && is_named).then(|| self.index.to_string()),
            m: is_dense.then_some(self.m),
            ef_construction: is_dense.then_some(self.ef_construction),
            dtype: is_dense.then_some(self.dtype),
            automatic: (form == Form::Stored).then(|| self.is_automatic()),
            number: (form == Form::Stored).then_some(self.number),
        })
    }

    /// Settings of the index count only where `wanted` departs from the defaults.
    fn differences(&self, wanted: &Self) -> Vec<String> {
        let usual = Self::new(1);
        differences(&self.to_json(), &wanted.to_json(), |setting| match setting {
            "index" => !wanted.is_automatic(),
            "m" => wanted.m != usual.m,
            "ef_construction" => wanted.ef_construction != usual.ef_construction,
            _ => true,
        })
    }
}

impl Schema {
    /// Every setting with its name. `vectors` and `partition_by` are there only if they are used.
    pub fn to_json(&self) -> Value {
        serde_json::json!(self.settings(Form::Shown))
    }

    /// The reverse of [`to_json`](Self::to_json). What is left out has its default.
    pub fn from_json(settings: &Value) -> Result<Self> {
        let given = Self::try_from(Settings::deserialize(settings).map_err(invalid)?)?;
        let unnamed = VectorSchema { number: 0, ..given.unnamed };
        let first = Self { unnamed, named: BTreeMap::new(), revision: 0, ..given };
        Ok(given.named.into_iter().fold(first, |schema, (name, it)| schema.with_vector(&name, it)))
    }

    fn settings(&self, form: Form) -> Settings {
        let named = self.named.iter().map(|(name, vector)| (name.clone(), vector.json(form)));
        Settings {
            unnamed: match self.vector(UNNAMED).map(|vector| vector.json(form)) {
                Some(Value::Object(settings)) => settings,
                _ => Map::new(),
            },
            id_type: Some(self.id_type),
            language: self.language,
            vectors: (!self.named.is_empty()).then(|| named.collect()),
            partition_by: self.partition_by.clone(),
            revision: (form == Form::Stored).then_some(self.revision),
            birthmark: (form == Form::Stored).then_some(self.birthmark),
        }
    }
}

#[doc(hidden)]
impl Schema {
    /// The settings that an export carries.
    pub fn exported(&self) -> Value {
        serde_json::json!(self.settings(Form::Exported))
    }

    pub fn encode(&self) -> Vec<u8> {
        serde_json::json!(self).to_string().into_bytes()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        serde_json::from_slice(bytes).ok()
    }

    /// How this differs from what is `wanted`. It may have more vectors, since those can be added later.
    pub fn differences(&self, wanted: &Self) -> Vec<String> {
        let mut found = Vec::new();
        for (name, vector) in wanted.vectors() {
            match self.vector(name).map(|own| own.differences(vector)) {
                Some(some) if name == UNNAMED => found.extend(some),
                Some(some) => found.extend(some.iter().map(|it| format!("for {name:?}, {it}"))),
                None => found.push(format!("it has no {}", describe(name))),
            }
        }
        found.extend(differences(&self.to_json(), &wanted.to_json(), |setting| {
            ["id_type", "language", "partition_by"].contains(&setting)
        }));
        found
    }
}

impl From<Schema> for Settings {
    fn from(schema: Schema) -> Self {
        schema.settings(Form::Stored)
    }
}

impl TryFrom<Settings> for Schema {
    type Error = Error;

    fn try_from(mut settings: Settings) -> Result<Self> {
        let mut schema = Self {
            id_type: settings.id_type.unwrap_or_default(),
            language: settings.language,
            partition_by: settings.partition_by,
            revision: settings.revision.unwrap_or(0),
            birthmark: settings.birthmark.unwrap_or(0),
            ..Self::without_vectors()
        };
        settings.unnamed.retain(|_, value| !value.is_null());
        if let Some(setting) = settings.unnamed.keys().next() {
            if !settings.unnamed.contains_key("dim") {
                return Err(Error::invalid(format!(
                    "{setting} is a vector's setting, and needs dim"
                )));
            }
            schema.unnamed = VectorSchema::from_json(&settings.unnamed.into())?;
            schema.has_unnamed = true;
        }
        for (name, vector) in settings.vectors.unwrap_or_default() {
            crate::check_name(name.as_bytes())?;
            let vector = VectorSchema::from_json(&vector)
                .map_err(|error| Error::invalid(format!("vector {name:?}: {error}")))?;
            schema.named.insert(name, vector);
        }
        Ok(schema)
    }
}

fn invalid(error: serde_json::Error) -> Error {
    Error::invalid(error.to_string())
}

fn differences(own: &Value, wanted: &Value, counts: impl Fn(&str) -> bool) -> Vec<String> {
    let objects = [own, wanted].into_iter().filter_map(Value::as_object);
    let settings: std::collections::BTreeSet<_> = objects.flat_map(Map::keys).collect();
    let differing = settings.into_iter().filter(|&name| counts(name) && own[name] != wanted[name]);
    differing.map(|name| format!("its {name} is {}, not {}", own[name], wanted[name])).collect()
}
