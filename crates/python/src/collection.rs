//! `Collection`.

use crate::arguments::NewRows;
use crate::arrow::ArrowStream;
use crate::convert::{self, Count, to_python};
use crate::errors::{convert, run, warn};
use crate::handle::Handle;
use crate::query::{QueryArguments, SearchArguments, select};
use crate::rows::{Answers, Hit, Row, RowIterator, facets_to_python};
use crate::settings::VectorKeywords;
use crate::vectors::vector_name;
use crate::watch::{interruptible, reporter};
use calicodb::Columns;
use numpy::PyUntypedArrayMethods;
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict};
use std::collections::BTreeMap;

/// The `vector` of `add_frame`.
#[derive(FromPyObject)]
enum VectorColumns {
    #[pyo3(annotation = "str")]
    Default(String),
    #[pyo3(annotation = "dict")]
    ByName(BTreeMap<Option<String>, String>),
}

/// Rows that each have an id, and may have vectors, metadata and a text. All are indexed for search.
#[pyclass(frozen, module = "calicodb")]
pub struct Collection(pub Handle<calicodb::Collection>);

impl Collection {
    fn row(&self, id: &Bound<'_, PyAny>) -> PyResult<Option<calicodb::Row>> {
        let collection = self.0.get()?;
        let [key] = &convert::ids(id, collection.schema().id_type, true)?[..] else {
            return Err(PyTypeError::new_err("give one id"));
        };
        run(id.py(), || collection.get(key))
    }
}

#[pymethods]
impl Collection {
    /// The collection's name.
    #[getter]
    fn name(&self) -> PyResult<String> {
        Ok(self.0.get()?.name().to_owned())
    }

    /// The number of components of the default vector: the unnamed one, or else the only one. Without one, None.
    #[getter]
    fn dim(&self) -> PyResult<Option<usize>> {
        Ok(self.0.get()?.schema().resolve(None).ok().map(|(_, vector)| vector.dim))
    }

    /// The default vector's "l2", "cosine" or "ip", or None.
    #[getter]
    fn metric(&self) -> PyResult<Option<String>> {
        Ok(self.0.get()?.schema().resolve(None).ok().map(|(_, vector)| vector.metric.to_string()))
    }

