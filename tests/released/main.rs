//! What users stored with a release must load with the same meaning.
//!
//! Commit 65d1f5f wrote the two databases in this folder, and be19066 wrote or accepted the other
//! data files. Add files, and never edit them.
//! The gateway's file is tested in `tests/cli/gateway/released.rs`.

#[cfg(all(unix, feature = "postgres", feature = "sqlite"))]
#[allow(dead_code, reason = "the SQL tests use the rest")]
#[path = "../sql/database.rs"]
mod database;
#[cfg(all(unix, feature = "postgres", feature = "sqlite"))]
mod databases;
#[cfg(feature = "redis")]
mod redis_records;
mod scheme_files;
#[path = "../support/mod.rs"]
mod support;
