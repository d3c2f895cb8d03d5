//! The nearest neighbours among a sample of points.

use super::output::Extent;
use super::space::Space;
use super::stage::{Ranking, Stage};
use super::{filter, listing};
use crate::failure::Result;
use crate::field::Field;
use calico_request::MAX_MATCHES;
use calicodb::Id;
use serde_json::{Value, json};

/// Each point of a sample is compared with all others.
const MAX_SAMPLE: usize = 2048;

pub(super) struct Matrix {
    /// In order.
    pub ids: Vec<Id>,
    /// The places of two points among those, and their score.
    pub cells: Vec<(usize, usize, f32)>,
}

impl Matrix {
    pub fn of(space: &Space, request: &Field<'_>) -> Result<Self> {
        request.only("filter sample limit using")?;
        let (sample, limit) =
            (request.at("sample").count_or(2, 10)?, request.at("limit").count_or(1, 3)?);
        let slot = space.using(&request.at("using"))?;
        if sample > MAX_SAMPLE && space.rows.len()? > MAX_SAMPLE {
            return Err(request.at("sample").invalid(format_args!("the limit is {MAX_SAMPLE}")));
        }
        let condition = filter::all([
            filter::read(space, &request.at("filter"))?,
            json!({"$vector": slot.name}),
        ]);
        let rows = Some(listing::sample(space, &condition, sample)?)
            .filter(|rows| rows.len() > 1)
            .unwrap_or_default();
        let (ids, mut cells) = (Vec::from_iter(rows.iter().map(|row| row.id.clone())), Vec::new());
        if ids.len() * limit.min(ids.len()) > MAX_MATCHES {
            return Err(request
                .at("limit")
                .invalid(format_args!("times the sample, it may be {MAX_MATCHES}")));
        }
        let among = filter::among(&ids);
        for (at, vector) in
            rows.iter().enumerate().filter_map(|(at, row)| Some((at, slot.of(row)?)))
        {
            let ranking = Ranking::Nearest(slot.clone(), vector);
            let stage = Stage {
                sources: Vec::new(),
                ranking,
                condition: Value::Null,
                ef: None,
                is_exact: true,
                threshold: None,
                limit,
            };
            let found = stage.run(space, &among, limit.min(ids.len()) + 1, Extent::Id)?;
            let cell = |one: &super::output::Found| {
                Some((at, ids.binary_search(&one.row.id).ok()?, one.score))
            };
            cells.extend(found.iter().filter_map(cell).filter(|cell| cell.1 != at).take(limit));
        }
        Ok(Self { ids, cells })
    }
}
