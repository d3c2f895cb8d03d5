//! Collections, their vectors and their aliases.

use super::registry::{self, Aliases, transact};
use super::space::{DEFAULT, Space, shown};
use super::{indexes, payload};
use crate::failure::{Failure, Result};
use crate::field::Field;
use calicodb::{
    Database, Dtype, ErrorKind, IdType, Metric, Schema, UNNAMED, VectorKind, VectorSchema,
};
use hyper::StatusCode;
use serde_json::{Map, Value, json};

/// These only tune Qdrant's own storage. They are kept, and given back.
const TUNING: &str =
    "hnsw_config optimizers_config optimizer_config wal_config quantization_config metadata";
const PARAMS: &str = "shard_number replication_factor write_consistency_factor on_disk_payload payload read_fan_out_factor read_fan_out_delay_ms";
const VECTOR_TUNING: &str = "hnsw_config quantization_config on_disk memory";

/// Gives `settings` all that `changes` has, however deep.
fn merge(settings: &mut Value, changes: &Value) {
    match (settings, changes) {
        (Value::Object(own), Value::Object(changes)) => {
            for (name, change) in changes.iter().filter(|(_, change)| !change.is_null()) {
                if name == "quantization_config" && change == "Disabled" {
                    own.insert(name.clone(), Value::Null);
                } else {
                    merge(own.entry(name).or_insert(Value::Null), change);
                }
            }
        }
        (settings, Value::Object(_)) => {
            *settings = Map::new().into();
            merge(settings, changes);
        }
        (_, Value::Null) => {}
        (settings, _) => *settings = changes.clone(),
    }
}

fn picked(it: &Value, names: &str) -> Value {
    Map::from_iter(names.split(' ').map(|name| (name.to_owned(), it[name].clone()))).into()
}

fn dense(it: &Field<'_>) -> Result<VectorSchema> {
    it.only(&format!("size distance datatype multivector_config {VECTOR_TUNING}"))?;
    let dim = it.at("size").count(1)?;
    let metric = match it.at("distance").word("Cosine Euclid Dot Manhattan")? {
        "Cosine" => Metric::Cosine,
        "Euclid" => Metric::L2,
        "Dot" => Metric::InnerProduct,
        _ => return Err(it.at("distance").wrong("Calico has no Manhattan distance")),
    };
    let is_multi = it
        .at("multivector_config")
        .maybe(|it| it.at("comparator").word("max_sim").map(drop))?
        .is_some();
    let settings = if is_multi { VectorSchema::multi(dim) } else { VectorSchema::new(dim) }
        .with_metric(metric);
    let settings = match it.at("datatype").maybe(Field::text)? {
        None | Some("float32") => settings,
        Some("float16") if !is_multi => settings.with_dtype(Dtype::Float16),
        Some(other) => {
            return Err(it
                .at("datatype")
                .wrong(format_args!("Calico cannot store these vectors as {other:.20}")));
        }
    };
    settings.validate().map_err(|error| it.at("size").invalid(error)).map(|()| settings)
}

fn sparse(it: &Field<'_>) -> Result<VectorSchema> {
    it.only("index modifier datatype")?;
    for (setting, usual) in [
        (it.at("modifier"), "none"),
        (it.at("datatype"), "float32"),
        (it.at("index").at("datatype"), "float32"),
    ] {
        if setting.maybe(Field::text)?.is_some_and(|given| given != usual) {
            return Err(setting.not_served());
        }
    }
    Ok(VectorSchema::sparse())
}

/// The database's name for a new vector.
fn stored_name<'n>(name: &'n str, settings: &VectorSchema) -> &'n str {
    if name == UNNAMED && !settings.is_dense() { DEFAULT } else { name }
}

/// Checks the fields that creating and updating share, and gives what is kept of them.
fn tuning(request: &Field<'_>) -> Result<Value> {
    let strict = request.at("strict_mode_config");
    if strict.at("enabled").maybe(Field::truth)? == Some(true) {
        return Err(strict.not_served());
    }
    for name in TUNING.split(' ').filter(|&name| request.at(name).value != "Disabled") {
        request.at(name).maybe(Field::object)?;
    }
    let mut kept = picked(request.value, TUNING);
    kept["optimizer_config"] = request
        .at(if request.has("optimizer_config") { "optimizer_config" } else { "optimizers_config" })
        .value
        .clone();
    kept["optimizers_config"].take();
    Ok(kept)
}

