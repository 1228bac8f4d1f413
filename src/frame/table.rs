//! Borrowed columns, from a data frame or from the struct into which an expression packs its inputs.

use polars::prelude::{DataFrame, DataType, Field, Series};
use polars_arrow::array::{Array, StructArray};

use super::options::Input;
use crate::error::{Error, Result, suggestion};

/// One column, as its physical arrays.
#[derive(Clone)]
pub(crate) struct Col<'a> {
    pub name: &'a str,
    pub dtype: &'a DataType,
    pub chunks: Vec<&'a dyn Array>,
}

impl Col<'_> {
    pub fn field(&self) -> Field {
        Field::new(self.name.into(), self.dtype.clone())
    }

    pub fn len(&self) -> usize {
        self.chunks.iter().map(|chunk| chunk.len()).sum()
    }

    /// Whether each row is null. NaN is not.
    pub fn null_mask(&self) -> Vec<bool> {
        let mut nulls = Vec::with_capacity(self.len());
        for chunk in &self.chunks {
            match chunk.validity() {
                Some(validity) => nulls.extend(validity.iter().map(|valid| !valid)),
                None => nulls.resize(nulls.len() + chunk.len(), self.dtype.is_null()),
            }
        }
        nulls
    }

    pub fn wrong_type(&self, wanted: &str) -> Error {
        Error::column(
            self.name,
            format!("has the type {}, but must be {wanted}", type_name(self.dtype)),
        )
    }
}

/// A type as users write it.
pub(crate) fn type_name(dtype: &DataType) -> String {
    match dtype {
        DataType::Categorical(..) => "Categorical".into(),
        DataType::Enum(..) => "Enum".into(),
        DataType::Struct(..) => "Struct".into(),
        _ => format!("{dtype:?}"),
    }
}

/// The concrete array behind a chunk.
pub(crate) fn typed<T: Array>(chunk: &dyn Array) -> &T {
    chunk.as_any().downcast_ref().expect("a chunk has its column's physical type")
}

pub(crate) struct Table<'a> {
    pub height: usize,
    /// Each with the name under which the options know it.
    columns: Vec<(&'a str, Col<'a>)>,
}

/// Parts the tag of a packed input from the name of its column.
pub(crate) const TAG_END: char = ':';

impl<'a> Table<'a> {
    pub fn of_frame(frame: &'a DataFrame) -> Self {
        let columns = frame.materialized_column_iter().map(|series| {
            let (name, dtype) = (series.name().as_str(), series.dtype());
            (name, Col { name, dtype, chunks: series.chunks().iter().map(|c| &**c).collect() })
        });
        Self { height: frame.height(), columns: columns.collect() }
    }

    /// The fields are named `tag:name`, and the options hold the tags. So two inputs may have the
    /// same name, and a selector may stand for several columns.
    pub fn of_packed(packed: &'a Series) -> Result<Self> {
        let DataType::Struct(fields) = packed.dtype() else {
            return Err(Error::column(packed.name().as_str(), "must be a struct of inputs"));
        };
        let chunks: Vec<&StructArray> = packed.chunks().iter().map(|c| typed(&**c)).collect();
        let columns = fields.iter().enumerate().map(|(i, field)| {
            let (tag, name) = field.name.split_once(TAG_END).unwrap_or(("", &field.name));
            let chunks = chunks.iter().map(|chunk| &*chunk.values()[i]).collect();
            (tag, Col { name, dtype: &field.dtype, chunks })
        });
        Ok(Self { height: packed.len(), columns: columns.collect() })
    }

    pub fn columns(&self) -> impl Iterator<Item = &Col<'a>> {
        self.columns.iter().map(|(_, column)| column)
    }

    fn matching<'s>(&'s self, input: &Input) -> impl Iterator<Item = &'s Col<'a>> {
        let matches = self.columns.iter().filter(|(tag, _)| *tag == input.name);
        matches.map(|(_, column)| column)
    }

    pub fn one(&self, input: &Input) -> Result<&Col<'a>> {
        let mut matches = self.matching(input);
        match (matches.next(), matches.next()) {
            (Some(column), None) => Ok(column),
            (Some(first), Some(second)) => Err(Error::column(
                first.name,
                format!("is selected together with `{}` where one column is needed", second.name),
            )),
            (None, _) => Err(Error::Model("a selector among the inputs matches no column".into())),
        }
    }

    pub fn optional(&self, input: Option<&Input>) -> Result<Option<&Col<'a>>> {
        input.map(|input| self.one(input)).transpose()
    }

    pub fn many(&self, inputs: &[Input]) -> Result<Vec<&Col<'a>>> {
        let mut columns = Vec::with_capacity(inputs.len());
        for input in inputs {
            let before = columns.len();
            columns.extend(self.matching(input));
            if columns.len() == before {
                self.one(input)?;
            }
        }
        Ok(columns)
    }
}

pub(crate) fn absent(
    name: &str,
    from: &str,
    present: &[impl AsRef<str> + std::fmt::Display],
) -> Error {
    Error::column(name, format!("is not in {from}; {}", suggestion(name, present)))
}
