//! Builds each distinct part of the file once, so that memory grows neither with repetition in the
//! file nor with reloads.

use std::cell::RefCell;
use std::collections::HashMap;
use std::hash::BuildHasher;
use std::hash::{Hash, Hasher, RandomState};
use std::path::Path;

use sha2::{Digest, Sha256};
use toml::de::DeValue;
use zeroize::Zeroizing;

use super::document::Node;
use super::error::Result;
use crate::load;

/// Stands for everything that a part is built from, and reveals no secret among that.
pub type Fingerprint = [u8; 20];

/// The inputs of one part. Their positions in the file do not count.
#[derive(Default)]
pub struct Inputs(Sha256);

impl Inputs {
    pub fn add(&mut self, input: impl Hash) -> &mut Self {
        input.hash(self);
        self
    }

    pub fn add_node(&mut self, node: Node<'_>) -> &mut Self {
        let value = node.value.get_ref();
        self.add((node.name, value.type_str()));
        let children = match value {
            DeValue::Table(_) => node.fields(),
            DeValue::Array(_) => node.elements(),
            DeValue::String(text) => return self.add(text),
            DeValue::Integer(number) => return self.add((number.as_str(), number.radix())),
            DeValue::Float(number) => return self.add(number.as_str()),
            DeValue::Boolean(flag) => return self.add(flag),
            DeValue::Datetime(time) => return self.add(time.to_string()),
        };
        self.add(children.len());
        children.into_iter().fold(self, Self::add_node)
    }

    /// Adds a file's content. A pipe can be read only once, so it always counts as changed.
    pub fn add_file(&mut self, path: &Path) -> &mut Self {
        match path.is_file().then(|| load::file(path, 1).map(Zeroizing::new)) {
            Some(Ok(content)) => self.add(&*content),
            _ => self.add(RandomState::new().hash_one(path)),
        }
    }

    pub fn fingerprint(&self) -> Fingerprint {
        let digest = self.0.clone().finalize();
        std::array::from_fn(|index| digest[index])
    }
}

impl Hasher for Inputs {
    fn write(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    fn finish(&self) -> u64 {
        self.fingerprint().into_iter().fold(0, |sum, byte| sum << 8 | u64::from(byte))
    }
}

pub type Built<T> = HashMap<Fingerprint, T>;

/// The parts of one kind that this load has used so far.
pub struct Cache<'a, T> {
    /// What the running configuration has, if that may be used again.
    running: Option<&'a Built<T>>,
    used: RefCell<Built<T>>,
}

impl<'a, T: Clone> Cache<'a, T> {
    pub fn new(running: Option<&'a Built<T>>) -> Self {
        Self { running, used: RefCell::default() }
    }

    pub fn get_or_build(&self, inputs: &Inputs, build: impl FnOnce() -> Result<T>) -> Result<T> {
        let fingerprint = inputs.fingerprint();
        let known = self.used.borrow().get(&fingerprint).cloned();
        let known = known.or_else(|| self.running?.get(&fingerprint).cloned());
        let part = known.map_or_else(build, Ok)?;
        self.used.borrow_mut().insert(fingerprint, part.clone());
        Ok(part)
    }

    pub fn into_used(self) -> Built<T> {
        self.used.into_inner()
    }
}