pub(crate) fn create(db: &Database, name: &str, request: &Field<'_>) -> Result<()> {
    // As Qdrant does, this passes over settings that it does not know. Most of those are for storage.
    request.object()?;
    request.at("init_from").maybe(|it| Err::<(), _>(it.not_served()))?;
    for name in ["shard_number", "replication_factor", "write_consistency_factor"] {
        request.at(name).maybe(|it| it.count(1))?;
    }
    if request.at("sharding_method").maybe(Field::text)?.is_some_and(|method| method != "auto") {
        return Err(request.at("sharding_method").not_served());
    }
    let (mut kept, mut schema) =
        (tuning(request)?, Schema::without_vectors().with_id_type(IdType::Mixed));
    kept["params"] = picked(request.value, PARAMS);
    let (vectors, sparse_vectors) = (request.at("vectors"), request.at("sparse_vectors"));
    let dense_ones = match vectors.value {
        Value::Null => Vec::new(),
        _ if vectors.at("size").value.is_number() || vectors.at("distance").value.is_string() => {
            vec![(UNNAMED, vectors)]
        }
        _ => vectors.entries()?.collect(),
    };
    let sparse_ones = sparse_vectors.is_given().then(|| sparse_vectors.entries()).transpose()?;
    let all = dense_ones
        .into_iter()
        .map(|it| (it, true))
        .chain(sparse_ones.into_iter().flatten().map(|it| (it, false)));
    for ((name, it), is_dense) in all {
        let settings = if is_dense { dense(&it) } else { sparse(&it) }?;
        if !kept["vectors"][name].is_null() {
            return Err(it.wrong("a dense vector has that name"));
        }
        kept["vectors"][name] = it.value.clone();
        schema = schema.with_vector(stored_name(name, &settings), settings);
    }
    if registry::aliased(db, name)?.is_some() {
        return Err(Failure::wrong(format_args!("an alias `{name}` already exists")));
    }
    let created = db.create_collection(name, schema).map_err(|error| match error.kind() {
        ErrorKind::Exists => Failure::new(
            StatusCode::CONFLICT,
            format!("Wrong input: Collection `{name}` already exists!"),
        ),
        _ => request.blame(error),
    })?;
    registry::change_settings(&created, |settings| merge(settings, &kept))
}

pub(crate) fn update(space: &Space, request: &Field<'_>) -> Result<()> {
    request.only(&format!("vectors sparse_vectors params strict_mode_config {TUNING}"))?;
    let mut kept = tuning(request)?;
    request.at("params").maybe(|it| it.only(PARAMS))?;
    kept["params"] = request.at("params").value.clone();
    for (group, is_dense) in
        [("vectors", true), ("sparse_vectors", false)].into_iter().filter(|it| request.has(it.0))
    {
        for (name, it) in request.at(group).entries()? {
            space.named(name, &it)?;
            if is_dense { it.only(VECTOR_TUNING) } else { sparse(&it).map(drop) }?;
            kept["vectors"][name] = it.value.clone();
        }
    }
    let metadata = kept["metadata"].take();
    registry::change_settings(&space.rows, |settings| {
        merge(settings, &kept);
        metadata.as_object().inspect(|fields| payload::set(&mut settings["metadata"], &[], fields));
    })
}

/// Says whether it was there.
pub(crate) fn delete(db: &Database, name: &str) -> Result<bool> {
    // One that is damaged cannot be opened, and can be dropped.
    let opened = db.collection(name);
    match db.drop_collection(name) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
        dropped => dropped?,
    }
    opened.map_or(Ok(()), |collection| registry::forget(&collection)).map(|()| true)
}

pub(crate) fn exists(db: &Database, name: &str) -> Result<Value> {
    match Space::find(db, name) {
        Err(failure) if failure.status == StatusCode::NOT_FOUND => Ok(json!({"exists": false})),
        found => found.map(|_| json!({"exists": true})),
    }
}

pub(crate) fn list(db: &Database) -> Result<Value> {
    Ok(
        json!({"collections": Vec::from_iter(db.collection_names()?.iter().map(|name| json!({"name": name})))}),
    )
}

