//! A collection's settings, from flags and from what files say.

use crate::args::Import;
use crate::note;
use anyhow::{Context, Result, anyhow, ensure};
use calico_ingest::files::{Reader, Shard};
use calicodb::{Metric, Schema, UNNAMED, Value, VectorSchema};

/// The vector that `--using` names, or else the unnamed or the only one.
pub fn one<'a>(schema: &'a Schema, using: Option<&str>) -> Result<(&'a str, &'a VectorSchema)> {
    let is_choice = using.is_none() && schema.vectors().count() > 1;
    let cure = if is_choice { ". Name one with --using" } else { "" };
    schema.resolve(using).map_err(|error| anyhow!("{error}{cure}"))
}

/// The vector that `--using` names, or else all dense ones.
pub fn chosen(schema: &Schema, using: Option<&str>) -> Result<Vec<(String, VectorSchema)>> {
    let owned = |(name, vector): (&str, &VectorSchema)| (name.to_owned(), vector.clone());
    Ok(match using {
        Some(_) => vec![owned(schema.resolve(using)?)],
        None => schema.vectors().filter(|(_, vector)| vector.is_dense()).map(owned).collect(),
    })
}

/// The flags of a vector are for the one that `using` names, or else for all.
fn with_flags(mut schema: Schema, args: &Import, using: Option<&str>) -> Result<Schema> {
    for (name, vector) in chosen(&schema, using)? {
        schema = schema.with_vector(&name, args.flags.apply(vector));
    }
    schema.language = args.language.or(schema.language);
    schema.id_type = args.id_type.unwrap_or(schema.id_type);
    schema.partition_by = args.partition_by.clone().or(schema.partition_by.take());
    Ok(schema)
}

/// Checks that the flags agree with the collection that is there.
pub fn check_existing(schema: &Schema, args: &Import) -> Result<()> {
    ensure!(
        with_flags(schema.clone(), args, args.using.as_deref())? == *schema
            && args.settings.iter().all(|wanted| schema.differences(wanted).is_empty()),
        "{:?} exists with other settings, which an import cannot change: {}",
        args.collection,
        schema.to_json()
    );
    Ok(())
}

/// The collection that a file is meant for. HDF5 gives only a metric.
fn meant(mut settings: Value, args: &Import) -> Result<Schema> {
    if let Some(named) = settings["metric"].as_str() {
        let metric = args.flags.metric.or(named.parse().ok()).with_context(|| {
            format!(
                "it is meant for the distance {named:?}, which Calico lacks: to take it for l2, \
                 cosine or ip all the same, give --metric"
            )
        })?;
        settings["metric"] = metric.to_string().into();
        settings["dim"] = settings["dim"].as_u64().unwrap_or(1).into();
    }
    with_flags(Schema::from_json(&settings)?, args, None)
}

/// The two metrics of a vector, if what `file` has for it differs from what `own` has.
fn other_metric(file: &Schema, own: &Schema, using: Option<&str>) -> Option<(Metric, Metric)> {
    file.vectors().find_map(|(name, vector)| {
        let (_, own) = own.resolve(if name == UNNAMED { using } else { Some(name) }).ok()?;
        (vector.metric != own.metric).then_some((vector.metric, own.metric))
    })
}

/// The schema of the collection. The rows have yet to give a new one its vectors' dimensions.
pub fn of_files(
    files: &[(Shard, Reader)],
    args: &Import,
    existing: Option<&Schema>,
) -> Result<Schema> {
    let mut first: Option<(&str, Schema)> = None;
    for (_, reader) in files.iter().filter(|(_, reader)| !reader.settings().is_null()) {
        let name = reader.input().name();
        let meant = meant(reader.settings(), args).context(name.to_owned())?;
        let (other, agreed) = &*first.get_or_insert_with(|| (name, meant.clone()));
        ensure!(
            existing.or(args.settings.as_ref()).is_some()
                || meant.language == agreed.language
                    && other_metric(&meant, agreed, None).is_none(),
            "{name} and {other} are meant for different metrics or languages: give --metric and --language"
        );
    }
    if let Some(own) = existing {
        if let Some((name, meant)) = first
            && let Some((meant, own)) = other_metric(&meant, own, args.using.as_deref())
        {
            note!("calico: warning: {name} is meant for {meant}, and the collection keeps {own}");
        }
        return Ok(own.clone());
    }
    let given = args.settings.clone().or(first.map(|(_, meant)| meant));
    let schema = with_flags(given.unwrap_or_else(Schema::without_vectors), args, None)?;
    schema.validate()?;
    Ok(schema)
}

/// `schema` with a vector that a row has. A new one gets the settings that the file has for its unnamed one.
pub fn with_dim(schema: &Schema, name: &str, dim: usize, args: &Import) -> Result<Schema> {
    let known = schema.vector(name).or(schema.vector(UNNAMED)).cloned();
    let mut vector = known.unwrap_or_else(|| args.flags.apply(VectorSchema::new(dim)));
    vector.dim = dim;
    let schema = schema.clone().with_vector(name, vector);
    schema.validate()?;
    Ok(schema)
}

/// A new collection's schema, without those of a file's vectors that the flags have renamed or left out.
pub fn finish(mut schema: Schema, has_unnamed: bool, args: &Import) -> Result<Schema> {
    let is_renamed = !has_unnamed && (args.using.is_some() || !args.vectors.is_empty());
    for (name, _) in chosen(&schema, None)? {
        if args.settings.is_none() && (args.no_vectors || name == UNNAMED && is_renamed) {
            schema = schema.dropping(&name)?;
        }
    }
    Ok(Schema::from_json(&schema.exported())?)
}

/// The flags of `import` without which a copy would give other answers.
pub fn flags_for(schema: &Schema) -> String {
    if schema.vectors().any(|(name, _)| name != UNNAMED) {
        return format!(" --settings {}", quoted(&schema.exported().to_string()));
    }
    let (own, usual) = (schema.to_json(), Schema::new(schema.dim).to_json());
    let mut flags = String::from(if schema.dim == 0 { " --no-vectors" } else { "" });
    for name in ["metric", "language", "dtype", "partition_by"] {
        if let Some(value) = own[name].as_str().filter(|_| own[name] != usual[name]) {
            flags += &format!(" --{} {}", name.replace('_', "-"), quoted(value));
        }
    }
    flags
}

/// One word for a POSIX shell.
fn quoted(text: &str) -> String {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    if is_plain { text.to_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
