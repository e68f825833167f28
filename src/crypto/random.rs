//! Random bytes from the operating system.

use crate::{ConfigError, ConfigErrorKind};

pub(crate) fn random<const N: usize>() -> Result<[u8; N], ConfigError> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|cause| {
        ConfigError::new(
            ConfigErrorKind::Io,
            None,
            format!("the system gave no random bytes: {cause}"),
        )
    })?;
    Ok(bytes)
}
