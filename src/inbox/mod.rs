//! Keeps webhook deliveries in PostgreSQL or SQLite, and hands them to workers afterwards.
//!
//! A [`Receiver`] acknowledges a delivery once it is committed. [`Workers`] then give it to your
//! handler until that succeeds, and the handler can [write in the transaction](Delivery::commit)
//! that marks it done. Both are made from an [`Endpoint`] of an [`Inbox`]. The manual says
//! [what is promised](crate::manual::inbox).

mod actions;
mod admin;
mod arrival;
mod attempt;
mod backlog;
mod borrowing;
mod breaker;
mod capacity;
mod changing;
mod checking;
mod commit;
mod delivery;
mod dispatcher;
mod endpoint;
mod entry;
mod filter;
mod finish;
mod handle;
mod handler_error;
mod handlers;
mod insert;
mod limits;
mod lines;
mod listing;
mod local;
mod marks;
mod metrics;
mod outcome;
mod pattern;
mod queue;
mod readiness;
mod receiver;
mod recheck;
mod refused;
mod search;
mod secrets;
mod settings;
mod sizes;
mod stage;
mod state;
mod step;
#[cfg(feature = "cli")]
pub(crate) mod stranded;
mod take;
mod trace;
mod upkeep;
mod watcher;
mod workers;

pub use self::delivery::Delivery;
pub use self::endpoint::Endpoint;
pub use self::entry::{
    Attempt, Backlog, Changes, Counts, Details, Entry, Page, PutAside, State, WaitsFor,
};
pub use self::filter::Filter;
pub use self::handle::Inbox;
pub use self::handler_error::HandlerError;
pub use self::handlers::{Handler, Handlers};
pub use self::receiver::Receiver;
pub use self::workers::Workers;
