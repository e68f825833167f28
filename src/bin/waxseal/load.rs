//! Loads the files, schemes and secrets that the user names in an option or in the gateway file.

use std::fs::File;
use std::io::ErrorKind::PermissionDenied;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use waxseal::{ConfigError, Scheme, Secret, schemes};
use zeroize::Zeroizing;

use crate::failure::Failure;

/// The id of a key for which the user gave no id. The library uses the same one.
pub const DEFAULT_KEY_ID: &str = "default";

pub const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// The size limit of a request or body that a command reads.
const MAX_INPUT_MIB: u64 = 64;

/// Reads a file, or standard input if the path is `-`.
pub fn input(path: &Path) -> Result<Vec<u8>, Failure> {
    if path == Path::new("-") {
        read_limited(io::stdin().lock(), MAX_INPUT_MIB)
            .map_err(|why| format!("standard input: {why}").into())
    } else {
        file(path, MAX_INPUT_MIB)
    }
}

pub fn file(path: &Path, max_mib: u64) -> Result<Vec<u8>, Failure> {
    let bytes = File::open(path).and_then(|file| read_limited(file, max_mib));
    bytes.map_err(|why| match path.to_string_lossy() {
        name if name.contains("-----BEGIN") => {
            "give the name of a file, and not its content".into()
        }
        name => format!("{name}: {why}").into(),
    })
}

/// Fails if there is no such file, and does not quote its name.
pub fn check_named_file(path: &Path, variable: &str) -> Result<(), Failure> {
    let why = |why| format!("{variable} must hold a file's name, and not its content: {why}");
    Ok(path.metadata().map(drop).map_err(why)?)
}

/// Reads a file of certificates or keys. The PEM parser would not find a block that follows a
/// byte-order mark.
pub fn pem(path: &Path) -> Result<Vec<u8>, Failure> {
    let mut bytes = file(path, 4)?;
    if bytes.starts_with(BYTE_ORDER_MARK) {
        bytes.drain(..BYTE_ORDER_MARK.len());
    }
    Ok(bytes)
}

/// Options that make a new file readable by its owner alone.
pub fn private_file() -> std::fs::OpenOptions {
    #[cfg_attr(not(unix), allow(unused_mut))]
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options
}

fn read_limited(source: impl Read, max_mib: u64) -> io::Result<Vec<u8>> {
    let (mut bytes, max_bytes) = (Vec::new(), max_mib << 20);
    match source.take(max_bytes + 1).read_to_end(&mut bytes)? as u64 > max_bytes {
        true => Err(io::Error::other(format!("it is over the limit of {max_mib} MiB"))),
        false => Ok(bytes),
    }
}

/// Loads a built-in scheme by its name, or a scheme file by its path relative to `folder`. The name
/// `recommended` gives the library's choice for a new API.
pub fn scheme(name: &str, folder: &Path) -> Result<Scheme, ConfigError> {
    match is_file(name) {
        true => Scheme::from_file(folder.join(name)),
        false if name.trim().eq_ignore_ascii_case("recommended") => Ok(schemes::recommended()),
        false => schemes::by_name(name),
    }
}

/// Whether a scheme is given as a file, and not by its name.
pub fn is_file(scheme: &str) -> bool {
    // A sender's name may have a slash, as in Pub/Sub.
    let is_name = || !scheme.starts_with(['.', '/']) && schemes::by_name(scheme).is_ok();
    scheme.to_ascii_lowercase().ends_with(".toml") || scheme.contains(['/', '\\']) && !is_name()
}

/// If the scheme signs the path, and the public URL's own path ends in the way that `path` begins,
/// this says what is wrong with that URL.
pub fn repeated_path(scheme: &Scheme, public_url: &str, path: &str) -> Option<&'static str> {
    let url: http::Uri = public_url.parse().ok()?;
    let [prefix, path] = [url.path(), path]
        .map(|path| path.split('/').filter(|segment| !segment.is_empty()).collect::<Vec<_>>());
    let overlaps = |start: usize| prefix[start..].iter().zip(&path).all(|(a, b)| a == b);
    let is_signed = !scheme.coverage().unsigned().contains(&"path");
    (is_signed && !path.is_empty() && (0..prefix.len()).any(overlaps)).then_some(
        "repeats the path, so signatures are checked against a URL that has it twice: give only \
         the origin, and any prefix that a proxy in front strips",
    )
}

/// Whether the text looks like a variable's name, and not like a secret.
pub fn is_variable_name(name: &str) -> bool {
    let is_word = |word: &str| {
        word.len() <= 14 && word.bytes().all(|b| b.is_ascii_uppercase() || b.is_ascii_digit())
    };
    !name.is_empty() && name.split('_').all(is_word)
}

/// Fails if the environment variable is not set. The error quotes the name only if it looks like a
/// variable name, because users sometimes pass the secret itself.
pub fn check_variable(name: &str) -> Result<(), Failure> {
    match std::env::var_os(name) {
        Some(_) => Ok(()),
        None if is_variable_name(name) => {
            Err(format!("environment variable {name}: it is not set").into())
        }
        None => Err("no environment variable has the name that was given: \
                     give the variable's name, with no `$`, and not the secret itself"
            .into()),
    }
}

/// If the variable is not set, `NAME_FILE` may name a file that holds its value. That is how
/// containers and systemd hand over secrets.
pub fn file_for_variable(name: &str) -> Option<PathBuf> {
    let file = std::env::var_os(format!("{name}_FILE"));
    file.filter(|_| std::env::var_os(name).is_none_or(|it| it.is_empty())).map(Into::into)
}

fn existing_file_for_variable(name: &str) -> Result<Option<PathBuf>, Failure> {
    let file = file_for_variable(name);
    file.iter()
        .try_for_each(|it| check_named_file(it, &format!("environment variable {name}_FILE")))?;
    Ok(file)
}

pub fn secret_from_env(name: &str) -> Result<Secret, Failure> {
    match existing_file_for_variable(name)? {
        Some(path) => secret_from_file(&path),
        None => check_variable(name).and_then(|()| Ok(Secret::from_env(name)?)),
    }
}

/// Reads a token or a URL, which may hold a password.
pub fn text_from_env(name: &str) -> Result<Zeroizing<String>, Failure> {
    let bytes = Zeroizing::new(match existing_file_for_variable(name)? {
        Some(path) => file(&path, 1)?,
        None => {
            check_variable(name)?;
            std::env::var_os(name).unwrap_or_default().into_encoded_bytes()
        }
    });
    let text = str::from_utf8(&bytes).map_err(|_| "the variable's value is not UTF-8 text")?;
    Ok(Zeroizing::new(text.trim_start_matches('\u{feff}').trim().to_owned()))
}

/// Reads a secret from a file. The error for a missing file does not quote a name that looks like a
/// secret, because users sometimes pass the secret itself.
pub fn secret_from_file(path: &Path) -> Result<Secret, Failure> {
    let looks_like_secret = path.to_string_lossy().contains("-----BEGIN")
        || path.extension().is_none() && path.file_name().is_some_and(|it| it.len() >= 20);
    if looks_like_secret && path.metadata().is_err_and(|why| why.kind() != PermissionDenied) {
        return Err(
            "no file has the name that was given: give a file, and not the secret itself".into()
        );
    }
    Ok(Secret::from_file(path)?)
}
