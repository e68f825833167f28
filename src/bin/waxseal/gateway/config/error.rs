//! Errors in the gateway file, each with its position.

use std::cell::RefCell;
use std::fmt::Display;
use std::path::Path;

use toml::Spanned;

/// An error at a known position. Its message names the field and seldom quotes the value, because
/// the value may be a misplaced secret.
#[derive(Clone, Debug)]
pub struct FileError {
    /// The position, in bytes from the start of the file.
    pub offset: usize,
    pub message: String,
}

pub type Result<T> = std::result::Result<T, FileError>;

impl FileError {
    pub fn new(offset: usize, message: impl Display) -> Self {
        Self { offset, message: message.to_string() }
    }
}

/// Makes errors that point to a value in the file.
pub trait Located {
    fn offset(&self) -> usize;

    fn error(&self, message: impl Display) -> FileError {
        FileError::new(self.offset(), message)
    }

    /// Gives the error in `result` this value's position.
    fn locate<T>(&self, result: std::result::Result<T, impl Display>) -> Result<T> {
        result.map_err(|message| self.error(message))
    }
}

impl<T> Located for Spanned<T> {
    fn offset(&self) -> usize {
        self.span().start
    }
}

/// Collects errors and warnings, so that one run reports those of all parts of the file.
#[derive(Default)]
pub struct Errors {
    errors: RefCell<Vec<FileError>>,
    warnings: RefCell<Vec<FileError>>,
}

impl Errors {
    pub fn push(&self, error: FileError) {
        self.errors.borrow_mut().push(error);
    }

    /// Notes a setting that loads, but cannot do what its author meant.
    pub fn warn(&self, warning: FileError) {
        self.warnings.borrow_mut().push(warning);
    }

    /// Returns the value, or records the error and returns `None`.
    pub fn record<T>(&self, result: Result<T>) -> Option<T> {
        result.map_err(|error| self.push(error)).ok()
    }

    /// Returns the errors and the warnings in the order of the file, each with its line number.
    /// `content` is what was parsed, and `skipped` is the number of the file's lines before it.
    pub fn describe(self, path: &Path, content: &[u8], skipped: usize) -> [Vec<String>; 2] {
        let line_ends: Vec<usize> = memchr::memchr_iter(b'\n', content).collect();
        let describe = |FileError { offset, message }| {
            let line = skipped + 1 + line_ends.partition_point(|end| *end < offset);
            format!("{}: line {line}: {message}", path.display())
        };
        [self.errors, self.warnings].map(RefCell::into_inner).map(|mut list| {
            list.sort_by_key(|error| error.offset);
            list.into_iter().map(describe).collect()
        })
    }
}
