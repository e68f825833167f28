//! Reads the file into its fields, and reports what is wrong with it.

use std::path::Path;

use toml::de::DeValue;
use zeroize::Zeroizing;

use super::deserializer::deserialize;
use super::document::{self, Node};
use super::environment::Environment;
use super::error::Errors;
use super::format::{File, Versioned};
use super::secret_files::SecretFiles;
use super::variables;
use crate::failure::Failure;
use crate::load;

const MAX_FILE_MIB: u64 = 16;

/// How much of the file's environment must be at hand.
#[derive(Clone, Copy, PartialEq)]
pub enum Needs {
    Everything,
    /// No route is built, so their variables need not be set.
    AllButRoutes,
    /// This is for `--check --no-secrets`.
    NoSecrets,
}

/// Returns what `build` makes of the file's fields, root table and environment, and the warnings. The
/// failure has one line for each error. Both kinds give their line number in the file.
///
/// `build` skips each part that has an error and goes on, so that one run reports the errors of all
/// parts. Its result is used only if there are none.
pub fn read<T>(
    path: &Path,
    needs: Needs,
    build: impl FnOnce(&File<'_>, Node<'_>, Environment<'_>, &Errors) -> Option<T>,
) -> Result<(T, Vec<String>), Failure> {
    read_text(path, &text(path)?, &SecretFiles::default(), needs, build)
}

/// The file's bytes, which may have passwords.
pub fn text(path: &Path) -> Result<Zeroizing<Vec<u8>>, Failure> {
    load::file(path, MAX_FILE_MIB).map(Zeroizing::new)
}

/// Reads `text` as the file at `path`. The secrets that `secret_files` holds are not read again.
pub fn read_text<T>(
    path: &Path,
    text: &[u8],
    secret_files: &SecretFiles,
    needs: Needs,
    build: impl FnOnce(&File<'_>, Node<'_>, Environment<'_>, &Errors) -> Option<T>,
) -> Result<(T, Vec<String>), Failure> {
    let (bytes, skipped_lines) = document::content(text);
    let errors = Errors::default();
    let built = errors.record(document::parse(bytes)).and_then(|mut document| {
        if let DeValue::Table(root) = document.get_mut() {
            for (name, value) in root.iter_mut() {
                let (name, mut unset) = (name.get_ref(), Vec::new());
                variables::replace("", name, value, &mut unset);
                match needs {
                    Needs::AllButRoutes if name == "route" || name == "upstream" => {}
                    Needs::NoSecrets => unset.into_iter().for_each(|error| errors.warn(error)),
                    _ => unset.into_iter().for_each(|error| errors.push(error)),
                }
            }
        }
        let root = Node { name: "", value: &document };
        errors.record(deserialize::<Versioned>(root, &errors))?;
        let file = errors.record(deserialize(root, &errors))?;
        let folder = path.parent().unwrap_or(Path::new(""));
        let has_secrets = needs != Needs::NoSecrets;
        build(&file, root, Environment { folder, has_secrets, secret_files }, &errors)
    });
    let [errors, warnings] = errors.describe(path, bytes, skipped_lines);
    Ok((built.filter(|_| errors.is_empty()).ok_or_else(|| errors.join("\n"))?, warnings))
}
