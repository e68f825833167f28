//! What a route remembers for the console and for notices. All of it is bounded.

mod bars;
mod record;
mod refusals;
mod trend;

pub(crate) use self::bars::{Counts, Ending, Span};
pub(crate) use self::record::Activity;
pub(crate) use self::refusals::Incident;
pub(crate) use self::trend::Run;
