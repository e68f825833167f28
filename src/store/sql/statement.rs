//! Statements, in a form that suits both databases.

use bytes::Bytes;

use crate::crypto::Id;

/// A parameter or a column. A null keeps its type, which PostgreSQL must be told.
#[derive(Clone)]
pub(crate) enum Value {
    Int(Option<i64>),
    Bytes(Option<Bytes>),
    Text(Option<String>),
}

impl From<i64> for Value {
    fn from(number: i64) -> Self {
        Self::Int(Some(number))
    }
}

impl From<bool> for Value {
    fn from(flag: bool) -> Self {
        i64::from(flag).into()
    }
}

impl From<Option<i64>> for Value {
    fn from(number: Option<i64>) -> Self {
        Self::Int(number)
    }
}

impl From<Bytes> for Value {
    fn from(bytes: Bytes) -> Self {
        Self::Bytes(Some(bytes))
    }
}

impl From<Id> for Value {
    fn from(id: Id) -> Self {
        Some(id).into()
    }
}

impl From<Option<Id>> for Value {
    fn from(id: Option<Id>) -> Self {
        Self::Bytes(id.map(|id| Bytes::copy_from_slice(id.as_bytes())))
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Some(text).into()
    }
}

impl From<Option<&str>> for Value {
    /// PostgreSQL refuses a NUL in text, which would fail every other row of the batch too.
    fn from(text: Option<&str>) -> Self {
        Self::Text(text.map(|text| text.replace('\0', "\u{fffd}")))
    }
}

/// SQL with its parameters. In the text, `{p}` is the tables' prefix and each `?` is a parameter.
pub(crate) struct Statement {
    pub(super) sql: String,
    pub(super) parameters: Vec<Value>,
    pub(super) input: Option<Input>,
}

/// Rows that a statement reads as the table `input`.
pub(super) struct Input {
    pub(super) columns: &'static [&'static str],
    /// The values of all rows, one row after the other.
    pub(super) values: Vec<Value>,
}

impl Statement {
    pub(crate) fn new(sql: impl Into<String>) -> Self {
        Self { sql: sql.into(), parameters: Vec::new(), input: None }
    }

    /// Inserts the rows into the table of this name, after the prefix.
    pub(crate) fn insert<const N: usize>(
        table: &str,
        columns: &'static [&'static str; N],
        rows: impl IntoIterator<Item = [Value; N]>,
    ) -> Self {
        let names = columns.join(", ");
        // Without a `WHERE`, SQLite would take an `ON CONFLICT` for the start of a join's condition.
        let sql = format!("INSERT INTO {{p}}{table} ({names}) SELECT * FROM input WHERE true");
        Self::new(sql).input(columns, rows)
    }

    /// Makes an insert change the row that has the same `key`, if there is one.
    pub(crate) fn or_update(self, key: &str, changes: &str) -> Self {
        self.and(&format!("ON CONFLICT ({key}) DO UPDATE SET {changes}"))
    }

    /// Puts more SQL at the end.
    pub(crate) fn and(self, more: &str) -> Self {
        Self { sql: format!("{} {more}", self.sql), ..self }
    }

    /// Puts another statement's text and parameters at the end.
    pub(crate) fn then(mut self, more: Self) -> Self {
        self.parameters.extend(more.parameters);
        self.and(&more.sql)
    }

    pub(crate) fn bind(mut self, value: impl Into<Value>) -> Self {
        self.parameters.push(value.into());
        self
    }

    /// Gives the statement a table named `input`. If that has no rows, the statement is skipped.
    pub(crate) fn input<const N: usize>(
        self,
        columns: &'static [&'static str; N],
        rows: impl IntoIterator<Item = [Value; N]>,
    ) -> Self {
        let values = rows.into_iter().flatten().collect();
        Self { input: Some(Input { columns, values }), ..self }
    }
}
