//! The versions of the tables. Once a migration is released, its file never changes.

use super::driver::{Access, Dialect, Result, Session};
use super::statement::Statement;

/// Each one notes its own version, so that a team can apply it with any tool.
const MIGRATIONS: [&str; 3] = [
    include_str!("migrations/1.sql"),
    include_str!("migrations/2.sql"),
    include_str!("migrations/3.sql"),
];

/// The tables have not changed since this version. The next only closes them to others.
const SAME_TABLES_SINCE: usize = 2;

pub(super) struct Schema {
    pub(super) dialect: &'static Dialect,
    pub(super) prefix: String,
    /// The number of the lock that all writers to these tables take.
    pub(super) lock: i64,
    pub(super) may_migrate: bool,
}

impl Schema {
    pub(super) fn with_prefix(&self, sql: &str) -> String {
        sql.replace("{p}", &self.prefix)
    }

    pub(super) fn migrations(&self) -> impl Iterator<Item = String> {
        MIGRATIONS.iter().map(|sql| self.render(sql, true))
    }

    /// `by_hand` says that a team applies it, perhaps as another role than the store's.
    fn render(&self, sql: &str, by_hand: bool) -> String {
        let sql = sql.replace("{close_tables}", self.dialect.close_tables);
        let sql = self.with_prefix(&sql).replace("{by_hand}", &by_hand.to_string());
        let sql = sql.replace("{may_change}", "true");
        self.dialect.types.iter().fold(sql, |sql, (name, text)| sql.replace(name, text))
    }

    /// Applies the migrations that the database lacks, in one transaction.
    pub(super) async fn bring_up_to_date(&self, session: &mut dyn Session) -> Result<()> {
        session.begin(Access::Read).await?;
        let version = self.version(session).await?;
        session.script("COMMIT".into()).await?;
        if version >= MIGRATIONS.len() {
            return self.close_if_restored(session).await;
        }
        if !self.may_migrate && version >= SAME_TABLES_SINCE {
            // This only fails if a table is open.
            let check = self.dialect.close_tables.replace("{may_change}", "false");
            return session.script(self.render(&check, true)).await.map(drop);
        }
        if !self.may_migrate {
            let (prefix, next) = (&self.prefix, version + 1);
            return Err(
                format!("the tables {prefix}* lack migration {next}: apply it first").into()
            );
        }
        // A replica that started at the same time may get the lock first, so this looks again.
        session.begin(Access::Write(self.lock)).await?;
        let version = self.version(session).await?;
        for sql in MIGRATIONS.iter().skip(version) {
            let failed = |error| format!("the tables {}* cannot be made: {error}", self.prefix);
            session.script(self.render(sql, false)).await.map_err(failed)?;
        }
        session.script("COMMIT".into()).await?;
        // Earlier releases left what they deleted in the file.
        if (1..=SAME_TABLES_SINCE).contains(&version)
            && let Err(cause) = session.erase_deleted(self.prefix.clone()).await
        {
            tracing::warn!(%cause, "deliveries that were deleted earlier may still be in the file: run `VACUUM`");
        }
        Ok(())
    }

    async fn close_if_restored(&self, session: &mut dyn Session) -> Result<()> {
        let Some(find) = self.dialect.find_reopened.filter(|_| self.may_migrate) else {
            return Ok(());
        };
        session.begin(Access::Read).await?;
        let reopened = session.query(Statement::new(self.with_prefix(find))).await?.pop();
        session.script("COMMIT".into()).await?;
        let Some(row) = reopened else { return Ok(()) };
        session.begin(Access::Write(self.lock)).await?;
        session.script(self.render("{close_tables}", row.text(0) == Some("true"))).await?;
        session.script("COMMIT".into()).await.map(drop)
    }

    async fn version(&self, session: &mut dyn Session) -> Result<usize> {
        let table = self.with_prefix("{p}migrations");
        if session.query(Statement::new(self.dialect.find_table).bind(&*table)).await?.is_empty() {
            return Ok(0);
        }
        let sql = format!("SELECT max(version), max(usable_by) FROM {table}");
        let row = session.query(Statement::new(sql)).await?.pop();
        let [version, usable_by] = [0, 1].map(|at| row.as_ref().map_or(0, |row| row.int(at)));
        if usable_by > MIGRATIONS.len() as i64 {
            let prefix = &self.prefix;
            let message = format!("the tables {prefix}* are at version {version}: upgrade waxseal");
            return Err(message.into());
        }
        Ok(usize::try_from(version)?)
    }
}
