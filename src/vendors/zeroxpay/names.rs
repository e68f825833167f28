//! The `kind` and `status` of an event.

use std::fmt;

/// Declares an enum whose variants have the names that 0xpay sends, so that each is written once.
macro_rules! wire_names {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$variant_doc])* $variant,)*
            /// A value that this version does not know. A later one may give it a variant, so
            /// recognise it by [`as_str`](Self::as_str).
            #[non_exhaustive]
            Other(String),
        }

        impl $name {
            pub(super) fn from_wire(text: String) -> Self {
                match text.as_str() {
                    $(stringify!($variant) => Self::$variant,)*
                    _ => Self::Other(text),
                }
            }

            /// The value as 0xpay sent it.
            pub fn as_str(&self) -> &str {
                match self {
                    $(Self::$variant => stringify!($variant),)*
                    Self::Other(text) => text,
                }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.as_str())
            }
        }
    };
}

wire_names! {
    /// The operation that an event reports on.
    Kind {
        /// A crypto deposit to a permanent or rotating address.
        Replenish,
        /// A crypto or fiat withdrawal.
        Withdraw,
        /// A fiat withdrawal split into parts, some of which may have failed.
        WithdrawBatch,
        /// A fiat invoice.
        Invoice,
        /// A crypto invoice.
        CryptoInvoice,
        /// An exchange between two of the merchant's balances.
        Exchange,
        /// An exchange, then a crypto withdrawal.
        CryptoExchangeWithdraw,
        /// An exchange, then a fiat withdrawal.
        FiatExchangeWithdraw,
    }
}

wire_names! {
    /// The stage that an operation has reached.
    Status {
        /// Under way, and it may still fail.
        Pending,
        /// Complete. For a deposit: confirmed and added to the merchant's balance.
        Done,
        /// Failed. For a deposit: not added to the merchant's balance.
        Failed,
        /// The exchange is done and the withdrawal that follows it is not.
        Exchanged,
        /// A deposit passed 0xpay's anti-money-laundering check. It is not a second payment.
        Verified,
        /// Appears in 0xpay's signing example, and in no description of a notification.
        Confirmed,
        /// A crypto invoice ran out of time.
        Expired,
    }
}
