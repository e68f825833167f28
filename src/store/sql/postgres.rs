//! PostgreSQL.
//!
//! PgBouncer in transaction mode gives each transaction any server connection. So nothing here
//! outlives a transaction: no named statement, no session setting, no session lock, no `LISTEN`.

use std::fmt::Write;
use std::net::IpAddr;
use std::path::PathBuf;

use futures_util::future::BoxFuture;
use sqlx::postgres::{PgArguments, PgConnectOptions, PgRow, PgSslMode};
use sqlx::{
    Arguments, AssertSqlSafe, Column, ConnectOptions, Executor, PgConnection, Row as _, TypeInfo,
};

use super::driver::{Access, Backend, Dialect, Result, Session, SqlConnection};
use super::statement::{Input, Row, Statement, Value};

/// A replica that freezes or is cut off while it holds a lock must not stop the others for long.
const GIVE_UP_IF_IDLE: &str = "SET LOCAL idle_in_transaction_session_timeout = '5s';";

/// The server would go on waiting for a lock after this process has given up, and hold a connection.
const GIVE_UP_WAITING: &str = "SET LOCAL lock_timeout = '8s';";

/// A queue's statistics are always out of date, so the planner is left only the indexes, through
/// which every statement here is meant to go.
const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; \
    SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off; \
    SET LOCAL enable_hashjoin = off; SET LOCAL enable_mergejoin = off; SET LOCAL jit = off;";

/// What was acknowledged must survive a crash, even if the application lets its own commits go.
const MAKE_DURABLE: &str = "CASE current_setting('synchronous_commit') \
    WHEN 'off' THEN set_config('synchronous_commit', 'on', true) END";

const MICROSECONDS: &str = "SELECT (extract(epoch FROM clock_timestamp()) * 1000000)::bigint";

impl SqlConnection for PgConnection {}

impl Backend for PgConnection {
    const DIALECT: &'static Dialect = &Dialect {
        name: "PostgreSQL",
        types: [
            ("{bytes}", "BYTEA"),
            ("{int}", "BIGINT"),
            ("{clustered}", ""),
            ("{ordered_text}", "TEXT COLLATE \"C\""),
        ],
        find_table: "SELECT relname::text FROM pg_class \
            WHERE relname = ?::name AND pg_table_is_visible(oid)",
        close_tables: include_str!("migrations/close_tables.sql"),
        find_reopened: Some(
            "SELECT split_part(note, ' ', 3) \
             FROM pg_class CROSS JOIN coalesce(obj_description(oid, 'pg_class'), '') note \
             WHERE oid = '{p}migrations'::regclass AND pg_has_role(relowner, 'USAGE') \
             AND split_part(note, ' ', 2) <> oid::text",
        ),
        purge_log: None,
        has_one_writer: false,
        begin_for_application: |idle| {
            let millis = idle.as_millis().min(i32::MAX as u128);
            format!("BEGIN; SET LOCAL idle_in_transaction_session_timeout = {millis}")
        },
        before_locking_a_row: GIVE_UP_IF_IDLE,
        no_savepoint: &["25P01", "3B001"],
    };

    /// sqlx checks no certificate under `prefer` and `require`, even if an authority is named.
    fn verifying(options: &PgConnectOptions) -> Option<PgConnectOptions> {
        // These two have no getter. Making the URL panics on some users and hosts, so it has neither.
        let url = options.clone().username("app").socket("/").to_url_lossy();
        let parameter = |name| url.query_pairs().find(|(it, _)| it == name).map(|(_, value)| value);
        let host = parameter("hostaddr").unwrap_or(options.get_host().into());
        let has_socket = options.get_socket().is_some() || host.starts_with('/');
        let is_local = host.eq_ignore_ascii_case("localhost")
            || (host.trim_matches(['[', ']']).parse::<IpAddr>())
                .is_ok_and(|address| address.to_canonical().is_loopback());
        let has_authority = parameter("sslrootcert").is_some();
        let mode = match options.get_ssl_mode() {
            _ if has_socket => return None,
            PgSslMode::Prefer | PgSslMode::Require if has_authority && is_local => {
                PgSslMode::VerifyCa
            }
            // sqlx trusts the system's authorities beside the named one, so without a check of the
            // name, anyone's certificate for any host would pass.
            PgSslMode::Require if has_authority => PgSslMode::VerifyFull,
            PgSslMode::Prefer if !is_local => PgSslMode::VerifyFull,
            _ => return None,
        };
        Some(options.clone().ssl_mode(mode))
    }
}

