//! Runs `backup` or `restore`, and says what was done.

use super::args::{BackupArgs, RestoreArgs};
use super::restore::Restored;
use crate::failure::Failure;
use crate::gateway;
use crate::terminal;

pub fn back_up(BackupArgs { database, target }: &BackupArgs) -> Result<(), Failure> {
    let database = database.open()?;
    if target.as_os_str() == "-" {
        return Err("a backup cannot go to standard output: give the name of a new file".into());
    }
    gateway::runtime()?.block_on(database.store.back_up(target))?;
    say(&format!("The backup is in {}.", target.display()))
}

pub fn restore(RestoreArgs { database, source }: &RestoreArgs) -> Result<(), Failure> {
    let database = database.open()?;
    let file = database.file.as_ref();
    let file = file.ok_or("the database is PostgreSQL: restore it with `pg_restore`")?;
    let Restored { kept, ended_keys } =
        gateway::runtime()?.block_on(super::restore::run(&database, file, source))?;
    say(&format!("{} is restored from {}.", file.display(), source.display()))?;
    if let Some(kept) = kept {
        let kept = kept.display();
        say(&format!(
            "What it replaced is in {kept}, with any delivery that came after the backup."
        ))?;
    }
    match ended_keys {
        Ok(ids) => ids.iter().try_for_each(|id| {
            say(&format!("The key {id:?} was revoked or rotated after the backup, and its old secrets still end."))
        }),
        Err(cause) => {
            terminal::warn(&format!(
                "the replaced database's keys cannot be read, so revoke or rotate again any that \
                 you did after the backup: {cause}"
            ));
            Ok(())
        }
    }
}

fn say(sentence: &str) -> Result<(), Failure> {
    terminal::print(format!("{}\n", terminal::escape_controls(sentence)).as_bytes())
}
