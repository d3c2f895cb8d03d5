//! Deciding what each column is for. This is the only place that does, for every format and for frames.

use crate::columns::{Column, Columns, Origin, Role, Shape};
use crate::columns::{ID, METADATA, NO_VECTOR, PREFIX, TEXT, VECTOR};
use crate::numbers::numbered;
use std::collections::{BTreeMap, HashMap};

const ID_NAMES: [&str; 2] = [ID, "_id"];
/// Names of a column of whole vectors, the likeliest first. Such a name may also end a longer one.
const VECTOR_NAMES: [&str; 6] = [VECTOR, "embedding", "vectors", "embeddings", "vec", "emb"];
/// Pinecone's name for the vector. It is too common to count unless the column has lists.
const VALUES: &str = "values";
/// The ranks of a column of lists whose name ends like a vector's, and of any other of lists of floats.
const NAMED_LISTS: u8 = 1;
const FLOATS: u8 = 3;
/// An error lists this many columns.
const LISTED: usize = 20;

pub(crate) fn names_ids(name: &str) -> bool {
    ID_NAMES.iter().any(|known| known.eq_ignore_ascii_case(name))
}

pub(crate) fn names_vectors(name: &str) -> bool {
    let last = name.rsplit(|letter: char| !letter.is_alphanumeric()).next().unwrap_or_default();
    VECTOR_NAMES.iter().any(|known| known.eq_ignore_ascii_case(last))
}

/// Where a named vector is.
#[derive(Clone, Debug)]
pub(crate) enum Location {
    /// In the order of its components. There are none in a record that lacks it.
    Columns(Vec<usize>),
    /// Inside a column.
    Path(String),
}

/// The role of each column, and of the values inside columns that were named by their paths.
#[derive(Clone, Debug, Default)]
pub(crate) struct Roles {
    pub of: Vec<Role>,
    /// The columns of the unnamed vector, in the order of its components.
    pub vector: Vec<usize>,
    pub named: BTreeMap<String, Location>,
    /// The column that says which rows lack the unnamed vector.
    pub marker: Option<usize>,
    pub nested: Vec<(String, Role)>,
    /// The column of the ids was also named as that of the texts.
    pub text_is_id: bool,
}

impl Roles {
    pub fn has_unnamed(&self) -> bool {
        !self.vector.is_empty() || self.nested.iter().any(|&(_, role)| role == Role::Vector)
    }

    /// Whether a column has a whole vector.
    #[cfg(feature = "files")]
    pub fn is_whole_vector(&self, at: usize) -> bool {
        let is_it = |location: &Location| matches!(location, Location::Columns(it) if *it == [at]);
        self.vector == [at] || self.named.values().any(is_it)
    }
}

