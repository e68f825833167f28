//! Reads the PEM files that the gateway file names.

use std::path::{Path, PathBuf};

use toml::Spanned;

use super::error::{Located, Result};
use crate::load;

const MAX_MIB: u64 = 4;

/// Reads the file at `path`, which is relative to `folder`.
pub fn read(path: &Spanned<PathBuf>, folder: &Path) -> Result<Vec<u8>> {
    path.locate(load::file(&folder.join(path.get_ref()), MAX_MIB))
}
