//! The arguments of `search`, `query` and `rows`.

use crate::convert::{self, Count};
use crate::errors::convert;
use crate::vectors::{Floats, Single, each_named, floats, vector_name};
use calicodb::{Query, Schema, Search, Select};
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedStr;
use pyo3::types::{PyDict, PyString};

pub struct SearchArguments<'a, 'py> {
    pub k: Count,
    pub r#where: Option<&'a Bound<'py, PyAny>>,
    pub using: Option<&'a str>,
    pub recall: Option<f32>,
    pub ef: Option<Count>,
    pub threads: Option<Count>,
}

impl<'py> SearchArguments<'_, 'py> {
    pub fn read(
        self,
        schema: &Schema,
        queries: &Bound<'py, PyAny>,
    ) -> PyResult<(Search, Floats<'py>)> {
        if queries.is_instance_of::<PyDict>() {
            return Err(PyTypeError::new_err(
                "search is by one vector, which using= names: query takes a dict of several",
            ));
        }
        let dim = schema.resolve_dense(self.using).map_err(convert)?.dim;
        let mut search = Search::new(self.k.0);
        if let Some(recall) = self.recall {
            search = search.recall(recall);
        }
        if let Some(ef) = self.ef {
            search = search.ef(ef.0);
        }
        if let Some(filter) = convert::filter(self.r#where)? {
            search = search.filter(filter);
        }
        if self.using.is_some() {
            search = search.using(vector_name(self.using)?);
        }
        if let Some(threads) = self.threads {
            search = search.threads(threads.0);
        }
        Ok((search, floats(queries, dim)?))
    }
}

pub struct QueryArguments<'a, 'py> {
    pub vector: Option<&'a Bound<'py, PyAny>>,
    pub k: Option<Count>,
    pub keywords: Option<&'a Bound<'py, PyDict>>,
}

/// What a query borrows.
#[derive(Default)]
struct Borrowed<'py> {
    text: Option<PyBackedStr>,
    using: Option<PyBackedStr>,
    rerank: Option<Bound<'py, PyAny>>,
}

impl<'py> QueryArguments<'_, 'py> {
    /// Lends `ask` the query.
    pub fn with_query<T>(
        &self,
        schema: &Schema,
        ask: impl FnOnce(&Query<'_>) -> PyResult<T>,
    ) -> PyResult<T> {
        let (mut query, mut borrowed) = (Query::new(), Borrowed::default());
        if let Some(k) = &self.k {
            query = query.k(k.0);
        }
        for (name, value) in self.keywords.into_iter().flatten() {
            query = with_keyword(query, name.extract()?, value, &mut borrowed)?;
        }
        if let Some(text) = &borrowed.text {
            query = query.text(text);
        }
        let using = borrowed.using.as_deref();
        if using.is_some() {
            query = query.using(vector_name(using)?);
        }
        let vectors = self.vector.map_or(Ok(Vec::new()), |it| asked(it, schema, using))?;
        for (name, vector) in &vectors {
            query = match vector {
                Single::Floats(floats) => query.named_vector(name, floats.as_slice()?),
                Single::Sparse(sparse) => query.sparse(name, sparse),
            };
        }
        let rerank =
            borrowed.rerank.map(|it| each_named(&it, schema, Single::named)).transpose()?;
        ask(&match rerank.as_ref().map(Option::as_deref) {
            None => query,
            Some(Some([(name, Single::Floats(floats))])) => query.rerank(name, floats.as_slice()?),
            Some(Some([(name, Single::Sparse(sparse))])) => query.rerank_sparse(name, sparse),
            Some(_) => {
                return Err(PyValueError::new_err("rerank is a dict with one vector, by its name"));
            }
        })
    }
}

fn asked<'py>(
    given: &Bound<'py, PyAny>,
    schema: &Schema,
    using: Option<&str>,
) -> PyResult<Vec<(String, Single<'py>)>> {
    if given.is_instance_of::<PyString>() {
        return Err(PyTypeError::new_err(
            "the first argument is a vector: give words as query(text=...)",
        ));
    } else if let Some(named) = each_named(given, schema, Single::named)? {
        return Ok(named);
    }
    let (name, settings) = schema.resolve(using).map_err(convert)?;
    Ok(vec![Single::named(name, settings, given)?])
}

/// None stands for a keyword's default.
fn with_keyword<'q, 'py>(
    query: Query<'q>,
    name: PyBackedStr,
    value: Bound<'py, PyAny>,
    borrowed: &mut Borrowed<'py>,
) -> PyResult<Query<'q>> {
    type Setter<'q, 'py> =
        fn(Query<'q>, &Bound<'py, PyAny>, &mut Borrowed<'py>) -> PyResult<Query<'q>>;
    let set: Setter<'q, 'py> = match &*name {
        "text" => |query, it, kept| it.extract().map(|it| kept.text = it).map(|()| query),
        "using" => |query, it, kept| it.extract().map(|it| kept.using = it).map(|()| query),
        "rerank" => |query, it, kept| {
            kept.rerank = Some(it.clone());
            Ok(query)
        },
        "where" => {
            |query, it, _| Ok(convert::filter(Some(it))?.into_iter().fold(query, Query::filter))
        }
        "recall" => |query, it, _| Ok(query.recall(it.extract()?)),
        "ef" => |query, it, _| Ok(query.ef(it.extract::<Count>()?.0)),
        "weight" => |query, it, _| Ok(query.weight(it.extract()?)),
        "radius" => |query, it, _| Ok(query.radius(it.extract()?)),
        "diversity" => |query, it, _| Ok(query.diversity(it.extract()?)),
        "candidates" => |query, it, _| Ok(query.candidates(it.extract::<Count>()?.0)),
        "vectors" => |query, it, _| Ok(query.vectors(it.extract()?)),
        "offset" => |query, it, _| Ok(query.offset(it.extract::<Count>()?.0)),
        "group_by" => |query, it, _| Ok(query.group_by(it.extract()?)),
        "per_group" => |query, it, _| Ok(query.per_group(it.extract::<Count>()?.0)),
        "highlight" => |query, it, _| Ok(query.highlight(it.extract()?)),
        "fusion" => |query, it, _| {
            let fusion = it.extract::<&str>()?.parse();
            Ok(query.fusion(fusion.map_err(|it: calicodb::ParseError| convert(it.into()))?))
        },
        _ => return Err(PyTypeError::new_err(format!("a query has no keyword {:?}", &*name))),
    };
    if value.is_none() {
        return Ok(query);
    }
    set(query, &value, borrowed).map_err(|error| {
        match error.is_instance_of::<PyTypeError>(value.py()) {
            true => crate::errors::located(value.py(), &format!("argument '{}'", &*name), error),
            false => error,
        }
    })
}

/// The arguments of `rows`.
pub fn select(
    r#where: Option<&Bound<'_, PyAny>>,
    (limit, offset): (Option<Count>, Count),
    order_by: Option<&str>,
    vectors: bool,
) -> PyResult<Select> {
    let mut select = Select::new().offset(offset.0).vectors(vectors);
    if let Some(filter) = convert::filter(r#where)? {
        select = select.filter(filter);
    }
    if let Some(limit) = limit {
        select = select.limit(limit.0);
    }
    Ok(order_by.into_iter().fold(select, Select::order_by))
}
