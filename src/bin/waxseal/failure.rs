//! The error type that the whole program shares.

/// The reason why a command could not run. It is printed once, and never contains a secret.
pub type Failure = Box<dyn std::error::Error + Send + Sync>;
