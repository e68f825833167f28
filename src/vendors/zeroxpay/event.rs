//! The body of one notification.

use serde::{Deserialize, Deserializer};

use super::members::Members;
use super::{Amount, Kind, Status};

/// One notification from 0xpay. The manual lists
/// [the fields of each kind](crate::manual::zeroxpay_events#kinds-and-their-fields).
///
/// `Debug` shows every field, card numbers included.
///
/// ```
/// use waxseal::zeroxpay::{Event, Kind};
///
/// let body = r#"{"id":"1","kind":"Replenish","status":"Done","ticker":"BTC","amount":"0.5"}"#;
/// let event: Event = serde_json::from_str(body)?;
/// assert_eq!(event.kind, Kind::Replenish);
/// assert_eq!(event.amount.unwrap().to_minor_units(8)?, 50_000_000);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Event {
    /// The operation's id, which all its statuses share.
    pub id: String,
    /// The operation.
    pub kind: Kind,
    /// The stage it has reached.
    pub status: Status,
    /// When the operation was created, in Unix milliseconds.
    pub time: Option<u64>,
    /// The merchant that the operation belongs to.
    pub merchant_id: Option<String>,
    /// Your own text, given when the address, invoice or withdrawal was created.
    pub meta: Option<String>,
    /// Your own id for a withdrawal or exchange, or the id of the deposit that triggered it.
    pub local_id: Option<String>,
    /// The asset that `amount` is in, such as `BTC`.
    pub ticker: Option<String>,
    /// The sum deposited or withdrawn. For an invoice, the sum asked for: see `paid_amount`.
    pub amount: Option<Amount>,
    /// 0xpay's fee.
    pub fee: Option<Amount>,
    /// The sum really paid. It can differ from `amount`, so use this one.
    pub paid_amount: Option<Amount>,
    /// The fee on the parts of a fiat withdrawal that were paid.
    pub paid_fee: Option<Amount>,
    /// The sum of the parts of a fiat withdrawal that failed and were refunded.
    pub failed_amount: Option<Amount>,
    /// The fee on the parts that failed.
    pub failed_fee: Option<Amount>,
    /// The network, such as `ETHEREUM`.
    pub blockchain: Option<String>,
    /// The transaction's hash. Internal transfers have none.
    pub hash: Option<String>,
    /// The block that holds the transaction.
    pub block: Option<u64>,
    /// Whether the transfer stayed within 0xpay, off any chain.
    pub internal: Option<bool>,
    /// The sending addresses; empty when none was given.
    pub from: Vec<String>,
    /// The receiving address or card number.
    pub to: Option<String>,
    /// A crypto invoice's address, or where an exchanged sum was sent.
    pub address: Option<String>,
    /// The card of a fiat invoice or withdrawal.
    pub card_number: Option<String>,
    /// The id of a withdrawal that 0xpay links to this deposit.
    pub withdraw_id: Option<String>,
    /// What triggered an automatic withdrawal, such as `crypto-replenishment`.
    pub caused_by: Option<String>,
    /// An invoice's name.
    pub name: Option<String>,
    /// An invoice's description.
    pub description: Option<String>,
    /// When a crypto invoice expires.
    pub expired_at: Option<u64>,
    /// The asset that `base_amount` is in.
    pub base_ticker: Option<String>,
    /// A crypto invoice's sum in the asset it was priced in.
    pub base_amount: Option<Amount>,
    /// The exchange rate.
    pub price: Option<Amount>,
    /// The exchange rate at which a crypto invoice was paid.
    pub paid_price: Option<Amount>,
    /// The two assets of `price`: one of the first costs `price` of the second.
    pub price_pair: Option<[String; 2]>,
    /// The asset that an exchange spent.
    pub spend_ticker: Option<String>,
    /// The sum that an exchange spent.
    pub spend_amount: Option<Amount>,
    /// The asset that an exchange bought.
    pub target_ticker: Option<String>,
    /// The sum that an exchange bought.
    pub target_amount: Option<Amount>,
    /// The fee for the exchange before a withdrawal.
    pub exchange_fee: Option<Amount>,
    /// Whether the exchange before a withdrawal took place, even if the withdrawal failed.
    pub exchanged: Option<bool>,
    /// Why it failed: `failedReason`, or a fiat invoice's `error.message`.
    pub failed_reason: Option<String>,
    /// A failed fiat invoice's `error.code`.
    pub error_code: Option<i64>,
}

impl<'de> Deserialize<'de> for Event {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let members = Members::deserialize(deserializer)?;
        let kind = Kind::from_wire(members.required("kind")?);
        // An unknown kind may use an amount's name for something else, and must still parse so that
        // it can be acknowledged.
        let is_new_kind = matches!(kind, Kind::Other(_));
        let amount = |name| match members.amount::<D::Error>(name) {
            Err(_) if is_new_kind => Ok(None),
            read => read,
        };
        let error = members.get::<Members>("error");
        Ok(Self {
            id: members.required("id")?,
            kind,
            status: Status::from_wire(members.required("status")?),
            time: members.integer("time"),
            merchant_id: members.get("merchantId"),
            meta: members.get("meta"),
            local_id: members.get("localId"),
            ticker: members.get("ticker"),
            amount: amount("amount")?,
            fee: amount("fee")?,
            paid_amount: amount("paidAmount")?,
            paid_fee: amount("paidFee")?,
            failed_amount: amount("failedAmount")?,
            failed_fee: amount("failedFee")?,
            blockchain: members.get("blockchain"),
            hash: members.get("hash"),
            block: members.integer("block"),
            internal: members.get("internal"),
            from: members.list("from"),
            to: members.get("to"),
            address: members.get("address"),
            card_number: members.get("cardNumber"),
            withdraw_id: members.get("withdrawId"),
            caused_by: members.get("causedBy"),
            name: members.get("name"),
            description: members.get("description"),
            expired_at: members.integer("expiredAt"),
            base_ticker: members.get("baseTicker"),
            base_amount: amount("baseAmount")?,
            price: amount("price")?,
            paid_price: amount("paidPrice")?,
            price_pair: members.get("pricePair"),
            spend_ticker: members.get("spendTicker"),
            spend_amount: amount("spendAmount")?,
            target_ticker: members.get("targetTicker"),
            target_amount: amount("targetAmount")?,
            exchange_fee: amount("exchangeFee")?,
            exchanged: members.get("exchanged"),
            failed_reason: members.get("failedReason").or_else(|| error.as_ref()?.get("message")),
            error_code: error.and_then(|error| error.get("code")),
        })
    }
}
