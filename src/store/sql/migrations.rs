//! The versions of the tables. Once a migration is released, its file never changes.

use std::sync::Arc;

use super::driver::{Access, Dialect, Result, Session};
use super::row::{Name, row};
use super::statement::Statement;
use crate::crypto::Id;

/// Each one notes its own version, so that a team can apply it with any tool.
const MIGRATIONS: [&str; 3] = [
    include_str!("migrations/1.sql"),
    include_str!("migrations/2.sql"),
    include_str!("migrations/3.sql"),
];

/// Releases up to this version left what they deleted in an SQLite file.
const LAST_WITHOUT_ERASING: usize = 2;

row! { struct Versions { version: Option<i64>, usable_by: Option<i64> } }

pub(super) struct Schema {
    pub(super) dialect: &'static Dialect,
    pub(super) prefix: String,
    /// The number of the lock that all writers to these tables take.
    pub(super) lock: i64,
    pub(super) may_migrate: bool,
}

impl Schema {
    /// The number of the store's lock, or of the one with this name. All releases must agree on it.
    pub(super) fn lock_number(prefix: &str, name: Option<&str>) -> i64 {
        let parts: Vec<_> = ["lock", prefix].into_iter().chain(name).map(str::as_bytes).collect();
        (u128::from_be_bytes(*Id::of(&parts).as_bytes()) >> 65) as i64
    }

    pub(super) fn with_prefix(&self, sql: &str) -> String {
        sql.replace("{p}", &self.prefix)
    }

    pub(super) fn migrations(&self) -> impl Iterator<Item = String> {
        MIGRATIONS.iter().map(|sql| self.render(sql, true))
    }

    /// `by_hand` says that a team applies it, perhaps as another role than the store's.
    fn render(&self, sql: &str, by_hand: bool) -> String {
        let sql = sql.replace("{close_tables}", self.dialect.close_tables);
        let all = self.dialect.placeholders.iter();
        let sql = all.fold(sql, |sql, (name, text)| sql.replace(name, text));
        self.with_prefix(&sql).replace("{by_hand}", &by_hand.to_string())
    }

    /// Gives the tables' version. It fails if they lack a migration that may not be applied.
    pub(super) async fn look(&self, session: &mut dyn Session) -> Result<usize> {
        session.begin(Access::Read).await?;
        let version = self.version(session).await?;
        session.script("COMMIT".into()).await?;
        if version >= MIGRATIONS.len() {
            self.close_if_restored(session).await?;
        } else if !self.may_migrate {
            let (prefix, next) = (&self.prefix, version + 1);
            return Err(
                format!("the tables {prefix}* lack migration {next}: apply it first").into()
            );
        }
        Ok(version)
    }

    /// Applies the migrations that come after this version, in one transaction.
    pub(super) async fn migrate(
        self: Arc<Self>,
        mut session: Box<dyn Session>,
        version: usize,
    ) -> Result<Box<dyn Session>> {
        if version >= MIGRATIONS.len() {
            return Ok(session);
        }
        // A replica that started at the same time may get the lock first, so this looks again.
        session.begin(Access::Write(None)).await?;
        session.script(self.dialect.take_time.into()).await?;
        session.lock(vec![self.lock]).await?;
        let version = self.version(&mut *session).await?;
        if (1..MIGRATIONS.len()).contains(&version) {
            tracing::info!(version, "migrating the tables, which requests wait for");
        }
        for sql in MIGRATIONS.iter().skip(version) {
            let failed = |error| {
                let prefix = &self.prefix;
                format!("the tables {prefix}* cannot be made, which needs their owner: {error}")
            };
            session.script(self.render(sql, false)).await.map_err(failed)?;
        }
        session.script("COMMIT".into()).await?;
        if (1..=LAST_WITHOUT_ERASING).contains(&version)
            && let Err(cause) = session.erase_deleted(self.prefix.clone()).await
        {
            tracing::warn!(%cause, "deliveries that were deleted earlier may still be in the file: run `VACUUM`");
        }
        Ok(session)
    }

    async fn close_if_restored(&self, session: &mut dyn Session) -> Result<()> {
        let Some(find) = self.dialect.find_reopened.filter(|_| self.may_migrate) else {
            return Ok(());
        };
        session.begin(Access::Read).await?;
        let reopened = session.query(Statement::new(self.with_prefix(find))).await?.read()?.pop();
        session.script("COMMIT".into()).await?;
        let Some(Name { name: by_hand }) = reopened else { return Ok(()) };
        session.begin(Access::Write(Some(self.lock))).await?;
        session.script(self.render("{close_tables}", by_hand == "true")).await?;
        session.script("COMMIT".into()).await.map(drop)
    }

    async fn version(&self, session: &mut dyn Session) -> Result<usize> {
        let table = self.with_prefix("{p}migrations");
        let found = session.query(Statement::new(self.dialect.find_table).bind(&*table)).await?;
        if found.read::<Name>()?.is_empty() {
            return Ok(0);
        }
        let sql =
            format!("SELECT max(version) AS version, max(usable_by) AS usable_by FROM {table}");
        let row: Option<Versions> = session.query(Statement::new(sql)).await?.read()?.pop();
        let (version, usable_by) =
            row.and_then(|it| it.version.zip(it.usable_by)).unwrap_or((0, 0));
        if usable_by > MIGRATIONS.len() as i64 {
            let prefix = &self.prefix;
            let message = format!("the tables {prefix}* are at version {version}: upgrade waxseal");
            return Err(message.into());
        }
        Ok(usize::try_from(version)?)
    }
}