    /// Its settings, as keywords of `create_collection`. "index" is the kind that it has now.
    #[getter]
    fn settings<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        to_python(py, &self.0.get()?.schema().to_json())
    }

    /// Insert rows, or replace those with the same ids. Of several with one id, the last wins.
    ///
    /// `vectors` is a matrix for the default vector, a list in which None stands for a row that lacks
    /// it, or a dict of those by name. `metadata` has a dict or None for each row, and `texts` a str
    /// or None. Every row is checked before any is stored. Up to 128 MiB the call is atomic; more is
    /// committed in order, so a crash or Ctrl-C leaves a prefix. `progress` is True for a line on
    /// standard error, or a function of (done, total). With `ttl`, the rows expire after so many seconds.
    #[pyo3(signature = (ids, vectors=None, metadata=None, texts=None, *, ttl=None, threads=None, progress=None))]
    #[expect(clippy::too_many_arguments, reason = "they are Python's keywords")]
    fn add<'py>(
        &self,
        ids: &Bound<'py, PyAny>,
        vectors: Option<&Bound<'py, PyAny>>,
        metadata: Option<&Bound<'py, PyAny>>,
        texts: Option<&Bound<'py, PyAny>>,
        ttl: Option<&Bound<'py, PyAny>>,
        threads: Option<Count>,
        progress: Option<Bound<'py, PyAny>>,
    ) -> PyResult<()> {
        let (py, collection) = (ids.py(), self.0.get()?);
        let report = reporter(progress)?;
        let new = NewRows::new(collection.schema(), ids, vectors, metadata, texts, ttl)?;
        new.with_rows(|rows| {
            let rows = threads.into_iter().fold(rows, |rows, threads| rows.threads(threads.0));
            interruptible(py, report.map(|report| (report, new.ids.len())), |progress| {
                collection.add_with_progress(rows, progress)
            })
        })?;
        warn(py, collection.database())
    }

    /// Add the rows of a pandas or polars frame, or of any Arrow table or stream.
    ///
    /// `id`, `vector` and `text` name columns, `skip` those to leave out, and all others become
    /// metadata. By default the ids are in "id" or "_id" or are numbered on, the vectors are in
    /// "vector", "embedding" or the only column of lists of numbers, and the texts are in "text" if
    /// there is also "vector". A frame or a table is checked whole before any row is stored, and a
    /// stream 128 MiB at a time. Of several rows with one id the last wins, with a warning.
    ///
    /// A named vector is in the column "vector:NAME" or NAME. `vector` may also be a dict from vectors'
    /// names to their columns. The name of the unnamed one is None.
    #[pyo3(signature = (frame, id=None, vector=None, text=None, *, skip=None))]
    fn add_frame(
        &self,
        frame: &Bound<'_, PyAny>,
        id: Option<&str>,
        vector: Option<VectorColumns>,
        text: Option<&str>,
        skip: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<()> {
        let skipped: Vec<String> = match skip {
            Some(skip) => skip.extract().map(|name| vec![name]).or_else(|_| skip.extract())?,
            None => Vec::new(),
        };
        let mut columns = skipped.into_iter().fold(Columns::new(), Columns::skip);
        if let Some(name) = id {
            columns = columns.id(name);
        }
        match vector {
            None => {}
            Some(VectorColumns::Default(column)) => columns = columns.vector(column),
            Some(VectorColumns::ByName(named)) => {
                for (name, column) in named {
                    columns = match name {
                        Some(name) => columns.named_vector(name, column),
                        None => columns.vector(column),
                    };
                }
            }
        }
        if let Some(name) = text {
            columns = columns.text(name);
        }
        crate::frames::add(&self.0.get()?, frame, &columns)
    }

    /// The rows that pass `where`, or all, as they are now. They come as a stream of Arrow record batches.
    ///
    /// It is a `pyarrow.RecordBatchReader` if pyarrow is installed. Its columns are "id", the vectors,
    /// "text" and the metadata's fields. Fields of mixed or nested types are JSON in "metadata".
    #[pyo3(signature = (r#where=None))]
    fn to_arrow<'py>(
        &self,
        py: Python<'py>,
        r#where: Option<&Bound<'py, PyAny>>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let (collection, filter) = (self.0.get()?, convert::filter(r#where)?);
        let batches =
            || filter.map_or_else(|| collection.to_arrow(), |it| collection.to_arrow_where(&it));
        let stream = ArrowStream(self.0.related(run(py, batches)?));
        py.import("calicodb._frames")?.call_method1("as_reader", (stream,))
    }

    /// Change parts of rows, all at once. If an id is not there, raise `NotFoundError`.
    ///
    /// Each dict of `metadata` is merged into its row's, and a field that is None is removed.
    /// `texts` and `vectors` are as for `add`, and replace the rows' own. One that is None is removed,
    /// and a vector that a dict does not name stays. `ttl` gives the rows a new expiry.
    ///
    /// With `where` in place of `ids`, one dict of `metadata` or a `ttl` is for all the rows that pass.
    /// It then returns how many there were.
    #[pyo3(signature = (ids=None, *, r#where=None, metadata=None, texts=None, vectors=None, ttl=None))]
    #[expect(clippy::too_many_arguments, reason = "they are Python's keywords")]
    fn update<'py>(
        &self,
        py: Python<'py>,
        ids: Option<&Bound<'py, PyAny>>,
        r#where: Option<&Bound<'py, PyAny>>,
        metadata: Option<&Bound<'py, PyAny>>,
        texts: Option<&Bound<'py, PyAny>>,
        vectors: Option<&Bound<'py, PyAny>>,
        ttl: Option<&Bound<'py, PyAny>>,
    ) -> PyResult<Option<usize>> {
        let collection = self.0.get()?;
        if metadata.or(texts).or(vectors).or(ttl).is_none() {
            return Err(PyValueError::new_err("update needs metadata, texts, vectors or ttl"));
        }
        match (ids, convert::filter(r#where)?) {
            (Some(ids), None) => {
                NewRows::new(collection.schema(), ids, vectors, metadata, texts, ttl)?
                    .with_update(|update| run(py, || collection.update(update).map(|()| None)))
            }
            (None, Some(filter)) if texts.or(vectors).is_none() => {
                let metadata =
                    metadata.map(|it| convert::json(it, 0)).transpose()?.unwrap_or_default();
                let ttl = convert::ttl(ttl)?;
                run(py, || collection.update_where(&filter, &metadata, ttl).map(Some))
            }
            _ => Err(PyTypeError::new_err(
                "update takes either ids, or where={...} with metadata or ttl",
            )),
        }
    }

    /// Give the collection one more vector, which every row lacks until `update` or `add` sets it.
    ///
    /// The settings are those of `create_collection`. The name None stands for the unnamed vector.
    #[pyo3(signature = (name, dim=None, metric=None, *, index=None, m=None, ef_construction=None, dtype=None, sparse=false, multi=false))]
    #[expect(clippy::too_many_arguments, reason = "they are Python's keywords")]
    fn add_vector(
        &self,
        py: Python<'_>,
        name: Option<&str>,
        dim: Option<Count>,
        metric: Option<&str>,
        index: Option<&str>,
        m: Option<Count>,
        ef_construction: Option<Count>,
        dtype: Option<&Bound<'_, PyAny>>,
        sparse: bool,
        multi: bool,
    ) -> PyResult<()> {
        let collection = self.0.get()?;
        let name = vector_name(name)?;
        let keywords = VectorKeywords { dim, metric, index, m, ef_construction, dtype };
        let mut settings = keywords.to_json()?;
        settings["sparse"] = sparse.into();
        settings["multi"] = multi.into();
        let settings = calicodb::VectorSchema::from_json(&settings).map_err(convert)?;
        run(py, || collection.add_vector(name, settings))
    }

    /// Remove a vector from the collection and from every row. None stands for the unnamed one.
    #[pyo3(signature = (name))]
    fn drop_vector(&self, py: Python<'_>, name: Option<&str>) -> PyResult<()> {
        let collection = self.0.get()?;
        let name = vector_name(name)?;
        run(py, || collection.drop_vector(name))
    }

    /// Build an index anew: as "hnsw", "ivf" or "flat", or as "auto" to leave the kind to Calico.
    ///
    /// It is that of the vector `using`, or of the default one. If there is no default, all are built.
    /// What is not given stays. Reads go on meanwhile, and so do writes if the new index is "ivf".
    /// After Ctrl-C or a crash the old index is still there. `progress` is as for `add`.
    #[pyo3(signature = (index=None, *, using=None, m=None, ef_construction=None, progress=None))]
    fn reindex(
        &self,
        py: Python<'_>,
        index: Option<&str>,
        using: Option<&str>,
        m: Option<Count>,
        ef_construction: Option<Count>,
        progress: Option<Bound<'_, PyAny>>,
    ) -> PyResult<()> {
        let (collection, report) = (self.0.get()?, reporter(progress)?);
        let keywords = VectorKeywords { index, m, ef_construction, ..VectorKeywords::default() };
        let schema = collection.schema();
        let chosen = match schema.resolve(using) {
            Err(_) if using.is_none() && schema.vectors().count() > 1 => {
                schema.vectors().filter(|(_, it)| it.is_dense()).collect()
            }
            one => vec![one.map_err(convert)?],
        };
        let rows = run(py, || collection.len())?;
        let total = rows * chosen.len();
        for (finished, (name, vector)) in chosen.into_iter().enumerate() {
            let settings = keywords.applied_to(vector)?;
            let report = report.as_ref().map(|report| (report.clone_ref(py), total));
            interruptible(py, report, |progress| {
                collection.reindex_vector(name, settings, |share| {
                    progress(finished * rows + (rows as f64 * f64::from(share)) as usize)
                })
            })?;
        }
        Ok(())
    }

    /// The ids and exact distances of the `k` nearest rows that pass `where`, nearest first.
    ///
    /// One query gives arrays of min(k, matches). A matrix gives arrays of (n, k), padded with -1
    /// or None, and infinity. `recall` is the share of the true nearest rows to find, on average: 0.95 by default, and
    /// 1 is exact. `ef` is a fixed effort in its place: candidates kept by HNSW, or about the lists scanned by IVF.
    /// `using` names the vector, unless it is the default one.
    #[pyo3(signature = (queries, k=Count(10), ef=None, r#where=None, *, recall=None, using=None, threads=None, exact_walk=false))]
    #[expect(clippy::too_many_arguments, reason = "they are Python's keywords")]
    fn search<'py>(
        &self,
        queries: &Bound<'py, PyAny>,
        k: Count,
        ef: Option<Count>,
        r#where: Option<&Bound<'py, PyAny>>,
        recall: Option<f32>,
        using: Option<&str>,
        threads: Option<Count>,
        exact_walk: bool,
    ) -> PyResult<(Bound<'py, PyAny>, Bound<'py, PyAny>)> {
        let (py, collection) = (queries.py(), self.0.get()?);
        let (wanted, schema) = (k.0, collection.schema());
        let (search, array) = SearchArguments { k, r#where, using, recall, ef, threads }
            .read(collection.schema(), queries)?;
        let search = search.exact_walk(exact_walk);
        let queries = array.as_slice()?;
        if array.ndim() == 1 {
            let hits = run(py, || collection.search(queries, &search))?;
            return Answers::new(py, &[hits.len()], schema.id_type)?.fill(&[hits]);
        }
        // Without queries this checks only the settings, so that a bad `k` is not taken for a lack of memory.
        run(py, || collection.search_many(&[], &search))?;
        let answers = Answers::new(py, &[array.shape()[0], wanted], schema.id_type)?;
        let results = interruptible(py, None, |progress| {
            collection.search_many_with_progress(queries, &search, progress)
        })?;
        answers.fill(&results)
    }

    /// The share of the true nearest rows that `search` finds for these queries, by an exact scan.
    #[pyo3(signature = (queries, k=Count(10), r#where=None, recall=None, *, ef=None, using=None, threads=None))]
    #[expect(clippy::too_many_arguments, reason = "they are Python's keywords")]
    fn measure_recall<'py>(
        &self,
        queries: &Bound<'py, PyAny>,
        k: Count,
        r#where: Option<&Bound<'py, PyAny>>,
        recall: Option<f32>,
        ef: Option<Count>,
        using: Option<&str>,
        threads: Option<Count>,
    ) -> PyResult<f64> {
        let (py, collection) = (queries.py(), self.0.get()?);
        let (search, array) = SearchArguments { k, r#where, using, recall, ef, threads }
            .read(collection.schema(), queries)?;
        let queries = array.as_slice()?;
        interruptible(py, None, |progress| {
            collection.measure_recall_with_progress(queries, &search, progress)
        })
    }

    /// The row with that id, or None.
    fn get(&self, id: &Bound<'_, PyAny>) -> PyResult<Option<Row>> {
        let collection = self.0.get()?;
        self.row(id)?.map(|row| Row::of(id.py(), row, collection.schema())).transpose()
    }

    /// The row with each of these ids, or None.
    fn get_many(&self, ids: &Bound<'_, PyAny>) -> PyResult<Vec<Option<Row>>> {
        let (py, collection) = (ids.py(), self.0.get()?);
        let ids = convert::ids(ids, collection.schema().id_type, false)?;
        run(py, || collection.get_many(&ids))?
            .into_iter()
            .map(|row| row.map(|row| Row::of(py, row, collection.schema())).transpose())
            .collect()
    }

    /// The best rows by meaning (`vector`), by words (`text`) or by both: a list of hits, best first.
    ///
    /// `k` is 10, or with only a `radius` there is no limit but 65,536. `using` names the vector, unless it is
    /// the default one, and a dict of vectors by name fuses them all. `weight` is the text's share of the
    /// score, and `fusion` is "score" or "rrf". `rerank` is a dict with one more vector, which orders the
    /// `candidates`. `diversity`, from 0 to 1, prefers hits that are unlike those before them. `group_by`
    /// names a field, and gives the best `per_group` rows of each of the best `k` groups. `offset` skips
    /// hits or groups. `highlight` and `vectors` give hits those attributes.
    #[pyo3(
        signature = (vector=None, k=None, **keywords),
        text_signature = "($self, vector=None, k=None, *, text=None, where=None, using=None, recall=None, ef=None, weight=0.5, fusion='score', radius=None, rerank=None, diversity=0.0, candidates=None, group_by=None, per_group=1, offset=0, highlight=False, vectors=False)"
    )]
    fn query<'py>(
        &self,
        py: Python<'py>,
        vector: Option<&Bound<'py, PyAny>>,
        k: Option<Count>,
        keywords: Option<&Bound<'py, PyDict>>,
    ) -> PyResult<Vec<Hit>> {
        let (collection, arguments) = (self.0.get()?, QueryArguments { vector, k, keywords });
        let schema = collection.schema();
        let matches = arguments.with_query(schema, |query| run(py, || collection.query(query)))?;
        matches.into_iter().map(|found| Hit::of(py, found, schema)).collect()
    }

    /// Run a query, and return a dict of its "plan", "estimates", "hits", "pages" read and "seconds".
    ///
    /// The arguments are those of `query`. The plan is for people to read, and may change in any release.
    #[pyo3(signature = (vector=None, k=None, **keywords))]
    fn explain<'py>(
        &self,
        py: Python<'py>,
        vector: Option<&Bound<'py, PyAny>>,
        k: Option<Count>,
        keywords: Option<&Bound<'py, PyDict>>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let (collection, arguments) = (self.0.get()?, QueryArguments { vector, k, keywords });
        let explain = |query: &calicodb::Query<'_>| run(py, || collection.explain(query));
        to_python(py, &arguments.with_query(collection.schema(), explain)?.to_json())
    }

    /// Reply to a message of `Shards`.
    fn _reply<'py>(&self, py: Python<'py>, message: &[u8]) -> PyResult<Bound<'py, PyBytes>> {
        let collection = self.0.get()?;
        Ok(PyBytes::new(py, &run(py, || collection.reply(message))?))
    }

    /// The commonest values of a field among the rows that pass `where`, as a dict of their counts.
    #[pyo3(signature = (field, r#where=None, limit=Count(10)))]
    fn facets<'py>(
        &self,
        py: Python<'py>,
        field: &str,
        r#where: Option<&Bound<'_, PyAny>>,
        limit: Count,
    ) -> PyResult<Bound<'py, PyDict>> {
        let (collection, filter) = (self.0.get()?, convert::filter(r#where)?);
        facets_to_python(py, run(py, || collection.facets(field, filter.as_ref(), limit.0))?)
    }

    /// The number of rows that pass `where`, or of all.
    #[pyo3(signature = (r#where=None))]
    fn count(&self, py: Python<'_>, r#where: Option<&Bound<'_, PyAny>>) -> PyResult<usize> {
        let (collection, filter) = (self.0.get()?, convert::filter(r#where)?);
        run(py, || filter.map_or_else(|| collection.len(), |filter| collection.count(&filter)))
    }

    /// A list of up to `limit` rows that pass `where`, after the first `offset`.
    ///
    /// They are in the order of their ids, or of the field `order_by`. "-date" puts the greatest first.
    #[pyo3(signature = (r#where=None, limit=None, offset=Count(0), *, order_by=None, vectors=true))]
    fn rows(
        &self,
        py: Python<'_>,
        r#where: Option<&Bound<'_, PyAny>>,
        limit: Option<Count>,
        offset: Count,
        order_by: Option<&str>,
        vectors: bool,
    ) -> PyResult<Vec<Row>> {
        let (collection, select) =
            (self.0.get()?, select(r#where, (limit, offset), order_by, vectors)?);
        let rows = run(py, || collection.select(&select))?;
        rows.into_iter().map(|row| Row::of(py, row, collection.schema())).collect()
    }

    /// Delete the rows with these `ids`, or those that pass `where`, all at once. Return how many there were.
    #[pyo3(signature = (ids=None, *, r#where=None))]
    fn delete(
        &self,
        py: Python<'_>,
        ids: Option<&Bound<'_, PyAny>>,
        r#where: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<usize> {
        let collection = self.0.get()?;
        match (ids, convert::filter(r#where)?) {
            (Some(ids), None) => {
                let ids = convert::ids_to_delete(ids, collection.schema().id_type)?;
                run(py, || collection.delete(&ids))
            }
            (None, Some(filter)) => run(py, || collection.delete_where(&filter)),
            _ => Err(PyTypeError::new_err("delete takes either ids or where={...}")),
        }
    }

    fn __len__(&self, py: Python<'_>) -> PyResult<usize> {
        let collection = self.0.get()?;
        run(py, move || collection.len())
    }

    fn __contains__(&self, id: &Bound<'_, PyAny>) -> PyResult<bool> {
        Ok(self.row(id)?.is_some())
    }

    fn __iter__(&self) -> PyResult<RowIterator> {
        let collection = self.0.get()?;
        Ok(RowIterator(self.0.related(collection.rows()), collection.schema().clone()))
    }
}
