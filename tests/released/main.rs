//! What users stored with the release, commit be19066, must load with the same meaning.
//!
//! That commit wrote or accepted every data file in this folder. Add files, and never edit them.
//! The gateway's file is tested in `tests/cli/gateway/released.rs`.

#[cfg(feature = "redis")]
mod redis_records;
mod scheme_files;
#[path = "../support/mod.rs"]
mod support;
