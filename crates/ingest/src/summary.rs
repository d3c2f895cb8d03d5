//! Telling the user which columns were taken for what, in the same words for every source.

use crate::columns::{METADATA, Role, Shape};
use std::collections::{BTreeMap, HashMap};
use std::fmt;

/// At most this many fields of metadata are listed.
const MAX_FIELDS: usize = 100;

/// Which columns were taken for what.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Summary {
    columns: Vec<(String, Role, Shape)>,
    positions: HashMap<String, usize>,
    fields: usize,
    /// Where each named vector is.
    named: BTreeMap<String, String>,
    /// For some columns, why filters may not see in them what the user expects.
    warnings: BTreeMap<String, String>,
}

impl Summary {
    /// Takes in a column, unless it is known.
    pub(crate) fn note(&mut self, name: &str, role: Role, shape: Shape) {
        if let Some(&at) = self.positions.get(name) {
            let known = &mut self.columns[at].2;
            match (*known, shape) {
                (Shape::Empty, _) => *known = shape,
                (Shape::Number, Shape::Text) | (Shape::Text, Shape::Number)
                    if role == Role::Field =>
                {
                    self.warn(
                        name,
                        "has both numbers and text, and a filter sees only one of them",
                    );
                }
                _ => {}
            }
        } else if role != Role::Field || self.fields < MAX_FIELDS {
            self.fields += usize::from(role == Role::Field);
            self.positions.insert(name.to_owned(), self.columns.len());
            self.columns.push((name.to_owned(), role, shape));
        }
    }

    pub(crate) fn note_named(&mut self, vector: &str, columns: String) {
        self.named.insert(vector.to_owned(), columns);
    }

    /// Keeps the first warning about each column.
    pub fn warn(&mut self, column: &str, warning: &str) {
        self.warnings.entry(column.to_owned()).or_insert_with(|| warning.to_owned());
    }

    /// What the user should know about single columns.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.warnings.iter().map(|(column, warning)| format!("column {column:?} {warning}"))
    }

    /// Takes in the columns of another.
    pub fn join(&mut self, other: &Self) {
        self.named.extend(other.named.clone());
        for (name, role, shape) in &other.columns {
            self.note(name, *role, *shape);
        }
    }

    fn listing(&self, wanted: Role) -> String {
        let label = |(name, role, shape): &(String, Role, Shape)| {
            let kind = match shape {
                _ if *role != Role::Field || name == METADATA => return name.clone(),
                Shape::Empty => "empty",
                Shape::Truth => "true or false",
                Shape::Number => "number",
                Shape::Text => "text",
                Shape::Floats | Shape::Integers | Shape::Nested => "nested",
            };
            format!("{name} ({kind})")
        };
        let names = Vec::from_iter(self.columns.iter().filter(|it| it.1 == wanted).map(label));
        match &names[..] {
            [] => "none".to_owned(),
            [first, _, _, _, _, .., last] if wanted == Role::Vector => format!("{first} to {last}"),
            _ if names.len() == MAX_FIELDS => names.join(", ") + ", ...",
            _ => names.join(", "),
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [ids, vector, text, fields] =
            [Role::Id, Role::Vector, Role::Text, Role::Field].map(|role| self.listing(role));
        write!(f, "ids: {ids}; ")?;
        if self.named.is_empty() || self.columns.iter().any(|(_, role, _)| *role == Role::Vector) {
            write!(f, "vector: {vector}; ")?;
        }
        for (name, columns) in &self.named {
            write!(f, "vector {name:?}: {columns}; ")?;
        }
        write!(f, "text: {text}; metadata: {fields}")?;
        if self.columns.iter().any(|(_, role, _)| *role == Role::Skipped) {
            write!(f, "; skipped: {}", self.listing(Role::Skipped))?;
        }
        Ok(())
    }
}
