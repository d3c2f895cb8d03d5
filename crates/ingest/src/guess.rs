//! Deciding what each column is for. This is the only place that does, for every format and for frames.

use crate::columns::{Column, Columns, ID, METADATA, Origin, Role, Shape, TEXT, VECTOR};
use crate::numbers::numbered;
use std::collections::{BTreeMap, HashMap};

const ID_NAMES: [&str; 2] = [ID, "_id"];
/// Names of a column of whole vectors, the likeliest first. Such a name may also end a longer one.
const VECTOR_NAMES: [&str; 6] = [VECTOR, "embedding", "vectors", "embeddings", "vec", "emb"];
/// Pinecone's name for the vector. It is too common to count unless the column has lists.
const VALUES: &str = "values";
/// An error lists this many columns.
const LISTED: usize = 20;

pub(crate) fn names_ids(name: &str) -> bool {
    ID_NAMES.iter().any(|known| known.eq_ignore_ascii_case(name))
}

pub(crate) fn names_vectors(name: &str) -> bool {
    let last = name.rsplit(|letter: char| !letter.is_alphanumeric()).next().unwrap_or_default();
    VECTOR_NAMES.iter().any(|known| known.eq_ignore_ascii_case(last))
}

/// The role of each column, and of the values inside columns that were named by their paths.
#[derive(Clone, Debug)]
pub(crate) struct Roles {
    pub of: Vec<Role>,
    /// The columns of the vector, in the order of its components.
    pub vector: Vec<usize>,
    pub nested: Vec<(String, Role)>,
    /// The column of the ids was also named as that of the texts.
    pub text_is_id: bool,
}

struct Guesser<'a> {
    columns: &'a [Column],
    origin: Origin,
    roles: Roles,
}

pub(crate) fn roles(columns: &[Column], origin: Origin, wanted: &Columns) -> Result<Roles, String> {
    let mut seen = HashMap::new();
    for (at, Column { name, .. }) in columns.iter().enumerate() {
        if let Some(other) = seen.insert(name, at) {
            let (first, second) = (other + 1, at + 1);
            return Err(format!(
                "two columns are named {name:?}, {first} and {second}: rename one"
            ));
        }
    }
    let roles = Roles {
        of: vec![Role::Field; columns.len()],
        vector: Vec::new(),
        nested: Vec::new(),
        text_is_id: false,
    };
    let mut guesser = Guesser { columns, origin, roles };
    for name in &wanted.skip {
        guesser.assign(name, Role::Skipped)?;
    }
    for (name, role) in [(&wanted.id, Role::Id), (&wanted.text, Role::Text)] {
        if let Some(name) = name {
            guesser.assign(name, role)?;
        }
    }
    if wanted.id.is_none() {
        guesser.guess_id();
    }
    match &wanted.vector {
        Some(name) => guesser.assign(name, Role::Vector)?,
        None => guesser.guess_vector()?,
    }
    if wanted.text.is_none() {
        guesser.guess_text();
    }
    Ok(guesser.roles)
}