impl Session for PgConnection {
    fn set_up(&mut self) -> BoxFuture<'_, Result<Option<PathBuf>>> {
        Box::pin(async {
            // In any other encoding, one sender's odd character could fail a whole batch.
            let encoding: String = self.fetch_one("SHOW server_encoding").await?.try_get(0)?;
            match &*encoding {
                "UTF8" | "SQL_ASCII" => Ok(None),
                _ => Err(format!("the database's encoding is {encoding}, and must be UTF8").into()),
            }
        })
    }

    /// Restoring a dump gives the table another number. A promotion, and a recovery to a point in
    /// time, begin another timeline. A restart changes neither.
    fn describe_table(&mut self, table: String) -> BoxFuture<'_, Result<String>> {
        const TIMELINE: &str = "SELECT left(pg_walfile_name(pg_current_wal_lsn()), 8) \
            WHERE NOT pg_is_in_recovery()";
        Box::pin(async move {
            let select = format!("SELECT '{table}'::regclass::oid::text");
            let number: String = self.fetch_one(AssertSqlSafe(select)).await?.try_get(0)?;
            let timeline: Option<String> = match self.fetch_optional(TIMELINE).await {
                // Some hosted servers do not show their log.
                Err(sqlx::Error::Database(_)) => None,
                row => row?.map(|row| row.try_get(0)).transpose()?,
            };
            Ok(format!("{number} {}", timeline.unwrap_or_default()))
        })
    }

    fn begin(&mut self, access: Access) -> BoxFuture<'_, Result<Option<i64>>> {
        let lock = match access {
            Access::Read => String::new(),
            Access::Write(lock) => {
                format!("{GIVE_UP_WAITING} SELECT pg_advisory_xact_lock({lock}), {MAKE_DURABLE};")
            }
        };
        let sql = format!("{BEGIN} {GIVE_UP_IF_IDLE} {lock} {MICROSECONDS}");
        Box::pin(async {
            let time = self.fetch_all(AssertSqlSafe(sql)).await?.pop();
            let microseconds: i64 = time.ok_or("the database gave no time")?.try_get(0)?;
            Ok(Some(microseconds.saturating_mul(1000)))
        })
    }

    fn script(&mut self, sql: String) -> BoxFuture<'_, Result<u64>> {
        Box::pin(async { Ok(self.fetch_all(AssertSqlSafe(sql)).await?.len() as u64) })
    }

    fn query(&mut self, statement: Statement) -> BoxFuture<'_, Result<Vec<Row>>> {
        Box::pin(async {
            let mut arguments = PgArguments::default();
            let sql = render(statement, &mut arguments)?;
            fetch(self, sql, arguments).await
        })
    }

    /// An unnamed statement takes two round trips, so the changes are sent as parts of one.
    fn change(&mut self, statements: Vec<Statement>) -> BoxFuture<'_, Result<()>> {
        Box::pin(async {
            let (mut arguments, mut parts) = (PgArguments::default(), Vec::new());
            for (index, statement) in statements.into_iter().enumerate() {
                parts.push(format!("part{index} AS ({})", render(statement, &mut arguments)?));
            }
            fetch(self, format!("WITH {} SELECT", parts.join(", ")), arguments).await.map(drop)
        })
    }
}

