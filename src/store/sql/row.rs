//! The rows of a result. Each query has a struct, and a column that does not fit it is an error.

use bytes::Bytes;

use super::statement::Value;
use crate::crypto::Id;
use crate::error::BoxError;

type Result<T> = std::result::Result<T, BoxError>;

/// A result as a driver gives it.
#[derive(Default)]
pub(crate) struct Rows {
    /// It is empty if there are no rows.
    pub(super) columns: Vec<String>,
    pub(super) rows: Vec<Vec<Value>>,
}

impl Rows {
    pub(super) fn read<R: FromRow>(self) -> Result<Vec<R>> {
        if !self.rows.is_empty() && self.columns != R::COLUMNS {
            let (found, wanted) = (self.columns, R::COLUMNS);
            return Err(format!("a query gave the columns {found:?} for {wanted:?}").into());
        }
        self.rows.into_iter().map(|values| R::read(&mut values.into_iter())).collect()
    }
}

/// A struct that [`row!`] has declared.
pub(crate) trait FromRow: Sized {
    const COLUMNS: &'static [&'static str];

    fn read(values: &mut impl Iterator<Item = Value>) -> Result<Self>;
}

/// Declares a struct whose fields are a query's columns, by name and in order.
macro_rules! row {
    ($(#[$meta:meta])* $vis:vis struct $name:ident {
        $($(#[$field_meta:meta])* $field_vis:vis $field:ident: $kind:ty),* $(,)?
    }) => {
        $(#[$meta])*
        $vis struct $name { $($(#[$field_meta])* $field_vis $field: $kind),* }

        impl $crate::store::sql::FromRow for $name {
            const COLUMNS: &'static [&'static str] = &[$(stringify!($field)),*];

            fn read(
                values: &mut impl Iterator<Item = $crate::store::sql::Value>,
            ) -> std::result::Result<Self, $crate::error::BoxError> {
                Ok(Self { $($field: values.next().and_then($crate::store::sql::Column::read).ok_or(
                    concat!("the column `", stringify!($field), "` does not hold a ", stringify!($kind)),
                )?),* })
            }
        }
    };
}
pub(crate) use row;

row! {
    /// The row of a query that gives one number.
    pub(crate) struct Number { pub(crate) number: i64 }
}

row! {
    /// The row of a query that gives one text.
    pub(crate) struct Name { pub(crate) name: String }
}

/// A type that a column can be read as.
pub(crate) trait Column: Sized {
    /// It gives `None` for a value of another type.
    fn read(value: Value) -> Option<Self>;
}

impl Column for i64 {
    fn read(value: Value) -> Option<Self> {
        if let Value::Int(number) = value { number } else { None }
    }
}

impl Column for bool {
    fn read(value: Value) -> Option<Self> {
        i64::read(value).filter(|it| (0..=1).contains(it)).map(|it| it == 1)
    }
}

impl Column for String {
    fn read(value: Value) -> Option<Self> {
        if let Value::Text(text) = value { text } else { None }
    }
}

impl Column for Bytes {
    fn read(value: Value) -> Option<Self> {
        if let Value::Bytes(bytes) = value { bytes } else { None }
    }
}

impl Column for Id {
    fn read(value: Value) -> Option<Self> {
        Bytes::read(value)?.as_ref().try_into().ok().map(Self::from_bytes)
    }
}

impl<T: Column> Column for Option<T> {
    fn read(value: Value) -> Option<Self> {
        match value {
            Value::Int(None) | Value::Bytes(None) | Value::Text(None) => Some(None),
            value => T::read(value).map(Some),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_column_of_another_name_or_type_and_a_null_are_errors() {
        let read = |name: &str, value| {
            let rows = Rows { columns: vec![name.into()], rows: vec![vec![value]] };
            rows.read::<Number>().map(|rows| rows[0].number).map_err(|it| it.to_string())
        };
        assert_eq!(read("number", 7.into()), Ok(7));
        assert!(read("state", 7.into()).unwrap_err().contains("gave the columns"));
        for wrong in [Value::Int(None), "7".into()] {
            assert!(read("number", wrong).unwrap_err().contains("does not hold"));
        }
    }
}