impl Guesser<'_> {
    fn listing(&self) -> String {
        let names = Vec::from_iter(self.columns.iter().take(LISTED).map(|column| &*column.name));
        let more = if self.columns.len() > LISTED { ", ..." } else { "" };
        format!("the columns are {}{more}", names.join(", "))
    }

    /// The columns that have no role yet.
    fn free(&self) -> impl Iterator<Item = (usize, &Column)> {
        self.columns.iter().enumerate().filter(|&(at, _)| self.roles.of[at] == Role::Field)
    }

    fn find(&self, wanted: &str) -> Option<usize> {
        let names = || self.columns.iter().map(|column| &column.name);
        let by_name = names()
            .position(|name| name == wanted)
            .or_else(|| names().position(|name| name.eq_ignore_ascii_case(wanted)));
        let by_position = match wanted.parse::<isize>() {
            Ok(position @ 1..) => Some(position as usize - 1),
            Ok(position @ ..=-1) => self.columns.len().checked_add_signed(position),
            _ if wanted == "last" && by_name.is_none() => self.columns.len().checked_sub(1),
            _ => None,
        };
        let by_position = by_position.filter(|&at| at < self.columns.len());
        // A header of numbers is too common in delimited text for a number to mean a name.
        match self.origin {
            Origin::Delimited => by_position.or(by_name),
            _ => by_name.or(by_position),
        }
    }

    /// Gives a role to what the user has named: a column, a range of columns, or a value inside one.
    fn assign(&mut self, wanted: &str, role: Role) -> Result<(), String> {
        let takes_range = matches!(role, Role::Vector | Role::Skipped);
        let range = match (self.find(wanted), wanted.split_once(':')) {
            (Some(at), _) => Some((at, at)),
            (None, Some((first, last))) if takes_range => self.find(first).zip(self.find(last)),
            (None, _) => None,
        };
        let option = self.origin.option(role);
        let Some((first, last)) = range else {
            let outer = wanted.split_once('.').map(|(outer, _)| outer);
            let holds_it = |column: &Column| {
                Some(&*column.name) == outer && matches!(column.shape, Shape::Nested | Shape::Empty)
            };
            if !self.columns.iter().any(holds_it) {
                return Err(format!(
                    "there is no column {wanted:?} for {option}: {}",
                    self.listing()
                ));
            }
            self.roles.nested.push((wanted.to_owned(), role));
            return Ok(());
        };
        let free = Vec::from_iter((first..=last).filter(|&at| self.roles.of[at] == Role::Field));
        if role == Role::Text && self.roles.of[first] == Role::Id {
            self.roles.text_is_id = true;
        } else if free.is_empty() && role != Role::Skipped {
            return Err(format!("{option} {wanted:?} names no column that is not otherwise used"));
        }
        self.give(free, role);
        Ok(())
    }

    fn give(&mut self, columns: Vec<usize>, role: Role) {
        for &at in &columns {
            self.roles.of[at] = role;
        }
        if role == Role::Vector {
            self.roles.vector = columns;
        }
    }

    fn guess_id(&mut self) {
        let rank = |column: &Column| match &*column.name {
            ID => Some(0),
            name if names_ids(name) => Some(name.len()),
            _ => column.is_index.then_some(usize::MAX),
        };
        if let Some((_, at)) =
            self.free().filter_map(|(at, column)| Some((rank(column)?, at))).min()
        {
            self.roles.of[at] = Role::Id;
        }
    }

    /// Only an export has texts unasked. It is known by its names, since those survive any data frame.
    fn guess_text(&mut self) {
        let has = |name: &str| self.columns.iter().any(|column| column.name == name);
        let is_text = |(_, column): &(usize, &Column)| {
            let could_be = self.origin == Origin::Delimited
                || matches!(column.shape, Shape::Text | Shape::Empty);
            column.name == TEXT && could_be
        };
        let found = self.free().find(is_text).map(|(at, _)| at);
        if let Some(at) = found.filter(|_| has(VECTOR) || has("v0") && has(METADATA)) {
            self.roles.of[at] = Role::Text;
        }
    }

    fn guess_vector(&mut self) -> Result<(), String> {
        let family = self.family();
        let mut ranked = Vec::from_iter(
            self.free().filter_map(|(at, column)| Some((self.rank(column, &family)?, at))),
        );
        ranked.sort_unstable();
        let option = self.origin.option(Role::Vector);
        let ask =
            |why: String| format!("name the column of the vectors with {option}, since {why}");
        let vector = match ranked[..] {
            [(rank, a), (next, b), ..] if rank == next => {
                let [a, b] = [a, b].map(|at| &self.columns[at].name);
                return Err(ask(format!("both {a:?} and {b:?} could be it")));
            }
            [(_, at), ..] => vec![at],
            [] if family.is_empty() && self.origin == Origin::Delimited => self.all_numbers(),
            [] => family,
        };
        if vector.is_empty() {
            return Err(ask(format!("none has lists of numbers: {}", self.listing())));
        }
        self.give(vector, Role::Vector);
        Ok(())
    }

    /// How likely a column is to have whole vectors: the lower, the likelier.
    ///
    /// A column that has a vector's name counts even if it cannot be read. That gives an error, where taking
    /// numbers from elsewhere would go unnoticed.
    fn rank(&self, column: &Column, family: &[usize]) -> Option<(u8, usize)> {
        let Column { name, shape, .. } = column;
        let exact = VECTOR_NAMES.iter().position(|known| known.eq_ignore_ascii_case(name));
        let is_unreadable = matches!(shape, Shape::Text | Shape::Empty | Shape::Nested);
        Some(match (exact, shape) {
            (Some(place), _) if shape.is_list() => (0, place),
            _ if shape.is_list() && (names_vectors(name) || name == VALUES) => (1, 0),
            (Some(place), _) if is_unreadable && family.is_empty() => (2, place),
            (_, Shape::Floats) => (3, 0),
            _ if !family.is_empty() => return None,
            _ if is_unreadable && names_vectors(name) => (4, 0),
            (_, Shape::Integers) => (5, 0),
            (Some(place), Shape::Number) if self.origin != Origin::Delimited => (6, place),
            _ => return None,
        })
    }

    /// The largest family of names such as `v0`, `v1` that has numbers. It is in the order that the names count in.
    fn family(&self) -> Vec<usize> {
        let mut families: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (at, column) in self.free().filter(|(_, column)| !column.is_unnamed) {
            if let (stem, Some(_)) = numbered(&column.name) {
                families.entry(stem.to_lowercase()).or_default().push(at);
            }
        }
        let has_numbers = |family: &Vec<usize>| {
            family.len() > 1 && family.iter().any(|&at| self.columns[at].shape == Shape::Number)
        };
        let largest = families.into_values().filter(has_numbers).max_by_key(Vec::len);
        let mut family = largest.unwrap_or_default();
        family.sort_by_key(|&at| numbered(&self.columns[at].name).1);
        family
    }

    /// Every column of numbers. Without a header so is any between them, so that a bad one is reported.
    fn all_numbers(&self) -> Vec<usize> {
        let is_number = |column: &Column| column.shape == Shape::Number && !column.is_index;
        let numbers =
            Vec::from_iter(self.free().filter(|(_, column)| is_number(column)).map(|(at, _)| at));
        let has_header = self.columns.iter().any(|column| !column.is_unnamed);
        match numbers[..] {
            [first, .., last] if !has_header => {
                self.free().map(|(at, _)| at).filter(|at| (first..=last).contains(at)).collect()
            }
            _ => numbers,
        }
    }
}
