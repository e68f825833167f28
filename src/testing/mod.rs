//! What tests need: made-up callers and deliveries, and an inbox that they drive. The same feature
//! has [sample events](crate::samples).
//!
//! Turn the feature `testing` on only in `[dev-dependencies]`. Your program then cannot make a
//! [`Verified`](crate::Verified) that no signature has proved.

#[cfg(any(feature = "postgres", feature = "sqlite"))]
mod inbox;
mod made_up;

#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub use self::inbox::TestInbox;
#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub use self::made_up::delivery;
pub use self::made_up::verified;