fn all_used(wanted: &str, option: &str) -> String {
    format!("{option} {wanted:?} names no column that is not otherwise used")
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
        marker: seen.get(&NO_VECTOR.to_owned()).copied(),
        ..Roles::default()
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
    for (name, column) in &wanted.named {
        guesser.assign_named(name, column, wanted.is_record)?;
    }
    match (&wanted.vector, wanted.has_unnamed, &wanted.names[..]) {
        (Some(column), Some(false), [only]) => {
            guesser.assign_named(only, column, wanted.is_record)?
        }
        (Some(column), ..) => guesser.assign(column, Role::Vector)?,
        (None, ..) => {}
    }
    if !wanted.no_vectors {
        guesser.guess_named(wanted);
        if wanted.vector.is_none() {
            guesser.guess_unnamed(wanted)?;
        }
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

    fn free_named(&self, name: &str) -> Option<usize> {
        self.free().find(|(_, column)| column.name == name).map(|(at, _)| at)
    }

    /// Finds what the user has named: a column, a range of columns, or a value inside one.
    fn locate(&self, wanted: &str, role: Role) -> Option<Location> {
        let takes_range = matches!(role, Role::Vector | Role::Skipped);
        let range = match (self.find(wanted), wanted.split_once(':')) {
            (Some(at), _) => Some((at, at)),
            (None, Some((first, last))) if takes_range => self.find(first).zip(self.find(last)),
            (None, _) => None,
        };
        if let Some((first, last)) = range {
            return Some(Location::Columns(Vec::from_iter(first..=last)));
        }
        let (outer, _) = wanted.split_once('.')?;
        let holds_it = |column: &Column| {
            column.name == outer && matches!(column.shape, Shape::Nested | Shape::Empty)
        };
        self.columns.iter().any(holds_it).then(|| Location::Path(wanted.to_owned()))
    }

    /// Gives a role to those of the `columns` that have none, and returns them.
    fn take(&mut self, mut columns: Vec<usize>, role: Role) -> Vec<usize> {
        columns.retain(|&at| self.roles.of[at] == Role::Field);
        for &at in &columns {
            self.roles.of[at] = role;
        }
        columns
    }

    fn no_column(&self, wanted: &str, purpose: &str) -> String {
        format!("there is no column {wanted:?} for {purpose}: {}", self.listing())
    }

    fn assign(&mut self, wanted: &str, role: Role) -> Result<(), String> {
        let option = self.origin.option(role);
        match self.locate(wanted, role).ok_or_else(|| self.no_column(wanted, option))? {
            Location::Path(path) => self.roles.nested.push((path, role)),
            Location::Columns(it) if role == Role::Text && self.roles.of[it[0]] == Role::Id => {
                self.roles.text_is_id = true;
            }
            Location::Columns(columns) => {
                let taken = self.take(columns, role);
                if taken.is_empty() && role != Role::Skipped {
                    return Err(all_used(wanted, option));
                }
                if role == Role::Vector {
                    self.roles.vector = taken;
                }
            }
        }
        Ok(())
    }

    fn assign_named(&mut self, name: &str, wanted: &str, may_lack: bool) -> Result<(), String> {
        let purpose = format!("the vector {name:?}");
        let location = match self.locate(wanted, Role::Vector) {
            Some(Location::Columns(columns)) => match self.take(columns, Role::Vector) {
                taken if taken.is_empty() => {
                    return Err(all_used(wanted, &format!("for {purpose},")));
                }
                taken => Location::Columns(taken),
            },
            Some(path) => path,
            None if may_lack => Location::Columns(Vec::new()),
            None => return Err(self.no_column(wanted, &purpose)),
        };
        match self.roles.named.insert(name.to_owned(), location) {
            Some(_) => Err(format!("{purpose} is given twice")),
            None => Ok(()),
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

    /// Beside an unnamed vector, only an export has texts unasked. It is known by its names, since those survive any
    /// data frame.
    fn guess_text(&mut self) {
        let has = |name: &str| self.columns.iter().any(|column| column.name == name);
        let is_text = |(_, column): &(usize, &Column)| {
            let could_be = self.origin == Origin::Delimited
                || matches!(column.shape, Shape::Text | Shape::Empty);
            column.name == TEXT && could_be
        };
        let found = self.free().find(is_text).map(|(at, _)| at);
        let is_export = has(VECTOR) || has("v0") && has(METADATA);
        if let Some(at) = found.filter(|_| is_export || !self.roles.has_unnamed()) {
            self.roles.of[at] = Role::Text;
        }
    }

    /// Takes the columns `vector:NAME`, and then those that are named like the collection's other vectors.
    fn guess_named(&mut self, wanted: &Columns) {
        let columns = self.columns;
        let prefixed =
            columns.iter().filter_map(|it| Some((it.name.strip_prefix(PREFIX)?, &it.name)));
        for (name, column) in prefixed.chain(wanted.names.iter().map(|name| (&**name, name))) {
            let Some(at) = self.free_named(column) else { continue };
            let has_other_use = match &**column {
                VECTOR => wanted.has_unnamed != Some(false),
                TEXT | METADATA | NO_VECTOR => !columns[at].shape.is_list(),
                _ => false,
            };
            if !has_other_use && !self.roles.named.contains_key(name) {
                let taken = self.take(vec![at], Role::Vector);
                self.roles.named.insert(name.to_owned(), Location::Columns(taken));
            }
        }
    }

    /// A collection without an unnamed vector needs no such column. One that plainly has vectors is taken all the
    /// same, to fill the only vector or be refused, so that it does not become metadata unnoticed.
    fn guess_unnamed(&mut self, wanted: &Columns) -> Result<(), String> {
        let has_named = !self.roles.named.is_empty();
        let usual = self.free_named(VECTOR).filter(|_| has_named || self.roles.marker.is_some());
        let vector = match (usual, wanted.has_unnamed) {
            (Some(at), _) => vec![at],
            (None, Some(true)) => self.needed_vector()?,
            _ if has_named => Vec::new(),
            (None, None) => self.needed_vector()?,
            (None, Some(false)) => match wanted.names.len() {
                0 => self.likeliest(NAMED_LISTS, &[])?,
                _ if self.columns.iter().all(|column| column.is_unnamed) => self.all_numbers(),
                1 => self.likeliest(FLOATS, &self.named_family())?,
                _ => self.likeliest(NAMED_LISTS, &self.named_family())?,
            },
        };
        self.roles.vector = self.take(vector, Role::Vector);
        Ok(())
    }

    fn ask(&self, why: &str) -> String {
        let option = self.origin.option(Role::Vector);
        format!("name the column of the vectors with {option}, since {why}")
    }

    fn needed_vector(&self) -> Result<Vec<usize>, String> {
        let mut vector = self.likeliest(u8::MAX, &self.family())?;
        if vector.is_empty() && self.origin == Origin::Delimited {
            vector = self.all_numbers();
        }
        if vector.is_empty() {
            let other = match self.origin {
                Origin::Frame => "",
                _ => ". For rows without vectors, give --no-vectors",
            };
            let why = format!("none has lists of numbers: {}{other}", self.listing());
            return Err(self.ask(&why));
        }
        Ok(vector)
    }

    /// The column with the best [rank](Self::rank) up to `worst`, or else the `family`.
    fn likeliest(&self, worst: u8, family: &[usize]) -> Result<Vec<usize>, String> {
        let mut ranked = Vec::from_iter(
            self.free().filter_map(|(at, column)| Some((self.rank(column, family)?, at))),
        );
        let may_be_unreadable = worst == u8::MAX;
        ranked.retain(|&((rank, _), at)| {
            rank <= worst && (may_be_unreadable || self.columns[at].shape.is_list())
        });
        ranked.sort_unstable();
        match ranked[..] {
            [(rank, a), (next, b), ..] if rank == next => {
                let [a, b] = [a, b].map(|at| &self.columns[at].name);
                Err(self.ask(&format!("both {a:?} and {b:?} could be it")))
            }
            [(_, at), ..] => Ok(vec![at]),
            [] => Ok(family.to_vec()),
        }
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
            _ if shape.is_list() && (names_vectors(name) || name == VALUES) => (NAMED_LISTS, 0),
            (Some(place), _) if is_unreadable && family.is_empty() => (2, place),
            (_, Shape::Floats) => (FLOATS, 0),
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

    /// That family, if its names are such as `v0` or `emb_0`.
    fn named_family(&self) -> Vec<usize> {
        let mut family = self.family();
        family.retain(|&at| {
            let stem = numbered(&self.columns[at].name).0.trim_end_matches('_');
            stem.eq_ignore_ascii_case("v") || names_vectors(stem)
        });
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
