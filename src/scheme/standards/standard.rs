//! The trait that each standard implements, and how a standard becomes a `Definition`.

use std::sync::Arc;

use crate::crypto::{Hash, KeySpec, Method};
use crate::scheme::{Components, Definition, Engine};

pub(crate) trait Standard: Engine {
    /// The names of the parameters that this standard takes.
    fn params(&self) -> &'static [&'static str];

    /// Sets a parameter. `name` must be one of `params`.
    fn set(&mut self, name: &str, value: &str) -> Result<(), String>;

    /// Whether each key may have its own algorithm.
    fn keys_choose_algorithm(&self) -> bool {
        true
    }

    /// The algorithm of a key that names none.
    fn key_spec(&self) -> Result<KeySpec, String> {
        Ok(KeySpec::new(Method::Hmac(Hash::Sha256)))
    }

    /// Sets what differs from the other standards.
    fn adjust(&self, definition: &mut Definition);
}

pub(crate) fn define(
    name: &str,
    is_webhook: bool,
    standard: Arc<dyn Standard>,
    key_spec: KeySpec,
) -> Result<Definition, String> {
    let mut definition = Definition {
        carried: Components::KEY_ID | Components::TIMESTAMP,
        always_signed: Components::TIMESTAMP,
        sometimes_signed: Components::METHOD
            | Components::HOST
            | Components::PATH
            | Components::QUERY
            | Components::BODY,
        is_standard: true,
        ..Definition::new(name, is_webhook, standard.clone(), key_spec)?
    };
    standard.adjust(&mut definition);
    definition.sometimes_signed |= definition.always_signed;
    definition.carried |= definition.sometimes_signed & Components::NONCE;
    Ok(definition)
}
