//! Reads a scheme file from disk, and checks its size and encoding.

use std::io::Read;
use std::path::Path;

use super::document::{Result, error_at};
use crate::ConfigError;

const MAX_FILE_BYTES: usize = 64 * 1024;

pub(crate) fn read_file(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|cause| ConfigError::io("scheme", cause))?;
    check_size(bytes.len())?;
    if bytes.starts_with(&[0xff, 0xfe]) || bytes.starts_with(&[0xfe, 0xff]) {
        return Err(ConfigError::invalid("scheme", "the file is UTF-16: save it as UTF-8"));
    }
    String::from_utf8(bytes).map_err(|error| {
        let file = String::from_utf8_lossy(error.as_bytes());
        error_at(
            &file,
            error.utf8_error().valid_up_to(),
            "this is not UTF-8: save the file as UTF-8",
        )
    })
}

pub(super) fn check_size(len: usize) -> Result<()> {
    match len > MAX_FILE_BYTES {
        true => Err(ConfigError::invalid(
            "scheme",
            format!("the definition is over {} KiB", MAX_FILE_BYTES / 1024),
        )),
        false => Ok(()),
    }
}