pub(crate) fn describe(space: &Space) -> Result<Value> {
    let (mut kept, count) = (registry::settings(&space.rows)?, space.rows.len()?);
    let (mut vectors, mut sparse_vectors) = (Map::new(), Map::new());
    for (name, settings) in space.schema().vectors() {
        let (name, mut own) = (shown(name), json!({}));
        merge(&mut own, &kept["vectors"][name]);
        if settings.kind == VectorKind::Sparse {
            sparse_vectors.insert(name.into(), own);
            continue;
        }
        let distance = match settings.metric {
            Metric::L2 => "Euclid",
            Metric::Cosine => "Cosine",
            _ => "Dot",
        };
        let multi = (settings.kind == VectorKind::Multi).then(|| json!({"comparator": "max_sim"}));
        let datatype = (settings.dtype == Dtype::Float16).then_some("float16");
        merge(
            &mut own,
            &json!({"size": settings.dim, "distance": distance, "multivector_config": multi, "datatype": datatype}),
        );
        vectors.insert(name.into(), own);
    }
    let payload_schema = indexes::describe(space, &kept)?;
    let vectors =
        if vectors.len() == 1 { vectors.remove(UNNAMED) } else { None }.unwrap_or(vectors.into());
    let mut config = json!({
        "params": {"shard_number": 1, "replication_factor": 1, "write_consistency_factor": 1, "on_disk_payload": true},
        "hnsw_config": {"m": 16, "ef_construct": 100, "full_scan_threshold": 10_000, "max_indexing_threads": 0, "on_disk": false},
        "optimizer_config": {"deleted_threshold": 0.2, "vacuum_min_vector_number": 1000, "default_segment_number": 0, "flush_interval_sec": 5},
        "wal_config": {"wal_capacity_mb": 32, "wal_segments_ahead": 0},
        "quantization_config": null,
    });
    kept["vectors"] = Value::Null;
    kept["indexes"] = Value::Null;
    merge(&mut config, &kept);
    config["params"]["vectors"] = vectors;
    if !sparse_vectors.is_empty() {
        config["params"]["sparse_vectors"] = sparse_vectors.into();
    }
    Ok(json!({
        "status": "green",
        "optimizer_status": "ok",
        "points_count": count,
        "indexed_vectors_count": count,
        "segments_count": 1,
        "config": config,
        "payload_schema": payload_schema,
    }))
}

/// It does nothing if the collection has just such a vector.
pub(crate) fn add_vector(space: &Space, name: &str, request: &Field<'_>) -> Result<()> {
    let kind = if request.has("sparse") { "sparse" } else { "dense" };
    request.only(kind)?;
    let settings =
        if kind == "dense" { dense(&request.at(kind)) } else { sparse(&request.at(kind)) }?;
    match space.slot(name) {
        Some(slot) if slot.settings.has_values_like(&settings) => Ok(()),
        Some(_) => {
            Err(Failure::wrong(format_args!("Vector `{name}` already exists with other settings")))
        }
        None => Ok(space.rows.add_vector(stored_name(name, &settings), settings)?),
    }
}

pub(crate) fn drop_vector(space: &Space, name: &str) -> Result<()> {
    let Some(slot) = space.slot(name) else { return Ok(()) };
    space.rows.drop_vector(&slot.name)?;
    registry::change_settings(&space.rows, |settings| {
        settings["vectors"].as_object_mut().map(|vectors| vectors.remove(name));
    })
}

/// Those of one collection, or all.
pub(crate) fn aliases(db: &Database, of: Option<&Space>) -> Result<Value> {
    let all = registry::aliases(db)?;
    let wanted = all.iter().filter(|(_, it)| of.is_none_or(|space| space.rows.name() == it.name()));
    Ok(
        json!({"aliases": Vec::from_iter(wanted.map(|(alias, it)| json!({"alias_name": alias, "collection_name": it.name()})))}),
    )
}

pub(crate) fn change_aliases(db: &Database, request: &Field<'_>) -> Result<()> {
    request.only("actions")?;
    let new_name = |it: &Field<'_>| {
        calico_request::check_name(it.text()?.as_bytes()).map_err(|error| it.invalid(error))?;
        match db.collection(it.text()?) {
            Ok(taken) => Err(Failure::new(
                StatusCode::CONFLICT,
                format!("Wrong input: Collection `{}` already exists!", taken.name()),
            )),
            Err(_) => it.string(),
        }
    };
    transact(db, |transaction| {
        let aliases = Aliases::of(transaction)?;
        let take = |it: &Field<'_>| {
            let missing =
                || Failure::not_found(format_args!("Alias {} does not exists!", it.value));
            aliases.take(db, it.text()?).map(|collection| collection.ok_or_else(missing))
        };
        request.at("actions").list(|action| {
            let kind = ["create_alias", "rename_alias"]
                .into_iter()
                .find(|it| action.has(it))
                .unwrap_or("delete_alias");
            let it = action.only(kind).map(|()| action.at(kind))?;
            match kind {
                "create_alias" => {
                    let name = it.at("collection_name").text()?;
                    let missing = |_| {
                        Failure::not_found(format_args!("Collection `{name:.300}` doesn't exist!"))
                    };
                    aliases.set(
                        &new_name(&it.at("alias_name"))?,
                        &db.collection(name).map_err(missing)?,
                    )
                }
                "rename_alias" => aliases
                    .set(&new_name(&it.at("new_alias_name"))?, &take(&it.at("old_alias_name"))??),
                _ => take(&it.at("alias_name")).map(drop),
            }
        })
    })
    .map(drop)
}