async fn fetch(connection: &mut PgConnection, sql: String, with: PgArguments) -> Result<Vec<Row>> {
    let query = sqlx::query_with(AssertSqlSafe(sql), with).persistent(false);
    connection.fetch_all(query).await?.iter().map(read).collect()
}

/// Adds the parameters to `arguments` and numbers them. Each column of the input is one array.
fn render(statement: Statement, arguments: &mut PgArguments) -> Result<String> {
    let (Statement { sql, parameters, input }, mut text) = (statement, String::new());
    if let Some(Input { columns, values }) = &input {
        let mut arrays = Vec::new();
        for index in 0..columns.len() {
            add_array(arguments, values.iter().skip(index).step_by(columns.len()))?;
            arrays.push(format!("unnest(${})", arguments.len()));
        }
        let (columns, arrays) = (columns.join(", "), arrays.join(", "));
        // In a `FROM`, the arrays would first be copied into a table.
        write!(text, "WITH input ({columns}) AS (SELECT {arrays}) ")?;
    }
    let mut pieces = sql.split('?');
    text.extend(pieces.next());
    for (value, piece) in parameters.iter().zip(pieces) {
        match value {
            Value::Int(number) => arguments.add(number),
            Value::Bytes(bytes) => arguments.add(bytes.as_deref()),
            Value::Text(text) => arguments.add(text),
        }?;
        write!(text, "${}{piece}", arguments.len())?;
    }
    Ok(text)
}

fn add_array<'a>(
    arguments: &mut PgArguments,
    column: impl Iterator<Item = &'a Value>,
) -> Result<()> {
    let (mut numbers, mut blobs, mut texts) = (Vec::new(), Vec::new(), Vec::new());
    column.for_each(|value| match value {
        Value::Int(number) => numbers.push(*number),
        Value::Bytes(bytes) => blobs.push(bytes.as_deref()),
        Value::Text(text) => texts.push(text.as_deref()),
    });
    match (numbers.is_empty(), blobs.is_empty()) {
        (false, _) => arguments.add(numbers),
        (_, false) => arguments.add(blobs),
        _ => arguments.add(texts),
    }
}

fn read(row: &PgRow) -> Result<Row> {
    let values = row.columns().iter().enumerate().map(|(index, column)| {
        Ok(match column.type_info().name() {
            "BYTEA" => Value::Bytes(row.try_get::<Option<Vec<u8>>, _>(index)?.map(Into::into)),
            "TEXT" => Value::Text(row.try_get(index)?),
            _ => Value::Int(row.try_get(index)?),
        })
    });
    values.collect::<Result<_>>().map(Row)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_named_authority_and_a_host_that_is_not_local_are_verified() {
        for (rest, expected) in [
            ("db.example/shop", "Some(VerifyFull)"),
            ("10.0.0.5/shop", "Some(VerifyFull)"),
            ("[2001:db8::1]/shop", "Some(VerifyFull)"),
            ("localhost/shop?hostaddr=10.0.0.5", "Some(VerifyFull)"),
            ("localhost/shop?host=db.example&user=a%20/b", "Some(VerifyFull)"),
            ("db.example/shop?sslmode=require&sslrootcert=ca.pem", "Some(VerifyFull)"),
            ("localhost/shop?sslmode=require&sslrootcert=ca.pem", "Some(VerifyCa)"),
            ("localhost/shop?sslrootcert=ca.pem", "Some(VerifyCa)"),
            ("db.example/shop?sslmode=require", "None"),
            ("db.example/shop?sslmode=disable", "None"),
            ("db.example/shop?sslmode=verify-ca", "None"),
            ("localhost/shop", "None"),
            ("[::1]/shop", "None"),
            ("db.example/shop?host=/run/postgresql", "None"),
        ] {
            let options = format!("postgres://app@{rest}").parse().unwrap();
            let mode = PgConnection::verifying(&options).map(|it| it.get_ssl_mode());
            assert_eq!(format!("{mode:?}"), expected, "{rest}");
        }
    }
}
