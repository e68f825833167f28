//! Reads the database's URL. sqlx drops the parameters that it does not know, and its errors may
//! quote the password, so each parameter is looked at here first.

use sqlx::postgres::{PgConnectOptions, PgSslMode};
use sqlx::sqlite::SqliteConnectOptions;
use zeroize::Zeroizing;

use crate::failure::Failure;

pub const NOT_A_URL: &str = "`database` must be a URL like \"postgres://app@db/shop\" or \
    \"sqlite://waxseal.db\", with any punctuation in its password percent-encoded";

/// The parameters that sqlx 0.9 obeys, beside `sslmode`, `sslrootcert` and `options[NAME]`.
const OBEYED: &[&str] = &[
    "sslcert",
    "ssl-cert",
    "sslkey",
    "ssl-key",
    "statement-cache-capacity",
    "host",
    "hostaddr",
    "port",
    "dbname",
    "user",
    "password",
    "application_name",
    "options",
];

/// These tune another driver. They decide neither where the data goes nor who can read it.
const TUNING: &[&str] = &[
    "connect_timeout",
    "connection_limit",
    "fallback_application_name",
    "keepalives",
    "pgbouncer",
    "pool",
    "socket_timeout",
    "statement_cache_size",
    "supa",
    "tcp_user_timeout",
];

pub struct PostgresUrl {
    pub options: PgConnectOptions,
    /// The mode that checks nothing was chosen, and is not just sqlx's default.
    pub keeps_ssl_mode: bool,
    pub warnings: Vec<String>,
}

/// The URL without its query, and the query's parameters.
fn split(url: &str) -> (&str, form_urlencoded::Parse<'_>) {
    let (start, query) = url.split_once('?').unwrap_or((url, ""));
    (start, form_urlencoded::parse(query.as_bytes()))
}

/// A `?` in a password that is not encoded makes the rest of the password look like a parameter.
fn fault(url: &str, name: &str, what: &str) -> Failure {
    let may_be_password = url
        .split_once('?')
        .is_some_and(|(start, query)| !start.contains('@') && query.contains('@'));
    if may_be_password || name.len() > 40 {
        NOT_A_URL.into()
    } else {
        format!("the parameter `{name}` in the `database` URL {what}").into()
    }
}

fn with_parameter(url: &str, name: &str, value: &str) -> Zeroizing<String> {
    let pair = form_urlencoded::Serializer::new(String::new()).append_pair(name, value).finish();
    Zeroizing::new([url, "&", &Zeroizing::new(pair)].concat())
}

pub fn postgres(url: &str) -> Result<PostgresUrl, Failure> {
    let (start, parameters) = split(url);
    let (mut kept, mut warnings) = (Zeroizing::new([start, "?"].concat()), Vec::new());
    let mut mode = std::env::var("PGSSLMODE").ok().filter(|mode| !mode.is_empty());
    let is_set = |name| std::env::var_os(name).is_some_and(|value| !value.is_empty());
    let mut has_authority = is_set("PGSSLROOTCERT");
    let mut trusts_system = false;
    kept.parse::<PgConnectOptions>().map_err(|_| NOT_A_URL)?;
    for (name, value) in parameters {
        match (&*name, &*value) {
            ("sslmode" | "ssl-mode", _) => mode = Some(value.to_ascii_lowercase()),
            ("ssl", "true" | "1") => mode = mode.or(Some("verify-full".into())),
            ("sslrootcert", "system") => trusts_system = true,
            ("sslrootcert" | "ssl-root-cert" | "ssl-ca", _) => {
                (kept, has_authority) = (with_parameter(&kept, &name, &value), true);
            }
            // Prisma puts this into every URL, and it is PostgreSQL's default.
            ("schema", "public") => {}
            // Obeying it would leave behind the deliveries of a gateway that has run without it.
            ("schema" | "currentSchema" | "search_path", _) => {
                let what = "is not supported. Remove it to use the default schema, where any tables \
                            made so far are, or write `options=-csearch_path%3DNAME`";
                return Err(fault(url, &name, what));
            }
            (name, _) if OBEYED.contains(&name) || name.starts_with("options[") => {
                kept = with_parameter(&kept, name, &value);
                let unusable = |_| fault(url, name, "has a value that cannot be used");
                kept.parse::<PgConnectOptions>().map_err(unusable)?;
            }
            (name, _) if TUNING.iter().any(|start| name.starts_with(start)) => {
                warnings.push(fault(url, name, "has no effect").to_string());
            }
            (name, _) => return Err(fault(url, name, "is not supported: remove it")),
        }
    }
    let options: PgConnectOptions = kept.parse().map_err(|_| NOT_A_URL)?;
    let (mode, keeps_ssl_mode) = match mode.as_deref() {
        _ if trusts_system => (PgSslMode::VerifyFull, false),
        None => (PgSslMode::Prefer, false),
        // This is node-postgres's word for TLS that checks no certificate.
        Some("no-verify") => (PgSslMode::Require, true),
        // sqlx takes `allow` for `disable`, and never tries TLS.
        Some("prefer" | "allow") => (PgSslMode::Prefer, !has_authority),
        Some(mode) => {
            let what =
                "must be disable, allow, prefer, require, no-verify, verify-ca or verify-full";
            (mode.parse().map_err(|_| fault(url, "sslmode", what))?, false)
        }
    };
    Ok(PostgresUrl { options: options.ssl_mode(mode), keeps_ssl_mode, warnings })
}

pub fn sqlite(url: &str) -> Result<SqliteConnectOptions, Failure> {
    for (name, value) in split(url).1 {
        let alone = with_parameter("sqlite://a?", &name, &value).parse::<SqliteConnectOptions>();
        alone.map_err(|_| fault(url, &name, "is not supported with this value"))?;
    }
    let options: SqliteConnectOptions = url.parse().map_err(|_| NOT_A_URL)?;
    options.get_filename().file_name().ok_or(NOT_A_URL)?;
    Ok(options)
}
