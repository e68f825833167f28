//! Where a value is in JSON.

use std::fmt;

use memchr::memmem::Finder;

use super::string;
use crate::request::limits::JSON_DEPTH;
use crate::text::quoted;

/// Member names and array indexes, written with dots between them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Path(pub(super) Vec<String>);

impl Path {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let steps: Vec<String> = text.split('.').map(str::to_owned).collect();
        if steps.iter().any(|step| step.is_empty() || step.contains(['[', '$']))
            || steps.len() > JSON_DEPTH
        {
            return Err(format!("{} is not a JSON path like `data.items.0.id`", quoted(text)));
        }
        Ok(Self(steps))
    }

    /// The path with no steps. As a place, it is all of the body, which need not be JSON.
    pub(crate) fn whole() -> Self {
        Self(Vec::new())
    }

    pub(crate) fn is_whole(&self) -> bool {
        self.0.is_empty()
    }

    /// The member's name, if this is a member of the object at `parent`, or of the outermost one.
    pub(crate) fn name_within(&self, parent: Option<&Self>) -> Option<&str> {
        let (name, above) = self.0.split_last()?;
        (above == parent.map_or(&[][..], |parent| &parent.0)).then_some(name)
    }

    /// Searches for the first step, as JSON with no needless escapes spells it. It gives `None`
    /// unless that is a plain name.
    pub(crate) fn finder(&self) -> Option<Finder<'static>> {
        let is_plain =
            |step: &&String| step.bytes().all(|it| it.is_ascii_alphabetic() || it == b'_');
        self.0.first().filter(is_plain).map(|step| Finder::new(&string(step)).into_owned())
    }

    /// The path of a member of the object at `parent`, or of the outermost one.
    pub(crate) fn member(parent: Option<&Self>, name: &str) -> Self {
        let steps = parent.into_iter().flat_map(|parent| parent.0.iter().cloned());
        Self(steps.chain([name.to_owned()]).collect())
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.join("."))
    }
}
